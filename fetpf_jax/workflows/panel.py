"""A long table of many series to one table of estimates."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..batch.progress import Counter, Progress
from ..core.status import FilterError
from ..io.labels import listing
from ..io.stored.results import SERIES, save_result
from ..io.stored.writing import check_storable
from .choices import named_files
from .observed import open_each
from .series import FilteredSeries, Job, check_files, filter_series


class FilteredPanel(NamedTuple):
    """The series that were written, and why each of the others failed."""

    runs: dict[str, FilteredSeries]
    failures: dict[str, str]


def assimilate_each(
    job: Job, by: str, output: Path, progress: Progress | None = None
) -> FilteredPanel:
    """`fetpf assimilate --by`. Each series gets the estimates that it would get alone."""
    import xarray as xr

    inputs = [job.observations, job.ensemble, *named_files(job.model, job.filter)]
    check_files(output, None, None, inputs)
    panel = open_each(job.observations, by, job.model, job.series, job.dialect)
    first = next(iter(panel.values()))
    check_storable(
        output, [*panel, *first.series.names, *(first.first.names or ())], as_labels=True
    )
    runs, failures, counter = {}, {}, Counter(len(panel), progress)
    for label, observed in panel.items():
        try:
            runs[label] = filter_series(job, observed, None)
        except FilterError as error:
            failures[label] = str(error)
        counter.add(1)
    if not runs:
        raise FilterError(f"every series failed; the first: {next(iter(failures.values()))}")
    parts = [
        run.dataset.assign({SERIES: ("time", np.full(run.dataset.sizes["time"], label, object))})
        for label, run in runs.items()
    ]
    dataset: Any = xr.concat(parts, "time", join="outer")
    save_result(output, dataset[[SERIES, *(x for x in dataset if x != SERIES)]])
    _warn_by_kind(runs)
    return FilteredPanel(runs, failures)


def _warn_by_kind(runs: dict[str, FilteredSeries]) -> None:
    """One warning for each kind of finding, which quotes its first series."""
    found = [(label, finding) for label, run in runs.items() for finding in run.findings]
    for kind in dict.fromkeys(finding.kind for _, finding in found):
        (label, finding), *others = [pair for pair in found if pair[1].kind == kind]
        also = f". Likewise {listing([name for name, _ in others])}" if others else ""
        warnings.warn(f"in the series {label!r}, {finding}{also}", stacklevel=2)
