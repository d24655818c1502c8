"""A sweep over a grid, saved as it goes."""

import json
import signal
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._jax.boundary import entry_point, outside_any_mesh, warn_caller
from ..io.files import PathLike, check_output, header, versions
from ..io.stored.sweeps import load_scores, sweep_dataset
from ..io.stored.writing import check_storable, write_netcdf
from ..io.tables.netcdf import open_netcdf
from ..models.driven import Model
from .checkpoint import Checkpoint
from .grid import Grid, ScoreTable, Study
from .layout import from_each_host
from .progress import Progress
from .scores import UsersScore, as_scores

if TYPE_CHECKING:
    import xarray as xr

_XARRAYS_KEYWORDS = {"indexers", "method", "tolerance", "drop", "missing_dims"}  # Of sel and isel.


@entry_point
@outside_any_mesh()
def sweep(
    setup: Callable[..., tuple | None],
    grid: Mapping[str, Sequence[Any]],
    *,
    runs: int = 20,
    cycles: int = 10_000,
    spinup: int = 1_000,
    seed: int = 0,
    inputs: Any = None,
    true_model: Model | Callable[..., Model] | None = None,
    scores: Mapping[str, str | UsersScore] | None = None,
    tune: str | Sequence[str] = (),
    path: PathLike | None = None,
    batch: int | None = None,
    notes: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> "xr.Dataset":
    """Twin experiments at every point of a grid, on all devices of all hosts.

    Points that differ only in real values share one compiled program. Run `r` of every point has
    the truth of run `r` of `twin_experiment(jax.random.key(seed), ...)`.

    Args:
        setup: Takes a value of each axis by name, and returns `(filter, model, members)`. It
            may return None to skip the point.
        grid: The numbers or strings along each axis.
        runs, cycles, spinup, scores, batch: As for `twin_experiment`.
        seed: Takes the place of a key, so that the file can record it.
        inputs: Those of `Driven` models, with a row per cycle.
        true_model: Simulates the truths. It may be a function that takes what `setup` takes.
        tune: Names of settings. Each point's filter is first tuned in those that it has, by
            `tune`, on other truths.
        path: A NetCDF file, rewritten after every chunk of runs. If it exists, the sweep resumes
            from it, and may have more runs or more values on an axis than it had. The chunk
            under way is saved beside it every 30 seconds.
        notes: Stored with the settings, as JSON.
        progress: Called with the cycles done and their total.

    Returns:
        The fields of `Scores` and each of `scores`, over the axes and `run`; and over the axes,
        `failed_runs` and the `tuned` values. A run that failed or was skipped scores NaN, which
        xarray's `mean` leaves out unless given `skipna=False`.
    """
    names = [tune] if isinstance(tune, str) else list(tune)
    study = Study(setup, runs, cycles, spinup, seed, inputs, true_model, as_scores(scores), names)
    points = Grid(study, grid)
    for name in points.axes.keys() & _XARRAYS_KEYWORDS:
        warn_caller(
            f"the axis {name!r} is also a keyword of xarray, so .sel({name}=...) does not select "
            f"along it; give it another name, or write .sel({{{name!r}: ...}})"
        )
    precision = jax.dtypes.canonicalize_dtype(float).name
    settings = {"runs": runs, "cycles": cycles, "spinup": spinup, "seed": seed}
    settings |= {"precision": precision, "grid": points.axes}
    optional = {"scores": list(study.scores), "tune": names, "true_model": true_model is not None}
    settings |= {name: x for name, x in optional.items() if x}
    fingerprint = points.fingerprint(probed=path is not None)
    attributes = {**header("sweep"), "seed": seed, "settings": {**(notes or {}), **settings}}
    attributes |= {"versions": versions(), "fingerprint": fingerprint}

    table, refusal = points.empty_table(), None
    keeps_file = path is not None and jax.process_index() == 0
    if path is not None and keeps_file:
        try:
            check_output(path)
            check_storable(Path(path).with_suffix(".nc"), points.axes | study.scores)
            if Path(path).exists():
                table = load_scores(path, points, settings, fingerprint)
        except (OSError, ValueError) as error:
            refusal = error
    _stop_on_sigterm()
    table = _agree(table, refusal)
    identity = {"settings": settings, "fingerprint": fingerprint}

    def checkpoint(jobs: np.ndarray) -> Checkpoint:
        return Checkpoint(Path(f"{path}.chunk"), "chunk", identity | {"jobs": jobs.tolist()})

    def save() -> None:
        if path is not None and keeps_file:
            write_netcdf(path, sweep_dataset(points, table, attributes))
            Path(f"{path}.chunk").unlink(missing_ok=True)

    for _ in points.fill(table, batch, progress, None if path is None else checkpoint):
        save()
    dataset = sweep_dataset(points, table, attributes)
    # A grid may have grown by points that need no runs of their own.
    if path is not None and keeps_file and open_netcdf(path).sizes != dataset.sizes:
        save()
    return dataset


def _stop_on_sigterm() -> None:
    """`jax.distributed` swallows SIGTERM, for programs that poll for it. Give it back to Python.

    A sweep needs no notice: its file is whole at every moment.
    """
    if jax.process_count() > 1 and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)


def _agree(table: ScoreTable, refusal: Exception | None) -> ScoreTable:
    """The first host's table, or its refusal, on every host."""

    def first_hosts(tree: Any) -> Any:
        return jax.tree.map(lambda rows: np.array(rows[0]), from_each_host(tree))

    # Hosts can exchange only arrays of one shape, so the tuned values go as bytes.
    texts = json.dumps(list(table.get("tuned", []))).encode()
    scores = {name: x for name, x in table.items() if name != "tuned"}
    scores, refused, length = first_hosts((scores, refusal is not None, len(texts)))
    if refused:
        raise refusal or ValueError("process 0 refused the sweep's file; see its message")
    texts = first_hosts(np.frombuffer(texts.ljust(length)[:length], np.uint8)).tobytes()
    return scores | ({"tuned": np.array(json.loads(texts), object)} if "tuned" in table else {})
