"""One analysis each."""

from .adaptive import Adaptive
from .base import AbstractFilter
from .bootstrap import Bootstrap
from .etpf import ETPF, LETPF
from .fetpf import FETPF, LFETPF
from .info import AnalysisInfo
from .iterative import Iterative
from .kalman import ETKF, LETKF
from .localization import Localization
from .tempering import Hybrid, tempered

__all__ = [
    "ETKF",
    "ETPF",
    "FETPF",
    "LETKF",
    "LETPF",
    "LFETPF",
    "AbstractFilter",
    "Adaptive",
    "AnalysisInfo",
    "Bootstrap",
    "Hybrid",
    "Iterative",
    "Localization",
    "tempered",
]
