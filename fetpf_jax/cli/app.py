"""The command line as a whole: parse it, run its command, and show an error as one line.

A command's module is imported only when it runs, so help and mistyped flags wait for no JAX.
"""

import importlib.metadata
import os
import sys
import tomllib
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import cyclopts

from .commands import COMMANDS
from .flags import USER_MODULE
from .terminal import note, showing_notes

app = cyclopts.App(
    name="fetpf",
    help="Ensemble transform particle filters in JAX.",
    version=lambda: importlib.metadata.version("fetpf-jax"),
    default_parameter=cyclopts.Parameter(negative=()),
)
for command in COMMANDS:
    app.command(command, sort_key=len(list(app)))


_PATHS = {"grid", "target"}  # They belong to the model, so they are found beside the file.


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    message = " ".join(str(error).split())
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        if frame.filename == getattr(sys.modules.get(USER_MODULE), "__file__", None):
            return f"{frame.filename}, line {frame.lineno}: {type(error).__name__}: {message}"
    return message or type(error).__name__


def _set_precision(flags: object) -> None:
    import jax

    jax.config.update("jax_enable_x64", getattr(flags, "precision", "float64") == "float64")


def execute(arguments: Sequence[str], prepare: Callable[[], None] = lambda: None) -> int:
    """Run a command line, and return its exit code: 2 for bad input, 1 for a run that failed.

    `prepare` is called once the line is known to name a command, with valid flags.
    """
    try:
        with showing_notes():
            parse = {"print_error": False, "exit_on_error": False}
            command, bound, _ = app.parse_args(with_config(arguments), **parse)  # pyright: ignore[reportArgumentType]
            flags = command(*bound.args, **bound.kwargs)  # For --help, this prints it.
            if command in COMMANDS:
                work = importlib.import_module(f".{command.__name__.lower()}", __package__)
                prepare()
                _set_precision(flags)
                work.main(flags)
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


def with_config(arguments: Sequence[str]) -> list[str]:
    """The command line, and after it each flag of its --config file that it does not give."""
    words = [x for word in arguments for x in (word.split("=", 1) if word[:2] == "--" else [word])]
    if words[:1] != ["analyse"] or "--config" not in words[:-1]:
        return list(arguments)
    path = Path(words[words.index("--config") + 1])
    try:
        settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise ValueError(f"{path} is not TOML: {error}") from None
    given = {"--output" if word == "-o" else word.replace("_", "-") for word in words}
    flags = []
    for name, value in settings.items():
        flag = "--" + name.replace("_", "-")
        if flag not in given and value is not False:
            value = path.parent / value if name in _PATHS and isinstance(value, str) else value
            flags += [flag] if value is True else [f"{flag}={x}" for x in _texts(name, value)]
    return [*arguments, *flags]


def _texts(name: str, value: Any) -> list[str]:
    """A table gives NAME=VALUE for each entry, and a list repeats the flag."""

    def text(value: Any) -> str:
        return ",".join(map(str, value)) if isinstance(value, list) else str(value)

    if isinstance(value, dict):
        return [f"{key}={text(each)}" for key, each in value.items()]
    if isinstance(value, list) and name not in ("variables", "period"):
        return list(map(text, value))
    return [text(value)]
