"""One analysis of members' files, into a new folder."""

import contextlib
import dataclasses
import logging
import os
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from ..batch.progress import Progress
from ..cli.flags import FilterFlags, GridFlags, TableFlags
from ..filters.adaptive.filter import Adaptive
from ..filters.base import AbstractFilter
from ..io.labels import listing
from ..io.stored.members import (
    atomic_folder,
    check_new_folder,
    load_memory,
    open_groups,
    save_memory,
    write_member,
)
from ..io.stored.writing import as_text, write_netcdf
from ..io.tables.dialect import Dialect
from ..io.tables.files import NoRows
from ..io.tables.formats import read_table
from ..io.tables.series import value_columns
from ..localization.geometry import Geometry
from ..models.systems import local_level
from ..offline import padding
from ..offline.analysis import MemberAnalysis, analyse
from ..offline.members import Members
from .choices import assignments, refuse
from .filters import Builder, inapplicable
from .observation_files import read_observation_file

if TYPE_CHECKING:
    import xarray as xr

_log = logging.getLogger(__name__)

FEEDBACK, MEMORY, SUMMARY = "feedback.csv", "memory.json", "summary.nc"


class _File(NamedTuple):
    """One of a member's files: its path, its name in the output, and its groups."""

    path: Path
    name: Path
    groups: dict[str, "xr.Dataset"]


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
    grid: GridFlags = GridFlags(),
    table: TableFlags = TableFlags(),
    dialect: Dialect = Dialect(),
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> MemberAnalysis:
    """`fetpf analyse`, whose flags these arguments are."""
    check_new_folder(output)
    names = _names_in_folder(files)
    learnt, cycle, sizes = (None, 0, {}) if memory is None else load_memory(memory)
    padding.remember(sizes)
    refuse(["date"] * bool(table.date and not table.window), "without --window")
    is_adaptive = filter.filter in (None, "adaptive")
    with contextlib.ExitStack() as stack:

        def opened(path: str | None) -> "xr.Dataset | None":
            return None if path is None else next(iter(open_groups(Path(path), stack).values()))

        each = _by_member(
            [_File(*x, open_groups(x[0], stack)) for x in zip(files, names, strict=True)]
        )
        members = [
            {part: x.groups[group] for x, group, part in _parts(own, each[0])} for own in each
        ]
        given = members if len(members) > 1 else members[0]
        result = analyse(
            jax.random.fold_in(jax.random.key(seed), cycle),
            given,
            read_observation_file(observations, table, dialect),
            _filter(filter, is_adaptive),
            variables=variables and [name.strip() for name in variables.split(",")],
            member_dimension=member_dimension,
            predicted=None if predicted is None else _read_predicted(predicted, each, dialect),
            target=opened(filter.target),
            bounds=dict(map(_parse_bounds, bounds)),
            vertical_radius=vertical_radius,
            outlier=outlier,
            memory=learnt,
            tile_size=tile_size,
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
        for note in result.notes:
            _log.info(note)
        homes = list(map(Members.of(given, member_dimension).home, result.updated))
        with atomic_folder(output) as draft:
            analyses = result.members if len(members) > 1 else [result.members]
            beyond = sum(
                _write(own, each[0], after, homes, draft)
                for own, after in zip(each, analyses, strict=True)
            )
            feedback = result.feedback.assign(variable=result.feedback["variable"].map(as_text))
            feedback.to_csv(draft / FEEDBACK, index_label="row")
            write_netcdf(draft / SUMMARY, result.summary)
            save_memory(draft / MEMORY, result.memory, cycle + 1, padding.used)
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
    return named | numbers | {"any_date": bool(flags.any_date)}


def _by_member(files: list[_File]) -> list[list[_File]]:
    """Files with the same variables are different members'. A member has one file of each kind."""
    kinds: dict[frozenset, list[_File]] = {}
    for file in files:
        names = frozenset((k, name) for k, x in file.groups.items() for name in x.data_vars)
        kinds.setdefault(names, []).append(file)
    counts, folders = {len(x) for x in kinds.values()}, {x.path.absolute().parent for x in files}
    if len(counts) > 1 or len(kinds) == len(files) > 1:  # `analyse` says what one of them lacks.
        return [[file] for file in files]
    if len(kinds) == 1 and 1 < len(folders) < len(files):
        warnings.warn(
            f"the {len(files)} files in {len(folders)} folders are taken for a member each; if "
            "they are tiles of one, join those first",
            stacklevel=3,
        )
    if len(kinds) > 1 and counts == {len(folders)}:
        return [
            [
                file
                for kind in kinds.values()
                for file in kind
                if file.path.absolute().parent == folder
            ]
            for folder in dict.fromkeys(x.path.absolute().parent for x in files)
        ]
    members = [list(own) for own in zip(*kinds.values(), strict=True)]
    if len(kinds) > 1:
        _log.info(f"Files are paired in their order, as {listing([x.path for x in members[0]])}.")
    return members


def _parts(own: list[_File], first: list[_File]) -> list[tuple[_File, str, str]]:
    """Each group of a member's files, with its name as a part. The first member names the files."""
    return [
        (file, group, f"{like.path.stem * (len(own) > 1)}/{group}".strip("/"))
        for file, like in zip(own, first, strict=True)
        for group in file.groups
    ]


def _write(
    own: list[_File], first: list[_File], after: dict, homes: list[tuple[str, str]], folder: Path
) -> int:
    changes: dict[Path, dict] = {file.path: {} for file in own}
    for file, group, part in _parts(own, first):
        for name in (name for home, name in homes if home == part):
            if after[part] is not file.groups[group]:
                changes[file.path][f"{group}/{name}"] = file.groups[group][name], after[part][name]
    return sum(write_member(x.path, folder / x.name, changes[x.path]) for x in own)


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


def _read_predicted(path: Path, members: list[list[_File]], dialect: Dialect) -> np.ndarray:
    """Columns are found by the members' files or folders, or else by position."""
    try:
        table = read_table(path, dialect)
    except NoRows:
        return np.zeros((0, len(members)))
    files = [own[0] for own in members]
    for spelled in (
        lambda x: x.path,
        lambda x: x.name,
        lambda x: x.name.with_suffix(""),
        lambda x: x.path.name,
        lambda x: x.path.stem,
        lambda x: x.path.absolute().parent.name,
    ):
        names = [str(spelled(file)) for file in files]
        if len(set(names)) == len(files) > 1 and any(x is not None for x in table.find(names)):
            return table.numbers(table.require(names))
    if table.names is not None and len(files) > 1:
        warnings.warn(
            f"{path}: no column is named as a member's file or folder, such as {files[0].name}, so "
            "they are taken in the files' order",
            stacklevel=3,
        )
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


def _filter(flags: FilterFlags, is_adaptive: bool) -> AbstractFilter:
    """The filter's places and target come from the files, so here it gets stand-ins for them."""
    unused = ["members", "metric", "rule", *["max_radius"] * (not is_adaptive)]
    refuse([name for name in unused if getattr(flags, name) is not None], "to members' files")
    flags = dataclasses.replace(flags, filter=flags.filter or "adaptive", target=None)
    radii = {"radius", "max_radius"} if is_adaptive else set()
    refuse([x for x in inapplicable(flags) if x not in radii], f"to the filter {flags.filter}")
    if is_adaptive:
        return Adaptive()
    if flags.radius is None and not inapplicable(dataclasses.replace(flags, radius=1.0)):
        raise ValueError(f"the filter {flags.filter} needs --radius, in km or on a plane in metres")
    place = Geometry(np.zeros((1, 2)), np.zeros((1, 2)), sphere=True)
    stand_in = dataclasses.replace(local_level(), geometry=place)
    return Builder(stand_in, Dialect()).setup(flags).filter
