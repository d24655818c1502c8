"""`fetpf simulate`."""

import jax
import numpy as np

from ..core.checks import check_count, check_size
from ..core.status import FilterError, Status
from ..io.files import check_apart, check_output, header
from ..io.labels import component_names
from ..io.stored.writing import TABLE_SUFFIXES, check_storable, write_table
from ..io.tables.series import TRUTH_PREFIX, read_observations
from ..models.driven import as_inputs, first_model, input_names
from ..models.flat_observations import flat_data
from ..models.simulation import simulate
from .commands import Simulate
from .flags import given, named_files, refuse
from .models import build_model, undriven_model
from .terminal import note


def main(flags: Simulate) -> None:
    output, cycles, model, inputs = flags.output, flags.cycles, flags.model, flags.inputs
    check_output(output, TABLE_SUFFIXES)
    check_apart([output], [inputs, *named_files(model)])
    if cycles is not None:
        check_count("cycles", cycles)
        check_size("a simulation", (cycles,), copies=8, remedy="give fewer --cycles")
    columns, labels, times = {}, None, None
    if inputs is None:
        system = undriven_model(model, "give a table of them with --inputs")
    else:
        system = build_model(model)
        if not input_names(system):
            refuse("to a model without inputs", inputs=inputs)
        series = read_observations(inputs, input_names(system), dialect=flags.dialect).rows(
            slice(cycles)
        )
        for row, column in np.argwhere(np.isnan(series.values))[:1]:
            name = series.names[column]
            raise ValueError(
                f"{inputs}, row {series.lines[row]}: the input {name!r} is missing; fill it in"
            )
        columns = dict(zip(input_names(system), series.values.T, strict=True))
        cycles = cycles or len(series.values)
        if series.times is not None:
            labels, times = series.times, series.elapsed() - series.elapsed()[0]
    cycles = cycles or 1000
    first = first_model(system, as_inputs(system, columns or None, cycles))
    if times is None:
        labels = times = np.round(np.arange(cycles) * first.interval, 12)

    names = component_names(first.observed_labels(), "y", first.observed_size())
    names += [TRUTH_PREFIX + x for x in component_names(first.names, "x", first.state_shape().size)]
    if len({"time", "metadata", *names, *columns}) < len(names) + len(columns) + 2:
        raise ValueError(
            "the model's observed_names must differ from time, metadata, true_NAME and its inputs"
        )
    check_storable(output, [*names, *columns])

    twin = simulate(jax.random.key(flags.seed), system, cycles, times=times, inputs=columns or None)
    states = first.vectors("states", twin.states, 1)
    observations, _ = flat_data("observations", twin.observations, first.observation, states)
    if not np.isfinite(states).all():
        raise FilterError(Status.NON_FINITE_TRUTH.message)
    columns |= dict(zip(names, np.hstack([observations, states]).T, strict=True))
    metadata = header("twin") | {"settings": {"seed": flags.seed, "flags": given(model)}}
    write_table(output, {"time": np.asarray(labels)} | columns, metadata)
    note(f"Wrote {cycles:,} rows to {output}.")
