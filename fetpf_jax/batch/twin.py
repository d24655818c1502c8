"""A batch of twin experiments with one filter."""

import dataclasses
import time
from typing import Any

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from .._jax.boundary import entry_point, outside_any_mesh
from ..core.status import FilterError, describe_failures
from ..filters.base import AbstractFilter
from ..models.driven import Model, as_inputs
from .engine import Engine, check_protocol
from .layout import check_batch
from .progress import Counter, Progress
from .setup import Setup


@dataclasses.dataclass(frozen=True)
class Scores:
    """One entry per run, over the cycles after the spin-up; NaN for a run that failed.

    Attributes:
        rmse, rmse_time_mean: As the functions of these names.
        spread: The root mean square of the ensemble's spread.
        mean_log_likelihood: The log predictive density per cycle.
        status: A `Status`; 0 is success.
        compile_seconds, run_seconds: The wall time of all runs together, in its two parts.
        model_runs: The mean number of runs of the model, or of its costly part, in a cycle.
    """

    rmse: Float[np.ndarray, " runs"]
    rmse_time_mean: Float[np.ndarray, " runs"]
    spread: Float[np.ndarray, " runs"]
    mean_log_likelihood: Float[np.ndarray, " runs"]
    status: Int[np.ndarray, " runs"]
    compile_seconds: float
    run_seconds: float
    model_runs: Float[np.ndarray, " runs"] | None = None


@entry_point
@outside_any_mesh()
def twin_experiment(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: Model,
    members: int,
    *,
    runs: int = 20,
    cycles: int = 10_000,
    spinup: int = 1_000,
    inputs: Any = None,
    batch: int | None = None,
    throw: bool = True,
    progress: Progress | None = None,
) -> Scores:
    """Simulate truths, filter their observations, and score the estimates, on all devices.

    The defaults are the paper's protocol. Truths depend on the key, the model and the run's number
    alone. This function drives compiled programs; under `jit`, vmap `simulate` and `assimilate`.

    Args:
        key: Fixes every random draw.
        filter, model, members: The filter, the model and the size of the ensemble.
        runs: How many independent truths there are.
        cycles: The length of each.
        spinup: The number of first cycles that are not scored.
        inputs: Those of a `Driven` model, with a row per cycle. All runs share them.
        batch: The most runs that a device takes at once. By default, as many as fit its memory.
        throw: Raise if a run fails. Otherwise it is marked by its status.
        progress: Called with the cycles done and their total, over all runs.

    Returns:
        `Scores`, whose arrays have shape `(runs,)`.

    Example:
        >>> problem = jax.random.key(0), fj.ETKF(), fj.local_level(), 20
        >>> fj.twin_experiment(*problem, runs=2, cycles=50, spinup=10).rmse.shape
        (2,)
    """
    check_protocol(runs, cycles, spinup)
    check_batch(batch)
    setup = Setup(filter, model, members)
    inputs = as_inputs(model, inputs, cycles)
    setup.check(inputs)
    begin = time.perf_counter()
    engine = Engine(key, [setup], runs, cycles, spinup, inputs, batch)
    counter = Counter(runs * cycles, progress)
    parts = [
        engine.run(np.zeros_like(chunk), chunk, counter.add) for chunk in engine.layout.chunks(runs)
    ]
    scores = {name: np.concatenate([part[name] for part in parts])[:runs] for name in parts[0]}
    if throw and scores["status"].any():
        raise FilterError(describe_failures(scores["status"]))
    scores.setdefault("model_runs", np.full(runs, float(members)))
    seconds = time.perf_counter() - begin - engine.compile_seconds
    return Scores(**scores, compile_seconds=engine.compile_seconds, run_seconds=seconds)
