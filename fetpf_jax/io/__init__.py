"""Files. pandas and xarray are slow to import, so they are imported where they are used."""

from .objects import (
    load_filter,
    load_model,
    load_state,
    save_filter,
    save_state,
    save_target,
)
from .results import load_result, save_result, to_xarray
from .series import Series, read_observations
from .states import load_target, read_states
from .sweeps import sweep
from .tables import Dialect

__all__ = [
    "Dialect",
    "Series",
    "load_filter",
    "load_model",
    "load_result",
    "load_state",
    "load_target",
    "read_observations",
    "read_states",
    "save_filter",
    "save_result",
    "save_state",
    "save_target",
    "sweep",
    "to_xarray",
]
