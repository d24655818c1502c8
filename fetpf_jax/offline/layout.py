"""Where to look for what describes a variable: its coordinates and its mask."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from ..io.labels import listing
from .members import Members

if TYPE_CHECKING:
    import xarray as xr

PerVariable = str | Mapping[str, str] | None
"""One text for every variable that it fits, or a text by variable, with "" for all the others."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """What the user says of the files. The attributes are the arguments of `analyse`.

    Attributes:
        on_plane: Whether the observations are placed by x and y.
        notes: Gathers what is assumed.
        has_levels: Whether any observation gives a level.
    """

    members: Members
    on_plane: bool
    grid: "xr.Dataset | None" = None
    coordinates: PerVariable = None
    levels: PerVariable = None
    mask: PerVariable = None
    select: Mapping[str, int] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    has_levels: bool = False

    def __post_init__(self) -> None:
        datasets = [x for x in (self.grid, *self.members.parts[0].values()) if x is not None]
        for name in (x for x in self.units if not any(x in each.variables for each in datasets)):
            raise ValueError(f"--units names {name!r}, which the files do not have")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def datasets_for(self, name: str) -> list["xr.Dataset"]:
        """The grid file first, since it is given on purpose; then the variable's own part."""
        parts, own = self.members.parts[0], self.members.home(name)[0]
        others = [x for part, x in parts.items() if part != own]
        return [x for x in (self.grid, parts[own], *others) if x is not None]

    def _with_units(self, variable: "xr.DataArray") -> "xr.DataArray":
        units = self.units.get(str(variable.name))
        return variable if units is None else variable.assign_attrs(units=units)

    def beside(self, name: str) -> Iterator["xr.DataArray"]:
        """Every other variable of numbers that can be laid on this one, by its dimensions."""
        variable = self.members.variable(0, name)
        home = self.members.home(name)
        own = self.members.parts[0][home[0]]
        for dataset in self.datasets_for(name):
            for each in dataset.variables:
                if dataset[each].dtype.kind in "biuf" and (each != home[1] or dataset is not own):
                    laid = laid_on(
                        self._with_units(dataset[each]), variable, by_size=dataset is self.grid
                    )
                    if laid is not None:
                        yield laid

    def named(self, role: str, name: str) -> list["xr.DataArray"] | None:
        """The variables that the user gave as this one's coordinates, levels or mask."""
        given: Any = getattr(self, role)
        given = {"": given} if isinstance(given, str) else given or {}
        text, found = given.get(name, given.get("")), []
        if text is None:
            return None
        for each in [] if text == "none" else [x.strip() for x in text.split(",")]:
            sources = [x for x in self.datasets_for(name) if each in x.variables]
            if not sources:
                known = [str(x) for dataset in self.datasets_for(name) for x in dataset.variables]
                raise ValueError(
                    f"--{role} names {each!r}, but the files have {listing(known, 30)}"
                )
            source, variable = self._with_units(sources[0][each]), self.members.variable(0, name)
            laid = laid_on(source, variable, by_size=sources[0] is self.grid)
            if laid is None and role == "mask" and source.squeeze().ndim == 3:
                top = source.squeeze()[0]  # That of a variable at the surface.
                laid = laid_on(top, variable, by_size=sources[0] is self.grid)
            if laid is None and name in given:
                raise ValueError(
                    f"{each!r} has the sizes {dict(source.sizes)}, which do not fit {name!r}, of "
                    f"{dict(variable.sizes)}"
                )
            if laid is None:
                self.note(f"--{role} {each} does not fit {name}, and is not used for it.")
                return None
            found.append(laid)
        return found


def laid_on(
    source: "xr.DataArray", variable: "xr.DataArray", by_size: bool
) -> "xr.DataArray | None":
    """The source on dimensions of the variable, or None.

    A grid file may name them otherwise. With `by_size`, those are matched from the last one on.
    """
    source = source.reset_coords(drop=True) if source.name not in source.coords else source
    spare = [dim for dim, size in source.sizes.items() if size == 1 and dim not in variable.dims]
    plain = source.variable.to_base_variable().isel(dict.fromkeys(spare, 0))
    free = [dim for dim in variable.dims if dim not in plain.dims]
    dims = list(plain.dims)
    for axis in reversed(range(plain.ndim)):
        if dims[axis] not in variable.dims and by_size:
            fitting = [dim for dim in free if variable.sizes[dim] == plain.shape[axis]]
            if fitting:
                dims[axis] = free.pop(free.index(fitting[-1]))
        if variable.sizes.get(dims[axis]) != plain.shape[axis]:
            return None
    plain.dims = tuple(dims)
    return type(source)(plain, name=source.name, attrs=plain.attrs)


def attribute(variable: "xr.DataArray", name: str) -> str:
    """Read an attribute in lower case. One that is absent is empty."""
    return str(variable.attrs.get(name, variable.encoding.get(name, ""))).strip().lower()
