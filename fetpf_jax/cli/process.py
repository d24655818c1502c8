"""The process of the `fetpf` command. This module imports nothing slow."""

import gc
import os
import signal
import sys
from typing import Any, NoReturn


def _interrupt(*_: Any) -> NoReturn:
    """An import could swallow an exception, and a normal exit would wait for the devices."""
    os.write(2, b"interrupted\n")
    os._exit(128 + signal.SIGINT)


def _report_unraisable(unraisable: Any) -> None:
    """A writer that a full disk stopped fails again when it is collected, and that is no news."""
    if not isinstance(unraisable.exc_value, OSError):
        sys.__unraisablehook__(unraisable)


def main() -> NoReturn:
    python_handler = signal.getsignal(signal.SIGINT)
    if python_handler is signal.default_int_handler:  # A shell's background job ignores it.
        signal.signal(signal.SIGINT, _interrupt)
    sys.unraisablehook = _report_unraisable
    # The collector would walk all of JAX again and again while it is imported and traces programs.
    gc.set_threshold(100_000, 20, 100)
    from .app import execute

    def prepare() -> None:
        from .._jax.platforms import run_here_only
        from .settings import configure_jax, keep_compiled_programs

        gc.freeze()
        configure_jax()
        keep_compiled_programs()
        run_here_only()
        signal.signal(signal.SIGINT, python_handler)  # From here on, drafts need clearing away.

    try:
        sys.exit(execute(sys.argv[1:], prepare))
    except KeyboardInterrupt:
        _interrupt()
