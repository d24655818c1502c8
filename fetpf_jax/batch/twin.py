"""A batch of twin experiments with one filter, and the replay of one of its runs."""

import dataclasses
import time
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from .._jax.boundary import compiled, entry_point, outside_any_mesh
from ..core.checks import check_count, check_size
from ..core.status import FilterError, describe_failures
from ..drivers.assimilate import assimilate
from ..drivers.scan import Result
from ..filters.base import AbstractFilter
from ..models.clock import tick
from ..models.driven import Driven, Model, first_model
from ..models.simulation import Twin, structured_twin
from ..models.state_space import StateSpaceModel
from .engine import Engine, Trial, check_protocol
from .layout import check_batch
from .progress import Counter, Progress
from .scores import UsersScore, as_scores
from .setup import Setup, checked_truths
from .truths import whole_truth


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
        extra: The mean per cycle of each of `scores`, by name.
    """

    rmse: Float[np.ndarray, " runs"]
    rmse_time_mean: Float[np.ndarray, " runs"]
    spread: Float[np.ndarray, " runs"]
    mean_log_likelihood: Float[np.ndarray, " runs"]
    status: Int[np.ndarray, " runs"]
    compile_seconds: float
    run_seconds: float
    model_runs: Float[np.ndarray, " runs"] | None = None
    extra: dict[str, Float[np.ndarray, " runs"]] = dataclasses.field(default_factory=dict)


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
    true_model: Model | None = None,
    scores: Mapping[str, str | UsersScore] | None = None,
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
        true_model: Simulates the truths and the observations; by default the model itself.
        scores: Further ones, by name: "crps", "energy", or a function of one cycle's
            `(ensemble, weights, truth)` that gives a number.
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
    trial, extra = Trial(Setup(filter, model, members), true_model or model), as_scores(scores)
    inputs = checked_truths(*trial, inputs, cycles)
    begin = time.perf_counter()
    engine = Engine(key, [trial], runs, cycles, spinup, inputs, batch, extra)
    counter = Counter(runs * cycles, progress)
    parts = [
        engine.run(np.zeros_like(chunk), chunk, counter.add) for chunk in engine.layout.chunks(runs)
    ]
    found = {name: np.concatenate([part[name] for part in parts])[:runs] for name in parts[0]}
    if throw and found["status"].any():
        raise FilterError(describe_failures(found["status"]))
    own = {name: found.pop(name) for name in extra}
    found.setdefault("model_runs", np.full(runs, float(members)))
    seconds = time.perf_counter() - begin - engine.compile_seconds
    return Scores(**found, extra=own, compile_seconds=engine.compile_seconds, run_seconds=seconds)


@entry_point
@outside_any_mesh()
def replay(
    key: PRNGKeyArray,
    filter: AbstractFilter,
    model: Model,
    members: int,
    run: int,
    *,
    cycles: int = 10_000,
    inputs: Any = None,
    true_model: Model | None = None,
    keep_ensembles: bool = False,
) -> tuple[Twin, Result]:
    """One run of `twin_experiment` or `sweep`, with every cycle kept.

    The truth, the observations and the random draws are that run's. Round-off in the filter can
    differ from a batch's, and a chaotic run may magnify it, so compare the replay's score.

    Args:
        key: That of the experiment. A sweep's is `jax.random.key(seed)`.
        filter, model, members: Those of the experiment.
        run: The run's number, from 0.
        cycles: How many of its cycles to replay, the spin-up among them.
        inputs, true_model: Those of the experiment.
        keep_ensembles: As in `assimilate`.

    Returns:
        The run's `Twin` and its `Result`. If it fails, the result has the status.

    Example:
        >>> problem = jax.random.key(0), fj.ETKF(), fj.local_level(), 20
        >>> twin, result = fj.replay(*problem, run=1, cycles=50)
        >>> fj.rmse(result.mean, twin.states).shape
        ()
    """
    check_count("run", run, least=0)
    check_protocol(run + 1, cycles, 0)
    true_model = true_model or model
    inputs = checked_truths(Setup(filter, model, members), true_model, inputs, cycles)
    ours, theirs = (first_model(x, inputs) for x in (model, true_model))
    check_size("a replay", (cycles, ours.state_shape().size), copies=8, remedy="give fewer cycles")
    on_host = ours.runs_on_host or theirs.runs_on_host
    keys, first, block = whole_truth(key, true_model, inputs, run, cycles, on_host)
    times = tick(0.0, jnp.arange(cycles) + 1, ours.interval)
    twin = structured_twin(Twin(first, *block, times), theirs)
    ensemble = compiled(_first_members, keys[1], ours, members, twin.initial_state)
    own = {"inputs": inputs} if isinstance(model, Driven) else {}
    options = {"throw": False, "keep_ensembles": keep_ensembles, **own}
    return twin, assimilate(keys[2], filter, model, ensemble, twin.observations, **options)


def _first_members(key: PRNGKeyArray, model: StateSpaceModel, members: int, truth: Any) -> Any:
    return model.sample_ensemble(key, members, truth)
