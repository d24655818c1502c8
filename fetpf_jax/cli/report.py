"""What a user should know of a filtered series: its scores, and signs of trouble."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..diagnostics import metrics
from ..diagnostics.findings import FilterWarning
from ..diagnostics.run import findings_in
from ..drivers.diagnosis import stored_record
from ..io.stored.fields import key_components
from ..io.stored.results import periods_of
from ..spaces.angles import shortest
from ..spaces.space import Space

if TYPE_CHECKING:
    import xarray as xr


def summarise_run(dataset: "xr.Dataset") -> dict[str, Any]:
    """The scores of the rows that were filtered; those that were forecast are only counted."""
    ahead = int(dataset["is_forecast"].sum()) if "is_forecast" in dataset else 0
    if ahead == dataset.sizes["time"]:
        return {"cycles": 0, "forecast_cycles": ahead}
    dataset = dataset.isel(time=slice(dataset.sizes["time"] - ahead))
    values = {name: variable.values for name, variable in dataset.items()}
    squares = values["innovation"] ** 2 / values["innovation_variance"]
    squares = squares[~np.isnan(squares)]
    scores = {
        "log_likelihood": values["log_likelihood"].sum(),
        "effective_size": values["effective_size"].mean(),
        "normalised_innovation": np.mean(squares) if squares.size else np.nan,
    }
    known = ~np.isnan(values.get("truth", np.full((1, 1), np.nan))).any(axis=1)
    if known.any():
        counted = ~key_components(dataset)
        mean, truth, spread = (
            values[name][known][:, counted] for name in ("mean", "truth", "spread")
        )
        truth = mean + shortest(truth - mean, periods_of(dataset)[counted])
        scores |= {
            "rmse": metrics.rmse(mean, truth),
            "rmse_time_mean": metrics.rmse_time_mean(mean, truth),
            "spread_error_ratio": metrics.spread_error_ratio(spread, mean, truth),
        }
        if "crps" in values:
            scores["crps"] = values["crps"][known][:, counted].mean()
    counts = {
        "cycles": dataset.sizes["time"],
        "missing": int(np.isnan(values["observation"]).sum()),
    }
    counts |= {x: int(values[x].sum()) for x in ("failed_members", "model_runs") if x in values}
    if ahead:
        counts["forecast_cycles"] = ahead
    return counts | {name: float(score) for name, score in scores.items()}


class Trouble(NamedTuple):
    """What `diagnose` found, with rows numbered as in the file."""

    lost_track: bool
    outlier_rows: list[int]
    findings: list[dict[str, Any]]


def find_trouble(
    dataset: "xr.Dataset",
    forecasts: list[list[np.ndarray]],
    space: Space,
    lines: Sequence[int],
) -> tuple[Trouble, list[FilterWarning]]:
    """`forecasts` are each block's increments and spreads, and `lines` the rows in the file."""
    record = stored_record(dataset)
    continuous = ~space.discrete_mask(record.mean.shape[1])
    record = record._replace(continuous=continuous, lines=lines, periods=space.lengths)
    if sum(len(block) for block, _ in forecasts) == len(lines):  # A journal does not hold them.
        increment, spread = map(np.concatenate, zip(*forecasts, strict=True))
        record = record._replace(increment=increment, forecast_spread=spread)
    findings = findings_in(record)
    rows = {x.kind: [record.line(row) for row in x.rows] for x in findings}
    described = [{"kind": x.kind, "rows": rows[x.kind], "message": str(x)} for x in findings]
    return Trouble("lost track" in rows, rows.get("outliers", []), described), findings
