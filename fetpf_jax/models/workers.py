"""Work on an executor of `concurrent.futures`. Workers import this, so it is free of JAX."""

import collections
import contextlib
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

_default: list[Executor] = []


@contextlib.contextmanager
def using_executor(executor: Executor | None) -> Iterator[None]:
    """Work that names no executor goes to this one, from whatever thread."""
    if executor is not None:
        _default.append(executor)
    try:
        yield
    finally:
        if executor is not None:
            _default.remove(executor)


def run_all(
    function: Callable, calls: Iterable[tuple], executor: Executor | None, ahead: int | None = None
) -> Iterator[Any]:
    """`function(*call)` for each call, in order, with at most `ahead` of them submitted at once."""
    executor = executor or (_default[-1] if _default else None)
    if executor is None:
        yield from (function(*call) for call in calls)
        return
    pending: collections.deque[Future] = collections.deque()
    try:
        for call in calls:
            pending.append(executor.submit(function, *call))
            if len(pending) == ahead:
                yield _outcome(pending.popleft(), function)
        while pending:
            yield _outcome(pending.popleft(), function)
    finally:
        for future in pending:
            future.cancel()


class WorkerDied(RuntimeError):
    """The process that ran one call ended, and its executor can go on."""


def _outcome(future: Future, function: Callable) -> Any:
    """To `attempt`, a worker's death is one more way to fail."""
    try:
        return future.result()
    except WorkerDied as error:
        if function is not attempt:
            raise
        return Failure(f"{type(error).__name__}: {error}", "")


class Failure(NamedTuple):
    """An exception as text, which any executor can carry back."""

    summary: str
    traceback: str


def attempt(function: Callable, *arguments: Any) -> Any:
    """The function's value, or the `Failure` that it ended in."""
    try:
        return function(*arguments)
    except (Exception, SystemExit) as error:
        frames = error.__traceback__ and error.__traceback__.tb_next
        lines = traceback.format_exception(type(error), error, frames)
        return Failure(f"{type(error).__name__}: {error}", "".join(lines).rstrip())
