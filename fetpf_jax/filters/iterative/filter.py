"""The iterative smoother as a filter: its settings, its memory and one analysis."""

from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from ..._jax.lapack import qr, svd
from ..._jax.linalg import matmul, safe_divide, to_contrasts, variance_ratio
from ...core.checks import check_count, check_instance, check_size
from ...core.ensemble import Ensemble, Weights, anomalies, mean, variance
from ...functional.kalman import in_random_frame
from ...functional.steps import likelihood_status
from ...localization.geometry import Geometry
from ...localization.likelihood import conditional_log_densities, predecessors_of
from ...localization.neighbours import FAR, Neighbours
from ...localization.radius import taper_losses
from ...models.observations import AbstractObservation, GaussianObservation, Observed
from ..base import AbstractFilter, Places
from ..info import AnalysisInfo, Paths, Rerun
from ..localization import Neighbourhoods
from ..placeless import with_placeless
from .gauss_newton import TOLERANCE, Residuals, Sites, log_evidence, solve

_INFLATION_RATE = 0.01  # Of log λ, per cycle and unit of excess.
_CANDIDATES = 16  # The radii among which it chooses.
_NEAREST = 64  # The observations that a variable may take.
_LONGEST_LAG = 10_000
_DECAY = 0.95  # Of running averages, per cycle.


class Memory(NamedTuple):
    """What is learnt, and what the last analysis did.

    Attributes:
        log_inflation: The running one, of variances.
        losses: Those of the radii.
        climate: The running mean and variance of each variable, over members and cycles.
    """

    log_inflation: Scalar
    losses: Float[Array, " candidates"]
    climate: Float[Array, "2 state"]
    inflation: Scalar
    radius: Scalar
    iterations: Scalar
    last_step: Scalar


class Iterative(AbstractFilter):
    """The iterative ensemble Kalman smoother (Bocquet and Sakov, 2014), with no settings.

    It adjusts the members at the start of a window, and runs the model over it again, until their
    forecast fits the new observation. That pays where observations are far apart. With anomalies
    `A` and an inflation `λ`, Gauss-Newton steps minimise `|w|^2 / λ + |y - H(M(mean + A' w))|^2`.

    It needs a `GaussianObservation` and no derivative of the model, and has none itself. It adapts
    its inflation and radius, which a result reports as `learnt`, with its `iterations`.

    Args:
        geometry: The coordinates of variables and observations, with which it localizes.
        lag: The cycles in a window. With None, the window is the whole series: all estimates then
            use all observations, and nothing is inflated, so it calibrates a start and parameters.

    Example:
        >>> model, key = fj.lorenz63(interval=0.25), jax.random.key(0)
        >>> twin = fj.simulate(key, model, 5)
        >>> ensemble = model.sample_ensemble(key, 10, twin.initial_state)
        >>> result = fj.assimilate(key, fj.Iterative(), model, ensemble, twin.observations)
        >>> bool((result.model_runs == 10 * result.learnt["iterations"]).all())
        True
    """

    geometry: Geometry | None = None
    lag: int | None = eqx.field(static=True, default=1)
    _sites: Sites | None = eqx.field(default=None, init=False, repr=False)
    _radii: Any = eqx.field(default=None, init=False, repr=False)
    _predecessors: Neighbours | None = eqx.field(default=None, init=False, repr=False)

    def __check_init__(self) -> None:
        if self.lag is not None:
            check_count("lag", self.lag)
            if self.lag > _LONGEST_LAG:
                raise ValueError(
                    f"lag is {self.lag:,}, and the limit is {_LONGEST_LAG:,}, as every cycle runs "
                    "the whole window again; lag=None solves a whole series once"
                )
        if self.geometry is not None:
            check_instance("geometry", self.geometry, Geometry, "model.geometry")
            sites = Sites.of(self.geometry, _NEAREST)
            object.__setattr__(self, "_radii", _candidate_radii(sites.nearby))
            if self.lag is None and any(self.geometry._placeless):
                sites = Sites.concerning_all(self.geometry)
            object.__setattr__(self, "_sites", sites)
            object.__setattr__(self, "_predecessors", predecessors_of(self.geometry))

    def check(self, members: int, size: int, observation: AbstractObservation, seen: int) -> None:
        if not isinstance(observation, GaussianObservation):
            raise ValueError(
                f"Iterative needs a GaussianObservation, got {type(observation).__name__}; "
                "use Adaptive"
            )
        if self.geometry is not None:
            observation.check_independent()
            self.geometry.check(size, seen)
        shape = (
            (size, members, members)
            if self.is_localized()
            else (members, min(members, size + seen))
        )
        check_size("a window", (self.lag or 1, members, size), 8, remedy="give a smaller lag")
        check_size("ensemble transforms", shape, 16, remedy="use fewer members")

    def cycles_rerun(self) -> int | None:
        return self.lag

    def is_localized(self) -> bool:
        return self.geometry is not None

    def neighbourhoods(self) -> Neighbourhoods | None:
        return self.geometry and Neighbourhoods.of(self.geometry, self._radii[0])

    def _places(self, members: int, size: int) -> Places | None:
        if self.geometry is None or self._predecessors is None:
            return None
        return self.geometry, self._predecessors

    def default_members(self) -> int:
        return 20

    def working_size(self, members: int, size: int) -> int:
        sites = size if self.is_localized() else 1
        return members * (4 * size * (self.lag or 1) + 8 * members * sites)

    def placed(self, geometry: Geometry | None, target: Any) -> NoReturn:
        raise ValueError("Iterative runs the model again, which an analysis of files cannot")

    def initial_memory(self, ensemble: Ensemble) -> Memory:
        ensemble = jnp.asarray(ensemble)
        zero = jnp.zeros((), ensemble.dtype)
        climate = jnp.stack([mean(ensemble), variance(ensemble)])
        return Memory(zero, jnp.zeros(_CANDIDATES, zero.dtype), climate, zero + 1, zero, zero, zero)

    def report(self, memory: Memory) -> dict[str, Scalar]:
        names = ["inflation", "iterations", "last_step"]
        if self.is_localized():
            names.append("radius")
        return {name: getattr(memory, name) for name in names}

    @with_placeless
    def update(
        self,
        key: PRNGKeyArray,
        forecast: Ensemble,
        weights: Weights | None,
        observation: AbstractObservation,
        y: Observed,
        memory: Memory | None = None,
        rerun: Rerun | None = None,
    ) -> tuple[Ensemble, AnalysisInfo]:
        """Make one analysis. Without a `rerun`, as in `analyse`, only the operator is iterated."""
        space = self._checked_space(forecast, observation, y)
        assert isinstance(observation, GaussianObservation)
        if rerun is None or weights is not None:
            forecast = forecast if weights is None else space.equally_weighted(forecast, weights)
            rerun = Rerun.still(forecast, space.discrete_mask(forecast.shape[1]))

        def residuals(paths: Paths) -> Array:
            return observation.whitened_residuals(space.reflect(paths[-1]), y)[0]

        memory = self.initial_memory(forecast) if memory is None else memory
        paths, info = self.fit(rerun, residuals, memory, inflate=True)
        paths, climate = _capped_at_climatology(paths, forecast, memory.climate)
        if space.discrete is None:  # The square root would otherwise leave lone outliers.
            paths = _rotated(key, paths)
        constants = observation.whitened_residuals(forecast[:1], y)[1].sum()
        return space.truncate(paths[-1], forecast, None), AnalysisInfo(
            info.log_likelihood + constants,
            len(forecast),
            info.status,
            memory=info.memory._replace(climate=climate),
            radius=info.radius,
            ancestors=space.own_ancestors(forecast),
            earlier=jnp.where(info.memory.last_step <= TOLERANCE, paths[:-1], jnp.nan),
            reruns=info.reruns,
        )

    def fit(
        self, rerun: Rerun, residuals: Residuals, memory: Memory, inflate: bool
    ) -> tuple[Paths, AnalysisInfo]:
        """The posterior paths, for whitened residuals of rows that each have all observations."""
        rerun = rerun._replace(paths=_without_derivative(rerun.paths))
        first = _without_derivative(residuals(rerun.paths))
        members = len(first)
        sites, radius, losses = self._sites, None, memory.losses
        if sites is not None:
            rows = first.reshape(members, -1, len(sites.homes))
            score = jax.vmap(taper_losses, (None, 1, None, None))
            losses = _DECAY * losses + score(rerun.paths[0], rows, sites.nearby, self._radii).sum(0)
            # A need for inflation shows sampling errors, which a shorter radius cures better.
            radius = self._radii[jnp.argmin(losses)] * jnp.exp(-2 * memory.log_inflation)
            radius = jnp.maximum(radius, self._radii[0]).astype(first.dtype)
            sites = sites.for_rows(rows.shape[1], radius)

        prior_inflation = jnp.exp(memory.log_inflation) if inflate else None
        paths, fit, iterations = solve(rerun, residuals, sites, prior_inflation)
        scale = jnp.ones_like(fit.step) if prior_inflation is None else prior_inflation
        if self._predecessors is None or first.shape[1] > len(self._predecessors.indices):
            log_likelihood = log_evidence(fit, scale)
        else:
            linear = fit.responses.T * scale**0.5, fit.innovation
            log_likelihood = conditional_log_densities(*linear, self._predecessors, members).sum()
        change = inflate * _INFLATION_RATE * jnp.clip(fit.excess, -3, 3)
        memory = Memory(
            jnp.maximum(memory.log_inflation + change, 0),
            losses,
            memory.climate,
            fit.inflation.mean() ** 0.5,
            memory.radius if radius is None else radius,
            iterations.astype(first.dtype),
            fit.step,
        )
        status = likelihood_status(first)
        return paths, AnalysisInfo(
            log_likelihood, members, status, memory=memory, radius=radius, reruns=iterations - 1
        )


def _candidate_radii(nearby: Neighbours) -> Float[Array, " candidates"]:
    """The widest taper is flat if a row holds all observations. Otherwise it ends with the row."""
    farthest = np.max(nearby.distances, axis=1, where=nearby.distances < FAR, initial=0)
    widest = np.median(farthest) * (2 if nearby.width < _NEAREST else 0.4)
    return jnp.asarray(np.geomspace(nearby.spacing / 2, max(widest, nearby.spacing), _CANDIDATES))


def _rotated(key: PRNGKeyArray, paths: Paths) -> Paths:
    """Mix the members by one random rotation at all times.

    Only its effect on their span matters, so it is drawn as a random frame for that span. The
    coordinates in the frame are the symmetric root of the columns' inner products. A triangular
    root would depend on round-off where a column repeats others, as in a window's first cycles.
    """
    rows = jax.lax.collapse(paths.swapaxes(0, 1), 1, 3)
    coordinates = to_contrasts(anomalies(rows))
    if len(coordinates) > rows.shape[1]:
        sizes = abs(rows).max(axis=0)  # In these units, all columns have the same round-off.
        _, values, axes = svd(qr(safe_divide(coordinates, sizes))[1])
        coordinates = matmul(axes.T * values, axes) * sizes
    mixed = in_random_frame(key, coordinates, len(rows))
    return (mean(rows) + mixed).reshape(len(rows), len(paths), -1).swapaxes(0, 1)


def _capped_at_climatology(paths: Paths, forecast: Ensemble, climate: Array) -> tuple[Paths, Array]:
    """Inflation may not take a spread beyond the climate's: what is not observed would run away."""
    shift = mean(forecast) - climate[0]
    latest = jnp.stack([mean(forecast), variance(forecast) + _DECAY * shift**2])
    climate = _DECAY * climate + (1 - _DECAY) * latest
    room = variance_ratio(jnp.maximum(climate[1], variance(forecast)), variance(paths[-1]))
    factor = jnp.where(room > 0, jnp.minimum(room, 1), 1) ** 0.5
    return jax.vmap(lambda x: mean(x) + factor * anomalies(x))(paths), climate


@jax.custom_jvp
def _without_derivative(values: Array) -> Array:
    return values


@_without_derivative.defjvp
def _refuse(*_: Any) -> NoReturn:
    raise ValueError(
        "Iterative has no derivative; to fit parameters, put them in the state and give lag=None, "
        "or tune with another filter"
    )
