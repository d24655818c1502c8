"""Members' NetCDF files: read by the CF conventions, and written with all else left as it was."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..core.files import atomic, check_header, clear_drafts, copy_access, draft_of, header
from ..tables.files import reading

if TYPE_CHECKING:
    import xarray as xr


def open_member(path: Path) -> "xr.Dataset":
    """Its values are read when they are used. NetCDF's default fill value is missing too."""
    import netCDF4
    import xarray as xr

    with reading(path, "NetCDF"):
        raw = xr.open_dataset(path, engine="netcdf4", decode_cf=False, cache=False)
        for variable in raw.data_vars.values():
            if (
                variable.dtype.kind == "f"
                and not {"_FillValue", "missing_value"} & variable.attrs.keys()
            ):
                variable.attrs["_FillValue"] = variable.dtype.type(
                    netCDF4.default_fillvals[variable.dtype.str[1:]]
                )
        dataset = xr.decode_cf(raw, decode_times=False, decode_timedelta=False)
    dataset.encoding["source"] = str(path)
    return dataset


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
        low, high = (
            max([low, *(int(x) + 1 for x in fills if low <= x <= low + 2)]),
            min([high, *(int(x) - 1 for x in fills if high - 2 <= x <= high)]),
        )
    valid = attributes.get(
        "valid_range", (attributes.get("valid_min", low), attributes.get("valid_max", high))
    )
    return max(low, valid[0]), min(high, valid[1])


def write_member(
    original: Path, copy: Path, before: "xr.Dataset", after: "xr.Dataset", names: list[str]
) -> int:
    """Copy the file, with the new values. Returns how many its packing could not hold."""
    import netCDF4

    copy.parent.mkdir(parents=True, exist_ok=True)
    copy.touch(0o600)
    copy.chmod(original.stat().st_mode & 0o777 | 0o600)
    shutil.copyfile(original, copy)
    beyond = 0
    with netCDF4.Dataset(copy, "r+") as file:
        for name in names:
            variable, values = file[name], after[name].values
            variable.set_auto_maskandscale(False)
            stored, attributes = np.array(variable[...]), vars(variable)
            unsigned = str(attributes.get("_Unsigned")).lower() == "true"
            raw = stored.view(stored.dtype.str.replace("i", "u")) if unsigned else stored
            changed = np.isfinite(values) & (values != before[name].values)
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


def check_new_folder(path: Path) -> None:
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        raise ValueError(
            f"cannot write {path}: it exists and is not an empty folder; name a new one"
        )
    if not os.access(path.resolve().parent, os.W_OK):
        raise ValueError(
            f"cannot write {path}: the folder {path.parent} does not exist, or is not writable"
        )


@contextlib.contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """A hidden folder, which takes the name `path` once it is whole."""
    check_new_folder(path)
    final = path.resolve()
    clear_drafts(final)
    draft = draft_of(final, "")
    draft.mkdir()
    try:
        copy_access(final, draft)
        yield draft
        for file in filter(Path.is_file, draft.rglob("*")):
            with file.open("rb+") as written:
                os.fsync(written.fileno())
        if final.exists():
            final.rmdir()
        draft.rename(final)
    except OSError as error:
        raise OSError(error.errno, f"cannot be written: {error.strerror}", str(path)) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def save_memory(path: Path, memory: Any, cycle: int) -> None:
    """What a filter has learnt, if anything, and the number of cycles done."""
    leaves = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(memory)]
    with atomic(path) as draft:
        draft.write_text(json.dumps(header("memory") | {"cycle": cycle, "memory": leaves}) + "\n")


def load_memory(path: Path) -> tuple[tuple | None, int]:
    with reading(path, "a memory"):
        document = dict(json.loads(path.read_bytes()))
    check_header(path, document, "memory")
    with reading(path, "a memory"):
        return tuple(np.array(x, float) for x in document["memory"]) or None, int(document["cycle"])
