"""`fetpf check`."""

from typing import Any

import jax

from ..batch.check import check
from ..diagnostics.plots.canvas import FIGURE_SUFFIXES, save_figure
from ..diagnostics.plots.plot import plot
from ..io.files import check_apart, check_output
from .commands import Check
from .executors import workers_for
from .filters import Builder, describe_filter, series_filter
from .flags import given, named_files, refuse
from .models import model_function, undriven_model, with_errors
from .observed import open_series
from .terminal import note, print_json, print_lines, progress_bar


def main(flags: Check) -> None:
    model, series, dialect = flags.model, flags.series, flags.dialect
    check_apart([flags.output], [flags.observations, *named_files(model, flags.filter)])
    check_output(flags.output, FIGURE_SUFFIXES)

    options: dict[str, Any] = {"runs": flags.runs, "batch": flags.batch, "cycles": flags.cycles}
    if flags.observations is None:
        refuse("without a file of observations", **given(series))
        system = undriven_model(model, "give a file of observations with those columns")
        builder = Builder(system, dialect, function=model_function(model))
        errors = []
    else:
        observed = open_series(flags.observations, model, series, dialect)
        builder, errors = observed.builder(dialect), observed.errors
        options |= observed.arguments() | {"repeated_times": bool(series.repeated_times)}

    filter = series_filter(flags.filter, None)
    with workers_for(flags.workers, model), progress_bar("Checking") as progress:
        setup = builder.setup(filter, members=100)
        setup = setup._replace(model=with_errors(setup.model, errors))
        note(f"Checking {describe_filter(filter, setup.filter, setup.members)}.")
        key = jax.random.key(flags.seed)
        checked = check(key, *setup, announce=note, progress=progress, **options)
    save_figure(flags.output, plot(checked))

    if flags.json:
        fields = {name: x for name, x in vars(checked).items() if not name.endswith("by_cycle")}
        print_json(fields | {"output": flags.output})
    else:
        print_lines(str(checked))
        note(f"Wrote {flags.output}.")
