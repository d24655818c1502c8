"""What a user should know of a filtered series: its scores, and signs of trouble."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import metrics

if TYPE_CHECKING:
    import xarray as xr


def summarise_run(dataset: "xr.Dataset") -> dict[str, Any]:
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
        scores |= {
            "rmse": metrics.rmse(mean, truth),
            "rmse_time_mean": metrics.rmse_time_mean(mean, truth),
            "crps": values["crps"][known].mean(),
            "spread_error_ratio": metrics.spread_error_ratio(spread, mean, truth),
        }
    counts = {
        "cycles": dataset.sizes["time"],
        "missing": int(np.isnan(values["observation"]).sum()),
    }
    return counts | {name: float(score) for name, score in scores.items()}


def warn_if_lost(dataset: "xr.Dataset") -> bool:
    lost = metrics.off_track(dataset["innovation"].values, dataset["innovation_variance"].values)
    if lost.any():
        warnings.warn(
            f"the filter lost track by time {dataset['time'].values[lost.argmax()]}: "
            f"innovations are far larger than predicted in {lost.sum()} of {len(lost)} cycles. "
            "Check the model's noise levels and initial distribution, or raise --members, "
            "--inflation or --rejuvenation",
            stacklevel=2,
        )
    return bool(lost.any())
