"""Exact transport on any platform: one host callback into POT for a whole batch."""

import functools
import importlib
import threading
import warnings
from typing import TYPE_CHECKING

import numpy as np

from ..._jax.host import call_host
from ...core.status import Status
from ..base import Destinations, Sources, SourceWeights
from .kernel import Solution, solution_shapes

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ROUND_OFF = 64 * np.finfo(float).eps
_RESOLVED = 1e-6  # POT resolves costs down to this share of the largest.
_MAX_REBASINGS = 12
_STATUS_OF_RESULT_CODE = {1: Status.SUCCESS, 3: Status.PIVOT_LIMIT}
_WARNINGS = threading.Lock()  # Devices call back from their own threads, and filters are global.


def solve(
    sources: Sources,
    weights: SourceWeights,
    targets: Destinations,
    max_pivots: int,
    with_basis: bool,
) -> Solution:
    """Solve by POT. The basis costs more than the plan here, so only derivatives ask for it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*invalid escape sequence")  # In a docstring of POT's.
        importlib.import_module("ot")  # In the callback's thread it would stall the run.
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
    from scipy.spatial.distance import cdist

    if not (np.isfinite(sources).all() and np.isfinite(targets).all()):
        return Status.NON_FINITE_STATE
    if not ((weights >= 0).all() and 0 < weights.sum() < np.inf):
        return Status.INVALID_WEIGHTS

    extent = max(np.abs(sources).max(), np.abs(targets).max()) or 1.0
    cost = cdist(sources / extent, targets / extent, "sqeuclidean")
    weights = weights / weights.sum()  # POT needs marginals that agree in float64.
    flows, reduced, status = _network_simplex(weights, cost, max_pivots)

    # A far point makes the potentials so large that their round-off hides savings among near ones.
    used = cost[(flows > 0) & (cost > 0)]
    if status == Status.SUCCESS and np.any(used < _RESOLVED * cost[weights > 0].max()):
        for _ in range(_MAX_REBASINGS):
            remainder = _remaining_problem(cost, _spanning_tree(flows > 0, reduced), flows > 0)
            if remainder is None or status != Status.SUCCESS:
                break
            flows, reduced, status = _network_simplex(weights, remainder, max_pivots)

    if status == Status.SUCCESS:
        plan[:] = len(targets) * flows
        if basis is not None:
            basis[:] = _spanning_tree(flows > 0, reduced)
    return status


def _network_simplex(
    weights: np.ndarray, cost: np.ndarray, max_pivots: int
) -> tuple[np.ndarray, np.ndarray, Status]:
    """POT's flows, the costs less the targets' potentials, and the status."""
    import ot

    cost = cost / (cost[weights > 0].max() or 1.0)  # Its tolerances are absolute.
    demand = np.full(cost.shape[1], 1 / cost.shape[1])
    flows, log = ot.emd(weights, demand, cost, max_pivots, log=True, center_dual=False)
    status = _STATUS_OF_RESULT_CODE.get(log["result_code"], Status.SOLVER_FAILED)
    return flows, cost - log["v"], status


def _remaining_problem(cost: np.ndarray, tree: np.ndarray, used: np.ndarray) -> np.ndarray | None:
    """Costs with the same optimal plan and a far smaller range; None if `used` is that plan."""
    reduced = _rebased(_rebased(cost, tree), tree)
    wasted = reduced[used].sum()
    if wasted <= _ROUND_OFF * cost[used & (cost > 0)].min(initial=np.inf):
        return None
    # No cycle that saves anything can afford an arc which costs more than all that is wasted.
    return np.minimum(reduced, 2 * reduced[tree].sum())


def _rebased(cost: np.ndarray, tree: np.ndarray) -> np.ndarray:
    """The costs less the tree's potentials, as `Simplex::Rebase` of the native solver has them."""
    from scipy.sparse.csgraph import breadth_first_order

    sources = len(cost)
    order, parents = breadth_first_order(_graph(tree, tree), sources, directed=False)
    potentials = np.zeros(cost.shape[1])
    for node in order[order > sources]:
        source = parents[node]
        target, above = node - sources, parents[source] - sources
        potentials[target] = potentials[above] + (cost[source, target] - cost[source, above])
    extra = cost - cost.min(axis=1, keepdims=True)
    reduced = extra - (potentials - potentials[cost.argmin(axis=1), None])
    return reduced - reduced.min(axis=1, keepdims=True)


def _graph(arcs: np.ndarray, lengths: np.ndarray) -> "csr_array":
    """The graph on the sources and then the targets that has the marked arcs."""
    from scipy.sparse import csr_array

    rows, columns = (index.astype(np.int32) for index in arcs.nonzero())
    nodes = sum(arcs.shape)
    return csr_array((lengths[arcs], (rows, len(arcs) + columns)), shape=(nodes, nodes))


def _spanning_tree(support: np.ndarray, reduced: np.ndarray) -> np.ndarray:
    """The support of a degenerate plan is a forest. Join it with the arcs of least reduced cost."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    sources, nodes = len(support), sum(support.shape)
    if support.sum() == nodes - 1:
        return support
    lengths = np.where(support, 0.5, 1 + reduced - reduced.min(axis=1, keepdims=True))
    graph = _graph(np.ones_like(support), lengths)
    ends = np.sort(minimum_spanning_tree(graph).nonzero(), axis=0)
    tree = np.zeros_like(support)
    tree[ends[0], ends[1] - sources] = True
    return tree
