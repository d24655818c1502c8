"""One cycle, the scan over cycles, smoothing and forecasting."""

from .cycle import Estimate
from .diagnosis import diagnose
from .forecasting import Forecast, forecast
from .run import assimilate
from .scan import Result
from .smoothing import smooth
from .state import FilterState
from .stepping import step

__all__ = [
    "Estimate",
    "FilterState",
    "Forecast",
    "Result",
    "assimilate",
    "diagnose",
    "forecast",
    "smooth",
    "step",
]
