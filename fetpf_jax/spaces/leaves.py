"""One array of a structured state or observation, as real numbers."""

import math
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Kind = Literal["real", "complex", "spectrum", "whole", "key"]
Shape = tuple[int, ...]


def is_key(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


class Leaf(NamedTuple):
    """One array of a structure, whose numbers form an array of shape `(parts, *field)`.

    The parts are a complex number's two, or the digits of a whole one, from the lowest. Functions
    take NumPy or `jax.numpy` as `xp`, and arrays with any leading axes.

    Attributes:
        shape, dtype: Those of the user's array; of a key, those of its data.
        field: The shape, or that of the real field whose half spectrum it is.
        bits: Those of a digit, which a float holds exactly; 0 for whole numbers that stay one part.
        key_dtype: That of a typed key.
        axes: How many last axes of a spectrum are transformed.
    """

    name: str
    kind: Kind
    shape: Shape
    dtype: np.dtype
    field: Shape
    bits: int = 0
    key_dtype: Any = None
    axes: int = 0

    @classmethod
    def of(cls, name: str, example: Any, bits: int, grid: Shape = ()) -> "Leaf":
        shape, dtype = tuple(example.shape), example.dtype
        if is_key(dtype):
            data = jax.eval_shape(jax.random.key_data, example)
            return cls(name, "key", data.shape, data.dtype, data.shape, bits, dtype)
        if jnp.issubdtype(dtype, jnp.floating):
            return cls(name, "real", shape, dtype, shape)
        if not jnp.issubdtype(dtype, jnp.complexfloating):
            raw_key = bits and dtype == np.uint32 and shape[-1:] == (2,)
            return cls(name, "key" if raw_key else "whole", shape, dtype, shape, bits)
        if grid and shape[-len(grid) :] == (*grid[:-1], grid[-1] // 2 + 1):
            return cls(name, "spectrum", shape, dtype, (*shape[:-1], grid[-1]), axes=len(grid))
        return cls(name, "complex", shape, dtype, shape)

    @property
    def is_discrete(self) -> bool:
        return self.kind in ("whole", "key")

    @property
    def parts(self) -> int:
        if self.is_discrete and self.bits:
            return -(-8 * self.dtype.itemsize // self.bits)
        return 2 if self.kind == "complex" else 1

    @property
    def size(self) -> int:
        return self.parts * math.prod(self.field)

    def encode(self, xp: Any, array: Any, axis: int, dtype: Any) -> Any:
        """The parts, along a new axis after `axis` leading ones."""
        array = xp.expand_dims(array, axis)
        if self.kind == "spectrum" and xp.iscomplexobj(array):
            array = xp.fft.irfftn(array, self.field[-self.axes :], range(-self.axes, 0))
        elif self.kind == "complex":
            array = xp.concatenate(
                [array.real, xp.where(xp.isnan(array), np.nan, array.imag)], axis
            )
        elif self.parts > 1 and array.dtype.kind == "f":  # A mean, which need not be exact.
            array = xp.concatenate([array, *[0 * array] * (self.parts - 1)], axis)
        elif self.parts > 1:
            # Signed digits are balanced about 0, so that a small number is its own lowest digit.
            half = 2 ** (self.bits - 1) if self.dtype.kind == "i" else 0
            rest, digits = array.astype(self.dtype), []
            for _ in range(self.parts):
                digits.append(((rest + half) & (2**self.bits - 1)) - half)
                rest = (rest - digits[-1]) >> self.bits
            array = xp.concatenate(digits, axis)
        return array.astype(dtype)

    def decode(self, xp: Any, parts: list[Any]) -> Any:
        if not self.is_discrete:
            return self.average(xp, parts).astype(self.dtype)
        digits = [xp.round(part).astype(self.dtype) for part in parts]
        array: Any = sum((x << self.bits * k for k, x in enumerate(digits) if k), start=digits[0])
        if self.key_dtype is None or xp is np:
            return array
        return jax.random.wrap_key_data(array, dtype=self.key_dtype)

    def average(self, xp: Any, parts: list[Any]) -> Any:
        """Decode a mean, in which whole numbers are not rounded."""
        if self.kind == "spectrum":
            return xp.fft.rfftn(parts[0], axes=range(-self.axes, 0))
        return self.pointwise(parts)

    def pointwise(self, parts: list[Any]) -> Any:
        """Decode a spread or a quantile. A spectrum's stays on the grid, and a key's is 0."""
        if self.key_dtype is not None:
            return jnp.zeros_like(parts[0][..., 0])
        if self.kind == "complex":
            return parts[0] + 1j * parts[1]
        return sum((x * 2.0 ** (self.bits * k) for k, x in enumerate(parts) if k), start=parts[0])

    def component_names(self, entries: list[str] | None = None) -> list[str]:
        """`entries` name those of the field; by default they are such as `q[0,3]`."""
        places = (f"[{','.join(map(str, x))}]" if x else "" for x in np.ndindex(self.field))
        entries = entries or [(self.name or "x") + place for place in places]
        if len(entries) != math.prod(self.field):
            raise ValueError(
                f"there are {len(entries)} names for {self.name} of shape {self.field}"
            )
        higher = (f".digit{k}" for k in range(1, self.parts))
        endings = [".real", ".imag"] if self.kind == "complex" else ["", *higher]
        return [entry + ending for ending in endings for entry in entries]
