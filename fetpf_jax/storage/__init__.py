"""The package's own files, each with a format version. Nothing here runs a filter."""

from .objects import load_filter, load_model, load_state, save_filter, save_state, save_target
from .results import load_result, save_result, to_xarray
from .states import load_target, read_states

__all__ = [
    "load_filter",
    "load_model",
    "load_result",
    "load_state",
    "load_target",
    "read_states",
    "save_filter",
    "save_result",
    "save_state",
    "save_target",
    "to_xarray",
]
