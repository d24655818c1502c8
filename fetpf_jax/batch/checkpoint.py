"""Work that is under way, in a file from which it resumes after a kill."""

import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..io.files import atomic, header
from .fingerprint import differences
from .layout import from_each_host

SECONDS_BETWEEN_SAVES = {"chunk": 30.0, "tuning": 5.0}


class Midway(NamedTuple):
    """The arrays of some work, after so many of its cycles or steps."""

    done: int
    leaves: list[np.ndarray]


class Checkpoint:
    """Host 0 reads and writes it. One that is damaged, or of other work, costs only time.

    Args:
        kind: The name of the file's format.
        identity: Whatever tells this work from any other, as JSON can hold it.
    """

    def __init__(self, path: Path, kind: str, identity: Mapping[str, Any]) -> None:
        self._path = path
        self._saved = time.monotonic()
        self._pause = SECONDS_BETWEEN_SAVES[kind]
        self._label = json.dumps({**header(kind), **identity})

    def load(self, like: list[Array] | list[np.ndarray]) -> Midway | None:
        """What was saved, if it has these shapes. Every host gets the same answer."""
        blank = Midway(0, [np.zeros(leaf.shape, leaf.dtype) for leaf in like])
        found = self._read(blank) if jax.process_index() == 0 else blank
        found = jax.tree.map(lambda rows: rows[0], from_each_host(found))
        return Midway(int(found.done), found.leaves) if found.done else None

    def is_saved(self) -> bool:
        """Whether the file holds this very work."""
        return self.load([]) is not None

    def _read(self, blank: Midway) -> Midway:
        try:
            with np.load(self._path, allow_pickle=False) as file:
                leaves = [file[f"arr_{index}"] for index in range(len(blank.leaves))]
                label, done = json.loads(str(file["label"])), int(file["cycles"])
        except Exception:
            return blank
        fits = [(x.shape, x.dtype) for x in leaves] == [(x.shape, x.dtype) for x in blank.leaves]
        return Midway(done, leaves) if fits and self._is_own(label) else blank

    def _is_own(self, stored: dict[str, Any]) -> bool:
        """A later release of this package resumes it too, though it may have added settings."""
        own = json.loads(self._label)
        for each in (stored, own):
            each.get("versions", {}).pop("fetpf-jax", None)
        changed = differences(stored.pop("fingerprint", {}), own.pop("fingerprint", {}))
        return stored == own and not changed

    def is_due(self) -> bool:
        return bool(from_each_host(time.monotonic() - self._saved >= self._pause)[0])

    def save(self, midway: Midway) -> None:
        if jax.process_index() == 0:
            with atomic(self._path) as draft, draft.open("wb") as file:
                np.savez(file, *midway.leaves, label=self._label, cycles=midway.done)
        self._saved = time.monotonic()

    def remove(self) -> None:
        if jax.process_index() == 0:
            self._path.unlink(missing_ok=True)
