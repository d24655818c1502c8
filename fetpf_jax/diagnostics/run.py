"""The findings in one run: a degenerate ensemble, odd innovations, and what a method reports."""

from collections.abc import Iterator

import numpy as np

from .findings import FilterWarning, Record, finding, first_few, name_of
from .innovations import innovation_findings

# Information narrows a constant as a low power of time: less than tenfold over three quarters of a
# series. Sampling noise narrows it exponentially.
_FASTEST_NARROWING = 100
_WIDEST_ANGLE = 1 / 8  # Of a period. Two such deviations reach the side of the circle.
# A smoothed mean is off by about a thousand roundings of the filter's spread.
_SMOOTHING_ROUNDINGS = 3000
_FEWEST_ROUNDINGS = 2.5  # Of its mean, in a spread. Round-off alone makes one or two.
_MIN_CORRELATION, _FEWEST_CYCLES = 0.3, 5
_LONGEST_STEP, _MAX_UNSETTLED = 1.0, 0.2  # In posterior deviations; and as a share of the cycles.


def findings_in(record: Record) -> list[FilterWarning]:
    """The gravest come first."""
    tests = dead_spread, innovation_findings, collapsed_weights, method_findings
    found = [each for test in tests for each in test(record)]
    # With one of these causes the innovations can look odd in every way, so it takes their place.
    odd = [x for x in found if x.kind in ("biased", "too large", "too small", "autocorrelated")]
    causes = [*lost_in_round_off(record), *uncertain_angles(record)] if odd else []
    rest = [x for x in found if x not in odd] if causes else found
    return [*causes, *rest, *smoothed_past_precision(record)]


def lost_in_round_off(record: Record) -> Iterator[FilterWarning]:
    """Find components whose spread is a rounding or two, though the analyses move them."""
    if record.increment is None:
        return
    rounding = np.finfo(record.spread.dtype).eps * abs(record.mean)
    # Most increments of such a component round to 0, so one that does not is enough.
    moves = (record.increment != 0).any(axis=0)
    blurred = moves & (record.spread > 0) & (record.spread < _FEWEST_ROUNDINGS * rounding)
    suspects = record.continuous & (blurred.sum(axis=0) > _MAX_UNSETTLED * len(blurred))
    if suspects.any():
        names = [name_of(record.names, "x", int(column)) for column in np.flatnonzero(suspects)]
        yield finding(
            "precision",
            np.flatnonzero(blurred[:, suspects].any(axis=1)),
            f"the spread of {first_few(names)} is lost in the round-off of its mean",
            f"It is too far from 0 for {record.spread.dtype}",
            "Subtract a reference value from it, or use float64",
        )


def smoothed_past_precision(record: Record) -> Iterator[FilterWarning]:
    """Find rows that later ones narrow by more than the precision can follow."""
    smoothed = record.smoothed_spread
    if smoothed is None:
        return
    # Round-off widens the smoothed spread itself, and so would hide the worst cases. Where the
    # smoother has narrowed a row tenfold, the next row shows how narrow it should have become.
    following = np.vstack([smoothed[1:], smoothed[-1:]])
    needed = np.where(smoothed < record.spread / 10, np.fmin(smoothed, following), smoothed)
    smallest = _SMOOTHING_ROUNDINGS * np.finfo(record.spread.dtype).eps * record.spread
    rows = np.flatnonzero(((needed < smallest) & record.continuous).any(axis=1))
    if len(rows):
        yield finding(
            "precision",
            rows,
            f"the smoothed estimates of {record.spans(rows)} are blurred by round-off",
            f"Later rows narrow them by more than {record.spread.dtype} can follow",
            "Give a narrower prior, or use float64",
        )


def uncertain_angles(record: Record) -> Iterator[FilterWarning]:
    """A filter without weights takes an angle for a number on a line, which a wide one is not."""
    analysed = record.analysed
    if record.periods is None or (record.effective_size[analysed] != record.members).any():
        return
    spread = record.spread if record.forecast_spread is None else record.forecast_spread
    wide = (spread > _WIDEST_ANGLE * record.periods) & (record.periods > 0) & analysed[:, None]
    columns = np.flatnonzero(wide.sum(axis=0) > _MAX_UNSETTLED * analysed.sum())
    if len(columns):
        rows = np.flatnonzero(wide[:, columns].any(axis=1))
        names = [name_of(record.names, "x", int(column)) for column in columns]
        yield finding(
            "uncertain angle",
            rows,
            f"the innovations are odd, and the angle {first_few(names)} is spread over much of its "
            f"circle in {record.spans(rows)}",
            "A Kalman filter takes it for a number on a line, so the model may well be right",
            "Use the adaptive filter or a particle filter",
        )


def collapsed_weights(record: Record) -> Iterator[FilterWarning]:
    """The truth is beyond all N members in about one row of N, so that many are let pass."""
    analysed, members = record.analysed, record.members
    rows = np.flatnonzero(analysed & (record.effective_size < min(2, 1 + members / 50)))
    if len(rows) > max(analysed.sum() / members, members < 100):
        yield finding(
            "collapsed weights",
            rows,
            f"the weights collapsed onto one member in {record.spans(rows)} "
            f"({len(rows)} of {analysed.sum()} rows)",
            "The observations are too sharp, too many or too far off for this many members",
            "Use the adaptive filter, more members, or localization",
        )


def dead_spread(record: Record) -> Iterator[FilterWarning]:
    """Components that the analyses, and not the dynamics, narrowed faster than data can."""
    count = int(np.isfinite(record.spread[:, 0]).sum())
    if record.forecast_spread is None or count < 2:
        return
    before, after = record.forecast_spread[:count], record.spread[:count]
    limits = np.finfo(after.dtype)
    floor = 16 * limits.eps * abs(record.mean[count - 1]) + limits.tiny**0.5
    # A spread that every forecast widens is alive, however near it is to the mean's round-off.
    renewed = (before[1:] > after[:-1])[(count - 1) // 2 :].all(axis=0) & (after[-1] > 0)
    gone = (after[-1] <= floor) & ~renewed
    start = np.where(gone, before[0], after[count // 4])
    suspects = np.flatnonzero(
        record.continuous & (start > _FASTEST_NARROWING * np.maximum(after[-1], floor))
    )
    dead = {}
    for column in suspects:
        first = 0 if gone[column] else count // 4
        forecasts, analyses = (
            np.log(np.maximum(x[:, column], floor[column])) for x in (before, after)
        )
        by_dynamics = np.minimum(forecasts[first + 1 :] - analyses[first:-1], 0).cumsum()
        lost = np.log(start[column]) + np.append(0, by_dynamics) - analyses[first:]
        if lost[-1] > np.log(_FASTEST_NARROWING):
            dead[int(column)] = first + int(np.argmax(lost > lost[-1] / 2))
    if dead:
        rows = np.arange(min(dead.values()), count)
        names = [name_of(record.names, "x", column) for column in dead]
        yield finding(
            "dead spread",
            rows,
            f"the spread of {first_few(names)} died in {record.spans(rows)}",
            "No noise in the dynamics renews it, so the members became copies of one",
            "Use the adaptive filter or more members, or give that component a little noise",
        )


def method_findings(record: Record) -> Iterator[FilterWarning]:
    learnt, rows = record.learnt or {}, np.flatnonzero(record.analysed)
    if "surrogate_correlation" in learnt and len(rows) >= _FEWEST_CYCLES:
        typical = np.median(learnt["surrogate_correlation"][rows])
        if typical < _MIN_CORRELATION:
            yield finding(
                "useless surrogate",
                rows,
                f"the surrogate is useless: its changes correlate by {typical:.2f} with the costly "
                "model's",
                "It returns noise or values that are not finite, or has other units or variables",
                "Compare the two on one state, or leave the surrogate out",
            )
    if "last_step" in learnt:
        unsettled = rows[learnt["last_step"][rows] > _LONGEST_STEP]
        if len(unsettled) > _MAX_UNSETTLED * len(rows):
            yield finding(
                "not converged",
                unsettled,
                f"the iterations did not converge in {record.spans(unsettled)}",
                "The model is too far from linear over the window, or fails for the members that "
                "fit, so the spread may be too small",
                "Use a shorter lag, a narrower prior or more members",
            )
