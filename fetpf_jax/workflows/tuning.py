"""A tuning, from flags and perhaps a series to a saved filter and a figure."""

import dataclasses
import functools
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
from jaxtyping import Array

from ..batch.climate import run_freely
from ..batch.progress import Progress
from ..batch.setup import Setup
from ..batch.tuning import fit as tuning
from ..batch.tuning.arguments import ARGUMENTS, ModelFunction, numeric_arguments
from ..batch.tuning.fit import describe_failed_tuning, has_failed
from ..batch.tuning.parameters import named_leaves, nodes_named, replace_leaves
from ..cli.flags import FilterFlags, ModelFlags, SeriesFlags
from ..core.checks import check_count, check_positive
from ..core.status import FilterError
from ..diagnostics.plots import plot as plots
from ..diagnostics.plots.canvas import FIGURE_SUFFIXES, save_figure
from ..io.files import check_apart, check_output
from ..io.stored.objects import check_json_output, save_filter, tuned_values
from ..io.tables.dialect import Dialect
from ..models.driven import Inputs, Model, first_model
from ..models.observations import GaussianObservation
from ..models.state_space import StateSpaceModel
from ..shrinkage.estimators import RBLW, FixedGamma
from ..shrinkage.learned import LearnedShrinkage
from ..shrinkage.local import LocalLearnedShrinkage
from .choices import flag, given, named_files, refuse
from .filters import DEFAULT_RADIUS, Builder, inapplicable, is_saved
from .models import model_function, split_assignment, undriven_model, with_errors
from .observed import OpenSeries, open_each, open_series

_log = logging.getLogger(__name__)

_FETPF_PATHS = ["filter.inflation", "filter.target", "filter.shrinkage.gamma"]


def tune_to_file(
    output: Path,
    plot: Path,
    observations: Path | None = None,
    *,
    parameters: str | None = None,
    by: str | None = None,
    per_series: str | None = None,
    constraints: Sequence[str] = (),
    learn: bool = False,
    network: Mapping[str, Any] | None = None,
    objective: str | None = None,
    runs: int = 24,
    seed: int = 0,
    model: ModelFlags = ModelFlags(),
    filter: FilterFlags = FilterFlags(),
    series: SeriesFlags = SeriesFlags(),
    dialect: Dialect = Dialect(),
    progress: Progress | None = None,
    **options: Any,
) -> tuning.Tuned:
    """`fetpf tune`, whose flags these arguments are.

    `network` has those given for a new network, and `options` are passed on to `tune`.
    """
    checkpoint = Path(f"{output}.partial")
    check_apart([output, plot, checkpoint], [observations, *named_files(model, filter)])
    check_json_output(output)
    check_output(plot, FIGURE_SUFFIXES)
    for name, check in {"steps": check_count, "learning_rate": check_positive}.items():
        if options.get(name) is not None:
            check(flag(name), options[name])
    assignments = [split_assignment("--constraints", text) for text in constraints]
    names, own = _names(parameters), _names(per_series)
    refuse(["per_series"] * bool(own and by is None), "without --by")

    data: dict[str, Any]
    if observations is None:
        holdout = ["holdout"] if options.get("holdout") else []
        refuse([*given(series), *holdout, *["by"] * bool(by)], "without a file of observations")
        system = undriven_model(model, "give a file of observations with those columns")
        function, data, inputs, errors = model_function(model), {}, {}, []
    else:
        refuse(
            ["repeated_times"] * bool(series.repeated_times), "to tuning; use --spread or --where"
        )
        if by is None:
            observed = open_series(observations, model, series, dialect)
            data = _arguments(observed)
        else:
            panel = open_each(observations, by, model, series, dialect)
            observed = max(panel.values(), key=lambda each: len(each.series.values))
            data = {"series": {x: _arguments(each) for x, each in panel.items()}, "per_series": own}
        system, function = observed.model, observed.function
        inputs, errors = observed.inputs, observed.errors
        paths = [*named_leaves({"model": system}), *numeric_arguments(function)]
        if (
            not learn
            and given(filter).keys() <= {"members"}
            and _all_the_models(names + own, paths)
        ):
            filter = dataclasses.replace(filter, filter=_neutral_filter(observed.first))
            _log.info(f"Fitting the model with the filter {filter.filter}; --filter gives another.")
    builder = Builder(system, dialect, inputs=inputs, function=function)
    setup, key = (
        builder.setup(_with_room(filter, names), 100 if data else None),
        jax.random.key(seed),
    )
    setup, names = _tunable(key, setup, inputs, names + own, learn, network or {})

    earlier = tuned_values(str(filter.filter)) if is_saved(filter) else {}
    tuned = tuning.tune(
        key,
        setup.filter,
        _as_configured(function, earlier, errors),
        setup.members,
        names,
        objective=objective and objective.replace("-", "_"),
        constraints={name: x.strip() for name, x in assignments},
        runs=runs,
        checkpoint=checkpoint,
        progress=progress,
        **options,
        **data,
    )
    if has_failed(tuned, runs):
        raise FilterError(f"{describe_failed_tuning(tuned)}. Nothing was saved")
    # The values belong to the model itself, with or without the wrapping of --error.
    wrapped = "model.build.model." if errors else "model."
    values = {path.replace(wrapped, "model.", 1): x for path, x in tuned.values.items()}
    separate = [path.replace(wrapped, "model.", 1) for path in tuned.per_series]
    save_filter(output, dataclasses.replace(tuned, values=earlier | values, per_series=separate))
    save_figure(plot, plots.plot(tuned))
    return tuned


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
    """One that adds no spread, which a fit would take out of the model's variances."""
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
    learn: bool,
    network: Mapping[str, Any],
) -> tuple[Setup, list[str]]:
    """The set-up with an estimator that has the leaves to tune, and their names."""
    filter, estimator = setup.filter, getattr(setup.filter, "shrinkage", None)
    if learn and not hasattr(filter, "shrinkage"):
        refuse(["learn"], f"to the {type(filter).__name__}, which has no synthetic members")
    if not learn:
        refuse(network, "without --learn")
    if isinstance(estimator, LearnedShrinkage | LocalLearnedShrinkage):
        lacking = [name for name in network if getattr(estimator, name, None) is not True]
        refuse(lacking, "to a saved network that was made without it")
    elif learn:
        filter = dataclasses.replace(filter, shrinkage=_new_network(key, setup, inputs, network))
    elif isinstance(estimator, RBLW) and any(nodes_named(x, _FETPF_PATHS[2:]) for x in names):
        filter = dataclasses.replace(filter, shrinkage=FixedGamma(0.5, estimator.rule))
    usual = [name for name in ("inflation", "rejuvenation", "bandwidth") if hasattr(filter, name)]
    return setup._replace(filter=filter), names + ["shrinkage.layers"] * learn or usual[:1]


def _new_network(
    key: jax.Array, setup: Setup, inputs: Inputs, options: Mapping[str, Any]
) -> LearnedShrinkage | LocalLearnedShrinkage:
    options, states = dict(options), run_freely(key, setup.model, 2000, inputs)
    if not (options.pop("convolutional", False) or setup.filter.target_use() == "never"):
        return LearnedShrinkage.create(key, states, **options)
    if not setup.filter.is_localized():
        refuse(["convolutional"], "without --filter letkf or lfetpf")
    refuse(options.keys() & {"skewed", "memory"}, "to a convolutional network")
    geometry = first_model(setup.model, inputs).geometry
    assert geometry is not None
    return LocalLearnedShrinkage.create(key, states, geometry, **options)
