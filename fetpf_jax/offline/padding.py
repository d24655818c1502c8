"""Sizes for arrays of observations, so that one compiled program serves cycle after cycle."""

import math

_LEAST = 16
_ROOM = 1.9  # Counts within 30% of their mean span a factor of 1.86.

used: dict[str, list[int]] = {}
"""The sizes that were chosen so far, by purpose. `fetpf analyse` keeps them in its memory file."""


def capacity(purpose: str, count: int, room: float = _ROOM) -> int:
    """One that was used before if it will do, or else a new one with room to grow."""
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
