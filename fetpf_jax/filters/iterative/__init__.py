"""The iterative ensemble Kalman smoother."""

from .filter import Iterative

__all__ = ["Iterative"]
