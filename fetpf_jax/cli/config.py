"""--config: flags that are kept in a TOML file."""

import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

_PATHS = {"grid", "target"}  # They belong to the model, so they are found beside the file.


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
