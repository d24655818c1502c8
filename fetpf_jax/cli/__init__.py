"""The `fetpf` command: arguments in, one call, a table out."""

from .process import main

__all__ = ["main"]
