"""Dynamics that are not written in JAX."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor
from typing import Any, ClassVar, Literal, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

from .._jax.host import call_host, raise_from_callback
from ..core.ensemble import State
from ..core.status import FilterError
from ..spaces.structure import LIKE_REMEDY, Structure, is_column
from .workers import Failure, attempt, run_all

_TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


class HostDynamics(eqx.Module):
    """A Python function as a model's dynamics: NumPy, SciPy, or a call to any executable.

    It runs once for each member and cycle, and has no derivative.

    Args:
        function: `function(rng, state, t0, t1)` returns the state at `t1`. `state` is a NumPy
            array, or a pytree of them, and `rng` a `Generator` that depends on the run's key, the
            cycle and the member.
        whole_ensemble: Hand it all members at once, as rows, in place of one at a time.
        executor: Any of `concurrent.futures`, to run members side by side. A process pool needs a
            function that can be imported, and the start method "spawn".
        on_failure: "raise" ends the run at an exception. With "drop", a member that raises or is
            not finite is left out of that cycle, rebuilt by the analysis, and counted.
        arguments: Arrays that are passed after `t1`, such as a `Driven` model's inputs.

    Example:
        >>> def walk(rng, state, t0, t1):
        ...     return state + rng.normal(size=state.shape) * (t1 - t0) ** 0.5
        >>> sensor = fj.GaussianObservation(lambda x: x, 1.0)
        >>> model = fj.StateSpaceModel(fj.HostDynamics(walk), sensor)
        >>> fj.simulate(jax.random.key(0), model, 4, initial_state=[0.0]).states.shape
        (4, 1)
    """

    function: Callable[..., Any] = eqx.field(static=True)
    whole_ensemble: bool = eqx.field(static=True)
    on_failure: Literal["raise", "drop"] = eqx.field(static=True)
    arguments: tuple[Array, ...]
    _executor: Executor | None = eqx.field(static=True)
    _calls_users_code: ClassVar[bool] = True

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        whole_ensemble: bool = False,
        executor: Executor | None = None,
        on_failure: Literal["raise", "drop"] = "raise",
        arguments: Sequence[ArrayLike] = (),
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, got {function!r:.60}")
        if on_failure not in ("raise", "drop"):
            raise ValueError(f"on_failure must be 'raise' or 'drop', got {on_failure!r}")
        if executor is not None and not hasattr(executor, "submit"):
            raise TypeError(f"executor must be one of concurrent.futures, got {executor!r:.60}")
        self.function, self.whole_ensemble, self.on_failure = function, whole_ensemble, on_failure
        self.arguments = tuple(map(jnp.asarray, arguments))
        self._executor = executor

    def __call__(self, key: PRNGKeyArray, state: PyTree, t0: ArrayLike, t1: ArrayLike) -> PyTree:
        """Where no time passes, or the state is not finite, the function is not called."""
        if is_column(state) and np.ndim(state) == 1 and not jnp.iscomplexobj(jnp.asarray(state)):
            return self.advance(key, jnp.asarray(state), t0, t1)
        like = Structure.of(state)
        return like.unflatten(self.advance(key, like.flatten("state", state), t0, t1, like))

    def advance(
        self,
        key: PRNGKeyArray,
        state: State,
        t0: ArrayLike,
        t1: ArrayLike,
        like: Structure | None = None,
    ) -> State:
        """Advance a flat state, which the user's function gets in the structure `like`."""
        times = jnp.stack([jnp.asarray(t0, float), jnp.asarray(t1, float)])
        shape = jax.ShapeDtypeStruct(state.shape, state.dtype)
        run = functools.partial(
            _advance_all, self.function, self.whole_ensemble, self.on_failure, self._executor, like
        )

        @jax.custom_jvp
        def on_host(*arrays: Array) -> State:
            return call_host(run, [shape], *arrays)[0]

        on_host.defjvp(_refuse_derivative)
        return on_host(jax.random.key_data(key), state, times, *self.arguments)


def _refuse_derivative(*_: Any) -> NoReturn:
    raise TypeError(
        "HostDynamics has no derivative, so nothing can be differentiated or tuned through it; "
        "write the dynamics in JAX, or compare settings with a sweep"
    )


def _advance_all(
    function: Callable,
    whole_ensemble: bool,
    on_failure: str,
    executor: Executor | None,
    like: Structure | None,
    keys: np.ndarray,
    states: np.ndarray,
    times: np.ndarray,
    *arguments: np.ndarray,
) -> list[np.ndarray]:
    """Run the members on the host. The batch's axes come first, and the members' is their last."""
    if states.ndim == 1:
        one = (np.asarray(x)[None] for x in (keys, states, times, *arguments))
        return [_advance_all(function, whole_ensemble, on_failure, executor, like, *one)[0][0]]
    moved = states.copy()
    due = np.isfinite(states).all(axis=-1) & (times[..., 1] > times[..., 0])
    places: list[tuple] = [tuple(place) for place in np.argwhere(due)]
    if whole_ensemble:
        places = [(*run, slice(None)) for run in np.ndindex(due.shape[:-1]) if due[run].any()]

    def call(place: tuple) -> tuple:
        first = (*place[:-1], 0) if whole_ensemble else place
        rng = np.random.default_rng(keys[first].tolist())
        extras = (np.array(x[first]) for x in arguments)
        state = states[place].copy() if like is None else like.unflatten(states[place], np)
        return function, rng, state, *times[first].tolist(), *extras

    values = run_all(attempt, map(call, places), executor)
    for place in places:
        try:
            value = next(values)
        except BrokenExecutor as error:
            _fail(
                f"was not run, as a worker died and broke the executor ({error}); --workers, or "
                "an executor that restarts its workers, can go on without one member",
                place[-1],
                times[place],
            )
        if isinstance(value, Failure) and on_failure == "drop":
            moved[place] = np.nan
        elif isinstance(value, Failure):
            _fail(f"raised {value.summary}", place[-1], times[place], value.traceback)
        elif like is not None:
            try:
                moved[place] = like.flatten("its state", value, int(whole_ensemble), xp=np)
            except ValueError as error:
                _fail(f"returned a wrong state: {error}", place[-1], times[place])
        elif np.iscomplexobj(value):
            _fail("returned complex numbers for a real state", place[-1], times[place])
        elif np.shape(value) != moved[place].shape:
            _fail(
                f"returned shape {np.shape(value)} for {moved[place].shape}",
                place[-1],
                times[place],
            )
        else:
            moved[place] = value
    return [moved]


def _fail(what: str, member: Any, times: np.ndarray, traceback: str = "") -> NoReturn:
    start, end = times.reshape(-1, 2)[0]
    who = "the ensemble" if isinstance(member, slice) else f"member {member}"
    error = FilterError(f"from time {start:.10g} to {end:.10g}, the model of {who} {what}")
    if traceback:
        error.add_note(traceback)
    raise_from_callback(error)


@contextlib.contextmanager
def pointing_to_host(what: str) -> Iterator[None]:
    """Where JAX cannot trace the user's code, say so, and say what to do."""
    try:
        yield
    except Exception as error:
        if isinstance(error, TypeError | IndexError) and "string indexing" in str(error):
            raise TypeError(f"{what} got a vector, and read it by name; {LIKE_REMEDY}") from error
        causes = (error, error.__cause__, error.__context__)
        untraceable = any(isinstance(each, _TRACING_ERRORS) for each in causes)
        if not (untraceable or (isinstance(error, TypeError) and "immutable" in str(error))):
            raise
        message = (
            f"JAX cannot trace {what}: {str(error).splitlines()[0]} Write it with jax.numpy, or "
            "give the model fj.HostDynamics(function), which runs any Python code"
        )
        raise TypeError(message).with_traceback(error.__traceback__) from None
