"""The one clock of all drivers, and checks that the precision resolves its times."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Scalar

from .._jax.boundary import warn_caller
from ..core.checks import as_real, check_shape, concrete
from ..io.dates import Calendar, as_dates, is_even
from ..io.labels import dates_of

Times = Float[Array, " cycles"]

_GAP_ERROR = 0.01  # The share of a gap between times that rounding may change.
_REMEDY = (
    'count time from the start of the series, or call jax.config.update("jax_enable_x64", True)'
)


def tick(origin: Any, cycles: Any, interval: float) -> Array:
    """The time after so many regular cycles. It is a product, since a running sum would drift."""
    return origin + cycles * interval


def anchored(origin: Scalar, time: Scalar, cycles: Array, interval: float) -> Scalar:
    """The origin from which `tick` gives `time` after these cycles: `origin` itself, if it does."""
    slack = 2 * jnp.finfo(time.dtype).eps * (abs(time) + abs(origin))
    fits = abs(tick(origin, cycles, interval) - time) <= slack
    moved = time - cycles * interval
    # The value is that of `origin`; the derivative is always that of `time`.
    kept = jax.lax.stop_gradient(origin) + (moved - jax.lax.stop_gradient(moved))
    return jnp.where(fits, kept, moved)


def from_first_date(times: Any) -> Any:
    """Dates as days since the first of them. Numbers stay as they are."""
    dates = as_dates("times", times)
    return times if dates is None else Calendar(str(dates.flat[0])).elapsed(dates)


def run_dates(times: Any, *tables: Any) -> np.ndarray | None:
    """The dates of a run's cycles: its times, or else those of the first table that has any.

    Those of a table do not set the run's clock, so a warning says if they are not regular.
    """
    if times is not None and (dates := as_dates("times", times)) is not None:
        return np.atleast_1d(dates)
    dates = next((x for x in map(dates_of, tables) if x is not None), None)
    if times is None and dates is not None and not is_even(dates):
        warn_caller(
            "the rows' dates are uneven or out of order, but rows are taken one interval apart, "
            "as they stand; sort them, and give the dates as times="
        )
    return dates


def as_times(times: Any, cycles: int, start: ArrayLike, repeats: bool = False) -> Times:
    """Checked times of observations, of which the first may be at `start` itself.

    Traced times cannot be refused. Those that the precision does not resolve become NaN, which
    gives their cycle a status. With `repeats`, a time may equal the one before.
    """
    checked = as_real("times", times)
    check_shape("times", checked.shape, cycles)
    given = concrete(times)
    if given is None:
        blurred = _blurred(jnp, checked, jnp.diff(checked, prepend=jnp.asarray(start)[None]))
        return jnp.where(blurred, jnp.nan, checked).astype(float)

    exact = given.astype(np.longdouble)
    gaps = np.diff(exact, prepend=-np.inf)
    wrong = np.flatnonzero(~np.isfinite(exact) | ~(gaps >= 0 if repeats else gaps > 0))
    if len(wrong):
        row = wrong[0]
        after = f", after {float(given[row - 1])}" if row else ""
        remedy = (
            f"; if rounding to float32 made it so, {_REMEDY}" if given.dtype == np.float32 else ""
        )
        raise ValueError(
            f"times must be finite and increasing, but row {row} is {float(given[row])}{after}"
            + remedy
        )
    rounded, origin = np.asarray(checked), concrete(start)
    if origin is not None and rounded[0] < origin:
        raise ValueError(
            f"times start at {rounded[0]}, before the ensemble's time, {origin}; "
            "FilterState(ensemble, time=...) sets that"
        )
    _check_gaps(given, rounded, exact[0] if origin is None or origin == rounded[0] else origin)
    return checked.astype(float)


def _check_gaps(given: np.ndarray, rounded: np.ndarray, start: Any) -> None:
    exact = given.astype(np.longdouble)
    gaps = np.diff(exact, prepend=start)
    if given.dtype == rounded.dtype:  # Any rounding was done before they came here.
        wrong = _blurred(np, rounded, gaps)
    else:
        wrong = (gaps > 0) & (np.abs(np.diff(rounded - exact, prepend=0)) > _GAP_ERROR * gaps)
    if wrong.any():
        row = int(np.argmax(wrong))
        raise ValueError(
            f"{rounded.dtype} cannot resolve the times: row {row} comes {float(gaps[row]):g} after "
            f"the one before, but near {float(given[row]):.10g} its numbers are "
            f"{np.spacing(abs(rounded[row])):g} apart; {_REMEDY}"
        )


def _blurred(numpy: Any, times: Any, gaps: Any) -> Any:
    """Where rounding may have changed a gap too much. Whole numbers count as exact if all are."""
    limits = np.finfo(times.dtype)
    whole = numpy.all((times % 1 == 0) & (abs(times) <= 2.0 ** (limits.nmant + 1)))
    spacing = limits.eps / 2 * abs(times)
    return ~whole & (gaps > 0) & (spacing > _GAP_ERROR * gaps)


def check_regular(time: ArrayLike, done: ArrayLike, cycles: int, interval: float) -> None:
    """Refuse a start too late for the precision, and warn of a run that outgrows it.

    Args:
        time, done: The time now, and the number of cycles that led to it.
        cycles: The number to come.
    """
    now, before = concrete(time), concrete(done)
    if now is None or before is None:
        return
    kind = jax.dtypes.canonicalize_dtype(float)
    origin = float(now) - int(before) * interval
    if (
        np.finfo(kind).eps * (abs(float(now)) + abs(origin) + cycles * interval)
        < _GAP_ERROR * interval
    ):
        return  # The usual case needs none of the arrays below.

    def blurred(origin: float) -> bool:
        ends = tick(origin, int(before) + np.array([0, 1, cycles]), interval)
        exact = np.all(ends % np.spacing(np.abs(ends).max().astype(kind)) == 0)
        return not exact and bool(_blurred(np, ends.astype(kind), np.array(interval)).any())

    if blurred(origin):
        last = tick(float(now), cycles, interval)
        message = f"{kind} cannot resolve times {interval:g} apart near {last:.10g}; "
        if before == 0 and not blurred(0):
            raise ValueError(message + _REMEDY)
        remedy = 'if the dynamics use the time, call jax.config.update("jax_enable_x64", True)'
        warnings.warn(message + remedy, stacklevel=3)
