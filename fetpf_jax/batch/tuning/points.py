"""The tuning of one point of a sweep, whose values the sweep's file keeps as JSON."""

import json
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._jax.boundary import warn_caller
from ..._jax.draws import subkey
from ...core.status import FilterError
from ..engine import Trial
from ..setup import Setup
from .fit import SCORE_CYCLES, tune
from .parameters import coordinates, named_leaves, nodes_named, replace_leaves


def settings_named(setup: Setup, names: Sequence[str]) -> dict[str, list[str]]:
    """Give the paths of the names that the filter has, and check that they can be tuned."""
    paths = list(named_leaves({"filter": setup.filter})) if names else []
    found = {name: own for name in names if (own := list(nodes_named(name, paths)))}
    for own in found.values():
        coordinates(setup, own, {})
    return found


def tuned_point(
    key: PRNGKeyArray,
    trial: Trial,
    names: Sequence[str],
    inputs: Any,
    cycles: int,
    batch: int | None,
    point: Mapping[str, Any],
) -> str:
    """Tune on truths that no run of the sweep has. Each warning then names the point."""
    paths = [path for own in settings_named(trial.setup, names).values() for path in own]
    options = {"true_model": trial.true_model, "inputs": inputs, "batch": batch}
    options["score_cycles"] = min(cycles, SCORE_CYCLES)
    values = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            values = tune(subkey(key, -1), *trial.setup, paths, **options).values if paths else {}
        except FilterError as error:
            warnings.warn(f"{error}; so it is scored as it was given", stacklevel=1)
    for warning in caught:
        warn_caller(f"at the point {point}, {warning.message}")
    return json.dumps({path: np.asarray(x).tolist() for path, x in values.items()})


def with_tuned(trial: Trial, text: str) -> Trial:
    leaves = named_leaves(trial.setup)
    values = {path: jnp.asarray(x, leaves[path].dtype) for path, x in json.loads(text).items()}
    return trial._replace(setup=replace_leaves(trial.setup, values))
