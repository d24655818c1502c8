"""One cycle, the scan over cycles, and batches of runs."""

from .cycle import Estimate, step
from .run import Result, assimilate
from .state import FilterState

__all__ = ["Estimate", "FilterState", "Result", "assimilate", "step"]
