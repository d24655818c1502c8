"""Members' NetCDF files: which belong to one member, and what their copies are called."""

import logging
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..io.labels import listing
from ..io.stored.members import write_member
from ..io.tables.dialect import Dialect
from ..io.tables.files import NoRows
from ..io.tables.formats import read_table
from ..io.tables.series import value_columns
from ..offline.members import JOIN_TILES

if TYPE_CHECKING:
    import xarray as xr

_log = logging.getLogger(__name__)
FEEDBACK, MEMORY, SUMMARY = "feedback.csv", "memory.json", "summary.nc"
_TILE = re.compile(r"tile\d+|\.nc\.\d{4}$")


class MemberFile(NamedTuple):
    """One of a member's files: its path, its name in the output, and its groups."""

    path: Path
    name: Path
    groups: dict[str, "xr.Dataset"]


def by_member(files: list[MemberFile]) -> list[list[MemberFile]]:
    """Files with the same variables are different members'. A member has one file of each kind."""
    kinds: dict[frozenset, list[MemberFile]] = {}
    for file in files:
        names = frozenset((k, name) for k, x in file.groups.items() for name in x.data_vars)
        kinds.setdefault(names, []).append(file)
    for own in kinds.values():
        _refuse_tiles(own)
    counts = {len(x) for x in kinds.values()}
    folders = {x.path.absolute().parent for x in files}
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


def _refuse_tiles(files: list[MemberFile]) -> None:
    """Files of one kind whose names number a tile, as FV3's and MOM's do, are parts of a member."""
    tiles = {found[0]: x.path for x in files if (found := _TILE.search(x.path.name))}
    if len(tiles) > 1:
        raise ValueError(
            f"{listing(list(tiles.values()), 2)} are tiles of one member, and not members; "
            + JOIN_TILES
        )


def parts_of(own: list[MemberFile], first: list[MemberFile]) -> list[tuple[MemberFile, str, str]]:
    """Each group of a member's files, with its name as a part. The first member names the files."""
    return [
        (file, group, f"{like.path.stem * (len(own) > 1)}/{group}".strip("/"))
        for file, like in zip(own, first, strict=True)
        for group in file.groups
    ]


def write_files(
    own: list[MemberFile],
    first: list[MemberFile],
    after: dict,
    homes: list[tuple[str, str]],
    folder: Path,
) -> int:
    changes: dict[Path, dict] = {file.path: {} for file in own}
    for file, group, part in parts_of(own, first):
        for name in (name for home, name in homes if home == part):
            if after[part] is not file.groups[group]:
                changes[file.path][f"{group}/{name}"] = file.groups[group][name], after[part][name]
    return sum(write_member(x.path, folder / x.name, changes[x.path]) for x in own)


def names_in_folder(files: Sequence[Path]) -> list[Path]:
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


def read_predicted(path: Path, members: list[list[MemberFile]], dialect: Dialect) -> np.ndarray:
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
