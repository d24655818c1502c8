"""Named columns as CSV, TSV, xlsx or NetCDF."""

import io
import json
import re
import traceback
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..files import PathLike, atomic
from ..tables.series import METADATA

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

TEXT_SUFFIXES = (".csv", ".tsv")
TABLE_SUFFIXES = (*TEXT_SUFFIXES, ".xlsx", ".nc")

_ILLEGAL_LABEL = r"[\0\ud800-\udfff]"
_ILLEGAL_NAME = {
    ".nc": r"[/\0-\x1f\x7f\ud800-\udfff]|^\.?$|^\s|\s$",
    ".xlsx": r"[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]",
}


def as_attributes(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """NetCDF attributes are flat, so mappings become JSON."""
    return {
        k: json.dumps(x, default=str) if isinstance(x, Mapping) else x for k, x in metadata.items()
    }


def check_storable(path: PathLike, names: Iterable[str], *, as_labels: bool = False) -> None:
    """Refuse names that the file's format cannot hold: of columns, or of a coordinate's entries."""
    suffix = Path(path).suffix.lower()
    illegal = _ILLEGAL_LABEL if as_labels else _ILLEGAL_NAME.get(suffix, _ILLEGAL_LABEL)
    for name in names:
        if re.search(illegal, name):
            raise ValueError(
                f"{path} cannot hold the name {name!r}; rename it, or write a .csv file"
            )


def netcdf_bytes(dataset: "xr.Dataset") -> bytes:
    """The file is built in memory, since HDF5 crashes the process when a disk fills up."""
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:  # Older xarray gives a buffer NetCDF-3 alone.
        dataset.dump_to_store(H5NetCDFStore(file, mode="w"))
    return content.getvalue()


def write_netcdf(path: PathLike, dataset: "xr.Dataset") -> None:
    content = netcdf_bytes(dataset)
    with atomic(path) as draft:
        draft.write_bytes(content)


def _workbook_bytes(frame: "pd.DataFrame") -> bytes:
    content = io.BytesIO()
    try:
        frame.to_excel(content, index=False)
    except OSError as error:
        # openpyxl's scratch file did not fit, and it left its archive open. Let go of that now:
        # collected later, after its buffer, it would print a traceback.
        traceback.clear_frames(error.__traceback__)
        raise
    return content.getvalue()


def as_text(name: str) -> str:
    """A spreadsheet would run a name that looks like a formula, unless an apostrophe leads it."""
    return f"'{name}" if name.lstrip()[:1] in tuple("=+-@") else name


def write_table(
    path: PathLike, columns: Mapping[str, np.ndarray], metadata: Mapping[str, Any]
) -> None:
    """The first column is the time.

    In a table, the metadata is JSON in the first row of a last column, where it disturbs no reader.
    """
    import pandas as pd

    frame = pd.DataFrame(dict(columns))
    check_storable(path, columns)
    if Path(path).suffix.lower() == ".nc":
        dataset = frame.set_index(frame.columns[0]).to_xarray()
        return write_netcdf(path, dataset.assign_attrs(as_attributes(metadata)))
    with atomic(path, TABLE_SUFFIXES) as draft:
        frame = frame.rename(columns=as_text)
        note = json.dumps(
            metadata, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x)
        )
        frame[METADATA] = pd.Series([note])
        if draft.suffix == ".xlsx":
            draft.write_bytes(_workbook_bytes(frame))
        else:
            frame.to_csv(draft, index=False, sep="\t" if draft.suffix == ".tsv" else ",")
