"""Members' NetCDF files: read by the CF conventions, and written with all else left as it was."""

import contextlib
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..files import atomic, check_header, clear_drafts, copy_access, draft_of, header
from ..tables.files import reading

if TYPE_CHECKING:
    import xarray as xr

_INSIDE = "analysis"  # It names a draft that lies inside its folder.
_CANNOT_WRITE = -103  # The NetCDF library's NC_ECANTWRITE.


def open_groups(path: Path, stack: contextlib.ExitStack) -> dict[str, "xr.Dataset"]:
    """Each group that has variables, by its path; the root's is "". Values are read on use."""
    import netCDF4
    import xarray as xr

    def walk(group: Any) -> Iterator[Any]:
        yield group
        for inner in group.groups.values():
            yield from walk(inner)

    with reading(path, "NetCDF"):
        with netCDF4.Dataset(path) as file:
            names = [x.path.lstrip("/") for x in walk(file) if x.variables] or [""]
        groups = {}
        for name in names:
            options = {"engine": "netcdf4", "decode_cf": False, "cache": False}
            raw = stack.enter_context(xr.open_dataset(path, group=name or None, **options))  # pyright: ignore[reportArgumentType]
            for variable in raw.data_vars.values():
                _declare_default_fill(variable)
            groups[name] = xr.decode_cf(raw, decode_times=False, decode_timedelta=False)
            groups[name].encoding["source"] = str(path)
    return groups


def _declare_default_fill(variable: "xr.DataArray") -> None:
    """What was never written holds NetCDF's default. Bytes and unsigned data may use that value."""
    from netCDF4 import default_fillvals

    attributes, dtype = variable.attrs, variable.dtype
    packed = dtype.kind in "iu" and bool({"scale_factor", "add_offset"} & attributes.keys())
    real = dtype.kind == "f" or (packed and dtype.itemsize > 1 and not _is_unsigned(attributes))
    if real and not {"_FillValue", "missing_value"} & attributes.keys():
        attributes["_FillValue"] = dtype.type(default_fillvals[dtype.str[1:]])


def _is_unsigned(attributes: Mapping[str, Any]) -> bool:
    return str(attributes.get("_Unsigned")).lower() == "true"


def _as_unsigned(attributes: Mapping[str, Any], stored: np.dtype) -> dict[str, Any]:
    """The attributes that are in the variable's own type, read as its data are."""
    typed = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
    wrap = 2 ** (8 * stored.itemsize)
    return {k: np.asarray(x, np.int64) % wrap if k in typed else x for k, x in attributes.items()}


def _stored_range(dtype: np.dtype, attributes: Mapping[str, Any]) -> tuple[float, float]:
    """The raw numbers that a variable can hold and that do not mean missing."""
    low, high = (
        (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (-np.inf, np.inf)
    )
    if dtype.kind in "iu":
        from netCDF4 import default_fillvals

        fills = [
            attributes.get("_FillValue", default_fillvals[dtype.str[1:]]),
            *np.ravel(attributes.get("missing_value", [])),
        ]
        low = max([low, *(int(x) + 1 for x in fills if low <= x <= low + 2)])
        high = min([high, *(int(x) - 1 for x in fills if high - 2 <= x <= high)])
    valid = attributes.get(
        "valid_range", (attributes.get("valid_min", low), attributes.get("valid_max", high))
    )
    return max(low, valid[0]), min(high, valid[1])


def write_member(
    original: Path, copy: Path, changes: Mapping[str, tuple["xr.DataArray", "xr.DataArray"]]
) -> int:
    """Copy the file, with the new values. Returns how many its packing could not hold.

    Args:
        changes: By its path in the file, each variable before and after.
    """
    copy.parent.mkdir(parents=True, exist_ok=True)
    copy.touch(0o600)
    copy.chmod(original.stat().st_mode & 0o777 | 0o600)
    shutil.copyfile(original, copy)
    beyond = 0
    if not changes:
        return beyond
    with _opened_to_change(copy) as opened:
        for name, (before, after) in changes.items():
            variable, attributes = opened(name, before.attrs.keys() - after.attrs.keys())
            raw = stored = np.array(variable[...])
            values = after.values
            if _is_unsigned(attributes) and stored.dtype.kind == "i":
                raw = stored.view(stored.dtype.str.replace("i", "u"))
                attributes = _as_unsigned(attributes, stored.dtype)
            changed = np.isfinite(values) & (values != before.values)
            packed = (
                values[changed].astype(float) - attributes.get("add_offset", 0)
            ) / attributes.get("scale_factor", 1)
            packed = np.round(packed) if raw.dtype.kind in "iu" else packed
            held = np.clip(packed, *_stored_range(raw.dtype, attributes))
            if raw.dtype.kind in "iu":  # A fill value may lie in the midst of the range.
                fills = [attributes.get("_FillValue", []), attributes.get("missing_value", [])]
                held += np.isin(held, np.concatenate(list(map(np.ravel, fills))))
            beyond += int(np.sum(np.abs(held - packed) > (raw.dtype.kind in "iu")))
            raw[changed] = held
            variable[...] = stored
    return beyond


@contextlib.contextmanager
def _opened_to_change(path: Path) -> Iterator[Callable[[str, Iterable], tuple[Any, dict]]]:
    """Gives a variable's raw values and its attributes, after it has dropped some of those.

    The NetCDF library reads plain HDF5, such as Veros writes, but only h5py can change it.
    """
    import netCDF4

    def of_netcdf(name: str, stale: Iterable) -> tuple[Any, dict]:
        variable = file[name]
        variable.set_auto_maskandscale(False)
        for each in stale:
            variable.delncattr(each)
        return variable, vars(variable)

    def of_hdf5(name: str, stale: Iterable) -> tuple[Any, dict]:
        variable = file[name]
        for each in stale:
            del variable.attrs[each]
        return variable, dict(variable.attrs)

    file: Any
    try:
        file, opened = netCDF4.Dataset(path, "r+"), of_netcdf
    except OSError as error:
        if error.errno != _CANNOT_WRITE:
            raise
        import h5py

        file, opened = h5py.File(path, "r+"), of_hdf5
    with file:
        yield opened


def check_new_folder(path: Path) -> None:
    """A fresh file system has a folder lost+found, and is still empty."""
    if path.is_dir():
        clear_drafts(path / _INSIDE)
    if path.exists() and (not path.is_dir() or {x.name for x in path.iterdir()} - {"lost+found"}):
        raise ValueError(
            f"cannot write {path}: it exists and is not an empty folder; name a new one"
        )
    if not os.access(path if path.exists() else path.resolve().parent, os.W_OK):
        raise ValueError(
            f"cannot write {path}: the folder {path.parent} does not exist, or is not writable"
        )


def _is_replaceable(folder: Path) -> bool:
    """Try to move it, since a bind mount looks like any other folder."""
    aside = draft_of(folder, "")
    try:
        folder.rename(aside)
    except OSError:
        return False
    aside.rename(folder)
    return True


@contextlib.contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """A hidden folder, which takes the name `path` once it is whole.

    A mount point, or a folder in one that cannot be written, cannot be replaced. The draft then
    lies inside it, and its entries move up at the end.
    """
    check_new_folder(path)
    final = path.resolve()
    clear_drafts(final)
    inside = final.exists() and (any(final.iterdir()) or not _is_replaceable(final))
    draft = draft_of(final / _INSIDE if inside else final, "")
    draft.mkdir()
    try:
        copy_access(final, draft)
        yield draft
        for file in filter(Path.is_file, draft.rglob("*")):
            with file.open("rb+") as written:
                os.fsync(written.fileno())
        if inside:
            for entry in sorted(draft.iterdir()):
                entry.rename(final / entry.name)
        else:
            if final.exists():
                final.rmdir()
            draft.rename(final)
    except OSError as error:
        raise OSError(error.errno, f"cannot be written: {error.strerror}", str(path)) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def save_memory(path: Path, memory: Any, cycle: int, sizes: Mapping[str, list[int]]) -> None:
    """What a filter has learnt, the number of cycles done, and the sizes that were compiled for."""
    leaves = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(memory)]
    with atomic(path) as draft:
        content = {"cycle": cycle, "sizes": sizes, "memory": leaves}
        draft.write_text(json.dumps(header("memory") | content) + "\n")


def load_memory(path: Path) -> tuple[tuple | None, int, dict[str, list[int]]]:
    with reading(path, "a memory"):
        document = dict(json.loads(path.read_bytes()))
    check_header(path, document, "memory")
    with reading(path, "a memory"):
        sizes = {name: list(map(int, x)) for name, x in document.get("sizes", {}).items()}
        leaves = tuple(np.array(x, float) for x in document["memory"])
        return leaves or None, int(document["cycle"]), sizes
