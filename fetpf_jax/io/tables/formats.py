"""A table from any file that holds one, known by its content."""

import io
from collections.abc import Sequence

import numpy as np

from ..files import PathLike
from .dialect import Dialect
from .files import NoRows, check_extent, unless_damaged, unpack
from .layout import split_grid
from .netcdf import netcdf_columns
from .table import Table
from .text import CellRows, read_text, skipped_lines
from .workbook import read_sheet

Columns = tuple[list[str] | None, list[np.ndarray]]


def read_table(
    path: PathLike,
    dialect: Dialect | None = None,
    *,
    dates: bool = True,
    labelling: Sequence[str] = (),
) -> Table:
    """Read any table. Without `dates`, the times of a NetCDF file stay plain numbers.

    `labelling` names the columns whose labels will choose or group the rows.
    """
    dialect = dialect or Dialect()
    data, form = unpack(path, dialect.sheet)
    if form in ("xls", "json"):
        raise ValueError(f"{path} is {form}, which is not read as a table; save it as CSV or xlsx")
    if form == "text":
        return _from_cells(path, dialect, *read_text(path, data, dialect), labelling)
    if form == "xlsx":
        return _from_cells(path, dialect, read_sheet(path, data, dialect), "", labelling)

    groups = {}
    if form == "netcdf":
        names, columns, groups = netcdf_columns(path, data, dates)
    else:
        names, columns = _array_columns(path, data) if form == "npy" else _parquet(path, data)
    if not columns or not len(columns[0]):
        raise NoRows(f"{path} has no rows of data; give a file that has")
    typed = [_as_cells(x, dialect) if x.dtype.kind in "OSU" else x for x in columns]
    table = Table(path, dialect, names, typed, range(1, len(columns[0]) + 1), groups=groups)
    if dialect.skip_rows is None:
        return table
    kept = np.flatnonzero(~np.vectorize(skipped_lines(dialect))(table.lines))
    if not len(kept):
        raise ValueError(f"{path} has no rows of data; check --skip-rows")
    return table.rows(kept)


def _from_cells(
    path: PathLike, dialect: Dialect, grid: CellRows, delimiter: str, labelling: Sequence[str]
) -> Table:
    mended = (
        [(line, _replaced(cells, dialect)) for line, cells in grid] if dialect.replace else grid
    )
    names, data, gaps = split_grid(path, mended, dialect, labelling)
    if dialect.replace and names is not None:  # The header stays as it was written.
        pairs = zip(grid, mended, strict=True)
        header = (
            old for (_, old), (_, new) in pairs if [x.strip() for x in new[: len(names)]] == names
        )
        names = [name.strip() for name in next(header, names)[: len(names)]]
    lines, rows = zip(*data, strict=True)
    columns: list = [list(cells) for cells in zip(*rows, strict=True)]
    return Table(path, dialect, names, columns, list(lines), gaps, delimiter)


def _as_cells(column: np.ndarray, dialect: Dialect) -> Sequence[str]:
    texts = [x.decode(errors="replace") if isinstance(x, bytes) else x for x in column.tolist()]
    return _replaced(["" if x is None else str(x) for x in texts], dialect)


def _replaced(cells: list[str], dialect: Dialect) -> list[str]:
    for rule in dialect.replace:
        old, equals, new = rule.rpartition("=")
        if not (old and equals):
            raise ValueError(f"--replace takes OLD=NEW, where NEW may be empty, got {rule!r}")
        cells = [cell.replace(old, new) if old in cell else cell for cell in cells]
    return cells


def load_array(path: PathLike, data: bytes | None = None) -> np.ndarray:
    with unless_damaged(path, "a .npy array"):
        return np.load(path if data is None else io.BytesIO(data), allow_pickle=False)


def _array_columns(path: PathLike, data: bytes) -> Columns:
    array = load_array(path, data)
    if array.dtype.names and array.ndim == 1:
        return list(array.dtype.names), [array[name] for name in array.dtype.names]
    if array.ndim not in (1, 2):
        raise ValueError(f"{path} has the shape {array.shape}; save it with a row per time")
    return None, list(array.T) if array.ndim == 2 else [array]


def _parquet(path: PathLike, data: bytes) -> Columns:
    try:
        import pyarrow.parquet
    except ImportError:
        raise ValueError(
            f"{path} is Parquet, which needs an extra: pip install 'fetpf-jax[parquet]'"
        ) from None
    import pandas as pd

    with unless_damaged(path, "Parquet"):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
    cells = file.metadata.num_rows * file.metadata.num_columns
    check_extent(path, cells, "read it with pandas, and save the part that you need")
    with unless_damaged(path, "Parquet"):
        frame = file.read(use_threads=False).to_pandas(use_threads=False, integer_object_nulls=True)
    if isinstance(frame.index, pd.DatetimeIndex) or any(frame.index.names):
        frame = frame.reset_index()

    def as_array(column: pd.Series) -> np.ndarray:
        if isinstance(column.dtype, pd.DatetimeTZDtype):
            return column.dt.tz_convert(None).to_numpy()
        if pd.api.types.is_integer_dtype(column) and column.notna().all():
            return np.array(column.tolist())  # A float would merge long identifiers.
        if pd.api.types.is_numeric_dtype(column):
            return column.to_numpy(float, na_value=np.nan)
        return column.to_numpy()

    return [str(name) for name in frame], [as_array(column) for _, column in frame.items()]
