"""Twin runs, sweeps, climatology and the paper's experiments."""

from .checking import check
from .climate import climatology, forecast_clusters, free_run
from .twin import Scores, twin_experiment

__all__ = ["Scores", "check", "climatology", "forecast_clusters", "free_run", "twin_experiment"]
