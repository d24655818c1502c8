"""Opt-in reports of progress."""

from collections.abc import Callable

Progress = Callable[[int, int], None]
"""Called with the work done so far, and the total."""


class Counter:
    """Adds up work for a `Progress`."""

    def __init__(self, total: int, progress: Progress | None) -> None:
        self.done, self.total, self.progress = 0, total, progress

    def add(self, work: int) -> None:
        self.done += work
        if self.progress is not None:
            self.progress(self.done, self.total)
