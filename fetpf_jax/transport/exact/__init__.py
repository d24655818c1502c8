"""The solvers of the exact problem, and the transport that chooses among them."""

from .choice import Exact

__all__ = ["Exact"]
