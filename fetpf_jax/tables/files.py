"""Opening a file that may be damaged."""

import contextlib
import os
from collections.abc import Iterator

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def reading(path: PathLike, form: str) -> Iterator[None]:
    """Libraries raise all sorts of errors on a damaged file; this makes them one that names it."""
    with open(path, "rb"):
        pass
    try:
        yield
    except Exception as error:
        raise ValueError(f"{path} cannot be read as {form}: {error}") from error
