"""Findings in what a surrogate or an iteration reports of itself."""

from collections.abc import Iterator

import numpy as np

from .findings import FilterWarning, Record, finding

_MIN_CORRELATION, _FEWEST_CYCLES = 0.3, 5
_LONGEST_STEP, _MAX_UNSETTLED = 1.0, 0.2  # In posterior deviations; and as a share of the cycles.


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
