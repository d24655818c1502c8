"""One analysis each."""

from .base import AbstractFilter, AnalysisInfo
from .bootstrap import Bootstrap
from .etpf import ETPF, LETPF
from .fetpf import FETPF, LFETPF
from .kalman import ETKF, LETKF
from .localization import Localization

__all__ = [
    "ETKF",
    "ETPF",
    "FETPF",
    "LETKF",
    "LETPF",
    "LFETPF",
    "AbstractFilter",
    "AnalysisInfo",
    "Bootstrap",
    "Localization",
]
