"""Tables on standard output; notes and progress on standard error."""

import contextlib
import json
import logging
import math
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

    from ..batch.progress import Progress


def _plain(value: Any) -> str:
    """Text that cannot steer the terminal."""
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def print_lines(text: str) -> None:
    print("\n".join(map(_plain, text.split("\n"))))


def note(message: str) -> None:
    print(_plain(message), file=sys.stderr, flush=True)


@contextlib.contextmanager
def showing_notes() -> Iterator[None]:
    """Print warnings, and what the workflows log, as one plain line each."""

    class Notes(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            note(record.getMessage())

    def show_warning(message: Any, *_: Any, **__: Any) -> None:
        note(f"warning: {message}")

    logger, handler = logging.getLogger("fetpf_jax"), Notes()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            yield
    finally:
        logger.removeHandler(handler)


def print_table(rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> None:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, show_header=bool(header), pad_edge=False)
    rows = list(rows)
    for name in header or [""] * len(rows[0]):
        table.add_column(Text(_plain(name)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(_plain(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 1000).print(table)


def print_json(fields: dict[str, Any]) -> None:
    """One object of strict JSON, in which NaN is null."""
    import jax

    def strict(value: Any) -> Any:
        if hasattr(value, "tolist"):
            return jax.tree.map(strict, value.tolist())
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(jax.tree.map(strict, fields), default=str))


def with_error(value: float, standard_error: float) -> str:
    if not standard_error > 0:
        return f"{value:.4g}"
    if math.isinf(standard_error):
        return f"{value:.4g}, undetermined"
    digits = max(0, 1 - math.floor(math.log10(standard_error)))
    return f"{value:.{digits}f} +/- {standard_error:.{digits}f}"


@contextlib.contextmanager
def progress_bar(description: str) -> Iterator["Progress | None"]:
    """A bar, if there is a terminal to show it."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True), transient=True, refresh_per_second=5) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def report_failures(status: "np.ndarray") -> None:
    """Warn of failed runs, or raise if there are no others."""
    from ..core.status import FilterError, describe_failures

    if (status > 0).all():
        raise FilterError(describe_failures(status))
    if (status > 0).any():
        warnings.warn(f"the means leave out runs; {describe_failures(status)}", stacklevel=2)
