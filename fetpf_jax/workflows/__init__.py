"""File in, file out: what each command does, as a Python function."""

from ..flags import FilterFlags, ModelFlags, SeriesFlags
from .paper import run_paper
from .series import assimilate_file
from .target import make_target
from .tuning import tune_to_file
from .twin import simulate_to_file

__all__ = [
    "FilterFlags",
    "ModelFlags",
    "SeriesFlags",
    "assimilate_file",
    "make_target",
    "run_paper",
    "simulate_to_file",
    "tune_to_file",
]
