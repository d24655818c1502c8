"""`fetpf climatology`."""

import dataclasses

import jax
import numpy as np

from ..batch.climate import climate_cycles, climatology, forecast_clusters, free_run
from ..core.covariance import Covariance
from ..io.files import check_apart
from ..io.labels import component_names
from ..io.stored.objects import check_json_output, save_target
from ..io.stored.states import read_named_states
from ..models.state_space import StateSpaceModel
from .commands import Climatology
from .filters import Builder
from .flags import given, named_files, refuse
from .models import build_model, model_function, undriven_model
from .terminal import note, print_table


def main(flags: Climatology) -> None:
    check_apart([flags.output], [flags.states, *named_files(flags.model, flags.filter)])
    check_json_output(flags.output)
    if flags.clusters is None:
        refuse("without --clusters", **given(flags.filter))
    else:
        refuse("with --clusters", rank=flags.rank)

    if flags.states is None:
        model = undriven_model(flags.model, "give a file of states, such as one of fetpf simulate")
        target, names = _from_model(flags, model), model.names
    else:
        refuse("to a file of states", clusters=flags.clusters, cycles=flags.cycles)
        names = build_model(flags.model).names if given(flags.model) else None
        rows, names = read_named_states(flags.states, names, flags.dialect)
        target = climatology(rows, flags.rank, names=names)
    save_target(flags.output, target, names)

    if isinstance(target, np.ndarray) and target.shape[-1] <= 8:
        for matrix in target if target.ndim == 3 else [np.atleast_2d(target)]:
            cells = [[f"{x:7.4f}" for x in row] for row in matrix]
            print_table(cells, component_names(names, "x", matrix.shape[1]))
    note(f"Wrote the target to {flags.output}.")


def _from_model(flags: Climatology, model: StateSpaceModel) -> Covariance:
    key = jax.random.key(flags.seed)
    if flags.clusters is None:
        cycles = climate_cycles(model.state_shape().size) if flags.cycles is None else flags.cycles
        states = model.space.unwrap(model.vectors("states", free_run(key, model, cycles), 1))
        return climatology(states, flags.rank, names=model.names, model=model)
    filter = dataclasses.replace(flags.filter, filter=flags.filter.filter or "etpf")
    setup = Builder(model, flags.dialect, function=model_function(flags.model)).setup(filter, 100)
    length = {} if flags.cycles is None else {"cycles": flags.cycles}
    return forecast_clusters(key, *setup, clusters=flags.clusters, **length)
