"""Calls from a compiled program to NumPy code on the host, which cannot hang.

`jax.pure_callback` first copies its arguments to a CPU device. For arguments over about 100 kB that
copy is queued on the thread pool which runs the CPU devices. With one device per core, every thread
of the pool can be inside a callback, waiting for a copy that no thread is left to make. So on the
CPU the callback reads the program's own buffers, and needs no other thread. That can go when
`test_a_callback_with_large_arguments_ends_when_every_core_has_a_device` passes with
`call_with_copies`. A hang of this kind is https://github.com/jax-ml/jax/issues/24255.
"""

import itertools
import re
from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .loops import vary_like
from .platforms import by_platform
from .unstable import buffer_callback

HostFunction = Callable[..., Sequence[np.ndarray]]
Results = Sequence[jax.ShapeDtypeStruct]

# An exception cannot pass through a compiled program. Its text can, with its number in this table.
_errors: dict[int, Exception] = {}
_numbers = itertools.count()


def raise_from_callback(error: Exception) -> NoReturn:
    """Ends the program that called back. An entry point then raises this very error."""
    _errors[number := next(_numbers)] = error
    raise RuntimeError(
        "\n".join([f"{error} [host error {number}]", *getattr(error, "__notes__", ())])
    )


def error_of_callback(error: Exception) -> BaseException | None:
    """The error that a callback raised, if that is what this error of JAX's reports."""
    found = re.search(r"\[host error (\d+)\]", str(error))
    if found is None and "KeyboardInterrupt" in str(error):  # Ctrl-C can strike anywhere in one.
        return KeyboardInterrupt()
    return found and _errors.pop(int(found[1]), None)


def call_host(function: HostFunction, results: Results, *arguments: Array) -> tuple[Array, ...]:
    """The values of `function(*arguments)`, which has no derivative.

    Args:
        function: Takes and returns NumPy arrays. It must neither use JAX nor keep its arguments.
            Under `vmap` it is called once, and all its arrays have the batch's axes in front.
        results: The shape and type of each array that it returns, without those axes.
    """

    def on_cpu(*arguments: Array) -> tuple[Array, ...]:
        def fill(outputs: Sequence, *inputs: Array) -> None:
            for output, value in zip(outputs, function(*map(np.asarray, inputs)), strict=True):
                np.asarray(output)[...] = value

        return tuple(buffer_callback(fill, tuple(results))(*arguments))

    def elsewhere(*arguments: Array) -> tuple[Array, ...]:
        return call_with_copies(function, results, *arguments)

    values = by_platform(on_cpu, elsewhere, *arguments)
    return vary_like(values, arguments)


def call_with_copies(
    function: HostFunction, results: Results, *arguments: Array
) -> tuple[Array, ...]:
    """`call_host` on an accelerator, where the CPU's threads are free to make the copies.

    Arrays travel as bytes: the callback's thread does not see `with jax.enable_x64()`, and would
    round them to 32 bits.
    """
    types = [argument.dtype for argument in arguments]

    def on_bytes(*packed: Array) -> list[np.ndarray]:
        inputs = (np.asarray(x).view(kind)[..., 0] for x, kind in zip(packed, types, strict=True))
        values = zip(function(*inputs), results, strict=True)
        return [np.array(x, like.dtype, order="C")[..., None].view(np.uint8) for x, like in values]

    shapes = [jax.ShapeDtypeStruct((*x.shape, x.dtype.itemsize), np.uint8) for x in results]
    packed = map(_to_bytes, arguments)
    values = jax.pure_callback(on_bytes, shapes, *packed, vmap_method="broadcast_all")
    return tuple(_from_bytes(x, like.dtype) for x, like in zip(values, results, strict=True))


def _to_bytes(array: Array) -> Array:
    if array.dtype.itemsize == 1:
        return array.astype(jnp.uint8)[..., None]
    return jax.lax.bitcast_convert_type(array, jnp.uint8)


def _from_bytes(packed: Array, dtype: np.dtype) -> Array:
    if dtype.itemsize == 1:
        return packed[..., 0].astype(dtype)
    return jax.lax.bitcast_convert_type(packed, dtype)
