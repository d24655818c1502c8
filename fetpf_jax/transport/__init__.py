"""From weighted points to equally weighted points."""

from .base import AbstractTransport
from .exact import Exact
from .sinkhorn import Sinkhorn

__all__ = ["AbstractTransport", "Exact", "Sinkhorn"]
