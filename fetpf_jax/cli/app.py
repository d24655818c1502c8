"""The commands, and errors as one line.

Each command imports what it needs when it runs, so that help and mistyped flags wait for no JAX.
"""

import importlib.metadata
import os
import sys
import traceback
from collections.abc import Callable, Sequence

import cyclopts

from .analyse import analyse
from .assimilate import assimilate
from .check import check
from .config import with_config
from .data import climatology, plot, simulate
from .flags import USER_MODULE
from .info import info
from .inspect import inspect
from .reproduce import reproduce
from .run import run
from .sweep import sweep
from .terminal import note, showing_notes
from .tune import tune

app = cyclopts.App(
    name="fetpf",
    help="Ensemble transform particle filters in JAX.",
    version=lambda: importlib.metadata.version("fetpf-jax"),
    default_parameter=cyclopts.Parameter(negative=()),
)
_COMMANDS = (
    run,
    assimilate,
    inspect,
    check,
    analyse,
    simulate,
    plot,
    tune,
    sweep,
    climatology,
    reproduce,
    info,
)
for command in _COMMANDS:
    app.command(command, sort_key=len(list(app)))


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    message = " ".join(str(error).split())
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if frame.filename == getattr(sys.modules.get(USER_MODULE), "__file__", None):
            return f"{frame.filename}, line {frame.lineno}: {type(error).__name__}: {message}"
    return message or type(error).__name__


def execute(arguments: Sequence[str], prepare: Callable[[], None] = lambda: None) -> int:
    """Run a command line, and return its exit code: 2 for bad input, 1 for a run that failed.

    `prepare` is called once the line is known to name a command, with valid flags.
    """
    try:
        with showing_notes():
            parse = {"print_error": False, "exit_on_error": False}
            command, bound, _ = app.parse_args(with_config(arguments), **parse)  # pyright: ignore[reportArgumentType]
            if command in _COMMANDS:
                prepare()
            command(*bound.args, **bound.kwargs)
    except BrokenPipeError:
        return 128 + 13
    except Exception as error:
        if os.environ.get("FETPF_TRACEBACK"):
            raise
        note(f"error: {_describe(error)}")
        for line in "\n".join(getattr(error, "__notes__", ())).splitlines():
            if "JAX_TRACEBACK_FILTERING" not in line and line.strip("-"):
                note(line)
        return 1 if isinstance(error, RuntimeError) else 2
    return 0
