"""Which flags were given, and the files that they name."""

import os
from collections.abc import Iterable
from typing import Any


def given(*groups: Any) -> dict[str, Any]:
    """The flags of these groups that were given."""
    flags = {name: value for group in groups for name, value in vars(group).items()}
    return {name: value for name, value in flags.items() if value not in (None, ())}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def refuse(names: Any, reason: str) -> None:
    """A flag that would have no effect is an error."""
    for name in names:
        raise ValueError(f"{flag(name)} does not apply {reason}")


def named_files(*groups: Any, values: Iterable[str] = ()) -> list[str]:
    """The files that these flags read: a model, a filter, a target, or one that --set names.

    `values` are more texts that may name a file, such as those of a grid.
    """
    flags = given(*groups)
    names = [flags.get(name, "") for name in ("filter", "target", "metric")]
    names += [flags.get("model", "").rpartition(":")[0], *values]
    names += [text.partition("=")[2].strip().strip("'\"") for text in flags.get("set", ())]
    return [name for name in names if os.path.isfile(name)]


def assignments(
    flag: str, texts: Iterable[str] | None, *, bare: bool = False, split: bool = False
) -> dict[str, str]:
    """From texts such as NAME=VALUE.

    Args:
        bare: A value alone is allowed, and gets the name "".
        split: Commas may stand between several.
    """
    found = {}
    for text in (x for each in texts or () for x in (each.split(",") if split else [each])):
        name, equals, value = text.partition("=")
        if not (equals or bare):
            raise ValueError(f"{flag} takes NAME=VALUE, got {text!r}")
        found[name.strip() if equals else ""] = (value if equals else name).strip()
    return found
