"""A target covariance, from a model or from a file of states."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import jax

from ..batch import climate
from ..batch.derived import climate_cycles
from ..cli.flags import FilterFlags, ModelFlags
from ..core.covariance import Covariance
from ..io.files import check_apart
from ..io.stored.objects import check_json_output, save_target
from ..io.stored.states import read_named_states
from ..io.tables.dialect import Dialect
from .choices import given, named_files, refuse
from .filters import Builder
from .models import build_model, model_function, undriven_model


def make_target(
    output: Path,
    states: Path | None = None,
    *,
    rank: int | None = None,
    clusters: int | None = None,
    cycles: int | None = None,
    seed: int = 0,
    model: ModelFlags = ModelFlags(),
    filter: FilterFlags = FilterFlags(),
    dialect: Dialect = Dialect(),
) -> tuple[Covariance, Sequence[str] | None]:
    """`fetpf climatology`. Returns the target that it wrote, and the names of its components."""
    check_apart([output], [states, *named_files(model, filter)])
    check_json_output(output)
    if clusters is None:
        refuse(given(filter), "without --clusters")
    else:
        refuse(["rank"] * (rank is not None), "with --clusters")
    if states is not None:
        refuse(
            [name for name, x in {"clusters": clusters, "cycles": cycles}.items() if x],
            "to a file of states",
        )
        rows, names = read_named_states(
            states, build_model(model).names if given(model) else None, dialect
        )
        target = climate.climatology(rows, rank, names=names)
    else:
        system, key = (
            undriven_model(model, "give a file of states, such as one of fetpf simulate"),
            jax.random.key(seed),
        )
        names = system.names
        if clusters is None:
            cycles = climate_cycles(system.state_shape().size) if cycles is None else cycles
            target = climate.climatology(
                system.space.unwrap(
                    system.vectors("states", climate.free_run(key, system, cycles), 1)
                ),
                rank,
                names=names,
                model=system,
            )
        else:
            flags = dataclasses.replace(filter, filter=filter.filter or "etpf")
            setup = Builder(system, dialect, function=model_function(model)).setup(
                flags, members=100
            )
            length = {} if cycles is None else {"cycles": cycles}
            target = climate.forecast_clusters(key, *setup, clusters=clusters, **length)

    save_target(output, target, names)
    return target, names
