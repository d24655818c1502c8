"""A sweep over a grid, saved as it goes."""

import signal
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._jax.boundary import entry_point, outside_any_mesh
from ..io.files import PathLike, check_output, header, versions
from ..io.stored.sweeps import load_scores, sweep_dataset
from ..io.stored.writing import check_storable, write_netcdf
from .checkpoint import Checkpoint
from .grid import Grid, ScoreTable
from .layout import from_each_host
from .progress import Progress

if TYPE_CHECKING:
    import xarray as xr


@entry_point
@outside_any_mesh()
def sweep(
    setup: Callable[..., tuple],
    grid: Mapping[str, Sequence[Any]],
    *,
    runs: int = 20,
    cycles: int = 10_000,
    spinup: int = 1_000,
    seed: int = 0,
    inputs: Any = None,
    path: PathLike | None = None,
    batch: int | None = None,
    notes: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> "xr.Dataset":
    """Twin experiments at every point of a grid, on all devices of all hosts.

    Points that differ only in real values share one compiled program. Run `r` of every point has
    the truth of run `r` of `twin_experiment(jax.random.key(seed), ...)`.

    Args:
        setup: Takes a value of each axis by name, and returns `(filter, model, members)`.
        grid: The numbers or strings along each axis.
        runs, cycles, spinup, batch: As for `twin_experiment`.
        seed: Takes the place of a key, so that the file can record it.
        inputs: Those of `Driven` models, with a row per cycle.
        path: A NetCDF file, rewritten after every chunk of runs. If it exists, the sweep resumes
            from it. The chunk under way is saved beside it every 30 seconds.
        notes: Stored with the settings, as JSON.
        progress: Called with the cycles done and their total.

    Returns:
        The fields of `Scores` over the axes and `run`, and `failed_runs` over the axes. A failed
        run scores NaN, which xarray's `mean` skips unless given `skipna=False`.
    """
    points = Grid(setup, grid, runs, cycles, spinup, seed, inputs)
    if path is not None:
        points.add_behaviour()
    precision = jax.dtypes.canonicalize_dtype(float).name
    settings = {"runs": runs, "cycles": cycles, "spinup": spinup, "seed": seed}
    settings |= {"precision": precision, "grid": points.axes}
    attributes = {**header("sweep"), "seed": seed, "settings": {**(notes or {}), **settings}}
    attributes |= {"versions": versions(), "fingerprint": points.fingerprint}

    table, refusal = points.empty_table(), None
    keeps_file = path is not None and jax.process_index() == 0
    if path is not None and keeps_file:
        try:
            check_output(path)
            check_storable(Path(path).with_suffix(".nc"), points.axes)
            if Path(path).exists():
                table = load_scores(path, points, settings)
        except (OSError, ValueError) as error:
            refusal = error
    _stop_on_sigterm()
    table = _agree(table, refusal)
    identity = {"settings": settings, "fingerprint": points.fingerprint}

    def checkpoint(jobs: np.ndarray) -> Checkpoint:
        return Checkpoint(Path(f"{path}.chunk"), "chunk", identity | {"jobs": jobs.tolist()})

    for _ in points.fill(table, batch, progress, None if path is None else checkpoint):
        if path is not None and keeps_file:
            write_netcdf(path, sweep_dataset(points, table, attributes))
            Path(f"{path}.chunk").unlink(missing_ok=True)
    return sweep_dataset(points, table, attributes)


def _stop_on_sigterm() -> None:
    """`jax.distributed` swallows SIGTERM, for programs that poll for it. Give it back to Python.

    A sweep needs no notice: its file is whole at every moment.
    """
    if jax.process_count() > 1 and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)


def _agree(table: ScoreTable, refusal: Exception | None) -> ScoreTable:
    """The first host's table, or its refusal, on every host."""
    of_hosts = from_each_host((table, refusal is not None))
    table, refused = jax.tree.map(lambda rows: np.array(rows[0]), of_hosts)
    if refused:
        raise refusal or ValueError("process 0 refused the sweep's file; see its message")
    return table
