"""The built-in filters by name: what `--filter` may say, and what a saved file may hold."""

from typing import NamedTuple

from .adaptive.filter import Adaptive
from .base import AbstractFilter
from .bootstrap import Bootstrap
from .etpf import ETPF, LETPF
from .fetpf import FETPF, LFETPF
from .iterative.filter import Iterative
from .kalman import ETKF, LETKF
from .tempering import Hybrid


class Entry(NamedTuple):
    """A filter that flags can make.

    Attributes:
        flags: Those of `FilterFlags` that apply to it.
        members: The ensemble size that it needs, in place of a command's own default.
    """

    kind: type[AbstractFilter]
    flags: set[str]
    second_order: bool = False
    members: int | None = None


_TRANSPORT = {"transport", "epsilon", "metric", "rejuvenation"}
_SHRINKAGE = {"synthetic", "inflation", "sampler", "target", "gamma", "rule", "rejuvenation"}
_LOCAL, _KALMAN = {"radius", "max_radius"}, {"inflation", "rotate"}

NAMED = {
    "adaptive": Entry(Adaptive, {"target"}),
    "iterative": Entry(Iterative, {"iteration_lag"}),
    "fetpf": Entry(FETPF, _TRANSPORT | _SHRINKAGE),
    "fetpf2": Entry(FETPF, _TRANSPORT | _SHRINKAGE, second_order=True),
    "etpf": Entry(ETPF, _TRANSPORT),
    "etpf2": Entry(ETPF, _TRANSPORT, second_order=True),
    "etkf": Entry(ETKF, _KALMAN),
    "bootstrap": Entry(Bootstrap, {"bandwidth", "threshold"}, members=1000),
    "lfetpf": Entry(LFETPF, _LOCAL | _SHRINKAGE),
    "letpf": Entry(LETPF, _LOCAL | {"rejuvenation"}),
    "letkf": Entry(LETKF, _LOCAL | _KALMAN),
}

CLASSES = (*dict.fromkeys(entry.kind for entry in NAMED.values()), Hybrid)
