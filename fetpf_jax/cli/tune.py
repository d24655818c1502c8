"""`fetpf tune`."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..batch.climate import run_freely
from ..batch.setup import Setup
from ..batch.tuning.fit import tune
from ..batch.tuning.outcome import Tuned
from ..batch.tuning.parameters import (
    ARGUMENTS,
    ModelFunction,
    named_leaves,
    nodes_named,
    numeric_arguments,
    replace_leaves,
)
from ..batch.tuning.trouble import describe_failed_tuning, has_failed
from ..core.checks import check_count, check_positive
from ..core.status import FilterError
from ..diagnostics.plots.canvas import FIGURE_SUFFIXES, save_figure
from ..diagnostics.plots.plot import plot
from ..io.files import check_apart, check_output
from ..io.stored.objects import check_json_output, save_filter, tuned_values
from ..models.driven import Inputs, Model, first_model
from ..models.observations import GaussianObservation
from ..models.state_space import StateSpaceModel
from ..shrinkage.estimators import RBLW, FixedGamma
from ..shrinkage.learned import LearnedShrinkage
from ..shrinkage.local import LocalLearnedShrinkage
from .commands import Tune
from .filters import DEFAULT_RADIUS, Builder, inapplicable, is_saved
from .flags import FilterFlags, given, named_files, refuse, split_assignment
from .models import model_function, undriven_model, with_errors
from .observed import OpenSeries, open_each, open_series
from .terminal import note, print_json, print_table, progress_bar, with_error

_FETPF_PATHS = ["filter.inflation", "filter.target", "filter.shrinkage.gamma"]
_HANDED_ON = "steps runs batch gradient_window learning_rate clip score_cycles holdout"


def main(flags: Tune) -> None:
    output, filter = flags.output, flags.filter
    figure = flags.plot or output.with_suffix(".png")
    checkpoint = Path(f"{output}.partial")
    inputs = [flags.observations, *named_files(flags.model, filter)]
    check_apart([output, figure, checkpoint], inputs)
    check_json_output(output)
    check_output(figure, FIGURE_SUFFIXES)
    if flags.steps is not None:
        check_count("--steps", flags.steps)
    if flags.learning_rate is not None:
        check_positive("--learning-rate", flags.learning_rate)
    constraints = [split_assignment("--constraints", text) for text in flags.constraints or ()]
    names = _names(flags.parameters) + _names(flags.per_series)

    builder, errors, data = _opened(flags)
    function = builder.function
    assert function is not None
    if data and not flags.learn and given(filter).keys() <= {"members"}:
        paths = [*named_leaves({"model": builder.model}), *numeric_arguments(function)]
        if _all_the_models(names, paths):
            name = _neutral_filter(first_model(builder.model, builder.inputs))
            filter = dataclasses.replace(filter, filter=name)
            note(f"Fitting the model with the filter {name}; --filter gives another.")
    key = jax.random.key(flags.seed)
    setup = builder.setup(_with_room(filter, names), 100 if data else None)
    setup, names = _tunable(key, setup, builder.inputs, names, flags)

    earlier = tuned_values(str(filter.filter)) if is_saved(filter) else {}
    with progress_bar("Tuning") as progress:
        tuned = tune(
            key,
            setup.filter,
            _as_configured(function, earlier, errors),
            setup.members,
            names,
            objective=flags.objective and flags.objective.replace("-", "_"),
            constraints={name: x.strip() for name, x in constraints},
            checkpoint=checkpoint,
            progress=progress,
            **{name: getattr(flags, name) for name in _HANDED_ON.split()},
            **data,
        )
    if has_failed(tuned, flags.runs):
        raise FilterError(f"{describe_failed_tuning(tuned)}. Nothing was saved")

    # The values belong to the model itself, with or without the wrapping of --error.
    wrapped = "model.build.model." if errors else "model."
    values = {path.replace(wrapped, "model.", 1): x for path, x in tuned.values.items()}
    separate = [path.replace(wrapped, "model.", 1) for path in tuned.per_series]
    save_filter(output, dataclasses.replace(tuned, values=earlier | values, per_series=separate))
    save_figure(figure, plot(tuned))
    _report(tuned, output, figure, flags.json)


def _opened(flags: Tune) -> tuple[Builder, list[str], dict[str, Any]]:
    """Return a builder for the model, the columns of --error, and the data that `tune` takes."""
    model, series, dialect = flags.model, flags.series, flags.dialect
    if flags.by is None:
        refuse("without --by", per_series=flags.per_series)
    if flags.observations is None:
        unused = given(series) | {"holdout": flags.holdout or None, "by": flags.by}
        refuse("without a file of observations", **unused)
        system = undriven_model(model, "give a file of observations with those columns")
        return Builder(system, dialect, function=model_function(model)), [], {}

    refuse("to tuning; use --spread or --where", repeated_times=series.repeated_times)
    if flags.by is None:
        observed = open_series(flags.observations, model, series, dialect)
        data = _arguments(observed)
    else:
        panel = open_each(flags.observations, flags.by, model, series, dialect)
        observed = max(panel.values(), key=lambda each: len(each.series.values))
        each = {label: _arguments(x) for label, x in panel.items()}
        data = {"series": each, "per_series": _names(flags.per_series)}
    return observed.builder(dialect), observed.errors, data


def _names(text: str | None) -> list[str]:
    return [name.strip().replace("-", "_") for name in text.split(",")] if text else []


def _arguments(observed: OpenSeries) -> dict[str, Any]:
    return observed.arguments() | {"truth": observed.series.truth}


def _all_the_models(names: list[str], paths: list[str]) -> bool:
    """Whether each name is the model's, and none could be the default filter's too."""
    return bool(names) and all(
        nodes_named(name, paths) and not nodes_named(name, _FETPF_PATHS) for name in names
    )


def _neutral_filter(model: StateSpaceModel) -> str:
    """Name a filter that adds no spread, since a fit would take that out of the variances."""
    smooth = isinstance(model.observation, GaussianObservation) and model.geometry is None
    return "etkf" if smooth else "adaptive"


def _as_configured(
    function: ModelFunction, earlier: dict[str, Array], errors: Sequence[str]
) -> ModelFunction:
    """The model's function, with the values of an earlier tuning and the columns of --error."""
    arguments = {x.removeprefix(ARGUMENTS): earlier[x] for x in earlier if x.startswith(ARGUMENTS)}
    function = functools.partial(function, **arguments)

    @functools.wraps(function)
    def configured(**arguments: Any) -> Model:
        return with_errors(
            replace_leaves({"model": function(**arguments)}, earlier)["model"], errors
        )

    return configured


def _with_room(flags: FilterFlags, names: list[str]) -> FilterFlags:
    """A radius that is tuned needs a bound above it."""
    wider = dataclasses.replace(flags, max_radius=2 * (flags.radius or DEFAULT_RADIUS))
    wanted = flags.max_radius is None and any(name.endswith("radius") for name in names)
    return wider if wanted and "max_radius" not in inapplicable(wider) else flags


def _tunable(
    key: jax.Array,
    setup: Setup,
    inputs: Inputs,
    names: list[str],
    flags: Tune,
) -> tuple[Setup, list[str]]:
    """The set-up with an estimator that has the leaves to tune, and their names."""
    filter = setup.filter
    estimator = getattr(setup.filter, "shrinkage", None)
    network = {
        name: getattr(flags, name) for name in ("skewed", "memory", "convolutional", "width")
    }
    network = {name: x for name, x in network.items() if x is not None and x is not False}
    if not hasattr(filter, "shrinkage"):
        refuse(f"to the {type(filter).__name__}, which has no synthetic members", learn=flags.learn)
    if not flags.learn:
        refuse("without --learn", **network)
    if isinstance(estimator, LearnedShrinkage | LocalLearnedShrinkage):
        lacking = {name: True for name in network if getattr(estimator, name, None) is not True}
        refuse("to a saved network that was made without it", **lacking)
    elif flags.learn:
        filter = dataclasses.replace(filter, shrinkage=_new_network(key, setup, inputs, network))
    elif isinstance(estimator, RBLW) and any(nodes_named(x, _FETPF_PATHS[2:]) for x in names):
        filter = dataclasses.replace(filter, shrinkage=FixedGamma(0.5, estimator.rule))
    usual = [name for name in ("inflation", "rejuvenation", "bandwidth") if hasattr(filter, name)]
    names = [*names, "shrinkage.layers"] if flags.learn else names
    return setup._replace(filter=filter), names or usual[:1]


def _new_network(
    key: jax.Array, setup: Setup, inputs: Inputs, options: Mapping[str, Any]
) -> LearnedShrinkage | LocalLearnedShrinkage:
    options = dict(options)
    states = run_freely(key, setup.model, 2000, inputs)
    if not (options.pop("convolutional", False) or setup.filter.target_use() == "never"):
        return LearnedShrinkage.create(key, states, **options)
    if not setup.filter.is_localized():
        refuse("without --filter letkf or lfetpf", convolutional=True)
    refuse("to a convolutional network", skewed=options.get("skewed"), memory=options.get("memory"))
    geometry = first_model(setup.model, inputs).geometry
    assert geometry is not None
    return LocalLearnedShrinkage.create(key, states, geometry, **options)


def _report(tuned: Tuned, output: Path, figure: Path, json: bool) -> None:

    values = {path: np.asarray(tuned.values[path]) for path in tuned.history.values}
    values |= {path: np.asarray(tuned.values[path]) for path in tuned.per_series}
    errors, steps = tuned.standard_errors, len(tuned.history.loss)
    failed = int(tuned.history.failed_runs.sum())
    if json:
        scores = {"initial_score": tuned.initial_score, "score": tuned.score, "failed_runs": failed}
        work = {"steps": steps, "filter_cycles": tuned.filter_cycles}
        work |= {"series": tuned.series} if tuned.series else {}
        print_json(
            {"values": values, "standard_errors": errors, **scores, **work, "output": output}
        )
        return

    def shown(path: str, index: Any = ...) -> str:
        if path not in errors:
            return " ".join(f"{x:.5g}" for x in values[path][index].flat)
        return ", ".join(map(with_error, values[path][index].flat, errors[path][index].flat))

    rows = [(path, shown(path)) for path in values if path not in tuned.per_series]
    for path in tuned.per_series:
        rows += [(f"{path}, {label}", shown(path, k)) for k, label in enumerate(tuned.series)]
    rows += [("Loss on unseen runs", f"{tuned.score:.5g}, from {tuned.initial_score:.5g}")]
    print_table(
        [*rows, ("Steps", steps), ("Failed runs", failed), ("Filter", output), ("History", figure)]
    )
