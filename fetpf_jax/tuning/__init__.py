"""Fitting a filter or a model by truncated gradients."""

from .fit import Tuned, tune
from .loop import History

__all__ = ["History", "Tuned", "tune"]
