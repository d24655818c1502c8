"""Labelled data, such as a DataFrame, put in the order of a model's names."""

import re
import unicodedata
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._jax.boundary import warn_caller
from ..core.checks import concrete, is_traced
from .dates import by_date, index_dates


def simplify(name: object) -> str:
    """A name without its case, spacing and the apostrophe that guards a formula."""
    text = unicodedata.normalize("NFKC", str(name)).casefold().replace("\ufeff", "")
    return re.sub(r"[\s_\u200b]+", " ", text).strip().lstrip("'")


def find_names(owner: object, labels: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """Where each name is among the labels, in any case and spacing; None where it is not."""
    known: dict[str, list[int]] = {}
    for index, label in enumerate(labels):
        known.setdefault(simplify(label), []).append(index)
    found = []
    for name in names:
        matches = known.get(simplify(name), [None])
        exact = [index for index in matches if index is not None and labels[index] == name]
        if len(matches) > 1 and len(exact) != 1:
            raise ValueError(f"{owner} has {len(matches)} columns named {name!r}")
        found.append((exact or matches)[0])
    return found


def listing(names: Sequence[Any], most: int = 12) -> str:
    """The first few names, for a message."""
    return ", ".join(repr(str(name)) for name in names[:most]) + (
        ", ..." if len(names) > most else ""
    )


def component_names(names: Sequence[str] | None, prefix: str, size: int) -> list[str]:
    """The names, or else the prefix with each component's number."""
    if names is not None and len(names) != size:
        raise ValueError(f"there are {len(names)} names for {size} components")
    return [f"{prefix}{index}" for index in range(size)] if names is None else list(names)


def labelled_columns(value: Any, axes: int = 2) -> list[tuple[str, Any]] | None:
    """The label and values of each column of a mapping, DataFrame, Dataset or DataArray.

    With `axes=1` the value is a single row, such as a pandas Series. Plain arrays give None.
    """
    if isinstance(value, Mapping) or (hasattr(value, "items") and np.ndim(value) == axes):
        return [(str(label), column) for label, column in value.items()]
    if hasattr(value, "coords") and np.ndim(value) == axes:
        worded = [x for x in value.dims if x in value.coords and value[x].dtype.kind in "OUT"]
        if worded:
            return [
                (str(part[worded[-1]].item()), part) for part in value.transpose(worded[-1], ...)
            ]
    return None


def dates_of(value: Any) -> np.ndarray | None:
    """Find the dates of labelled data. Of a mapping, take the first column that has any."""
    columns = value.values() if isinstance(value, dict) else [value]
    return next((x for x in map(index_dates, columns) if x is not None), None)


def at_dates(what: str, value: Any, dates: np.ndarray | None) -> Any:
    """The rows that have dates, taken at `dates`: by default those of the first column."""
    dates = dates_of(value) if dates is None else dates
    if isinstance(value, dict):
        value = {k: by_date(f"the column {k!r} of {what}", x, dates) for k, x in value.items()}
    return by_date(what, value, dates)


def by_name(
    what: str,
    value: Any,
    names: Sequence[str] | None,
    axes: int = 2,
    dates: np.ndarray | None = None,
) -> Any:
    """The columns of labelled data in the order of `names`; in their own if no name matches.

    Rows that have dates are taken at `dates`, by default those of the first column.
    """
    unordered = isinstance(value, dict) and not isinstance(value, OrderedDict)
    value = at_dates(what, value, dates)
    columns = labelled_columns(value, axes)
    if columns is None:
        return value
    labels = [label for label, _ in columns]
    found = find_names(what, labels, names or ())
    if names and any(index is not None for index in found):
        if None in found:
            missing = names[found.index(None)]
            raise ValueError(f"{what} has no column {missing!r}; it has {listing(labels)}")
        columns = [columns[index] for index in found if index is not None]
    elif not isinstance(value, Mapping):
        return value
    elif unordered and len(labels) > 1 and (labels != sorted(labels) or is_traced(value)):
        remedy = "observed_names" if what in ("observations", "y") else "names"
        warn_caller(
            f"the columns of {what} are taken in the order {listing(labels)}, but jit, vmap and "
            f"grad sort a dict's keys; give the model {remedy}=[...], or stack the columns"
        )
    if is_traced([column for _, column in columns]):
        return jnp.stack([column for _, column in columns], axis=-1)
    arrays = [np.asarray(concrete(plain_missing(column))) for _, column in columns]
    for (label, _), array in zip(columns, arrays, strict=True):
        if array.dtype.kind not in "biuf" or array.shape != arrays[0].shape:
            raise ValueError(
                f"the column {label!r} of {what} must be real, and as long as the rest"
            )
    return np.stack(arrays, axis=-1)


def plain_missing(cell: Any) -> Any:
    """NaN for pandas' own missing value, which a row of nullable columns holds."""
    return np.nan if type(cell).__name__ == "NAType" else cell
