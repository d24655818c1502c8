"""States and target covariances, from tables whose columns are the state's components."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ...core.covariance import Covariance, LowRankCovariance
from ...core.fields import Domain, check_domain
from ..files import PathLike
from ..labels import simplify
from ..tables.cells import is_value
from ..tables.dialect import Dialect
from ..tables.files import sniff
from ..tables.formats import load_array, read_table
from ..tables.netcdf import open_netcdf
from ..tables.series import TRUTH_PREFIX, value_columns
from ..tables.table import Table
from ..tables.times import time_columns
from .objects import read_document


def _state_columns(table: Table, names: Sequence[str] | None) -> list[int]:
    """Choose columns by the model's names if the table has any of them, and else in order."""
    for prefix in (TRUTH_PREFIX, ""):
        wanted = [prefix + name for name in names or ()]
        if table.names and any(column is not None for column in table.find(wanted)):
            return table.require(wanted)
    truth = [k for k, name in enumerate(table.names or ()) if simplify(name).startswith("true ")]
    columns = truth or value_columns(table, time_columns(table))
    if not columns:
        raise ValueError(f"{table.path} has no column of values beside {table.listing()}")
    return columns


def read_named_states(
    path: PathLike, names: Sequence[str] | None, dialect: Dialect | None
) -> tuple[np.ndarray, list[str] | None]:
    table = read_table(path, dialect)
    columns = _state_columns(table, names)
    found = table.names and [table.name(k).removeprefix(TRUTH_PREFIX) for k in columns]
    return table.numbers(columns, complete=True), found


def read_states(
    path: PathLike, names: Sequence[str] | None = None, *, dialect: Dialect | None = None
) -> Float[np.ndarray, "rows state"]:
    """Read states, such as an initial ensemble.

    Args:
        path: A table, NetCDF or .npy file with a row for each state.
        names: Choose and order the columns.
        dialect: How a table is written, where that cannot be detected.

    Returns:
        An array of shape `(rows, state)`.
    """
    return read_named_states(path, names, dialect)[0]


def _order(path: PathLike, stored: Sequence[str] | None, names: Sequence[str] | None) -> list[int]:
    """Where each of the model's components is in a target; empty if no name is shared."""
    table = Table(path, Dialect(), list(stored or ()), [[]] * len(stored or ()), ())
    shared = any(column is not None for column in table.find(names or ()))
    return table.require(names or ()) if shared else []


def _matrix(table: Table) -> tuple[np.ndarray, list[str] | None]:
    """A table of a matrix or of one row or column. Its rows may be labelled, in any order."""
    first, columns = table.columns[0], list(range(len(table.columns)))
    labelled = isinstance(first, list) and len(columns) > 1 and not any(map(is_value, first))
    indexed = table.names is not None and not table.names[0]
    columns = [k for k in columns[labelled or indexed :] if any(map(str, table.columns[k]))]
    columns = [column for column in columns if not table.holds_remarks(column)]
    if not columns:
        raise ValueError(f"{table.path} has no column of numbers")
    values = table.numbers(columns, complete=True)
    names = table.names and [table.name(column) for column in columns]
    if values.shape[1] == 1:
        return values[:, 0], list(first) if labelled else None
    if labelled and names and len(values) == len(names):
        rows = dataclasses.replace(table, names=list(first), columns=[[]] * len(values))
        values = values[rows.require(names)]
    return values[0] if len(values) == 1 else values, names


def load_target(
    path: PathLike, names: Sequence[str] | None = None, *, dialect: Dialect | None = None
) -> Covariance:
    """Read a target.

    Args:
        path: A file of `save_target`, or a table or array with a matrix, a diagonal or a stack.
        names: If the file names its components, they are put in this order.
        dialect: How a table is written, where that cannot be detected.

    Returns:
        The covariance, in the form that the file has.
    """
    form, stored = sniff(path), None
    if form == "json":
        document = read_document(path, "target")
        target, stored = document["target"], document.get("names")
    elif form == "npy":
        target = load_array(path)
    elif form == "netcdf":
        variables = list(open_netcdf(path).data_vars.values())
        if len(variables) != 1 or variables[0].ndim == 0:
            raise ValueError(f"{path} must hold one variable, the covariance")
        target = variables[0].values
        stored = [str(label) for label in variables[0][variables[0].dims[-1]].values]
    else:
        target, stored = _matrix(read_table(path, dialect))

    order = np.array(_order(path, stored, names), int)
    if isinstance(target, LowRankCovariance):
        return (
            LowRankCovariance(target.factor[order], target.diagonal[order])
            if order.size
            else target
        )
    if target.dtype.kind not in "iuf":
        raise ValueError(f"{path} must hold real numbers, got {target.dtype}")
    target = target.astype(float)
    check_domain(f"the target in {path}", target, Domain.COVARIANCE)
    if not order.size:
        return target
    return target[order] if target.ndim == 1 else target[..., order[:, None], order]
