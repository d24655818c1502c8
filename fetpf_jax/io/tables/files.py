"""Opening a file that may be packed or damaged."""

import bz2
import contextlib
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ..files import PathLike

MAX_UNPACKED_BYTES = 2**28
MAX_CELLS = 2**25
"""Of a sheet, a NetCDF file or a spread table, which can be far larger than its file."""

_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\3\4": "zip",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
}
_SIGNATURES |= dict.fromkeys([b"\x89HDF", b"CDF\1", b"CDF\2", b"CDF\5"], "netcdf")
_SIGNATURES |= {b"\x1f\x8b": "gzip", b"\xfd7zXZ\0": "xz"}
_SIGNATURES |= {b"BZh%d1AY" % level: "bzip2" for level in range(1, 10)}
_UNPACKERS = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}


class Content(NamedTuple):
    """A file's bytes, unpacked, and their form: text, json, xlsx, xls, netcdf, npy or parquet."""

    data: bytes
    form: str


class NoRows(ValueError):
    """A table has at most a header."""


@contextlib.contextmanager
def reading(path: PathLike, form: str, remedy: str = "") -> Iterator[None]:
    """Libraries raise all sorts of errors on a damaged file; this makes them one that names it."""
    with open(path, "rb"):
        pass
    try:
        yield
    except Exception as error:
        raise ValueError(
            f"{path} cannot be read as {form}: {error}{remedy and '; '}{remedy}"
        ) from error


def unless_damaged(path: PathLike, form: str) -> contextlib.AbstractContextManager[None]:
    return reading(path, form, "it may be damaged or cut short, so fetch or save it again")


def sniff(path: PathLike) -> str:
    """The form of a file as it is, by its first bytes."""
    with open(path, "rb") as file:
        return _form_of(file.read(64))


def _form_of(data: bytes) -> str:
    forms = (form for signature, form in _SIGNATURES.items() if data.startswith(signature))
    is_json = data[:64].lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1] == b"{"
    return next(forms, "json" if is_json else "text")


def unpack(path: PathLike, member: str | None = None) -> Content:
    """`member` names one of the files of a zip archive."""
    data = Path(path).read_bytes()
    for _ in range(3):  # A packed archive of a workbook.
        form = _form_of(data)
        if form in _UNPACKERS:
            with unless_damaged(path, form), _UNPACKERS[form](io.BytesIO(data)) as file:
                data = file.read(MAX_UNPACKED_BYTES + 1)
            _check_unpacked(path, len(data))
        elif form == "zip":
            with unless_damaged(path, "a workbook or zip archive"):
                archive = zipfile.ZipFile(io.BytesIO(data))
            if "[Content_Types].xml" in archive.namelist():
                _check_unpacked(path, sum(entry.file_size for entry in archive.infolist()))
                return Content(data, "xlsx")
            data = _from_archive(path, archive, member)
        else:
            return Content(data, form)
    raise ValueError(f"{path} is packed many times over; unpack it first")


def _from_archive(path: PathLike, archive: zipfile.ZipFile, member: str | None) -> bytes:
    names = [x for x in archive.namelist() if not x.endswith("/") and "__MACOSX" not in x]
    names = [name for name in names if not Path(name).name.startswith(".")]
    chosen = names if len(names) == 1 else [x for x in names if member in (x, Path(x).name)]
    if len(chosen) != 1:
        raise ValueError(f"{path} holds the files {names[:12]}; choose one with --sheet")
    _check_unpacked(path, archive.getinfo(chosen[0]).file_size)
    with unless_damaged(path, "a zip archive"), archive.open(chosen[0]) as file:
        return file.read(MAX_UNPACKED_BYTES)


def _check_unpacked(path: PathLike, size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise ValueError(
            f"{path} unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MB; "
            "unpack it yourself, or save it as CSV"
        )


def check_extent(path: PathLike, cells: int, remedy: str) -> None:
    if cells > MAX_CELLS:
        raise ValueError(f"{path} spans {cells:,} cells, and the limit is {MAX_CELLS:,}; {remedy}")
