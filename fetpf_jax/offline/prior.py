"""The rows that a prior's covariance has besides the members': past states, and shared offsets."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .fields import Field
from .layout import Layout

if TYPE_CHECKING:
    import xarray as xr

_MAX_PAST_STATES = 64


_MAX_SPREADS = 3  # An offset is at most this many times a point's own spread.


def target_rows(
    target: "xr.Dataset | None", fields: Mapping[str, Field], layout: Layout
) -> dict[str, np.ndarray]:
    """For each field, rows whose inner product is the covariance of the past states."""
    if target is None:
        return {name: field.values[:0] for name, field in fields.items()}
    source, rows = target.encoding.get("source", "the target"), {}
    for name, field in fields.items():
        own = layout.members.variable(0, name)
        if own.name not in target.data_vars:
            raise ValueError(f"{source} has no variable {name!r}")
        past = target[own.name]
        along = [dim for dim, size in past.sizes.items() if dim not in field.dims and size > 1]
        if len(along) != 1:
            raise ValueError(
                f"{source} must hold several past states of {name!r}, along one dimension"
            )
        count = past.sizes[along[0]]
        kept = np.unique(
            np.linspace(0, count - 1, min(count, _MAX_PAST_STATES)).round().astype(int)
        )
        mismatch = ValueError(
            f"{source} does not match the members: {name!r} has another grid or mask"
        )
        if not _on_same_grid(past, own, field):
            raise mismatch
        values = np.stack([field.of(past.isel({along[0]: k}))[field.valid] for k in kept])
        if not np.isfinite(values).all():
            raise mismatch
        rows[name] = (values - values.mean(axis=0)) / (len(kept) - 1) ** 0.5
    return rows


def _on_same_grid(past: "xr.DataArray", own: "xr.DataArray", field: Field) -> bool:
    if any(past.sizes.get(dim) != own.sizes[dim] for dim in field.dims):
        return False
    named = (*field.dims, *(field.grid.names if field.grid else ()))
    shared = [x for x in named if x in past.coords and x in own.coords]
    return all(np.allclose(past[x], own[x], atol=1e-5, equal_nan=True) for x in shared)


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
    """Find the leading mode of the covariance between levels, and give it to every column."""
    levels = len(field.valid[0]) * len(field.valid)
    centre = field.values.mean(axis=0, dtype=float)
    valid = field.valid.reshape(levels, -1)
    whole = np.zeros(valid.shape)
    products = np.zeros((levels, levels))
    squares = 0 * centre
    for member in field.values:
        whole[valid] = member - centre
        products += whole @ whole.T
        squares += whole[valid] ** 2
    counts = np.maximum(valid.sum(axis=1), 1) * (len(field.values) - 1)
    values, vectors = np.linalg.eigh(products / np.sqrt(counts * counts[:, None]))
    mode = np.sqrt(max(values[-1], 0)) * vectors[:, -1]
    limit = _MAX_SPREADS * np.sqrt(squares / (len(field.values) - 1))
    return np.clip(np.repeat(mode, valid.sum(axis=1)), -limit, limit)
