"""Each method of a sweep at its best, beside a baseline."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._jax.boundary import entry_point, warn_caller
from ..io.labels import listing
from ..io.stored.sweeps import check_score
from .grid import PENDING

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_LOST = 3  # A run has lost track if its error is over so many times its spread.


class _Best(NamedTuple):
    """A method's best setting, its rank on the runs that chose it, and the runs that score it."""

    rank: tuple[float, float]
    setting: dict[str, Any]
    runs: "xr.Dataset"


@entry_point
def compare(
    dataset: "xr.Dataset", by: str | Sequence[str], baseline: Any = None, *, score: str = "rmse"
) -> "pd.DataFrame":
    """Give each method at its best setting, and its paired difference from a baseline.

    The best of many noisy scores is partly luck. So the even runs choose each setting, and the odd
    runs score it. A setting with fewer failed runs is better, whatever its mean. If there is
    nothing to choose, all runs score.

    Args:
        dataset: That of a `sweep`.
        by: The axis of the methods, and then any axes that describe the problem, such as the
            number of members. The best is taken over all other axes.
        baseline: A value of the first axis of `by`. By default, the best method of each problem.
        score: The name of one in the dataset. Lower is better, but for the log-likelihood.

    Returns:
        A table that `plot` draws, with a row for each method and problem. It has the chosen
        setting; the score's mean and `standard_error`; the `difference` from the baseline on the
        same truths, and its `difference_error`; and the number of scored `runs`. Of those,
        `failed_runs` are left out of the means. `lost_runs` failed, or had an RMSE of over three
        times their spread.
    """
    import pandas as pd

    if getattr(dataset, "attrs", {}).get("format") != "fetpf-sweep":
        raise TypeError(f"compare takes the dataset of a sweep, got a {type(dataset).__name__}")
    by = [by] if isinstance(by, str) else list(by)
    axes = [str(name) for name in dataset["status"].dims if name != "run"]
    if not by or not set(by) <= set(axes) or len(set(by)) < len(by):
        raise ValueError(f"by must name axes of the sweep, among {listing(axes)}; got {by}")
    methods = dataset[by[0]].values.tolist()
    if baseline is not None and baseline not in methods:
        raise ValueError(f"the baseline must be one of {listing(methods)}, got {baseline!r}")
    check_score(dataset, score)
    if (dataset["status"] == PENDING).any():
        raise ValueError("the sweep has runs still to do; call it again to finish it")
    choosing = any(dataset.sizes[name] > 1 for name in axes if name not in by)
    if choosing and dataset.sizes["run"] < 2:
        raise ValueError("compare needs at least 2 runs: some to choose, and others to score")

    bests: dict[tuple, _Best] = {}
    for index in np.ndindex(*(dataset.sizes[name] for name in by)):
        own = dataset.isel(dict(zip(by, index, strict=True)))
        if (own["status"] >= 0).any():
            label = tuple(own[name].item() for name in by)
            bests[label] = _best(own, score, choosing, dict(zip(by, label, strict=True)))

    def row(label: tuple, best: _Best) -> dict[str, Any]:
        rivals = [
            x
            for (method, *problem), x in bests.items()
            if tuple(problem) == label[1:] and baseline in (None, method)
        ]
        runs, values = best.runs, best.runs[score].values
        theirs = min(rivals, key=lambda x: x.rank).runs[score].values if rivals else np.nan
        mean, error = _mean_and_error(values)
        difference, difference_error = _mean_and_error(values - theirs)
        return best.setting | {
            score: mean,
            "standard_error": error,
            "difference": difference,
            "difference_error": difference_error,
            "runs": runs.sizes["run"],
            "failed_runs": int((runs["status"] > 0).sum()),
            "lost_runs": int((~(runs["rmse"] <= _LOST * runs["spread"])).sum()),
        }

    rows = [dict(zip(by, label, strict=True)) | row(label, x) for label, x in bests.items()]
    table = pd.DataFrame(rows).set_index(by)
    # The settings come first, though the first method may lack some of them.
    settings = dict.fromkeys(name for x in bests.values() for name in x.setting)
    table = table.reindex(columns=[*settings, *(x for x in table.columns if x not in settings)])
    table.attrs = {"format": "fetpf-comparison", "score": score}
    return table


def _best(own: "xr.Dataset", score: str, choosing: bool, label: dict[str, Any]) -> _Best:
    """Choose among the points of one method and problem."""
    axes = [str(name) for name in own["status"].dims if name != "run"]
    chooser = own.isel(run=slice(0, None, 2 if choosing else 1))
    sign = -1 if score == "mean_log_likelihood" else 1
    losses = sign * chooser[score].transpose(*axes, "run").values
    ran = np.asarray((chooser["status"].transpose(*axes, "run").values >= 0).any(axis=-1))
    failures = np.where(ran, np.isnan(losses).sum(axis=-1), np.inf)
    totals = np.nansum(losses, axis=-1)
    index = min(np.ndindex(*ran.shape), key=lambda x: (failures[x], totals[x]))

    runs, setting = own.isel(dict(zip(axes, index, strict=True))), {}
    for number, name in enumerate(axes):
        line = (*index[:number], slice(None), *index[number + 1 :])
        tried = own[name].values[ran[line]]
        if len(tried) > 1 and len(set(totals[line][ran[line]].tolist())) == 1:
            continue  # This method has no use for the axis.
        setting[name] = value = runs[name].item()
        if len(tried) > 2 and tried.dtype.kind in "iuf" and value in (tried.min(), tried.max()):
            warn_caller(f"the best {name} for {label} is {value:g}, an end of the grid; widen that")
    if "tuned" in runs:
        tuned = json.loads(runs["tuned"].item())
        setting |= {path: x for path, x in tuned.items() if np.ndim(x) == 0}
    scored = runs.isel(run=slice(1, None, 2)) if choosing else runs
    return _Best((float(failures[index]), float(totals[index])), setting, scored)


def _mean_and_error(values: Float[np.ndarray, " runs"]) -> tuple[float, float]:
    values = values[~np.isnan(values)]
    mean = values.mean() if len(values) else np.nan
    return float(mean), float(
        values.std(ddof=1) / len(values) ** 0.5 if len(values) > 1 else np.nan
    )
