"""Saved states of `fetpf assimilate`: checking one that is resumed, and saving as a run goes."""

import dataclasses
import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..batch.fingerprint import Fingerprint, differences
from ..drivers.state import FilterState
from ..io.stored.journal import append_to_journal, journal_of, read_journal, start_journal
from ..io.stored.objects import read_document, save_state
from ..io.tables.series import Series
from .flags import SeriesFlags

if TYPE_CHECKING:
    import xarray as xr


def read_saved(path: Path) -> dict[str, Any]:
    document = read_document(path, "state")
    if "clock" not in document["notes"]:
        raise ValueError(f"{path} was not saved by fetpf assimilate; go on with fj.load_state")
    return document


def resumed(
    document: dict[str, Any], digests: Fingerprint, seed: int | None, series: SeriesFlags
) -> tuple[int, FilterState]:
    notes = document["notes"]
    changed = differences(notes["fingerprint"], digests)
    if seed not in (None, notes["seed"]):
        changed.append("seed")
    if series.time_unit not in (None, notes["clock"]["unit"]):
        changed.append("time unit")
    if changed:
        raise ValueError(
            f"the run was saved with other settings ({', '.join(changed[:5])}); give the same flags"
        )
    return notes["seed"], document["state"]


def _digest(series: Series, rows: int) -> str:
    """Digest the observations of the first rows, and the time of the last of them."""
    times = "" if series.times is None else str(series.times[rows - 1 : rows])
    return hashlib.sha256(series.values[:rows].tobytes() + times.encode()).hexdigest()[:16]


def rows_done(path: Path, notes: dict[str, Any], series: Series) -> list["xr.Dataset"]:
    """The estimates that a run had made of this series when it was stopped; none if it ended."""
    unfinished = notes.get("unfinished")
    if unfinished is None:
        return []
    if _digest(series, unfinished["rows"]) != unfinished["digest"]:
        raise ValueError(
            f"{path} is of a run that was stopped after {unfinished['rows']} rows; "
            "give the file that it was filtering"
        )
    return read_journal(journal_of(path), unfinished["rows"])


@dataclasses.dataclass
class Checkpoints:
    """Saves the state after every row, and that row's estimates in a journal beside it."""

    path: Path
    notes: dict[str, Any]
    series: Series
    earlier: list["xr.Dataset"]

    def __post_init__(self) -> None:
        self._rows = len(self.earlier)
        start_journal(journal_of(self.path), self.earlier)

    def save(self, estimates: "xr.Dataset", state: FilterState) -> None:
        if self._rows == len(self.series.values):
            return  # The rows of a forecast are not part of the state.
        self._rows += 1
        append_to_journal(journal_of(self.path), estimates)
        unfinished = {"rows": self._rows, "digest": _digest(self.series, self._rows)}
        save_state(self.path, state, self.notes | {"unfinished": unfinished})
