"""The public names, which `fetpf_jax` offers as its own."""

from . import functional
from ._jax.draws import gaussian
from .batch.check import check
from .batch.climate import climatology, forecast_clusters, free_run
from .batch.compare import compare
from .batch.sweep import sweep
from .batch.tuning.fit import tune
from .batch.tuning.outcome import Tuned
from .batch.twin import Scores, replay, twin_experiment
from .core.covariance import LowRankCovariance
from .core.status import FilterError, Status
from .diagnostics.calibration import Check
from .diagnostics.findings import FilterWarning
from .diagnostics.metrics import (
    crps,
    energy_score,
    normalised_innovation,
    rank_histogram,
    rmse,
    rmse_time_mean,
    spread_error_ratio,
)
from .diagnostics.plots.plot import plot
from .drivers.assimilate import assimilate
from .drivers.cycle import Estimate
from .drivers.diagnosis import diagnose
from .drivers.forecast import Forecast, forecast
from .drivers.scan import Result
from .drivers.smoothing.smooth import smooth
from .drivers.state import FilterState
from .drivers.step import step
from .filters.adaptive.filter import Adaptive
from .filters.base import AbstractFilter
from .filters.bootstrap import Bootstrap
from .filters.etpf import ETPF, LETPF
from .filters.fetpf import FETPF, LFETPF
from .filters.info import AnalysisInfo
from .filters.iterative.filter import Iterative
from .filters.kalman import ETKF, LETKF
from .filters.localization import Localization
from .filters.tempering import Hybrid, tempered
from .io.stored.objects import (
    load_filter,
    load_model,
    load_state,
    save_filter,
    save_state,
    save_target,
)
from .io.stored.results import load_result, save_result, to_xarray
from .io.stored.states import load_target, read_states
from .io.tables.dialect import Dialect
from .io.tables.series import read_observations
from .localization.geometry import Geometry
from .models.driven import Driven
from .models.host import HostDynamics
from .models.multifidelity import Multifidelity
from .models.observations import (
    AbstractIndependentObservation,
    AbstractObservation,
    GaussianObservation,
)
from .models.rk4 import RK4
from .models.simulation import Twin, simulate
from .models.state_space import Gaussian, StateSpaceModel
from .models.systems import local_level, lorenz63, lorenz96
from .offline.analysis import MemberAnalysis, analyse
from .shrinkage.estimators import RBLW, FixedGamma, MultiTarget, Shrinkage, sphericity
from .shrinkage.learned import LearnedShrinkage
from .shrinkage.local import LocalLearnedShrinkage
from .shrinkage.samplers import laplace
from .shrinkage.targets import LORENZ63_CLIMATOLOGY, LORENZ63_CLUSTERS
from .transport.base import AbstractTransport
from .transport.exact.choice import Exact
from .transport.sinkhorn import Sinkhorn

__all__ = [
    "ETKF",
    "ETPF",
    "FETPF",
    "LETKF",
    "LETPF",
    "LFETPF",
    "LORENZ63_CLIMATOLOGY",
    "LORENZ63_CLUSTERS",
    "RBLW",
    "RK4",
    "AbstractFilter",
    "AbstractIndependentObservation",
    "AbstractObservation",
    "AbstractTransport",
    "Adaptive",
    "AnalysisInfo",
    "Bootstrap",
    "Check",
    "Dialect",
    "Driven",
    "Estimate",
    "Exact",
    "FilterError",
    "FilterState",
    "FilterWarning",
    "FixedGamma",
    "Forecast",
    "Gaussian",
    "GaussianObservation",
    "Geometry",
    "HostDynamics",
    "Hybrid",
    "Iterative",
    "LearnedShrinkage",
    "LocalLearnedShrinkage",
    "Localization",
    "LowRankCovariance",
    "MemberAnalysis",
    "MultiTarget",
    "Multifidelity",
    "Result",
    "Scores",
    "Shrinkage",
    "Sinkhorn",
    "StateSpaceModel",
    "Status",
    "Tuned",
    "Twin",
    "analyse",
    "assimilate",
    "check",
    "climatology",
    "compare",
    "crps",
    "diagnose",
    "energy_score",
    "forecast",
    "forecast_clusters",
    "free_run",
    "functional",
    "gaussian",
    "laplace",
    "load_filter",
    "load_model",
    "load_result",
    "load_state",
    "load_target",
    "local_level",
    "lorenz63",
    "lorenz96",
    "normalised_innovation",
    "plot",
    "rank_histogram",
    "read_observations",
    "read_states",
    "replay",
    "rmse",
    "rmse_time_mean",
    "save_filter",
    "save_result",
    "save_state",
    "save_target",
    "simulate",
    "smooth",
    "sphericity",
    "spread_error_ratio",
    "step",
    "sweep",
    "tempered",
    "to_xarray",
    "tune",
    "twin_experiment",
]
