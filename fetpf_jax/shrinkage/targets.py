"""Target covariances: those of the paper, and the factors of any."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from .._jax.linalg import round_off
from ..core.covariance import (
    AbstractFactor,
    Covariance,
    LowRankCovariance,
    Rows,
    check_fits,
    factorise,
)
from ..core.fields import Domain, as_setting, cast

TargetFactors = tuple[AbstractFactor, ...]

LORENZ63_CLIMATOLOGY = np.array(
    [[0.8616, 0.8618, -0.0148], [0.8618, 1.1149, -0.0035], [-0.0148, -0.0035, 1.0234]]
)
"""The paper's P: the covariance of the attractor, scaled to trace 3."""

LORENZ63_CLUSTERS = np.array(
    [
        [[0.5017, 0.5524, -0.4587], [0.5524, 1.0731, -0.6723], [-0.4587, -0.6723, 1.4252]],
        [[0.5443, 0.6830, 0.4330], [0.6830, 1.2748, 0.6318], [0.4330, 0.6318, 1.1808]],
    ]
)
"""The paper's P1 and P2: two clusters of an ETPF's forecast covariances."""

LORENZ63_CLIMATOLOGY.setflags(write=False)
LORENZ63_CLUSTERS.setflags(write=False)


def factorise_targets(target: Covariance, size: int) -> TargetFactors:
    """One factor for a covariance, and one each for a stack."""
    check_fits("target", target, size, stack=True)
    stack = target if getattr(target, "ndim", 0) == 3 else [target]
    return tuple(factorise(each, size) for each in stack)  # pyright: ignore[reportGeneralTypeIssues]


def as_targets(targets: Any, forecast: Rows) -> TargetFactors:
    """Factors for these members: from a tuple of targets, or from one covariance or a stack."""
    listed = isinstance(targets, tuple | list) and not isinstance(targets[0], int | float | list)
    factors: list[AbstractFactor] = []
    for target in targets if listed else [targets]:
        if isinstance(target, AbstractFactor):
            factors.append(target)
            continue
        if not isinstance(target, LowRankCovariance):
            target = as_setting("target", target, Domain.COVARIANCE, scalar=False)
        factors += factorise_targets(target, forecast.shape[1])
    return cast(tuple(factors), forecast.dtype)


def sampled_covariance(rows: Rows) -> LowRankCovariance:
    """`rows.T @ rows`, with a hundredth of each variance on its own, to make it invertible."""
    variances = jnp.sum(rows**2, axis=0)
    return LowRankCovariance(rows.T, 1e-2 * jnp.where(variances > 0, variances, round_off(rows)))
