"""From flags to a model."""

import ast
import functools
import importlib.util
import inspect
import sys
from pathlib import Path
from typing import Any

from ..models import StateSpaceModel, local_level, lorenz63, lorenz96
from .choices import ModelFlags

_BUILT_IN = {"lorenz63": lorenz63, "lorenz96": lorenz96, "local-level": local_level}


def parse_value(text: str) -> Any:
    """A number, a tuple of numbers, or else the text itself."""
    try:
        return ast.literal_eval(text.strip())
    except (ValueError, SyntaxError):
        return text.strip()


def split_assignment(flag: str, text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name.strip() and equals and value.strip()):
        raise ValueError(f"{flag} takes NAME=VALUE, got {text!r}")
    return name.strip().replace("-", "_"), value


@functools.cache
def _import(path: Path, modified: int) -> Any:
    specification = importlib.util.spec_from_file_location("fetpf_user_model", path)
    if specification is None or specification.loader is None:
        raise ValueError(f"--model {path} is not a Python file")
    module = sys.modules["fetpf_user_model"] = importlib.util.module_from_spec(specification)
    sys.path.append(str(path.parent))  # It may import its neighbours, as a script can.
    specification.loader.exec_module(module)
    return module


def _find(name: str) -> Any:
    if name.replace("_", "-") in _BUILT_IN:
        return _BUILT_IN[name.replace("_", "-")]
    file, _, attribute = name.rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(f"--model must be {', '.join(_BUILT_IN)} or FILE.py:NAME, got {name!r}")
    module = _import(Path(file).resolve(), Path(file).stat().st_mtime_ns)
    if not hasattr(module, attribute):
        raise ValueError(f"{file} defines no {attribute!r}")
    return getattr(module, attribute)


def build_model(flags: ModelFlags, default: str = "lorenz63", **more: Any) -> StateSpaceModel:
    """`more` are arguments beside those of --set."""
    name = flags.model or default
    pairs = (split_assignment("--set", text) for text in flags.set or ())
    arguments = {key: parse_value(value) for key, value in pairs} | more
    found = _find(name)
    accepted = inspect.signature(found).parameters if callable(found) else {}
    if not any(each.kind is each.VAR_KEYWORD for each in accepted.values()):
        for key in arguments.keys() - accepted.keys():
            known = ", ".join(accepted) or "none, as it is not a function"
            raise ValueError(f"the model {name} has no argument {key!r}; it has {known}")
    model = found(**arguments) if callable(found) else found
    if not isinstance(model, StateSpaceModel):
        raise TypeError(f"--model {name} must give a StateSpaceModel, got {type(model).__name__}")
    return model
