"""How variables are divided into tiles, and lists are padded, so that few programs serve all."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ..localization.neighbours import FAR
from .search import Places, Reach, columns_of

_SMALL = 100_000  # Up to this many variables, a compilation takes longer than their analysis.
_PADDING_LIMIT = 1e8  # Likewise, for so many entries of padding in their lists of observations.
_SAMPLE, _NARROWEST = 5000, 8
_GROUPS = (4, 8, 16, 32, 64)
# A shared transform, and its use by one variable, in units of the time of an unshared analysis.
_TRANSFORM_COST, _USE_COST = 2.5, 0.1


_LEAST = 16
_ROOM = 1.9  # Counts within 30% of their mean span a factor of 1.86.
used: dict[str, list[int]] = {}
"""The sizes that were chosen so far, by purpose. `fetpf analyse` keeps them in its memory file."""


class Tiling(NamedTuple):
    """A field's variables, column by column, so that a tile searches once for each column.

    Attributes:
        shared: Each group of so many variables is in one column. Its last one may repeat.
    """

    tiles: list[Int[np.ndarray, " state"]]
    shared: int
    size: int

    @classmethod
    def of(cls, places: Places, size: int, may_share: bool) -> "Tiling":
        """Tiles of about `size` variables; the last may have fewer."""
        columns = columns_of(places)[1]
        order = np.argsort(columns, kind="stable")
        depths = np.bincount(columns)
        shared = _cheapest_group(depths) if may_share and len(places) > _SMALL else 1
        if shared > 1:
            repeats = np.ones_like(order)
            repeats[np.cumsum(depths) - 1] += -depths % shared
            order = np.repeat(order, repeats)
        size += -size % shared
        return cls(np.split(order, range(size, len(order), size)), shared, size)


def _cheapest_group(depths: Int[np.ndarray, " columns"]) -> int:
    costs = {x: np.ceil(depths / x).sum() * (_TRANSFORM_COST + _USE_COST * x) for x in _GROUPS}
    costs[1] = depths.sum()
    return min(costs, key=costs.__getitem__)


class Widths(NamedTuple):
    """The lengths to which tiles pad their lists of observations, widest first."""

    choices: list[int]

    @classmethod
    def of(cls, search: Reach, fields: list[Places], limit: int) -> "Widths":
        """Choose a width for a sample of the places, and any narrower that pays to compile."""
        variables = sum(map(len, fields))
        samples = [x[:: max(variables // _SAMPLE, 1)] for x in fields]
        counts = np.hstack([np.sum(search(x).distances < FAR, axis=1) for x in samples])
        room = {"room": 1.0} if variables > _SMALL else {}
        choices = [min(capacity("neighbours", counts.max(), **room), limit)]
        width = choices[0]
        while (width := rounded_up(width / 2)) >= _NARROWEST:
            if variables * np.mean(counts <= width) * (choices[-1] - width) > _PADDING_LIMIT:
                choices.append(width)
        return cls(choices)

    def fitting(self, count: int) -> int:
        return min((x for x in self.choices if x >= count), default=rounded_up(count))


def capacity(purpose: str, count: int, room: float = _ROOM) -> int:
    """Choose a size for so many things: one that was used before, or one with room to grow."""
    known = used.setdefault(purpose, [])
    fitting = [size for size in known if count <= size <= max(room**2 * 1.5 * count, _LEAST)]
    if not fitting:
        known.append(max(rounded_up(room * count), _LEAST))
    return min(fitting or known[-1:])


def rounded_up(count: float) -> int:
    """The next of a few sizes, which grow by the root of 2."""
    return math.ceil(2 ** (math.ceil(2 * math.log2(max(count, 1))) / 2))


def remember(sizes: dict[str, list[int]]) -> None:
    for purpose, earlier in sizes.items():
        used[purpose] = sorted({*used.get(purpose, ()), *earlier})
