"""The paper's experiments on Lorenz '63, and a fair comparison, as grids."""

import functools
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from .._jax.draws import gaussian
from ..filters.base import AbstractFilter
from ..filters.bootstrap import Bootstrap
from ..filters.etpf import ETPF
from ..filters.fetpf import FETPF
from ..filters.kalman import ETKF
from ..models.systems import lorenz63
from ..shrinkage.samplers import laplace
from ..shrinkage.targets import LORENZ63_CLIMATOLOGY, LORENZ63_CLUSTERS

_SAMPLERS = {"Gaussian": gaussian, "Laplace": laplace}
_TARGETS = {"climatology": LORENZ63_CLIMATOLOGY, "clusters": LORENZ63_CLUSTERS}

# For the fair comparison: each method as a function of its one setting, and that setting's values.
_TAUS = (0.02, 0.04, 0.08, 0.16, 0.3, 0.5, 0.8, 1.2)
_ALPHAS = (1.0, 1.05, 1.1, 1.2, 1.3, 1.45, 1.6, 1.8)
TUNABLE: dict[str, tuple[Callable[[float], AbstractFilter], str, tuple[float, ...]]] = {
    "ETPF": (ETPF, "tau", _TAUS),
    "ETPF2": (lambda tau: ETPF(tau, second_order=True), "tau", _TAUS),
    "FETPF": (lambda alpha: FETPF(LORENZ63_CLIMATOLOGY, 100, alpha), "alpha", _ALPHAS),
    "FETPF, two targets": (lambda alpha: FETPF(LORENZ63_CLUSTERS, 100, alpha), "alpha", _ALPHAS),
    "FETPF2": (lambda alpha: FETPF(LORENZ63_CLIMATOLOGY, 100, alpha, True), "alpha", _ALPHAS),
    "ETKF": (
        lambda inflation: ETKF(inflation, rotate=True),
        "inflation",
        (1.0, 1.02, 1.04, 1.07, 1.1, 1.15, 1.2, 1.3),
    ),
}


class Experiment(NamedTuple):
    """The arguments of a sweep."""

    setup: Callable[..., tuple]
    grid: dict[str, list[Any]]
    limits: Mapping[str, int] = MappingProxyType({})  # On the protocol's runs and cycles.


_model = functools.cache(lorenz63)


def _canonical(members: int, second_order: bool = False) -> tuple:
    return ETPF(0.04, second_order), _model(), members


def _shrinkage(target: str, sampler: str, inflation: float, members: int) -> tuple:
    filter = FETPF(_TARGETS[target], 100, inflation, sampler=_SAMPLERS[sampler])
    return filter, _model(), members


def _synthetic(synthetic_size: int, inflation: float) -> tuple:
    return FETPF(LORENZ63_CLIMATOLOGY, synthetic_size, inflation), _model(), 5


def _bootstrap(members: int) -> tuple:
    """Less jitter lowers the usual error by 2%, but then one run in ten loses track."""
    return Bootstrap(bandwidth=0.3), _model(), members


def _tunable(method: str, members: int, setting: int) -> tuple:
    build, _, values = TUNABLE[method]
    return build(values[setting]), _model(), members


def protocol(quick: bool) -> dict[str, int]:
    full = {"runs": 20, "cycles": 10_000, "spinup": 1_000}
    return {"runs": 4, "cycles": 800, "spinup": 100} if quick else full


def experiments(quick: bool) -> dict[str, Experiment]:
    """What the paper's three figures need. When quick, there are few sizes: each compiles anew."""
    small, large = ([5, 20], []) if quick else ([5, 10, 20], [50, 100])
    members = small + large
    second_order = functools.partial(_canonical, second_order=True)
    synthetic = [10, 100] if quick else [5, 10, 25, 50, 100, 200]
    variants = {"target": list(_TARGETS), "sampler": list(_SAMPLERS), "inflation": [1.0, 1.2]}
    inflations = [1.0, 1.1, 1.2, 1.3, 1.45, 1.6, 1.8, 2.0]
    always = {
        "bootstrap": Experiment(_bootstrap, {"members": [1_000 if quick else 10_000]}),
        "etpf": Experiment(_canonical, {"members": members}),
        "etpf2": Experiment(second_order, {"members": small}),
        "fetpf": Experiment(_shrinkage, variants | {"members": members}),
        "synthetic": Experiment(_synthetic, {"synthetic_size": synthetic, "inflation": inflations}),
    }
    # A file of their own lets a folder resume that holds only the small sizes.
    costly = {"etpf2-50-100": Experiment(second_order, {"members": large})}
    return always | (costly if large else {})


def search() -> Experiment:
    """Every method at every value of its setting."""
    grid = {"method": list(TUNABLE), "members": [5, 10, 20], "setting": list(range(len(_TAUS)))}
    return Experiment(_tunable, grid, {"runs": 6, "cycles": 5_000})


def at_best(best: Callable[[str, int], int]) -> Experiment:
    """Every method at the setting that `best(method, members)` picks from the search."""
    grid = {name: values for name, values in search().grid.items() if name != "setting"}
    return Experiment(
        lambda method, members: _tunable(method, members, best(method, members)), grid
    )


def describe_setting(method: str, setting: int) -> str:
    _, name, values = TUNABLE[method]
    return f"{name} {values[setting]}"
