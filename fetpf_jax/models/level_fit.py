"""The local-level model that fits a series best: the model of a file that comes with none."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

RowValues = Float[np.ndarray, " rows"]

_MAX_ROWS = 100_000
# The level's variance per row, over the observation's. Past these ends the likelihood is nearly
# flat, while an ensemble would have no spread, or all its weight on one member.
_RATIOS = (1e-5, 1e2)
_PRIOR_WIDTH = 10  # The initial variance, as a multiple of that of one step and one observation.


class NothingToFit(ValueError):
    """A series has no value."""


@jax.jit
def _deviance(growth: Array, noise: Array, values: Array) -> tuple[Scalar, Scalar]:
    """A Kalman filter's sums of log variances and of normalised squares, from the first value."""

    def step(belief: tuple[Scalar, Scalar], row: tuple) -> tuple[tuple, tuple]:
        (level, variance), (growth, noise, value) = belief, row
        total, error = variance + growth + noise, value - level
        gain = 1 - noise / total
        return (level + gain * error, gain * noise), (jnp.log(total), error**2 / total)

    _, (logs, squares) = jax.lax.scan(step, (values[0], noise[0]), (growth, noise[1:], values[1:]))
    return logs.sum(), squares.sum()


def fit_local_level(
    times: RowValues, values: RowValues, errors: RowValues | None, start: float
) -> dict[str, float]:
    """The arguments of `local_level`, by exact maximum likelihood.

    Args:
        values: The series, with NaN where missing.
        errors: Each row's standard deviation, if known. Then only the level's variance is fitted.
        start: The time of the initial distribution, which is centred on the first value.
    """
    seen = np.flatnonzero(~np.isnan(values))[:_MAX_ROWS]
    if not len(seen):
        raise NothingToFit("the series has no value to fit a local level to; give --model")
    times, values, gaps = times[seen], values[seen], np.diff(times[seen])
    step = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
    known = None if errors is None else errors[seen] ** 2
    if len(seen) < 3 or np.ptp(values) == 0:  # Too little to fit: guess from the values' size.
        guess = np.var(values) or (0.1 * values[0]) ** 2 or 1.0
        rate, noise = guess / step, guess if known is None else known.mean()
    else:
        rate, noise = _most_likely(gaps / step, values - values[0], known)
        rate /= step
    variance = _PRIOR_WIDTH * (noise + rate * step) + rate * (times[0] - start)
    fit = {"level_variance": rate, "observation_variance": noise}
    fit |= {"initial_mean": values[0], "initial_variance": variance}
    return {name: float(value) for name, value in fit.items()}


def _most_likely(
    gaps: Float[np.ndarray, " gaps"], values: RowValues, known: RowValues | None
) -> tuple[float, float]:
    """The level's variance per unit of `gaps`, and the mean variance of an observation."""
    from scipy.optimize import minimize_scalar

    unit = float(np.mean(np.diff(values) ** 2) if known is None else known.mean())
    noise = np.ones_like(values) if known is None else known / unit

    def fitted(log_ratio: float) -> tuple[float, float]:
        """The deviance, and the scale of both variances that makes it least."""
        logs, squares = map(float, _deviance(np.exp(log_ratio) * gaps, noise, values / unit**0.5))
        scale = squares / len(gaps) if known is None else 1.0
        return logs + len(gaps) * np.log(scale) + squares / scale, scale

    # Known errors may be far smaller than the level's steps, and that is then no flat end.
    grid = np.log(np.geomspace(_RATIOS[0], _RATIOS[1] if known is None else 1e12, 30))
    best = int(np.argmin([fitted(x)[0] for x in grid]))
    around = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    log_ratio = minimize_scalar(lambda x: fitted(x)[0], bounds=around).x  # pyright: ignore[reportAttributeAccessIssue]
    noise_variance = unit * fitted(log_ratio)[1]
    return np.exp(log_ratio) * noise_variance, noise_variance
