"""A file of observations of fields as one long table: from columns, IODA's groups, or a grid."""

import contextlib
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..io.labels import find_names, listing
from ..io.stored.members import open_groups
from ..io.tables.dialect import Dialect
from ..io.tables.files import NoRows, check_extent, sniff
from ..io.tables.formats import read_table
from ..io.tables.netcdf import within_valid_ranges
from ..offline.observations import COLUMNS, NUMBERS
from .flags import TableFlags, assignments

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_log = logging.getLogger(__name__)

Attributes = dict[str, dict[str, str]]
"""The `units` and `positive` of each column that has any."""

_PRESSURES = ("pressure", "airPressure", "air_pressure")
_IODA = {"ObsValue": "value", "ObsError": "error", "PreQC": "qc"}


def read_observation_file(path: Path, flags: TableFlags, dialect: Dialect) -> "pd.DataFrame":
    """Read the file into a frame whose columns have the names that `analyse` expects."""
    import pandas as pd

    roles = assignments("--columns", flags.columns, split=True)
    observed = _observed(flags)
    if unknown := roles.keys() - COLUMNS.keys():
        raise ValueError(f"--columns takes the roles {listing(list(COLUMNS), 20)}, got {unknown}")
    try:
        read = _from_netcdf if sniff(path) == "netcdf" else _from_table
        frame, attributes = read(path, roles, list(observed), dialect)
    except NoRows:
        return pd.DataFrame()
    units = {name: str(x["units"]) for name, x in attributes.items() if "units" in x}
    named = _with_roles(path, frame, roles)
    attributes = {new: attributes.get(old, {}) for old, new in zip(frame, named, strict=True)}
    frame = named
    if "error_units" not in frame and "units" in attributes.get("error", {}):
        frame["error_units"] = str(attributes["error"].pop("units"))
    if observed:
        frame = _of_observed(path, frame, observed, units)
    for name, text in assignments("--error", flags.error, bare=True).items():
        try:
            error = float(text)
        except ValueError:
            raise ValueError(f"--error takes a number, got {text!r}; see --columns") from None
        rows = frame["variable"] == name if name else slice(None)
        frame.loc[rows, "error"] = error
        if "error_units" in frame:  # The flag's number is in the units of the values.
            frame.loc[rows, "error_units"] = ""
    frame.attrs = {"columns": attributes}
    return frame


def _observed(flags: TableFlags) -> dict[str, str]:
    pairs = (text.partition("=") for each in flags.observed or () for text in each.split(","))
    return {name.strip(): (variable or name).strip() for name, _, variable in pairs}


def _with_roles(path: Path, frame: "pd.DataFrame", roles: dict[str, str]) -> "pd.DataFrame":
    """Each column that has a role under that role's name. One that merely had the name loses it."""
    labels, renamed = list(map(str, frame.columns)), {}
    for role, spellings in COLUMNS.items():
        found = find_names(path, labels, [roles[role]] if role in roles else spellings)
        if role in roles and found == [None]:
            raise ValueError(f"{path} has no column {roles[role]!r}; it has {listing(labels)}")
        if found := [labels[k] for k in found if k is not None]:
            renamed[found[0]] = role if role in roles else renamed.get(found[0], role)
    displaced = {x: f"{x} (as in the file)" for x in renamed.values() if x not in renamed}
    return frame.rename(columns=displaced | renamed)


def _of_observed(
    path: Path, frame: "pd.DataFrame", observed: dict[str, str], units: dict[str, str]
) -> "pd.DataFrame":
    import pandas as pd

    if "variable" in frame:
        wanted = frame["variable"].isin(observed)
        if others := sorted(set(frame["variable"][~wanted])):
            _log.info(f"{path}: observations of {listing(others)} are left out.")
        return frame.loc[wanted].assign(variable=[observed[x] for x in frame["variable"][wanted]])
    if "value" in frame and len(observed) == 1:
        return frame.assign(variable=next(iter(observed.values())))
    labels = list(map(str, frame.columns))
    found = find_names(path, labels, list(observed))
    if None in found:
        missing = list(observed)[found.index(None)]
        raise ValueError(f"{path} has no column {missing!r}; it has {listing(labels)}")
    columns = [labels[k] for k in found if k is not None]
    shared = frame.drop(columns=columns)
    return pd.concat(
        shared.assign(value=frame[x], variable=name, **{"units": units[x]} if x in units else {})
        for x, name in zip(columns, observed.values(), strict=True)
    )


def _from_table(
    path: Path, roles: dict[str, str], observed: list[str], dialect: Dialect
) -> tuple["pd.DataFrame", Attributes]:
    import pandas as pd

    table = read_table(path, dialect)
    numbers = [x for role in NUMBERS for x in ([roles[role]] if role in roles else NUMBERS[role])]
    numeric = table.find([*numbers, *observed])
    times = table.find([roles["time"]] if "time" in roles else COLUMNS["time"])

    def column(k: int) -> Any:
        if k in numeric:
            return table.numbers([k])[:, 0]
        with contextlib.suppress(ValueError):  # Only a window needs them, and it says so.
            if k in times and table.holds_dates(k):
                return table.dates(k)
        return table.texts(k)

    named = (k for k in range(len(table.columns)) if table.name(k))
    return pd.DataFrame({table.name(k): column(k) for k in named}, index=list(table.lines)), {}


def _from_netcdf(
    path: Path, roles: dict[str, str], observed: list[str], dialect: Dialect
) -> tuple["pd.DataFrame", Attributes]:
    with contextlib.ExitStack() as stack:
        groups = {name: within_valid_ranges(x) for name, x in open_groups(path, stack).items()}
        if {"MetaData", "ObsValue"} <= groups.keys():
            return _from_ioda(groups, observed)
        if "" not in groups or not groups[""].data_vars:
            raise ValueError(
                f"{path} has the groups {listing(list(groups))}, and not IODA's MetaData and "
                "ObsValue; save its observations as a table"
            )
        root = groups[""]
        if "value" in roles or find_names(path, list(map(str, root.variables)), ["value"]) != [
            None
        ]:
            return _from_table(path, roles, observed, dialect)[0], _attributes(root)
        if not observed or set(observed) - set(root.data_vars):
            raise ValueError(
                f"{path} has the variables {listing(list(root.data_vars))}; name one with "
                "--observed, and give its --error or --columns error=NAME"
            )
        dims = root[observed[0]].dims
        check_extent(path, root[observed[0]].size, "thin it, or cut out the region")
        fitting = [x for x in root.variables if set(root[x].dims) <= set(dims)]
        frame = _flattened(root[fitting], root[observed[0]].sizes)
        return frame.dropna(how="all", subset=observed), _attributes(root)


def _attributes(dataset: "xr.Dataset") -> Attributes:
    return {
        str(name): {key: str(x.attrs[key]) for key in ("units", "positive") if key in x.attrs}
        for name, x in dataset.variables.items()
    }


def _flattened(dataset: "xr.Dataset", sizes: Any) -> "pd.DataFrame":
    """A row for each cell, counted from 1, with times as dates where they can be read so."""
    import pandas as pd
    import xarray as xr

    with contextlib.suppress(ValueError, OverflowError):
        dataset = xr.decode_cf(dataset, decode_timedelta=False)
    spread = {str(k): x.set_dims(dict(sizes)).values.ravel() for k, x in dataset.variables.items()}
    frame = pd.DataFrame(spread)
    return frame.set_axis(np.arange(1, len(frame) + 1))


def _from_ioda(
    groups: dict[str, "xr.Dataset"], observed: list[str]
) -> tuple["pd.DataFrame", Attributes]:
    """Places are in MetaData. Each variable has one of its name in ObsValue, ObsError and PreQC.

    A sonde's pressure may be among its values. Beside other values, it is then their level.
    """
    import pandas as pd

    meta, variables, parts = groups["MetaData"], groups["ObsValue"], []
    pressure = next((x for x in _PRESSURES if x in variables and x not in observed), None)
    if pressure and len(variables.data_vars) > 1:
        meta = meta if "pressure" in meta else meta.assign(pressure=variables[pressure].variable)
        variables = variables.drop_vars(pressure)
    elif "pressure" not in meta and "air_pressure" in meta:
        meta = meta.rename(air_pressure="pressure")
    for name, values in variables.data_vars.items():
        fitting = [x for x in meta.variables if set(meta[x].dims) <= set(values.dims)]
        frame = _flattened(meta[fitting], values.sizes).rename(columns={"dateTime": "time"})
        for group, column in _IODA.items():
            if name in groups.get(group, ()):
                frame[column] = groups[group][name].values.ravel()
        if name in groups.get("ObsError", ()):
            frame["error_units"] = str(groups["ObsError"][name].attrs.get("units", ""))
        parts.append(frame.assign(variable=str(name), units=str(values.attrs.get("units", ""))))
    attributes = _attributes(meta)
    attributes["pressure"] = {"units": "Pa"} | attributes.get("pressure", {})  # IODA's own unit.
    return pd.concat(parts), attributes
