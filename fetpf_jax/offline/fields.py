"""One variable of all members as a matrix, with a place for each of its columns."""

import dataclasses
import math
import warnings
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float

from ..io.missing import is_invalid, undeclared_fills
from .horizontal import Grid, grid_of
from .layout import Layout
from .members import JOIN_TILES, Members
from .vertical import Levels, levels_of

if TYPE_CHECKING:
    import xarray as xr


@dataclasses.dataclass(frozen=True)
class Field:
    """One variable of all members.

    Attributes:
        extras: The sizes of the dimensions that are neither levels nor places, such as categories.
        grid, levels: None if it has none.
        valid: Where every member has a value.
        values: Those values, for each member.
        zero_land: Whether cells were taken for land because they are 0 in every member.
    """

    name: str
    units: str
    extras: dict[str, int]
    grid: Grid | None
    levels: Levels | None
    valid: Bool[np.ndarray, "extras levels cells"]
    values: Float[np.ndarray, "members valid"]
    zero_land: bool = False

    @property
    def dims(self) -> tuple[str, ...]:
        vertical = () if self.levels is None else (self.levels.dim,)
        return (*self.extras, *vertical, *(() if self.grid is None else self.grid.dims))

    def places(self) -> Float[np.ndarray, "valid 3"]:
        """The north, east and upward level of each value; NaN where it has none."""
        places = np.full((self.values.shape[1], 3), np.nan)
        _, level, cell = np.nonzero(self.valid)
        if self.grid is not None:
            places[:, 0] = self.grid.north.ravel()[cell]
            places[:, 1] = self.grid.east.ravel()[cell]
        if self.levels is not None:
            columns = np.broadcast_to(self.levels.values, self.valid.shape[1:])
            places[:, 2] = self.levels.upward * columns[level, cell]
        return places

    def of(self, variable: "xr.DataArray") -> Float[np.ndarray, "extras levels cells"]:
        """One member's variable, in the field's order of dimensions."""
        return variable.variable.transpose(..., *self.dims).values.reshape(self.valid.shape)

    def whole(
        self, values: Float[np.ndarray, " valid"]
    ) -> Float[np.ndarray, "extras levels cells"]:
        """Spread values over the whole grid, with NaN where the field has none."""
        whole = np.full(self.valid.shape, np.nan, values.dtype)
        whole[self.valid] = values
        return whole

    def like(self, original: "xr.DataArray", values: Float[np.ndarray, " valid"]) -> "xr.Variable":
        """One member's variable with these values where it is valid, less any checksum."""
        ordered = original.variable.transpose(..., *self.dims)
        whole = np.array(ordered.values, order="C")
        whole.reshape(self.valid.shape)[self.valid] = values
        changed = ordered.copy(deep=False, data=whole).transpose(*original.dims)
        changed.attrs = {k: x for k, x in original.attrs.items() if not is_checksum(k)}
        return changed


def is_checksum(attribute: object) -> bool:
    return str(attribute).lower() == "checksum"


def read_field(layout: Layout, name: str) -> Field:
    """Each member must have the first one's grid."""
    members, variable = layout.members, layout.members.variable(0, name)
    grid = grid_of(layout, name)
    horizontal = () if grid is None else grid.dims
    levels = None if grid is None else levels_of(layout, name, horizontal)
    placed = (*horizontal, None if levels is None else levels.dim)
    extras = {str(dim): x for dim, x in variable.sizes.items() if dim not in placed and x > 1}
    shape = (
        math.prod(extras.values()),
        1 if levels is None else len(levels.values),
        1 if grid is None else grid.north.size,
    )
    units = str(variable.attrs.get("units", ""))
    field = Field(name, units, extras, grid, levels, np.ones(shape, bool), np.empty((0, 0)))
    compared = [*(grid.names if grid else ()), *([levels.dim] if levels else ())]
    values = np.empty((len(members), *shape), np.result_type(variable.dtype, np.float32))
    for k in range(len(members)):
        if fault := _mismatch(members, k, name, compared):
            raise ValueError(
                f"{members.labels[k]} does not match {members.labels[0]}: {name!r} has {fault}. "
                f"If these are tiles of one member, {JOIN_TILES}"
            )
        values[k] = field.of(members.variable(k, name))
        values[k][is_invalid(members.variable(k, name), values[k])] = np.nan
    for fill in undeclared_fills(values):
        values[values == fill] = np.nan
        warnings.warn(
            f"{name!r} holds {fill:g}, which no attribute declares; it is taken for missing",
            stacklevel=2,
        )

    valid = _shared(members, name, np.isfinite(values))
    mask = layout.named("mask", name)
    if grid is not None:
        valid &= np.isfinite(grid.north + grid.east).ravel()
    land = _zero_land(values, valid) if mask is None and grid is not None else False
    for each in mask or ():
        spread = each.variable.set_dims(dict(variable.sizes))
        valid &= np.nan_to_num(field.of(type(variable)(spread))) != 0
    valid &= np.logical_not(land)
    flat = values.reshape(len(values), -1)
    kept = flat if valid.all() else np.compress(valid.ravel(), flat, axis=1)
    return dataclasses.replace(field, valid=valid, values=kept, zero_land=bool(np.any(land)))


def _shared(members: Members, name: str, finite: np.ndarray) -> np.ndarray:
    """Where every member has a value."""
    valid = np.asarray(finite.all(axis=0))
    counts = finite.reshape(len(finite), -1).sum(axis=1)
    if partial := int(finite.any(axis=0).sum() - valid.sum()):
        poorest = members.labels[int(counts.argmin())]
        warnings.warn(
            f"{name!r} is missing at {partial} points in some members only, most of all in "
            f"{poorest}; those points are left as they are",
            stacklevel=2,
        )
    return valid


def _zero_land(values: np.ndarray, valid: np.ndarray) -> np.ndarray | bool:
    """Cells that are 0 in every member are land, if no other cell is 0 in any.

    Ice or rain has an edge at which some members are 0 and others are not.
    """
    zeros = values == 0
    always = zeros.all(axis=0) & valid
    sometimes = zeros.any(axis=0) & valid & ~always
    is_land = always.any() and (valid & ~always).any() and sometimes.sum() <= 1e-4 * valid.sum()
    return always if is_land else False


def _mismatch(members: Members, member: int, name: str, coordinates: list[str]) -> str | None:
    ours = members.variable(member, name)
    first = members.variable(0, name)
    if dict(ours.sizes) != dict(first.sizes):
        return f"the sizes {dict(ours.sizes)}, not {dict(first.sizes)}"
    units = [each.attrs.get("units") for each in (ours, first)]
    if units[0] != units[1]:
        return f"the units {units[0]!r}, not {units[1]!r}"
    own, theirs = (members.parts[k][members.home(name)[0]] for k in (member, 0))
    for each in (x for x in coordinates if x in theirs.variables):
        if each not in own.variables or not np.allclose(
            own[each].values, theirs[each].values, rtol=1e-7, atol=1e-5, equal_nan=True
        ):
            return f"another {each}"
    return None
