"""The members, each of which may be several datasets: files, or the groups of one."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.checks import check_count
from ..io.labels import listing

if TYPE_CHECKING:
    import xarray as xr

MEMBER_DIMENSIONS = ("member", "realization", "ensemble", "ens", "number")
JOIN_TILES = (
    "join each member's tiles, and those of the grid, along a new dimension, as "
    'xarray.concat(tiles, "tile") does'
)
_TIME_NAMES = {"time", "times", "time_counter", "ocean_time", "xtime"}

Parts = dict[str, "xr.Dataset"]
"""One member's datasets, by name. A member that is one dataset has the name ""."""


@dataclasses.dataclass(frozen=True)
class Members:
    """The members in one form, whichever they came in.

    Attributes:
        labels: Their names in messages.
        dimension: That along which they lay in one dataset, if they did.
        homes: For each variable, its part and its name there. A name that several parts have is
            known as "part/name".
    """

    given: Any
    parts: list[Parts]
    labels: list[str]
    dimension: str | None
    homes: dict[str, tuple[str, str]]

    @classmethod
    def of(cls, members: Any, dimension: str | None) -> "Members":
        if isinstance(members, Sequence):
            parts, dimension = list(map(_parts_of, members)), None
            labels = [_source(x, f"member {k}") for k, x in enumerate(parts)]
        else:
            whole = _parts_of(members)
            dimension, count = _member_dimension(whole, dimension)
            parts = [
                {name: x.isel({dimension: k}, missing_dims="ignore") for name, x in whole.items()}
                for k in range(count)
            ]
            labels = [f"member {k} of {_source(whole, 'the dataset')}" for k in range(count)]
        check_count("the number of members", len(parts), least=2)
        pairs = [(part, str(name)) for part, x in parts[0].items() for name in x.data_vars]
        names = [name for _, name in pairs]
        homes = {
            name if names.count(name) == 1 else f"{part}/{name}".lstrip("/"): (part, name)
            for part, name in pairs
        }
        return cls(members, parts, labels, dimension, homes)

    def __len__(self) -> int:
        return len(self.parts)

    def home(self, name: str) -> tuple[str, str]:
        """A variable may always be named with its part."""
        full = {f"{part}/{own}": (part, own) for part, own in self.homes.values()}
        if (found := (full | self.homes).get(name.lstrip("/"))) is None:
            raise ValueError(
                f"{self.labels[0]} has no variable {name!r}; it has {listing(list(self.homes))}"
            )
        return found

    def variable(self, member: int, name: str) -> "xr.DataArray":
        part, own = self.home(name)
        dataset = self.parts[member].get(part, {})
        if own not in dataset:
            raise ValueError(
                f"{self.labels[member]} has no variable {name!r}; it has {listing(list(dataset))}"
            )
        return dataset[own]

    def differ_in(self, name: str) -> bool:
        first = self.variable(0, name).variable.copy(deep=False).load()
        return any(not first.equals(self.variable(k, name).variable) for k in range(1, len(self)))

    def with_variables(self, changed: Mapping[str, Sequence["xr.Variable"]]) -> Any:
        """The members as they were given, with these variables, one for each member."""

        def replaced(original: Any, variables: Mapping[str, "xr.Variable"]) -> Any:
            parts = _parts_of(original)
            for name, variable in variables.items():
                part, own = self.home(name)
                parts[part] = parts[part].assign({own: variable})
            return _in_form_of(original, parts)

        if self.dimension is None:
            each = enumerate(self.given)
            return [replaced(x, {name: y[k] for name, y in changed.items()}) for k, x in each]

        def stacked(name: str) -> "xr.Variable":
            part, own = self.home(name)
            original = _parts_of(self.given)[part][own].variable
            if self.dimension not in original.dims:
                return original
            data = np.stack([x.values for x in changed[name]], original.dims.index(self.dimension))
            stack = original.copy(deep=False, data=data)
            stack.attrs = changed[name][0].attrs
            return stack

        return replaced(self.given, {name: stacked(name) for name in changed})


def _parts_of(member: Any) -> Parts:
    import xarray as xr

    if isinstance(member, xr.Dataset):
        return {"": member}
    if isinstance(member, xr.DataTree):
        return {node.path.lstrip("/"): node.to_dataset() for node in member.subtree}
    if isinstance(member, Mapping) and all(isinstance(x, xr.Dataset) for x in member.values()):
        return dict(member)
    raise TypeError(
        f"a member must be a Dataset, a DataTree or a mapping of Datasets, got {member!r:.60}"
    )


def _in_form_of(original: Any, parts: Parts) -> Any:
    import xarray as xr

    if isinstance(original, xr.DataTree):
        return xr.DataTree.from_dict({f"/{name}": x for name, x in parts.items()})
    return parts[""] if isinstance(original, xr.Dataset) else parts


def _source(parts: Parts, otherwise: str) -> str:
    return str(next(iter(parts.values())).encoding.get("source", otherwise))


def _member_dimension(whole: Parts, named: str | None) -> tuple[str, int]:
    sizes = {str(dim): size for x in whole.values() for dim, size in x.sizes.items()}
    known = [x for x in sizes if x == named or (not named and x.lower() in MEMBER_DIMENSIONS)]
    if len(known) != 1:
        raise ValueError(
            f"{_source(whole, 'the dataset')} has the dimensions {listing(list(sizes))}; name that "
            "of the members, or give a file each"
        )
    return known[0], sizes[known[0]]


def _clock(parts: Parts) -> "xr.DataArray | None":
    """The variable that holds a member's time."""
    variables = [x[name] for x in parts.values() for name in x.variables if x[name].size]
    for is_time in (
        lambda x: x.attrs.get("standard_name") == "time" or x.attrs.get("axis") == "T",
        lambda x: str(x.name).lower() in _TIME_NAMES,
        lambda x: x.ndim < 2 and (x.dtype.kind == "M" or " since " in str(x.attrs.get("units"))),
    ):
        if found := list(filter(is_time, variables)):
            return found[0]
    return None


def date_of(parts: Parts) -> Any:
    """A member's latest time: a date if it can be read as one, or else as it stands; or None."""
    import xarray as xr

    if (clock := _clock(parts)) is None:
        return None
    if clock.dtype.kind in "SUO" and isinstance(clock.values.flat[0], bytes | str):
        texts = np.atleast_1d(clock.values).astype(str)
        text = "".join(texts[-1] if texts.ndim > 1 or len(texts[0]) > 1 else texts).strip()
        try:
            return np.datetime64(text.replace("_", "T"), "s")
        except ValueError:
            return text
    try:
        with warnings.catch_warnings(action="ignore"):
            decoded = xr.decode_cf(xr.Dataset({"t": clock.variable.to_base_variable()}))["t"]
        latest = decoded.values.ravel()[-1]
        return np.datetime64(latest if decoded.dtype.kind == "M" else latest.isoformat(), "s")
    except (ValueError, AttributeError, OverflowError):
        return clock.values.ravel()[-1]


def check_dates(members: Members) -> None:
    """Slices of one long series, each at a date of its own, can only be meant as an ensemble."""
    dates = [str(date_of(x)) for x in members.parts]
    if members.dimension is not None or len(set(dates)) == 1:
        return
    usual = max(dates, key=dates.count)
    odd = next(k for k, date in enumerate(dates) if date != usual)
    text = (
        f"{members.labels[odd]} is of the time {dates[odd]}, and "
        f"{members.labels[dates.index(usual)]} of {usual}; give --any-date if that is meant"
    )
    clock = _clock(members.parts[0])
    sliced = clock is not None and not clock.ndim and clock.name in clock.coords
    if not sliced or len(set(dates)) < len(dates):
        raise ValueError(text)
    warnings.warn(text, stacklevel=3)
