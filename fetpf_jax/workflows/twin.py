"""A simulated data set, as a table."""

from pathlib import Path

import jax
import numpy as np

from .. import models
from ..core.labels import component_names
from ..core.status import FilterError, Status
from ..storage.files import check_apart, check_output, header
from ..storage.writing import TABLE_SUFFIXES, check_storable, write_table
from ..tables.series import TRUTH_PREFIX
from .choices import ModelFlags, given, named_files
from .models import build_model


def simulate_to_file(
    output: Path, cycles: int = 1000, seed: int = 0, model: ModelFlags = ModelFlags()
) -> None:
    """`fetpf simulate`, whose flags these arguments are."""
    check_output(output, TABLE_SUFFIXES)
    check_apart([output], named_files(model))
    system = build_model(model)
    names = component_names(system.observed_names, "y", system.observed_size())
    names += [
        TRUTH_PREFIX + name
        for name in component_names(system.names, "x", system.state_shape().size)
    ]
    if len({"time", "metadata", *names}) < len(names) + 2:
        raise ValueError("the model's observed_names must differ from time, metadata and true_NAME")
    check_storable(output, names)
    times = np.round(np.arange(max(cycles, 0)) * system.interval, 12)
    twin = jax.device_get(
        models.simulate(jax.random.key(seed), system, cycles, times=times if cycles > 0 else None)
    )
    if not np.isfinite(twin.states).all():
        raise FilterError(Status.NON_FINITE_TRUTH.message)
    columns = dict(zip(names, np.hstack([twin.observations, twin.states]).T, strict=True))
    metadata = header("twin") | {"settings": {"seed": seed, "flags": given(model)}}
    write_table(output, {"time": times} | columns, metadata)
