"""A table of observations against the members: what each predicts, and which can be used."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from ..core.checks import check_shape, concrete
from ..core.labels import find_names, labelled_columns, listing
from .fields import Field
from .interpolation import interpolation

if TYPE_CHECKING:
    from scipy.sparse import csr_array

COLUMNS = {
    "variable": ("variable",),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon"),
    "level": ("level", "depth", "height"),
    "value": ("value",),
    "error": ("error",),
}
"""Each column, and the names that it may have."""

Column = Float[np.ndarray, " observed"]


@dataclasses.dataclass(frozen=True)
class Sightings:
    """The table's columns. `level` is NaN where there is none, and `error` a standard deviation."""

    variable: np.ndarray
    latitude: Column
    longitude: Column
    level: Column
    value: Column
    error: Column

    @classmethod
    def of(cls, table: Any, need_variable: bool = True) -> "Sightings":
        """From a DataFrame or a mapping. A DataFrame's index names the rows in messages."""
        columns = labelled_columns(table)
        if not columns:
            raise TypeError(
                f"observations must be a DataFrame or a mapping of columns, got {table!r:.60}"
            )
        labels, found = [label for label, _ in columns], {}
        count = max(np.size(column) for _, column in columns)
        for name, spellings in COLUMNS.items():
            index = next(
                (x for x in find_names("observations", labels, spellings) if x is not None), None
            )
            if index is None and name != "level" and (name != "variable" or need_variable):
                raise ValueError(
                    f"the observations have no column {name!r}; they have {listing(labels)}"
                )
            column = np.nan if index is None else columns[index][1]
            column = (
                np.asarray(column).astype(str)
                if name == "variable"
                else np.asarray(concrete(column), float)
            )
            found[name] = np.broadcast_to(column, count)
        sightings = cls(**found)
        sightings._check(getattr(table, "index", range(count)))
        return sightings

    def _check(self, rows: Any) -> None:
        faults = {
            "a latitude from -90 to 90": ~(np.abs(self.latitude) <= 90),
            "a longitude from -360 to 360": ~(np.abs(self.longitude) <= 360),
            "a finite value": np.isinf(self.value),
            "a positive error": ~((self.error > 0) & np.isfinite(self.error)),
        }
        for wanted, wrong in faults.items():
            for row in np.flatnonzero(wrong & ~np.isnan(self.value))[:1]:
                raise ValueError(f"row {rows[row]} of the observations must have {wanted}")

    @property
    def places(self) -> Float[np.ndarray, "observed 3"]:
        return np.column_stack([self.latitude, self.longitude, self.level])


@dataclasses.dataclass(frozen=True)
class Operator:
    """For each observed variable, its rows of the table and the matrix that interpolates."""

    count: int
    parts: dict[str, tuple[np.ndarray, "csr_array"]]

    def __call__(self, values: Mapping[str, np.ndarray]) -> Float[np.ndarray, "members observed"]:
        """From each variable's values, with a row per member."""
        predicted = np.zeros((len(next(iter(values.values()))), self.count))
        for name, (rows, matrix) in self.parts.items():
            for prediction, member in zip(predicted, values[name], strict=True):
                prediction[rows] = matrix @ member
        return predicted


def interpolating(sightings: Sightings, fields: Mapping[str, Field]) -> tuple[Operator, np.ndarray]:
    """The operator, and each observation's fate so far."""
    present = ~np.isnan(sightings.value)
    fate, parts = np.where(present, "used", "missing").astype(object), {}
    for name in np.unique(sightings.variable[present]):
        rows, field = np.flatnonzero(present & (sightings.variable == name)), fields[name]
        if field.levels is not None and np.isnan(sightings.level[rows]).any():
            raise ValueError(
                f"{name!r} has levels, so each of its observations needs one in a column 'level'"
            )
        matrix, fate[rows] = interpolation(field, *sightings.places[rows].T)
        parts[str(name)] = rows, matrix
    return Operator(len(fate), parts), fate


def as_predicted(
    predicted: Any, sightings: Sightings, members: int
) -> tuple[np.ndarray, np.ndarray]:
    """A user's own predicted values with a row per member, and each observation's fate so far."""
    values = np.asarray(concrete(predicted), float)
    check_shape("predicted", values.shape, len(sightings.value), members)
    usable = np.isfinite(values).all(axis=1)
    fate = np.where(np.isnan(sightings.value), "missing", np.where(usable, "used", "not predicted"))
    return np.where(usable, values.T, 0), fate.astype(object)


def without_outliers(
    fate: np.ndarray, sightings: Sightings, predicted: np.ndarray, limit: float
) -> np.ndarray:
    """Set aside what is over `limit` standard deviations of the innovation from the forecast."""
    spread = np.sqrt(predicted.var(axis=0, ddof=1) + sightings.error**2)
    far = np.abs(sightings.value - predicted.mean(axis=0)) > limit * spread
    return np.where((fate == "used") & far, "outlier", fate)
