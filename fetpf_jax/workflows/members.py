"""One analysis of members' files, into a new folder."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from ..core.progress import Progress
from ..filters import AbstractFilter, Adaptive
from ..flags import Dialect, FilterFlags
from ..gridded import MemberAnalysis, analyse
from ..gridded.observations import COLUMNS
from ..models import Geometry, local_level
from ..plots.maps import variables_of
from ..storage.members import (
    atomic_folder,
    check_new_folder,
    load_memory,
    open_member,
    save_memory,
    write_member,
)
from ..storage.writing import as_text, write_netcdf
from ..tables.formats import read_table
from ..tables.series import value_columns
from .choices import refuse
from .filters import Builder, inapplicable

if TYPE_CHECKING:
    import pandas as pd

FEEDBACK, MEMORY, SUMMARY = "feedback.csv", "memory.json", "summary.nc"


def analyse_files(
    files: Sequence[Path],
    observations: Path,
    output: Path,
    *,
    variables: str | None = None,
    member_dimension: str | None = None,
    predicted: Path | None = None,
    bounds: Sequence[str] = (),
    vertical_radius: float | None = None,
    outlier: float = 5.0,
    memory: Path | None = None,
    tile_size: int = 8192,
    seed: int = 0,
    filter: FilterFlags = FilterFlags(),
    dialect: Dialect = Dialect(),
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> MemberAnalysis:
    """`fetpf analyse`, whose flags these arguments are."""
    check_new_folder(output)
    names = _names_in_folder(files)
    learnt, cycle = (None, 0) if memory is None else load_memory(memory)
    with contextlib.ExitStack() as stack:
        datasets = [stack.enter_context(open_member(path)) for path in files]
        result = analyse(
            jax.random.fold_in(jax.random.key(seed), cycle),
            datasets if len(files) > 1 else datasets[0],
            read_sightings(observations, dialect),
            _filter(filter),
            variables=variables and [name.strip() for name in variables.split(",")],
            member_dimension=member_dimension,
            predicted=None if predicted is None else _read_predicted(predicted, files, dialect),
            target=stack.enter_context(open_member(Path(filter.target))) if filter.target else None,
            bounds=dict(map(_parse_bounds, bounds)),
            vertical_radius=vertical_radius,
            outlier=outlier,
            memory=learnt,
            tile_size=tile_size,
            executor=executor,
            progress=progress,
        )
        updated = variables_of(result.summary)
        analyses = result.members if len(files) > 1 else [result.members]
        with atomic_folder(output) as draft:
            each = zip(files, names, datasets, analyses, strict=True)
            beyond = sum(
                write_member(path, draft / name, before, after, updated)
                for path, name, before, after in each
            )
            feedback = result.feedback.assign(variable=result.feedback["variable"].map(as_text))
            feedback.to_csv(draft / FEEDBACK, index_label="row")
            write_netcdf(draft / SUMMARY, result.summary)
            save_memory(draft / MEMORY, result.memory, cycle + 1)
    if beyond:
        warnings.warn(
            f"{beyond} values lay beyond what their variable's packing or valid range holds, "
            "and were set to its end; give --bounds",
            stacklevel=2,
        )
    return result


def _names_in_folder(files: Sequence[Path]) -> list[Path]:
    """Each file's own name or, where those repeat, its path below their common folder."""
    if not files:
        raise ValueError("give the members' NetCDF files")
    if len({os.path.realpath(path) for path in files}) < len(files):
        raise ValueError("a member's file is given twice")
    names = [Path(path.name) for path in files]
    if len(set(names)) < len(names):
        common = os.path.commonpath([path.absolute() for path in files])
        names = [Path(os.path.relpath(path.absolute(), common)) for path in files]
    for name in names:
        if name.parts[0] in (FEEDBACK, MEMORY, SUMMARY, ".."):
            raise ValueError(f"a member's file cannot be written as {name}; rename it")
    return names


def read_sightings(path: Path, dialect: Dialect) -> "pd.DataFrame":
    """The columns that an analysis reads, indexed by their rows in the file."""
    import pandas as pd

    table, columns = read_table(path, dialect), {}
    for name, spellings in COLUMNS.items():
        index = next((x for x in table.find(spellings) if x is not None), None)
        if index is None and name not in ("level", "variable"):
            table.require([name])
        if index is not None:
            columns[name] = (
                [str(x).strip() for x in table.columns[index]]
                if name == "variable"
                else table.numbers([index])[:, 0]
            )
    return pd.DataFrame(columns, index=list(table.lines))


def _read_predicted(path: Path, files: Sequence[Path], dialect: Dialect) -> np.ndarray:
    """Columns are found by the files' names, with or without their ending, or else by position."""
    table = read_table(path, dialect)
    for names in ([file.name for file in files], [file.stem for file in files]):
        if len(set(names)) == len(files) > 1 and any(x is not None for x in table.find(names)):
            return table.numbers(table.require(names))
    return table.numbers(value_columns(table))


def _parse_bounds(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, limits = text.partition("=")
    try:
        lower, upper = (float(x) if x.strip() else None for x in limits.split(","))
    except ValueError:
        raise ValueError(
            f"--bounds takes NAME=LOWER,UPPER, where either may be empty, got {text!r}"
        ) from None
    return name.strip(), (lower, upper)


def _filter(flags: FilterFlags) -> AbstractFilter:
    """The filter's places and target come from the files, so here it gets stand-ins for them."""
    refuse(
        [
            name
            for name in ("members", "metric", "rule", "max_radius")
            if getattr(flags, name) is not None
        ],
        "to members' files",
    )
    flags = dataclasses.replace(flags, filter=flags.filter or "adaptive", target=None)
    refuse(inapplicable(flags), f"to the filter {flags.filter}")
    if flags.filter == "adaptive":
        return Adaptive()
    if flags.radius is None and not inapplicable(dataclasses.replace(flags, radius=1.0)):
        raise ValueError(f"the filter {flags.filter} needs --radius, in km")
    place = Geometry(np.zeros((1, 2)), np.zeros((1, 2)), sphere=True)
    stand_in = dataclasses.replace(local_level(), geometry=place)
    return Builder(stand_in, Dialect()).setup(flags).filter
