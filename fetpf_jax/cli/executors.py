"""From --workers to an executor."""

import contextlib
import functools
import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path

from ..models.workers import using_executor
from .flags import USER_MODULE, ModelFlags
from .models import import_model_file
from .processes import Processes, on_interrupt


@contextlib.contextmanager
def workers_for(workers: str | None, model: ModelFlags = ModelFlags()) -> Iterator[None]:
    """Host dynamics and tiles go to so many processes, or to the Dask scheduler at this address."""
    if workers is None:
        yield
        return
    file = (model.model or "").rpartition(":")[0]
    with (
        _executor(workers, Path(file) if file.endswith(".py") else None) as executor,
        using_executor(executor),
    ):
        yield


@contextlib.contextmanager
def _executor(workers: str, model_file: Path | None) -> Iterator[Executor]:
    if workers.isdecimal() and int(workers) > 0:
        # A fresh process must be shown the model's file.
        prepare = model_file and functools.partial(import_model_file, model_file)
        with Processes(int(workers), prepare) as pool, on_interrupt(pool.end):
            yield pool
        return
    if ":" not in workers:
        raise ValueError(
            f"--workers must be a number, or a Dask scheduler's tcp://HOST:PORT, got {workers!r}"
        )
    try:
        import cloudpickle
        from distributed import Client
    except ImportError:
        raise ValueError(
            "a scheduler's address needs Dask: pip install 'fetpf-jax[dask]'"
        ) from None
    if model_file is not None:  # Its workers need not see the file.
        import_model_file(model_file)
        cloudpickle.register_pickle_by_value(sys.modules[USER_MODULE])
    with Client(workers, set_as_default=False, timeout=20) as client:
        yield client.get_executor(pure=False)
