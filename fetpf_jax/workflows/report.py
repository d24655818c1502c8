"""What a user should know of a filtered series: its scores, and signs of trouble."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import metrics
from ..core.angles import shortest
from ..storage.results import periods_of

if TYPE_CHECKING:
    import xarray as xr


_WINDOW, _LOST, _LARGEST_SQUARE = 25, 4, 25
_OUTLIER = 6  # Standard deviations. Chance gives a Gaussian this once in 5e8 draws.


def summarise_run(dataset: "xr.Dataset") -> dict[str, Any]:
    """The scores of the rows that were filtered; those that were forecast are only counted."""
    ahead = int(dataset["is_forecast"].sum()) if "is_forecast" in dataset else 0
    if ahead == dataset.sizes["time"]:
        return {"cycles": 0, "forecast_cycles": ahead}
    dataset = dataset.isel(time=slice(dataset.sizes["time"] - ahead))
    values = {name: variable.values for name, variable in dataset.items()}
    scores = {
        "log_likelihood": values["log_likelihood"].sum(),
        "effective_size": values["effective_size"].mean(),
        "normalised_innovation": metrics.normalised_innovation(
            values["innovation"], values["innovation_variance"]
        ),
    }
    known = ~np.isnan(values.get("truth", np.full((1, 1), np.nan))).any(axis=1)
    if known.any():
        mean, truth, spread = (values[name][known] for name in ("mean", "truth", "spread"))
        truth = mean + shortest(truth - mean, periods_of(dataset))
        scores |= {
            "rmse": metrics.rmse(mean, truth),
            "rmse_time_mean": metrics.rmse_time_mean(mean, truth),
            "spread_error_ratio": metrics.spread_error_ratio(spread, mean, truth),
        }
        if "crps" in values:
            scores["crps"] = values["crps"][known].mean()
    counts = {
        "cycles": dataset.sizes["time"],
        "missing": int(np.isnan(values["observation"]).sum()),
    }
    if "failed_members" in values:
        counts["failed_members"] = int(values["failed_members"].sum())
    if ahead:
        counts["forecast_cycles"] = ahead
    return counts | {name: float(score) for name, score in scores.items()}


def lost_stretches(innovation: np.ndarray, variance: np.ndarray) -> list[tuple[int, int]]:
    """The first and last cycle of each stretch whose innovations are far larger than predicted.

    A stretch is found where the mean square over 25 observed cycles is above 4; 1 is expected.
    Chance does that to a calibrated filter once in 1e10. Squares are capped at 25, so that a few
    outliers do not count.
    """
    squares = np.minimum(innovation**2 / variance, _LARGEST_SQUARE)
    seen = np.flatnonzero(~np.isnan(squares).all(axis=1))
    window = min(_WINDOW, len(seen))
    if window < 5:
        return []
    means = np.nanmean(squares[seen], axis=1)
    ends_bad_window = np.convolve(means, np.ones(window) / window, "valid") > _LOST
    in_bad_window = np.convolve(ends_bad_window, np.ones(window)) > 0
    stretches = []
    for start, stop in np.flatnonzero(np.diff(in_bad_window, prepend=0, append=0)).reshape(-1, 2):
        # A window reaches past the trouble. Keep the part in which the excess builds up most.
        excess = np.cumsum([0, *(means[start:stop] - _LOST)])
        last = max(np.argmax(excess - np.minimum.accumulate(excess)), 1)
        stretches.append((seen[start + np.argmin(excess[:last])], seen[start + last - 1]))
    return stretches


class Trouble(NamedTuple):
    """Whether the filter lost track, and the file's rows that hold an outlier."""

    lost_track: bool
    outlier_rows: list[int]


def warn_of_trouble(dataset: "xr.Dataset", lines: Sequence[int]) -> Trouble:
    """Warn of a lost track, and of outliers elsewhere. `lines` are the cycles' rows in the file."""
    innovation, variance = dataset["innovation"].values, dataset["innovation_variance"].values
    deviations = np.nan_to_num(np.abs(innovation) / np.sqrt(variance))
    stretches = lost_stretches(innovation, variance)
    if stretches:
        spans = [f"{lines[first]} to {lines[last]}" for first, last in stretches]
        count = sum(last - first + 1 for first, last in stretches)
        warnings.warn(
            f"the filter lost track in rows {_first_few(spans)} ({count} of {len(lines)} rows): "
            "innovations are far larger than predicted. Check the model's noise levels and initial "
            "distribution, or raise --members, or any --inflation or --rejuvenation",
            stacklevel=2,
        )
    outlying = deviations.max(axis=1) > _OUTLIER
    reported = outlying.copy()
    for first, last in stretches:
        reported[first : last + 1] = False
    if reported.any():
        names = dataset["observed"].values
        worst_first = sorted(
            np.flatnonzero(reported).tolist(), key=lambda row: -deviations[row].max()
        )
        places = [
            f"row {lines[row]} ({names[deviations[row].argmax()]}, {deviations[row].max():.0f})"
            for row in worst_first
        ]
        warnings.warn(
            f"observations over {_OUTLIER} standard deviations from their prediction were "
            f"assimilated: {_first_few(places)}. If they are errors, blank them or give --missing",
            stacklevel=2,
        )
    return Trouble(bool(stretches), [lines[row] for row in np.flatnonzero(outlying).tolist()])


def _first_few(texts: list[str]) -> str:
    return ", ".join(texts[:5]) + f" and {len(texts) - 5} more" * (len(texts) > 5)
