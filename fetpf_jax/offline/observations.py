"""The table of observations, and which of its rows are set aside before the members are read."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from ..core.checks import concrete
from ..io.dates import as_dates
from ..io.labels import find_names, labelled_columns, listing, simplify

VERTICAL = ("level", "depth", "height", "pressure")
NUMBERS = {
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon"),
    "y": ("y", "northing"),
    "x": ("x", "easting"),
    "level": ("level",),
    "depth": ("depth", "depthBelowWaterSurface"),
    "height": ("height", "altitude"),
    "pressure": ("pressure",),
    "value": ("value",),
    "error": ("error",),
}
COLUMNS = NUMBERS | {
    "variable": ("variable",),
    "units": ("units", "unit"),
    "error_units": ("error_units",),
    "time": ("time", "date"),
}
"""Each column that is read, and the names that it may have."""

_LIKE_QUALITY = {"qc", "quality", "flag", "flags", "preqc"}

Column = Float[np.ndarray, " observed"]


@dataclasses.dataclass(frozen=True)
class ObservationTable:
    """The table's columns.

    Attributes:
        north, east: Latitude and longitude, or y and x.
        verticals: Each of the vertical columns that the table has, by its name.
        level: NaN where there is none. `vertical` names the column that gave each.
        declared: The units that the columns of places declare, by their names.
        error: A standard deviation.
        units, error_units: Empty where they are not given.
        fate: "used" for each row that has not been set aside so far.
    """

    on_plane: bool
    variable: np.ndarray
    north: Column
    east: Column
    level: Column
    vertical: np.ndarray
    value: Column
    error: Column
    units: np.ndarray
    fate: np.ndarray
    error_units: np.ndarray
    verticals: dict[str, Column]
    declared: dict[str, str]

    def with_levels(self, wanted: Mapping[str, Sequence[str]]) -> "ObservationTable":
        """Give each row the first level that it has, among the columns that suit its variable.

        A variable that has no such row keeps its others, so that it is refused in words.
        """
        level, vertical = self.level.copy(), self.vertical.copy()
        for name, columns in wanted.items():
            own = (self.variable == name) | (name == "")
            suited = {x: self.verticals[x] for x in columns if x in self.verticals}
            if any(np.isfinite(x[own]).any() for x in suited.values()):
                level[own], vertical[own] = (x[own] for x in _first_levels(suited, len(own)))
        return dataclasses.replace(self, level=level, vertical=vertical)

    def columns(self) -> dict[str, np.ndarray]:
        """Give the columns that the feedback repeats."""
        north, east = ("y", "x") if self.on_plane else ("latitude", "longitude")
        named = {"variable": self.variable, north: self.north, east: self.east}
        return named | {"level": self.level, "value": self.value, "error": self.error}


def _first_levels(columns: Mapping[str, Column], count: int) -> tuple[Column, np.ndarray]:
    level, vertical = np.full(count, np.nan), np.full(count, "level", object)
    for name, values in columns.items():
        vertical[np.isnan(level) & ~np.isnan(values)] = name
        level = np.where(np.isnan(level), values, level)
    return level, vertical


def read_observation_table(
    table: Any,
    interpolated: bool,
    date: Any,
    window: Any,
    quality: Mapping[str, Sequence[Any]],
    notes: list[str],
) -> ObservationTable:
    """Read a DataFrame or a mapping. A DataFrame's index names the rows in messages.

    A column's `units` and `positive` are those in its `attrs`, or in `table.attrs["columns"]`.
    """
    columns = labelled_columns(table)
    if columns is None:
        raise TypeError(
            f"observations must be a DataFrame or a mapping of columns, got {table!r:.60}"
        )
    labels, read, attributes = [label for label, _ in columns], set(), {}
    sizes = [np.size(column) for _, column in columns if np.ndim(column)]
    count = max(sizes, default=int(bool(columns)))

    def column(name: str, needed: bool = False) -> np.ndarray | None:
        found = find_names("observations", labels, COLUMNS.get(name, (name,)))
        index = next((x for x in found if x is not None), None)
        if index is None and needed and count:
            raise ValueError(
                f"the observations have no column {name!r}; they have {listing(labels)}; see "
                "--columns, --observed and --error"
            )
        if index is None:
            return np.full(count, np.nan) if needed else None
        read.add(index)
        label, values = columns[index]
        described = getattr(table, "attrs", {}).get("columns", {})
        attributes[name] = described.get(label) or getattr(values, "attrs", {})
        return np.broadcast_to(
            np.asarray(concrete(values), float) if name in NUMBERS else values, count
        )

    on_plane = column("latitude") is None and column("y") is not None
    # With predicted values of the user's own, an observation may have no place.
    axes = ("y", "x") if on_plane else ("latitude", "longitude")
    located = interpolated or any(column(name) is not None for name in axes)
    north, east = (np.asarray(column(x, True)) if located else np.full(count, np.nan) for x in axes)
    value, error = (np.asarray(column(name, needed=True)) for name in ("value", "error"))
    if not interpolated and (nowhere := np.isnan(north + east) & ~np.isnan(value)).any():
        notes.append(f"{nowhere.sum()} of the observations have no place, and so concern all.")
    verticals = {name: x for name in VERTICAL if (x := column(name)) is not None}
    declared = {name: str(x["units"]) for name, x in attributes.items() if x.get("units")}
    for name, direction in [("depth", "up"), ("height", "down")]:
        # A depth that is positive up is negative below the surface. Some files only say so.
        is_turned = str(attributes.get(name, {}).get("positive")).lower() == direction
        if is_turned and (name == "height" or np.nansum(verticals[name]) < 0):
            verticals[name] = -verticals[name]
    north, east = (
        np.degrees(x) if declared.get(name, "").startswith("rad") else x
        for name, x in zip(axes, (north, east), strict=True)
    )
    level, vertical = _first_levels(verticals, count)
    variable, units = column("variable", interpolated), column("units")
    fate = np.where(np.isnan(value), "missing", "used").astype(object)
    for name, accepted in quality.items():
        fate[(fate == "used") & ~_among(np.asarray(column(name, True)), accepted)] = "flagged"
    if window is not None and count:
        late = _outside(np.asarray(column("time", True)), date, window)
        fate[(fate == "used") & late] = "outside the window"
    error_units = column("error_units")
    for reason, lacking in [
        ("no place", interpolated & np.isnan(north + east)),
        ("no error", np.isnan(error)),
    ]:
        if not lacking[fate == "used"].all():  # If all lack it, the table is refused.
            fate[(fate == "used") & lacking] = reason
    _tell_of_ignored([x for k, x in enumerate(labels) if k not in read], notes)
    variable, units, error_units = (
        np.full(count, declared.get(name, "")) if x is None else _texts(x)
        for name, x in [("", variable), ("value", units), ("error", error_units)]
    )
    places = on_plane, variable, north, east, level, vertical
    found = ObservationTable(*places, value, error, units, fate, error_units, verticals, declared)
    _check(found, getattr(table, "index", range(count)), interpolated)
    return found


def _texts(values: np.ndarray) -> np.ndarray:
    return np.array([x.strip() if isinstance(x, str) else "" for x in values.tolist()], str)


def _among(flags: np.ndarray, accepted: Sequence[Any]) -> np.ndarray:
    """1, 1.0 and "1" are the same flag."""

    def plain(flag: Any) -> Any:
        try:
            return float(flag)
        except (TypeError, ValueError):
            return str(flag).strip()

    wanted = {plain(x) for x in np.atleast_1d(accepted).tolist()}
    return np.array([plain(x) in wanted for x in flags.tolist()], bool)


def _outside(times: np.ndarray, date: Any, window: Any) -> np.ndarray:
    import pandas as pd

    if isinstance(window, int | float) or str(window).replace(".", "").isdecimal():
        raise ValueError(f"the window needs a unit, as in 12h or 3D, got {window!r}")
    dates = as_dates("the observations' time", times)
    centre = as_dates("the date", date)
    if centre is None:
        raise ValueError("a window needs the members' date, which they do not hold; give --date")
    if dates is None:
        raise ValueError("a window needs the observations' time as dates, such as 2024-01-31")
    return np.asarray(abs(dates - centre) > np.timedelta64(pd.Timedelta(window).value, "ns"))


def _tell_of_ignored(labels: list[str], notes: list[str]) -> None:
    for label in labels:
        if simplify(label) in COLUMNS["time"]:
            text = "so rows of any time are used; give --window"
        elif _LIKE_QUALITY & set(simplify(label).split()):
            text = f"so flagged rows are used; give --quality {label}=GOOD,VALUES"
        else:
            continue
        warnings.warn(f"the column {label!r} is ignored, {text}", stacklevel=4)
    if labels:
        notes.append(f"Columns that are ignored: {listing(labels, 30)}.")


def _check(table: ObservationTable, rows: Any, need_places: bool) -> None:
    import pandas as pd

    located = need_places | ~(np.isnan(table.north) & np.isnan(table.east))
    faults = {
        "a finite x and y": ~np.isfinite(table.north + table.east) & table.on_plane & located,
        "a latitude from -90 to 90": ~(np.abs(table.north) <= 90) & (not table.on_plane) & located,
        "a longitude from -360 to 360": ~(np.abs(table.east) <= 360)
        & (not table.on_plane)
        & located,
        "a finite value": np.isinf(table.value),
        "a positive error": ~((table.error > 0) & np.isfinite(table.error)),
    }
    used = table.fate == "used"
    for wanted, wrong in faults.items():
        for row in np.flatnonzero(wrong & used)[:1]:
            raise ValueError(f"row {rows[row]} of the observations must have {wanted}")
    repeats = np.flatnonzero(used)[pd.DataFrame(table.columns())[used].duplicated()]
    if len(repeats):
        warnings.warn(
            f"{len(repeats)} of the observations repeat an earlier row, as row {rows[repeats[0]]} "
            "does; each counts as a measurement of its own",
            stacklevel=4,
        )
