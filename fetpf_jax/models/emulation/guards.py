"""Limits on what a surrogate or a regression may do to the members."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._jax.linalg import safe_divide, safe_sqrt, variance_ratio
from ...core.ensemble import Weights, anomalies, mean, variance

_OUTLIER_DEVIATIONS = 5.0  # Standard deviations from the costly runs, beyond which it is wild.
# Over the number of variables: how far so few runs may underrate the growth.
_GROWTH_ALLOWANCE = 30

Runs = Float[Array, "runs state"]
Points = Float[Array, "points state"]  # The members, and then the starts of the runs.
Moments = Float[Array, "2 state"]


def without_wild_values(
    base: Points, points: Points, costly: Runs
) -> tuple[Points, Bool[Array, " points"]]:
    """The surrogate's forecasts, with no change in place of wild ones; and who is lost by that.

    Nobody is if the runs' are wild too, since the regression then learns to do without.
    """
    runs = slice(-len(costly), None)
    squares = jnp.mean((costly - points[runs]) ** 2, axis=0) + variance(points) + variance(costly)
    wild = ~(abs(base - points) <= _OUTLIER_DEVIATIONS * safe_sqrt(squares)) & (
        (squares > 0) | ~jnp.isfinite(base)
    )
    lost = 2 * jnp.mean(wild & ~wild[runs].any(axis=0), axis=1) > 1
    return jnp.where(wild, points, base), lost


def as_control_variate(
    points: Points, emulated: Points, weights: Weights, costly: Runs, earlier: Moments
) -> tuple[Points, Moments]:
    """The emulator's anomalies, times their slope as a control variate: 0 if they are useless.

    Taken over all variables, their variance may not grow much faster than that of the runs.
    `earlier` holds the sums for the slope from the cycles before.
    """
    middle = mean(emulated[-len(costly) :])
    reach = safe_sqrt(variance(points) + variance(costly))
    emulated = jnp.clip(
        emulated, middle - _OUTLIER_DEVIATIONS * reach, middle + _OUTLIER_DEVIATIONS * reach
    )
    true, own = anomalies(costly), anomalies(emulated[-len(costly) :])
    sums = jnp.stack([jnp.sum(true * own, axis=0), jnp.sum(own**2, axis=0)])
    moments = earlier + variance_ratio(sums, jnp.sum(true**2 + own**2, axis=0))
    slope = jnp.clip(safe_divide(*moments), 0, 1)
    centre = mean(emulated[: len(weights)], weights)
    missed = variance(true - slope * own)  # Where it does worse than nothing in this very cycle.
    slope *= jnp.where(missed > reach**2, variance_ratio(variance(true), missed), 1)
    before = variance(points)
    start, end, wanted = (
        variance_ratio(variance(x), before).sum()
        for x in (points[-len(costly) :], costly, slope * emulated)
    )
    allowed = safe_divide(end, start) * (jnp.sum(before > 0) + _GROWTH_ALLOWANCE)
    slope *= safe_sqrt(jnp.where(wanted > allowed, safe_divide(allowed, wanted), 1))
    return centre + slope * (emulated - centre), moments
