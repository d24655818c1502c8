"""The variables of a NetCDF file that run along its time, as columns."""

import io
import itertools
import logging
import re
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from ..dates import Calendar
from ..files import PathLike
from ..labels import listing
from ..missing import is_invalid
from .dates import DATE_TYPE, from_parts
from .files import check_extent, reading, unless_damaged
from .names import is_time_name

if TYPE_CHECKING:
    import xarray as xr

_log = logging.getLogger(__name__)

_SINCE = re.compile(r"\s*(\w+?)s?\s+since\s+(.*)", re.IGNORECASE)
_OUR_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_AS_NUMBERS = "--time-format number takes the file's own numbers"


def open_netcdf(path: PathLike) -> "xr.Dataset":
    """A whole file, as xarray decodes it."""
    import xarray as xr

    with reading(path, "NetCDF"):
        with open(path, "rb") as file:
            engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
        times = xr.coders.CFDatetimeCoder(time_unit="us")
        return xr.load_dataset(path, engine=engine, decode_times=times, decode_timedelta=False)


def _open_raw(data: bytes) -> "xr.Dataset":
    import xarray as xr

    if data.startswith(b"CDF\5"):
        import netCDF4
        from xarray.backends import NetCDF4DataStore

        store = NetCDF4DataStore(netCDF4.Dataset("memory", memory=data))
        return xr.open_dataset(store, decode_cf=False)
    if data.startswith(b"CDF"):
        return xr.open_dataset(io.BytesIO(data), engine="scipy", decode_cf=False)
    return xr.open_dataset(io.BytesIO(data), engine="h5netcdf", decode_cf=False, phony_dims="sort")


def _decoded(raw: "xr.Dataset") -> "xr.Dataset":
    """Unpacked and masked. What was never written has NetCDF's default fill value."""
    import xarray as xr
    from netCDF4 import default_fillvals

    for variable in raw.load().data_vars.values():
        fill = default_fillvals.get(variable.dtype.str[1:]) if variable.dtype.itemsize > 1 else None
        if fill and "_FillValue" not in variable.attrs and (variable.values == fill).any():
            variable.attrs["_FillValue"] = variable.dtype.type(fill)
    with warnings.catch_warnings(action="ignore"):  # Of several fill values, which all count.
        return within_valid_ranges(
            xr.decode_cf(raw, decode_times=False, decode_timedelta=False).load()
        )


def within_valid_ranges(dataset: "xr.Dataset") -> "xr.Dataset":
    """Put NaN where a variable is outside the range that it declares. xarray ignores that."""
    for name, variable in dataset.data_vars.items():
        if {"valid_range", "valid_min", "valid_max"} & variable.attrs.keys():
            invalid = is_invalid(variable, variable.values)
            dataset = dataset.assign({name: variable.where(~invalid)}) if invalid.any() else dataset
    return dataset


def _time_axis(dataset: "xr.Dataset") -> Any:
    """Choose the axis of a variable of times, or one that is named so, or else the first."""
    lines = [(name, x) for name, x in dataset.variables.items() if x.ndim == 1]
    timed = [(name, x) for name, x in lines if _SINCE.match(str(x.attrs.get("units")))]
    axes = [axis for variable in dataset.data_vars.values() for axis in variable.dims]
    named = [axis for axis in axes if is_time_name(str(axis))]
    return next(iter([*named, *(x.dims[0] for _, x in timed if x.dims[0] in axes), *axes]), None)


def netcdf_columns(
    path: PathLike, data: bytes, dates: bool
) -> tuple[list[str], list[np.ndarray], dict[str, list[int]]]:
    """Names, columns, and the columns of each variable that has more axes than the time."""
    with unless_damaged(path, "NetCDF"):
        raw = _open_raw(data)
    cells = sum(variable.size for variable in raw.variables.values())
    check_extent(path, cells, "choose a part with xarray, and save that")
    with unless_damaged(path, "NetCDF"):
        dataset = _decoded(raw)
    edges = {
        x.attrs.get(kind) for x in raw.variables.values() for kind in ("bounds", "climatology")
    }
    edges |= {name for name in dataset.variables if str(name).endswith(("_bnds", "_bounds"))}
    dataset = dataset.drop_vars([name for name in dataset.variables if name in edges])
    axis = _time_axis(dataset)
    apart = [name for name, x in dataset.data_vars.items() if axis not in x.dims]
    if apart:
        _log.info(f"{path}: {listing(apart)} do not run along {axis!r}, and so are no columns.")

    names, columns, groups = [], [], {}
    for name in (*dataset.coords, *dataset.data_vars):
        if axis not in dataset[name].dims:
            continue
        variable = dataset[name].transpose(axis, ...)
        variable = variable.squeeze([d for d in variable.dims[1:] if variable.sizes[d] == 1])
        if variable.ndim == 1:
            names.append(str(name))
            columns.append(_as_times(path, variable) if dates else variable.values)
            continue
        labels = [variable[dim].values for dim in variable.dims[1:]]
        bare = variable.ndim == 2 and labels[0].dtype.kind in "OU" and len(dataset.data_vars) == 1
        prefix, first = [] if bare else [name], len(names)
        names += ["_".join(map(str, [*prefix, *each])) for each in itertools.product(*labels)]
        columns += list(variable.values.reshape(len(variable), len(names) - first).T)
        groups[str(name)] = list(range(first, len(names)))
    return names, columns, groups


def _as_times(path: PathLike, variable: "xr.DataArray") -> np.ndarray:
    """Dates, if the units are a time since a date and our calendar has them all."""
    units, values = str(variable.attrs.get("units")), variable.values
    since = _SINCE.match(units)
    if since is None or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return values
    calendar = str(variable.attrs.get("calendar", "standard")).lower()
    try:
        dates = _dates(variable, since[1].lower(), since[2], calendar)
    except (ValueError, OverflowError):
        dates = None
    if dates is None or np.isnat(dates).any():
        _log.info(f"{path}: {variable.name!r} is no dates of our calendar, so it stays {units}.")
        return values
    if calendar not in _OUR_CALENDARS and since[1].lower() not in ("month", "year"):
        steps = np.diff(dates) / np.timedelta64(1, "D")
        rates = steps[steps != 0] / np.diff(values)[steps != 0]
        if len(rates) and np.ptp(rates) > 0.25 * rates.min():
            message = f"in our calendar, the steps of this {calendar} one are uneven"
            warnings.warn(f"{path}: {message}; {_AS_NUMBERS}", stacklevel=2)
    return dates


def _dates(variable: "xr.DataArray", unit: str, epoch: str, calendar: str) -> np.ndarray:
    import cftime
    import xarray as xr

    def labelled(dates: Any) -> np.ndarray:
        fields = ("year", "month", "day", "hour", "minute", "second")
        parts = {name: np.array([getattr(x, name) for x in dates]) for name in fields}
        return from_parts(**parts)

    if unit in ("month", "year"):
        start = labelled(cftime.num2date([0], f"days since {epoch}", calendar))[0]
        return Calendar(str(start), unit).dates(variable.values)
    plain = xr.Dataset({"time": ("row", variable.values, variable.attrs)})
    with warnings.catch_warnings(action="ignore"):  # That it falls back on cftime.
        dates = xr.decode_cf(plain, decode_times=xr.coders.CFDatetimeCoder(time_unit="us"))["time"]
    return dates.values.astype(DATE_TYPE) if dates.dtype.kind == "M" else labelled(dates.values)
