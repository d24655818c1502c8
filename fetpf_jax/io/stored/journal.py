"""The estimates of a run that is under way, a line per row, so that a kill loses none."""

import base64
import io
import json
import os
import zlib
from pathlib import Path
from typing import TYPE_CHECKING

from ..files import atomic, check_header, header
from ..tables.files import reading
from .writing import netcdf_bytes

if TYPE_CHECKING:
    import xarray as xr


def journal_of(state: Path) -> Path:
    return state.with_name(state.name + ".journal")


def start_journal(path: Path, parts: list["xr.Dataset"]) -> None:
    with atomic(path) as draft:
        draft.write_bytes(
            json.dumps(header("journal")).encode() + b"\n" + b"".join(map(_line, parts))
        )


def _line(part: "xr.Dataset") -> bytes:
    return base64.b64encode(zlib.compress(netcdf_bytes(part))) + b"\n"


def append_to_journal(path: Path, part: "xr.Dataset") -> None:
    with path.open("ab") as file:
        file.write(_line(part))
        file.flush()
        os.fsync(file.fileno())


def read_journal(path: Path, rows: int) -> list["xr.Dataset"]:
    """Read the first rows. Any more were written after the state, and may be cut short."""
    import xarray as xr

    with reading(path, "a journal"):
        first, *lines = path.read_bytes().splitlines()
        found = json.loads(first)
    check_header(path, found, "journal")
    with reading(path, "a journal"):
        if len(lines) < rows:
            raise ValueError(f"it has {len(lines)} rows, and its state {rows}")
        files = (io.BytesIO(zlib.decompress(base64.b64decode(line))) for line in lines[:rows])
        times = xr.coders.CFDatetimeCoder(time_unit="us")
        return [xr.load_dataset(file, engine="h5netcdf", decode_times=times) for file in files]
