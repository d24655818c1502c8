"""A check of the filter that `fetpf assimilate` would run with the same flags."""

import logging
from pathlib import Path
from typing import Any

import jax

from ..batch.check import check
from ..cli.flags import FilterFlags, ModelFlags, SeriesFlags
from ..diagnostics.calibration import Check
from ..diagnostics.plots.canvas import FIGURE_SUFFIXES, save_figure
from ..diagnostics.plots.plot import plot
from ..io.files import check_apart, check_output
from ..io.tables.dialect import Dialect
from .choices import given, named_files, refuse
from .filters import Builder, describe_filter, series_filter
from .models import model_function, undriven_model, with_errors
from .observed import open_series

_log = logging.getLogger(__name__)


def check_to_file(
    output: Path,
    observations: Path | None = None,
    *,
    seed: int = 0,
    model: ModelFlags = ModelFlags(),
    filter: FilterFlags = FilterFlags(),
    series: SeriesFlags = SeriesFlags(),
    dialect: Dialect = Dialect(),
    **options: Any,
) -> Check:
    """`fetpf check`, whose flags these arguments are. `options` are passed on to `check`."""
    check_apart([output], [observations, *named_files(model, filter)])
    check_output(output, FIGURE_SUFFIXES)
    filter, errors = series_filter(filter, None), []
    if observations is None:
        refuse(given(series), "without a file of observations")
        system = undriven_model(model, "give a file of observations with those columns")
        builder = Builder(system, dialect, function=model_function(model))
    else:
        observed = open_series(observations, model, series, dialect)
        builder = Builder(
            observed.model, dialect, inputs=observed.inputs, function=observed.function
        )
        errors = observed.errors
        options |= observed.arguments() | {"repeated_times": bool(series.repeated_times)}
    setup = builder.setup(filter, members=100)
    setup = setup._replace(model=with_errors(setup.model, errors))
    _log.info(f"Checking {describe_filter(filter, setup.filter, setup.members)}.")
    checked = check(jax.random.key(seed), *setup, announce=_log.info, **options)
    save_figure(output, plot(checked))
    return checked
