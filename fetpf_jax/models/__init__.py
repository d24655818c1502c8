"""What is estimated, and how it is seen."""

from .driven import Driven
from .geometry import Geometry
from .host import HostDynamics
from .multifidelity import Multifidelity
from .observations import AbstractIndependentObservation, AbstractObservation, GaussianObservation
from .rk4 import RK4
from .simulation import Twin, simulate
from .state_space import Gaussian, StateSpaceModel
from .systems import local_level, lorenz63, lorenz96

__all__ = [
    "RK4",
    "AbstractIndependentObservation",
    "AbstractObservation",
    "Driven",
    "Gaussian",
    "GaussianObservation",
    "Geometry",
    "HostDynamics",
    "Multifidelity",
    "StateSpaceModel",
    "Twin",
    "local_level",
    "lorenz63",
    "lorenz96",
    "simulate",
]
