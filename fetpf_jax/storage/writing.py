"""Named columns as CSV, TSV, xlsx or NetCDF."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..tables.files import PathLike
from ..tables.series import METADATA
from .files import atomic

if TYPE_CHECKING:
    import xarray as xr

TEXT_SUFFIXES = (".csv", ".tsv")
TABLE_SUFFIXES = (*TEXT_SUFFIXES, ".xlsx", ".nc")


def as_attributes(metadata: Mapping[str, Any]) -> dict[str, Any]:
    """NetCDF attributes are flat, so mappings become JSON."""
    return {
        k: json.dumps(x, default=str) if isinstance(x, Mapping) else x for k, x in metadata.items()
    }


def write_netcdf(path: PathLike, dataset: "xr.Dataset") -> None:
    with atomic(path) as draft:
        dataset.to_netcdf(draft, engine="h5netcdf")


def _as_text(name: str) -> str:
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
    with atomic(path, TABLE_SUFFIXES) as draft:
        if draft.suffix == ".nc":
            dataset = frame.set_index(frame.columns[0]).to_xarray()
            dataset.assign_attrs(as_attributes(metadata)).to_netcdf(draft, engine="h5netcdf")
            return
        frame = frame.rename(columns=_as_text)
        note = json.dumps(
            metadata, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x)
        )
        frame[METADATA] = pd.Series([note])
        if draft.suffix == ".xlsx":
            frame.to_excel(draft, index=False)
        else:
            frame.to_csv(draft, index=False, sep="\t" if draft.suffix == ".tsv" else ",")
