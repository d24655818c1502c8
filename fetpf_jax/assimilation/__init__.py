"""One cycle, the scan over cycles, and batches of runs."""

from .cycle import Estimate, FilterState, step
from .run import Result, assimilate

__all__ = ["Estimate", "FilterState", "Result", "assimilate", "step"]
