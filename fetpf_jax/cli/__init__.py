"""The `fetpf` command: arguments in, one library call, a table out."""

from .app import main

__all__ = ["main"]
