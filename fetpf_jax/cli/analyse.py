"""`fetpf analyse`."""

import contextlib
import dataclasses
import warnings
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..batch.progress import Progress
from ..filters.adaptive.filter import Adaptive
from ..filters.base import AbstractFilter
from ..io.stored.members import (
    atomic_folder,
    check_new_folder,
    load_memory,
    open_groups,
    save_memory,
)
from ..io.stored.writing import as_text, write_netcdf
from ..io.tables.dialect import Dialect
from ..localization.geometry import Geometry
from ..models.systems import local_level
from ..offline import tiling
from ..offline.analysis import MemberAnalysis, analyse
from ..offline.members import Members
from .commands import Analyse
from .executors import workers_for
from .filters import Builder, inapplicable
from .flags import FilterFlags, GridFlags, assignments, refuse
from .member_files import (
    FEEDBACK,
    MEMORY,
    SUMMARY,
    MemberFile,
    by_member,
    names_in_folder,
    parts_of,
    read_predicted,
    write_files,
)
from .observation_files import read_observation_file
from .settings import host_threads
from .terminal import note, print_json, print_table, progress_bar

if TYPE_CHECKING:
    import xarray as xr


def main(flags: Analyse) -> None:
    threads = contextlib.nullcontext() if flags.workers else ThreadPoolExecutor(host_threads())
    with threads as executor, workers_for(flags.workers), progress_bar("Analysing") as progress:
        result = analyse_files(flags, executor, progress)

    fates = {
        str(fate): int(count) for fate, count in result.feedback["fate"].value_counts().items()
    }
    if flags.json:
        facts = {name: getattr(result, name) for name in ("learnt", "updated", "left", "notes")}
        print_json({"observations": fates, **facts, "output": flags.output})
        return
    rows: list[tuple] = [
        (f"Observations {fate}" if fate != "outlier" else "Outliers", count)
        for fate, count in fates.items()
    ]
    rows += [(f"Learnt {name}", value) for name, value in result.learnt.items()]
    rows.append(("Updated", ", ".join(result.updated) or "nothing"))
    if result.left:
        left = ", ".join(f"{name} ({reason})" for name, reason in result.left.items())
        rows.append(("Differ, but are left", f"{left}; --variables can name them"))
    print_table([("Filter", flags.filter.filter or "adaptive"), *rows, ("Analysis", flags.output)])


def analyse_files(
    flags: Analyse, executor: Executor | None, progress: Progress | None
) -> MemberAnalysis:
    files = flags.files
    output = flags.output
    filter = flags.filter
    grid = flags.grid
    table = flags.table
    check_new_folder(output)
    names = names_in_folder(files)
    learnt, cycle, sizes = (None, 0, {}) if flags.memory is None else load_memory(flags.memory)
    tiling.remember(sizes)
    if not table.window:
        refuse("without --window", date=table.date)
    is_adaptive = filter.filter in (None, "adaptive")
    with contextlib.ExitStack() as stack:

        def opened(path: str | None) -> "xr.Dataset | None":
            return None if path is None else next(iter(open_groups(Path(path), stack).values()))

        each = by_member(
            [MemberFile(*x, open_groups(x[0], stack)) for x in zip(files, names, strict=True)]
        )
        members = [
            {part: x.groups[group] for x, group, part in parts_of(own, each[0])} for own in each
        ]
        given = members if len(members) > 1 else members[0]
        result = analyse(
            jax.random.fold_in(jax.random.key(flags.seed), cycle),
            given,
            read_observation_file(flags.observations, table, flags.dialect),
            _filter(filter, is_adaptive),
            variables=flags.variables and [name.strip() for name in flags.variables.split(",")],
            member_dimension=flags.member_dimension,
            predicted=None
            if flags.predicted is None
            else read_predicted(flags.predicted, each, flags.dialect),
            target=opened(filter.target),
            bounds=dict(map(_parse_bounds, flags.bounds or ())),
            vertical_radius=flags.vertical_radius,
            outlier=flags.outlier,
            memory=learnt,
            tile_size=flags.tile_size,
            executor=executor,
            progress=progress,
            grid=opened(grid.grid),
            radius=filter.radius if is_adaptive else None,
            max_radius=filter.max_radius,
            date=table.date,
            window=table.window,
            quality={k: x.split(",") for k, x in assignments("--quality", table.quality).items()},
            **_layout(grid),
        )
        for text in result.notes:
            note(text)
        homes = list(map(Members.of(given, flags.member_dimension).home, result.updated))
        with atomic_folder(output) as draft:
            analyses = result.members if len(members) > 1 else [result.members]
            beyond = sum(
                write_files(own, each[0], after, homes, draft)
                for own, after in zip(each, analyses, strict=True)
            )
            feedback = result.feedback.assign(variable=result.feedback["variable"].map(as_text))
            feedback.to_csv(draft / FEEDBACK, index_label="row")
            write_netcdf(draft / SUMMARY, result.summary)
            save_memory(draft / MEMORY, result.memory, cycle + 1, tiling.used)
    if beyond:
        warnings.warn(
            f"{beyond} values lay beyond what their variable's packing or valid range holds, "
            "and were set to its end; give --bounds",
            stacklevel=2,
        )
    return result


def _layout(flags: GridFlags) -> dict[str, Any]:
    """The arguments of `analyse`."""
    named = {
        x: assignments(f"--{x}", getattr(flags, x), bare=True)
        for x in ("coordinates", "levels", "mask")
    }
    select = assignments("--select", flags.select, split=True)
    try:
        numbers = {
            "select": {dim: int(index) for dim, index in select.items()},
            "period": flags.period and tuple(map(float, flags.period.split(","))),
        }
    except ValueError:
        raise ValueError("--select takes DIMENSION=INDEX, and --period two numbers") from None
    named["units"] = assignments("--units", flags.units, split=True)
    return named | numbers | {"any_date": bool(flags.any_date)}


def _parse_bounds(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, limits = text.partition("=")
    try:
        lower, upper = (float(x) if x.strip() else None for x in limits.split(","))
    except ValueError:
        raise ValueError(
            f"--bounds takes NAME=LOWER,UPPER, where either may be empty, got {text!r}"
        ) from None
    return name.strip(), (lower, upper)


def _filter(flags: FilterFlags, is_adaptive: bool) -> AbstractFilter:
    """The filter's places and target come from the files, so here it gets stand-ins for them."""
    refuse("to members' files", members=flags.members, metric=flags.metric, rule=flags.rule)
    if not is_adaptive:
        refuse("to members' files", max_radius=flags.max_radius)
    flags = dataclasses.replace(flags, filter=flags.filter or "adaptive", target=None)
    radii = {"radius", "max_radius"} if is_adaptive else set()
    unused = {name: True for name in inapplicable(flags) if name not in radii}
    refuse(f"to the filter {flags.filter}", **unused)
    if is_adaptive:
        return Adaptive()
    if flags.radius is None and not inapplicable(dataclasses.replace(flags, radius=1.0)):
        raise ValueError(f"the filter {flags.filter} needs --radius, in km or on a plane in metres")
    place = Geometry(np.zeros((1, 2)), np.zeros((1, 2)), sphere=True)
    stand_in = dataclasses.replace(local_level(), geometry=place)
    return Builder(stand_in, Dialect()).setup(flags).filter
