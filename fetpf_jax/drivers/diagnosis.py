"""`diagnose`, and the warnings that drivers give of a run's findings and of likely mistakes."""

import sys
import traceback
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._jax.boundary import warn_caller
from ..core.checks import check_shape, concrete, is_traced
from ..core.ensemble import Ensemble
from ..diagnostics.findings import FilterWarning, Record
from ..diagnostics.run import findings_in
from ..filters.base import AbstractFilter
from ..io.labels import component_names, listing
from ..models.flat_observations import labels_of
from ..models.state_space import StateSpaceModel
from ..spaces.space import Space
from .places import misplaced
from .sampling import too_few_members
from .scan import Result
from .state import FilterState
from .structured import flat_result

if TYPE_CHECKING:
    import xarray as xr


_MAX_CATEGORIES = 8  # Whole numbers with more different values than this look like counts.


def diagnose(
    result: "Result | xr.Dataset",
    *,
    names: Sequence[str] | None = None,
    observed_names: Sequence[str] | None = None,
) -> list[FilterWarning]:
    """What a run's innovations, weights and spread say against it. It needs no truth.

    A filter can be wrong about what is never observed, and show nothing here: `check` finds that.

    Args:
        result: That of one run of `assimilate` or `smooth`, or its dataset. A dataset shows no
            dead spread, and has innovations only if the likelihood has `moments`.
        names, observed_names: Labels for the messages, such as those of the model.

    Returns:
        The findings, gravest first; none if all looks right.

    Example:
        >>> key, season = jax.random.key(0), 1000 + 200 * jnp.sin(jnp.arange(96) * jnp.pi / 6)
        >>> model = fj.local_level()
        >>> run = jax.jit(lambda x: fj.assimilate(key, fj.ETKF(), model, x, season))
        >>> [x.kind for x in fj.diagnose(run(model.sample_ensemble(key, 50)))]
        ['autocorrelated']
    """
    if isinstance(result, Result):
        if is_traced(result):
            raise TypeError("diagnose needs a result's values; call it outside jit, vmap and grad")
        if np.ndim(result.time) > 1:
            raise ValueError(
                "diagnose takes one run; pick one with jax.tree.map(lambda x: x[0], result)"
            )
        record = record_of(result)
    elif getattr(result, "attrs", {}).get("format") == "fetpf-result":
        if "series" in result and len(set(result["series"].values)) > 1:
            raise ValueError(
                "diagnose takes one series; choose it by result.isel(time=result.series == LABEL)"
            )
        record = stored_record(result)
    else:
        raise TypeError(f"diagnose takes a Result or its dataset, got a {type(result).__name__}")
    for what, given, array in [
        ("names", names, record.mean),
        ("observed_names", observed_names, record.innovation),
    ]:
        if given is not None:
            check_shape(what, np.shape(given), array.shape[1])
    labels = {
        "names": names or record.names,
        "observed_names": observed_names or record.observed_names,
    }
    return findings_in(record._replace(**labels))


def record_of(result: Result) -> Record:
    result = flat_result(result)
    smoothed = result.filtered_mean is not None
    mean = np.asarray(result.filtered_mean if smoothed else result.mean)
    increment = forecast_spread = None
    if result.forecast_mean is not None:
        increment = mean - np.asarray(result.forecast_mean)
        forecast_spread = np.asarray(result.forecast_spread)
        if (periods := result.space.lengths) is not None:
            increment -= periods * np.round(increment / np.where(periods > 0, periods, np.inf))
    return Record(
        np.asarray(result.innovation),
        np.asarray(result.innovation_variance),
        np.asarray(result.log_likelihoods),
        np.asarray(result.effective_size),
        mean,
        np.asarray(result.filtered_spread if smoothed else result.spread),
        increment,
        forecast_spread,
        ~result.space.discrete_mask(mean.shape[1]),
        len(result.state.ensemble),
        learnt={name: np.asarray(x) for name, x in result.learnt.items()},
        periods=result.space.lengths,
        smoothed_spread=np.asarray(result.spread) if smoothed else None,
    )


def stored_record(dataset: Any) -> Record:
    prefix = "filtered_" if "filtered_mean" in dataset else ""
    stored = "innovation", "innovation_variance", "log_likelihood", "effective_size"
    return Record._make(
        (
            *(dataset[name].values for name in (*stored, f"{prefix}mean", f"{prefix}spread")),
            None,
            None,
            np.ones(dataset.sizes["component"], bool),
            int(dataset.attrs["members"]),
            *(list(map(str, dataset[axis].values)) for axis in ("component", "observed")),
            None,
            {
                x.removeprefix("learnt_"): dataset[x].values
                for x in dataset
                if x.startswith("learnt_")
            },
            None,
            None,
        )
    )


def warn_of_undeclared(
    filter: AbstractFilter, model: StateSpaceModel, start: FilterState, result: Result
) -> None:
    if model.discrete is None and result.last_forecast is not None:
        warn_if_categorical(model.space, model.names, start.ensemble, result.last_forecast)
    for message in (*misplaced(filter, model, result), *too_few_members(filter, model, result)):
        warn_caller(message)


def warn_of_findings(model: StateSpaceModel, result: Result) -> None:
    labels = {"names": model.names, "observed_names": labels_of(result.form, model.observed_names)}
    for finding in findings_in(record_of(result)._replace(**labels)):
        warn_caller(finding)


def warn_of_leaves(model: StateSpaceModel, ensemble: Ensemble) -> None:
    """Warn of keys that members share."""
    like, members = model.space.structure, np.asarray(ensemble)
    assert like is not None
    same = {x.name for x, span in like.spans() if np.all(members[:, span] == members[0, span])}
    if shared := [x.name for x in like.leaves if x.kind == "key" and x.name in same]:
        warn_caller(
            f"all members have the same key in {listing(shared)}, so they draw the same noise "
            "from it; give each its own, by jax.random.split"
        )


def warn_if_carry_changes(before: FilterState, after: FilterState) -> None:
    """JAX's own error for a loop whose carry changes cannot say what to do."""
    carried = [jax.tree.structure((x.weights, x.memory, x.model_memory)) for x in (before, after)]
    if carried[0] == carried[1] or not is_traced(before):
        return
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    if any(x.f_globals.get("__name__", "").endswith("control_flow.loops") for x in frames):
        warn_caller(
            "this step adds the filter's weights or memory to the state, and a scan's carry must "
            "not change; start from fj.FilterState.start(filter, model, ensemble)"
        )


def warn_if_categorical(
    space: "Space", names: Sequence[str] | None, start: Ensemble, last: Ensemble
) -> None:
    """Warn of components that hold a few whole numbers, but are not marked as discrete."""
    first, final = concrete(start), concrete(last)
    if first is None or final is None:
        return

    def distinct_whole(members: np.ndarray) -> np.ndarray:
        """How many different values each component has; 0 unless they are all whole."""
        distinct = 1 + np.count_nonzero(np.diff(np.sort(members, axis=0), axis=0), axis=0)
        return distinct * (members == np.round(members)).all(axis=0)

    before, after = distinct_whole(first), distinct_whole(final)
    few = np.maximum(before, after) <= min(_MAX_CATEGORIES, len(first) / 2)
    few &= ~space.discrete_mask(first.shape[1])
    suspects = np.flatnonzero((before > 0) & (np.maximum(before, after) > 1) & few)
    if len(suspects):
        labels = component_names(names, "x", first.shape[1])
        warn_caller(
            f"{listing([labels[k] for k in suspects])} seems to hold categories, which filters "
            "would average; mark it in StateSpaceModel(..., discrete=...), or give discrete=False"
        )
