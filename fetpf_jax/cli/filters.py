"""From flags to a filter."""

import dataclasses
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._jax.draws import gaussian
from ..batch.climate import derive_target, forecast_clusters
from ..batch.setup import Setup
from ..batch.tuning.parameters import ARGUMENTS, ModelFunction
from ..core.covariance import Covariance
from ..filters.base import AbstractFilter
from ..filters.etpf import ETPF
from ..filters.localization import Localization
from ..filters.registry import NAMED
from ..io.stored.objects import load_model, read_document, tuned_values
from ..io.stored.states import load_target
from ..io.tables.dialect import Dialect
from ..models.driven import Inputs, Model, first_model, input_names
from ..models.rk4 import RK4
from ..models.state_space import StateSpaceModel
from ..models.systems import Lorenz63
from ..shrinkage.estimators import RBLW, FixedGamma
from ..shrinkage.local import LocalLearnedShrinkage
from ..shrinkage.samplers import laplace
from ..shrinkage.targets import LORENZ63_CLIMATOLOGY, LORENZ63_CLUSTERS
from ..transport.exact.choice import Exact
from ..transport.sinkhorn import Sinkhorn
from .flags import FilterFlags, given, refuse

_log = logging.getLogger(__name__)

_PLAIN = ("inflation", "rejuvenation", "rotate", "bandwidth", "threshold")
_DERIVED = ("climatology", "clusters", "diagonal")

DEFAULT_RADIUS = 2.0


def is_saved(flags: FilterFlags) -> bool:
    """Whether --filter names a file."""
    return flags.filter is not None and flags.filter not in NAMED


def inapplicable(flags: FilterFlags) -> list[str]:
    """The given flags that the chosen filter has no use for."""
    name = flags.filter or "fetpf"
    if name not in NAMED and not Path(name).exists():
        raise ValueError(f"--filter must be {', '.join(NAMED)} or a saved file, got {name!r}")
    applies = {"filter", "members"} | (NAMED[name].flags if name in NAMED else set())
    applies -= set() if flags.transport == "sinkhorn" else {"epsilon"}
    return [each for each in given(flags) if each not in applies]


@dataclasses.dataclass
class Builder:
    """Makes filters for one model, and derives each covariance once.

    Attributes:
        inputs: Those of the series, for a `Driven` model.
        assume_climate: Derive targets as for the sweeps that release 0.1 saved.
        function: That which made the model, for a saved filter that sets its arguments.
        series: The label of one of several, for a saved filter with values for each.
    """

    model: Model
    dialect: Dialect
    covariances: dict[str, Covariance] = dataclasses.field(default_factory=dict)
    inputs: Inputs = dataclasses.field(default_factory=dict)
    assume_climate: bool = False
    function: ModelFunction | None = None
    series: str | None = None

    def setup(self, flags: FilterFlags, members: int | None = None) -> Setup:
        """`members` is the command's default, if it has one."""
        name = flags.filter or "fetpf"
        with_what = " with exact transport" if name in NAMED and flags.epsilon is not None else ""
        refuse(f"to the filter {name}{with_what}", **dict.fromkeys(inapplicable(flags), True))
        if name in NAMED:
            filter, model = self._filter(name, flags), self.model
            members = NAMED[name].members or members
        else:
            document = read_document(name, "filter")
            rebuilt = any(path.startswith(ARGUMENTS) for path in tuned_values(name, self.series))
            source = self.function if rebuilt and self.function else self.model
            model = load_model(name, source, self.series)
            filter = _on_grid_of(model, document["filter"])
            members = document.get("members", members)
        members = members or filter.default_members()
        return Setup(filter, model, members if flags.members is None else flags.members)

    def _filter(self, name: str, flags: FilterFlags) -> AbstractFilter:
        kind, applies, second_order, _ = NAMED[name]
        if applies == {"target"}:  # It finds all other settings by itself.
            target = None if flags.target is None else self.covariance("target", flags.target)
            options: dict[str, Any] = {"geometry": self.model.geometry, "target": target}
            return kind(**options)
        options = {key: x for key, x in given(flags).items() if key in _PLAIN}
        if "iteration_lag" in applies:
            options |= {"geometry": self.model.geometry, "lag": _lag(flags.iteration_lag)}
        if "radius" in applies:
            if self.model.geometry is None:
                raise ValueError(
                    f"the filter {name} needs a model with a geometry, such as lorenz96"
                )
            radius = DEFAULT_RADIUS if flags.radius is None else flags.radius
            bound = radius if flags.max_radius is None else flags.max_radius
            options["localization"] = Localization(self.model.geometry, radius, bound)
        if "transport" in applies:
            options |= {"transport": self._transport(flags), "second_order": second_order}
        if "target" in applies:
            rule = flags.rule or "highest"
            options["shrinkage"] = (
                RBLW(rule) if flags.gamma is None else FixedGamma(flags.gamma, rule)
            )
            options["sampler"] = laplace if flags.sampler == "laplace" else gaussian
            options["target"] = self.covariance("target", flags.target or "climatology")
            if flags.synthetic is not None:
                options["synthetic_size"] = flags.synthetic
        return kind(**options)

    def _transport(self, flags: FilterFlags) -> Exact | Sinkhorn:
        metric = None if flags.metric is None else self.covariance("metric", flags.metric)
        if flags.transport != "sinkhorn":
            solver = flags.transport if flags.transport in ("native", "cuda", "device") else None
            return Exact(metric, solver=solver, native=flags.transport != "callback")
        return (
            Sinkhorn(metric=metric)
            if flags.epsilon is None
            else Sinkhorn(epsilon=flags.epsilon, metric=metric)
        )

    def derived(self) -> dict[str, Any]:
        """The covariances that came from a run of the model, as lists."""
        names = self.covariances.keys() & _DERIVED
        return {name: np.asarray(self.covariances[name]).tolist() for name in names}

    def covariance(self, role: str, name: str) -> Covariance:
        if name not in self.covariances:
            self.covariances[name] = self._covariance(role, name)
        return self.covariances[name]

    def _covariance(self, role: str, name: str) -> Covariance:
        model = first_model(self.model, self.inputs)
        if name not in (*_DERIVED, "identity"):
            if not Path(name).exists():
                raise ValueError(
                    f"--{role} must be climatology, clusters, diagonal, identity or a file, "
                    f"got {name!r}"
                )
            return load_target(name, model.names, dialect=self.dialect)
        if name in ("climatology", "clusters") and _is_the_papers(model):
            return LORENZ63_CLIMATOLOGY if name == "climatology" else LORENZ63_CLUSTERS
        size = model.state_shape().size
        if name == "identity" or size == 1:  # A target's scale does not matter.
            return np.ones(size)
        if model.runs_on_host:
            raise ValueError(
                f"a {role} is not derived from HostDynamics, whose runs are costly; give --{role} "
                "identity, or a file that fetpf climatology made from states of yours"
            )
        # A fixed key makes the target a property of the model, and not of the run's seed.
        key = jax.random.key(0)
        inputs = {each: self.inputs[each] for each in input_names(self.model)}
        if name == "clusters":
            _log.info(
                f"Deriving the {role} from clusters of an ETPF's forecasts; --{role} gives another."
            )
            return forecast_clusters(key, ETPF(), self.model, inputs=inputs or None)
        diagonal = name == "diagonal"
        derived = derive_target(
            key, self.model, inputs, diagonal, assume_climate=self.assume_climate
        )
        _log.info(f"Deriving {derived.source} as the {role}; --{role} gives another.")
        return derived.target


def _lag(given: Any) -> int | None:
    text = str(1 if given is None else given)
    if text != "all" and not text.isdecimal():
        raise ValueError(f"--iteration-lag must be a whole number or all, got {text!r}")
    return None if text == "all" else int(text)


def _on_grid_of(model: Model, filter: AbstractFilter) -> AbstractFilter:
    """A filter with a convolutional network serves any grid. Others keep their own."""
    network = getattr(filter, "shrinkage", None)
    if model.geometry is None or not isinstance(network, LocalLearnedShrinkage):
        return filter
    changes: dict[str, Any] = {"shrinkage": network.on(model.geometry)}
    if filter.target_use() == "required":  # The network supplies it.
        changes["target"] = 1.0
    return dataclasses.replace(filter.placed(model.geometry, None), **changes)


def series_filter(flags: FilterFlags, notes: Mapping[str, Any] | None) -> FilterFlags:
    """The flags with a filter's name: by default the adaptive one, for a series.

    The FETPF stays where a flag is one of its own, or a resumed state's notes name no other.
    """
    if flags.filter is not None:
        return flags
    adaptive = dataclasses.replace(flags, filter="adaptive")
    fits = not inapplicable(adaptive) and (notes is None or notes.get("filter") == "adaptive")
    return adaptive if fits else dataclasses.replace(flags, filter="fetpf")


def describe_filter(flags: FilterFlags, filter: AbstractFilter, members: int) -> str:
    named_so = flags.filter in NAMED and "radius" in NAMED[flags.filter].flags
    localized = ", localized" if filter.is_localized() and not named_so else ""
    return f"{flags.filter}{localized}, {members} members"


def _is_the_papers(model: StateSpaceModel) -> bool:
    field = model.dynamics.vector_field if isinstance(model.dynamics, RK4) else None
    constants = (
        [float(leaf) for leaf in jax.tree.leaves(field)] if isinstance(field, Lorenz63) else []
    )
    return constants == [10, 28, 8 / 3]
