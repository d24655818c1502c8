"""The processes of --workers. Workers import this, so it is free of JAX."""

import contextlib
import multiprocessing
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

from ..models.workers import WorkerDied


class Processes(ThreadPoolExecutor):
    """A pool in which a process that dies fails one call, and is replaced. All end with ours.

    The standard pool would fail every call from then on. So each thread here has a pool of one.
    """

    def __init__(self, count: int, prepare: Callable[[], Any] | None = None) -> None:
        super().__init__(count)
        self._prepare, self._pools, self._ids = prepare, {}, {}
        self._ended = False

    def submit(self, function: Callable, /, *arguments: Any, **keywords: Any) -> Future:  # pyright: ignore[reportIncompatibleMethodOverride]
        return super().submit(self._run, function, arguments, keywords)

    def _run(self, function: Callable, arguments: tuple, keywords: dict) -> Any:
        thread = threading.get_ident()
        if self._ended:
            raise WorkerDied("the run was interrupted")
        try:
            if thread not in self._pools:
                # A forked process would inherit JAX's locks.
                spawn = multiprocessing.get_context("spawn")
                self._pools[thread] = ProcessPoolExecutor(1, spawn, _begin, (self._prepare,))
                self._ids[thread] = self._pools[thread].submit(os.getpid).result()
            return self._pools[thread].submit(function, *arguments, **keywords).result()
        except BrokenExecutor:
            self._ids.pop(thread, None)
            self._pools.pop(thread).shutdown()
            raise WorkerDied("its process crashed or was killed, as for lack of memory") from None

    def end(self) -> None:
        """Kills every process, and fails every call from now on."""
        self._ended = True
        for process in list(self._ids.values()):
            _kill(process)

    def __exit__(self, kind: Any, *_: Any) -> None:
        self.shutdown(wait=False, cancel_futures=True)
        if kind is not None:
            self.end()
        self.shutdown()
        for pool in self._pools.values():
            pool.shutdown()


@contextlib.contextmanager
def on_interrupt(act: Callable[[], None]) -> Iterator[None]:
    """Acts on Ctrl-C in a thread, since Python's handler waits while the main one is in XLA."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def watch() -> None:
        with reader:
            while signals := reader.recv(64):
                if signal.SIGINT in signals:
                    act()

    threading.Thread(target=watch, daemon=True).start()
    with writer:
        before = signal.set_wakeup_fd(writer.fileno())
        try:
            yield
        finally:
            signal.set_wakeup_fd(before)


def _begin(prepare: Callable[[], Any] | None) -> None:
    # Otherwise each process would claim most of a GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if os.name == "posix":
        os.setpgid(0, 0)  # So the executables that it starts end with it.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    if prepare is not None:
        prepare()


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    _kill(os.getpid())


def _kill(process: int) -> None:
    with contextlib.suppress(OSError):
        if os.name == "posix":
            os.killpg(process, signal.SIGKILL)
        else:
            os.kill(process, signal.SIGTERM)
