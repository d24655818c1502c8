"""The settings of JAX that hold while this package runs.

JAX's checking modes hold for users' code, and not for ours. Ours broadcasts and promotes as NumPy
does, and marks a missing observation by NaN. It reports any other NaN by a status.

Products are in full precision in both, unless the user has set a precision. By default a GPU rounds
float32 factors to TF32, in which a temperature of 300 K is known to 0.25 K.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax


class Modes(NamedTuple):
    rank_promotion: Any = "allow"
    dtype_promotion: Any = "standard"
    debug_nans: Any = False
    debug_infs: Any = False


_SETTINGS = jax.numpy_rank_promotion, jax.numpy_dtype_promotion, jax.debug_nans, jax.debug_infs
_users: contextvars.ContextVar[Modes | None] = contextvars.ContextVar("modes", default=None)


def users_modes() -> Modes:
    return _users.get() or Modes(*(setting.value for setting in _SETTINGS))


@contextlib.contextmanager
def _switched(modes: Modes, users: Modes | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        stack.callback(_users.reset, _users.set(users))
        for setting, value in zip(_SETTINGS, modes, strict=True):
            if setting.value != value:
                stack.enter_context(setting(value))
        if jax.default_matmul_precision.value is None:
            stack.enter_context(jax.default_matmul_precision("highest"))
        yield


def our_modes() -> contextlib.AbstractContextManager:
    """Switch to the modes in which this package's own code runs."""
    return _switched(Modes(), users_modes()) if _users.get() is None else contextlib.nullcontext()


def checked() -> contextlib.AbstractContextManager:
    """Switch back to the user's modes, for a call from our code to theirs."""
    return _switched(users_modes(), None)
