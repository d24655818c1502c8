"""Fitting a filter or a model by truncated gradients."""

from .loop import History, Tuned, tune

__all__ = ["History", "Tuned", "tune"]
