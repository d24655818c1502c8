"""The filter that needs no settings."""

from .filter import Adaptive

__all__ = ["Adaptive"]
