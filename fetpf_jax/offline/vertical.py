"""A variable's levels, and an observation's depth, height or pressure in their terms."""

import dataclasses
import re
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .formulas import evaluate
from .layout import Layout, attribute, laid_on
from .units import conversion, quantity_of

if TYPE_CHECKING:
    import xarray as xr

_DOWNWARD = re.compile(r"\w*depth\w*|nav_lev|gdep[tw]_(0|1d)")
_USUAL = re.compile(r"z[tlc]?|z_[tl]|levels?|p?lev|layers?|height|altitude|pressure|s_(rho|w)")
_STANDARD = ("depth", "height", "altitude", "air_pressure", "model_level_number")


@dataclasses.dataclass(frozen=True)
class Levels:
    """A vertical coordinate.

    Attributes:
        values: For each level, in one column for all cells or in one for each.
        units: Empty if the file gives none.
        positive: "up", "down", or empty if the file does not say.
        is_vertical: False for a dimension that is taken for levels for lack of any other.
        parameter: The dimensionless coordinate from which `values` were computed, if they were.
    """

    dim: str
    name: str
    values: Float[np.ndarray, "levels columns"]
    units: str
    positive: str
    is_vertical: bool = True
    parameter: "Levels | None" = None

    def columns(self) -> tuple[str, ...]:
        """Name the observations' columns that can be compared with these levels, the best first."""
        if quantity_of(self.units) == "pressure":
            return "level", "pressure"
        return "level", "depth", "height"

    def facing(self, column: str, layout: Layout, declared: str | None) -> tuple["Levels", float]:
        """The levels that an observation's `column` is compared with, and the factor on it.

        Args:
            declared: The column's own units, if it has any.
        """
        if column == "level":
            levels = self.parameter or self
            if quantity_of(levels.units) is None:
                what = "numbers from 0" if levels.name == "" else f"values of {levels.name}"
                layout.note(f"The column level is read as {what}, along {self.dim}.")
            if not (quantity_of(declared or "") in ("length", "pressure") and self.units):
                return levels, 1.0
            if (factor := conversion(declared or "", self.units)) is None:
                raise ValueError(
                    f"the observations' level is in {declared}, but {self.name!r} is in "
                    f"{self.units}; name other --levels"
                )
            return self, factor[0]
        wanted = declared or ("hPa" if column == "pressure" else "m")
        if not declared and column == "pressure" and quantity_of(self.units) == "pressure":
            wanted = "dbar" if self.units.startswith("d") else wanted
            layout.note(f"The column pressure is read in {wanted}.")
        units = self.units
        if not units and column != "pressure" and not self.is_dimensionless():
            layout.note(f"{self.name} has no units, and is read in metres.")
            units = "m"
        if (factor := conversion(wanted, units)) is None:
            held = f"{self.name!r}, {f'in {units}' if units else 'which has no units'}"
            raise ValueError(
                f"the observations' {column} is in {wanted}, but the levels along {self.dim!r} are "
                f"{held if self.name else 'only numbered'}; name a variable of {column}s with "
                "--levels, or give the file's own values in a column named level"
            )
        return self, factor[0] * (1 if column == "pressure" else self._sign(column, layout))

    def is_dimensionless(self) -> bool:
        """Whether the values look like an index, or like a share of the column."""
        counts = (abs(np.diff(self.values, axis=0)) == 1).all() and self.values.min() in (0, 1)
        return bool(counts or np.nanmax(abs(self.values)) <= 1)

    def _sign(self, column: str, layout: Layout) -> int:
        below = np.nanmedian(self.values) < 0
        if column == "height":
            return -1 if self.positive == "down" and not below else 1
        if self.positive == ("down" if below else "up"):  # As MOM6 has it.
            layout.note(f"{self.name} is read as depths, although it is positive {self.positive}.")
        return -1 if below else 1

    @property
    def upward(self) -> float:
        """The factor that makes the values rise upward, as far as the file says."""
        return -1.0 if self.positive == "down" else 1.0


def levels_of(layout: Layout, name: str, horizontal: tuple[str, ...]) -> Levels | None:
    """Find the levels by the user's word, by CF or by a usual name; or take a lone dimension."""
    variable = layout.members.variable(0, name)
    others = [
        str(dim) for dim, size in variable.sizes.items() if size > 1 and dim not in horizontal
    ]
    # A selection among levels is only for the observations that give none.
    free = [
        x
        for x in others
        if x not in layout.select or (layout.has_levels and _is_level(layout, name, x))
    ]

    def dim_of(x: "xr.DataArray") -> str | None:
        own = [dim for dim in free if dim in x.dims]
        return own[0] if len(own) == 1 else None

    named = layout.named("levels", name)
    if named == [] or not free:
        return None
    beside = [x for x in layout.beside(name) if dim_of(x)]
    found = list(filter(dim_of, named or ())) or sorted(filter(_is_vertical, beside), key=_rank)
    if not found:
        vertical = [
            x for x in free if _USUAL.fullmatch(x.lower()) or _DOWNWARD.fullmatch(x.lower())
        ]
        untimed = [x for x in free if "time" not in x.lower()]
        if len(vertical or untimed) != 1:
            return None
        (dim,) = vertical or untimed
        found = [x for x in beside if x.name == dim]
        if not found:
            numbers = np.arange(variable.sizes[dim], dtype=float)[:, None]
            return Levels(dim, "", numbers, "", "", bool(vertical))
    dim = dim_of(found[0])
    assert dim is not None
    levels = _levels(layout, found[0], variable, dim, horizontal)
    if (computed := _computed(layout, name, found[0])) is not None:
        heights = _levels(layout, computed, variable, dim, horizontal)
        return dataclasses.replace(heights, parameter=levels)
    return levels


def _is_level(layout: Layout, name: str, dim: str) -> bool:
    along = (x for x in layout.named("levels", name) or filter(_is_vertical, layout.beside(name)))
    return bool(_USUAL.fullmatch(dim.lower()) or _DOWNWARD.fullmatch(dim.lower())) or any(
        x.dims[:1] == (dim,) for x in along
    )


def _is_vertical(x: "xr.DataArray") -> bool:
    label = str(x.name).lower()
    marked = attribute(x, "positive") in ("up", "down") or "formula_terms" in x.attrs
    marked |= "z" in (attribute(x, "axis"), attribute(x, "cartesian_axis"))
    named = x.ndim == 1 and (_USUAL.fullmatch(label) or _DOWNWARD.fullmatch(label))
    # A flux may be positive up too.
    possible = x.ndim == 1 or quantity_of(attribute(x, "units")) in ("length", "pressure")
    return bool(possible and (marked or named or attribute(x, "standard_name") in _STANDARD))


def _rank(x: "xr.DataArray") -> tuple:
    """Lengths at every cell first, then a formula, lengths, other units, and no mere count."""
    counts = x.ndim == 1 and bool((abs(np.diff(x.values)) == 1).all())
    units = quantity_of(attribute(x, "units"))
    whole, formula = units == "length" and x.ndim > 1, "formula_terms" in x.attrs
    return not whole, not formula, units != "length", units is None, counts, x.ndim


def _levels(
    layout: Layout,
    x: "xr.DataArray",
    variable: "xr.DataArray",
    dim: str,
    horizontal: tuple[str, ...],
) -> Levels:
    plain = x.variable.to_base_variable()
    plain = plain.isel(
        {d: layout.select.get(str(d), 0) for d in x.dims if d not in (dim, *horizontal)}
    )
    if plain.ndim > 1:
        plain = plain.set_dims({d: variable.sizes[d] for d in (dim, *horizontal)})
    values = plain.values.astype(float).reshape(variable.sizes[dim], -1)
    steps = np.diff(values, axis=0)
    if values.shape[1] == 1 and not ((steps > 0).all() or (steps < 0).all()):
        raise ValueError(f"the levels of {variable.name!r} neither rise nor fall throughout")
    downward = _DOWNWARD.fullmatch(str(x.name).lower()) or attribute(x, "standard_name") == "depth"
    positive = attribute(x, "positive") or ("down" if downward else "")
    return Levels(dim, str(x.name), values, attribute(x, "units"), positive)


def _computed(layout: Layout, name: str, coordinate: "xr.DataArray") -> "xr.DataArray | None":
    """The first member's heights or pressures, by the coordinate's `formula_terms`."""
    import xarray as xr

    terms = dict(re.findall(r"(\w+):\s*(\S+)", str(coordinate.attrs.get("formula_terms", ""))))
    if not terms or coordinate.ndim != 1:
        return None
    known = {str(x.name): x for x in reversed(list(layout.beside(name)))}
    if missing := [x for x in terms.values() if x not in known]:
        layout.note(f"The formula of {coordinate.name} lacks {', '.join(missing)}; see --grid.")
        return None
    given = {role.lower(): known[x] for role, x in terms.items()}
    try:
        values, units, positive = evaluate(
            attribute(coordinate, "standard_name"), given, coordinate, layout.note
        )
    except ValueError as error:
        layout.note(f"The formula of {coordinate.name} cannot be evaluated: {error}.")
        return None
    label = f"the {quantity_of(units)}s of {coordinate.name}"
    computed = xr.DataArray(values, name=label, attrs={"units": units, "positive": positive})
    return laid_on(computed, layout.members.variable(0, name), False)
