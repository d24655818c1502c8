"""Errors that all members may share: a variable that is too high or too low over a whole region."""

import numpy as np
from jaxtyping import Float

from .fields import Field

_MAX_SPREADS = 3  # An offset is at most this many times a point's own spread.


def offset_rows(fields: dict[str, Field], observed: list[str]) -> dict[str, np.ndarray]:
    """For each field, a row for each observed variable, which is 0 in all others."""
    rows = {
        name: np.zeros((len(observed), field.values.shape[1]), field.values.dtype)
        for name, field in fields.items()
    }
    for index, name in enumerate(observed):
        rows[name][index] = _offset(fields[name])
    return rows


def _offset(field: Field) -> Float[np.ndarray, " valid"]:
    """The same in every column: the leading mode of the members' covariance between levels."""
    levels, centre = len(field.valid[0]) * len(field.valid), field.values.mean(axis=0, dtype=float)
    valid = field.valid.reshape(levels, -1)
    whole, products, squares = np.zeros(valid.shape), np.zeros((levels, levels)), 0 * centre
    for member in field.values:
        whole[valid] = member - centre
        products += whole @ whole.T
        squares += whole[valid] ** 2
    counts = np.maximum(valid.sum(axis=1), 1) * (len(field.values) - 1)
    values, vectors = np.linalg.eigh(products / np.sqrt(counts * counts[:, None]))
    mode = np.sqrt(max(values[-1], 0)) * vectors[:, -1]
    limit = _MAX_SPREADS * np.sqrt(squares / (len(field.values) - 1))
    return np.clip(np.repeat(mode, valid.sum(axis=1)), -limit, limit)
