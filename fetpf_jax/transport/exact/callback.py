"""Exact transport on any platform: one host callback into POT for a whole batch."""

import functools
import importlib
import threading
import warnings

import numpy as np

from ...core.status import Status
from ...numerics.host import call_host
from ..base import Sources, SourceWeights, Targets
from .kernel import Solution, solution_shapes

_STATUS_OF_RESULT_CODE = {1: Status.SUCCESS, 3: Status.PIVOT_LIMIT}
_WARNINGS = threading.Lock()  # Devices call back from their own threads, and filters are global.


def solve(
    sources: Sources, weights: SourceWeights, targets: Targets, max_pivots: int, with_basis: bool
) -> Solution:
    """Only derivatives need the basis, which costs more here than the plan."""
    importlib.import_module("ot")  # Not from the callback's thread, where it would stall the run.
    host = functools.partial(_solve_batch, max_pivots=max_pivots, with_basis=with_basis)
    plan, basis, status = call_host(
        host, solution_shapes(sources, targets), sources, weights, targets
    )
    return plan, basis, status


def _solve_batch(*arrays: np.ndarray, max_pivots: int, with_basis: bool) -> tuple[np.ndarray, ...]:
    dtype = arrays[0].dtype
    sources, weights, targets = (array.astype(float) for array in arrays)
    plans = np.full((*weights.shape, targets.shape[-2]), np.nan, dtype)
    bases = np.zeros(plans.shape, bool)
    statuses = np.zeros(weights.shape[:-1], np.int32)
    with _WARNINGS, warnings.catch_warnings(action="ignore"):  # The status tells the same.
        for index in np.ndindex(statuses.shape):
            problem = sources[index], weights[index], targets[index]
            basis = bases[index] if with_basis else None
            statuses[index] = _solve_one(*problem, max_pivots, plans[index], basis)
    return plans, bases, statuses


def _solve_one(
    sources: np.ndarray,
    weights: np.ndarray,
    targets: np.ndarray,
    max_pivots: int,
    plan: np.ndarray,
    basis: np.ndarray | None,
) -> Status:
    """Fills `plan` and `basis` on success."""
    import ot
    from scipy.spatial.distance import cdist

    if not (np.isfinite(sources).all() and np.isfinite(targets).all()):
        return Status.NON_FINITE_STATE
    if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        return Status.INVALID_WEIGHTS

    # POT's tolerances are absolute: it needs costs near 1, and marginals that agree in float64.
    weights = weights / weights.sum()
    extent = max(np.abs(sources).max(), np.abs(targets).max()) or 1.0
    cost = cdist(sources / extent, targets / extent, "sqeuclidean")
    cost /= cost[weights > 0].max() or 1.0
    demand = np.full(len(targets), 1 / len(targets))
    flows, log = ot.emd(weights, demand, cost, max_pivots, log=True, center_dual=False)
    status = _STATUS_OF_RESULT_CODE.get(log["result_code"], Status.SOLVER_FAILED)
    if status == Status.SUCCESS:
        plan[:] = len(targets) * flows
        if basis is not None:
            basis[:] = _spanning_tree(flows > 0, cost - log["v"])
    return status


def _spanning_tree(support: np.ndarray, reduced: np.ndarray) -> np.ndarray:
    """The support of a degenerate plan is a forest. Join it with the arcs of least reduced cost."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import minimum_spanning_tree

    sources, nodes = len(support), sum(support.shape)
    if support.sum() == nodes - 1:
        return support
    lengths = np.where(support, 0.5, 1 + reduced - reduced.min(axis=1, keepdims=True))
    rows, columns = np.indices(support.shape, np.int32).reshape(2, -1)
    graph = coo_array((lengths.ravel(), (rows, sources + columns)), shape=(nodes, nodes))
    ends = np.sort(minimum_spanning_tree(graph).nonzero(), axis=0)
    tree = np.zeros_like(support)
    tree[ends[0], ends[1] - sources] = True
    return tree
