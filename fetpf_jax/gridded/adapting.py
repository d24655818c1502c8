"""The adaptive filter's settings for one analysis of fields."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Scalar

from ..core.ensemble import mean
from ..filters.adaptive.learning import Memory, target_share
from ..filters.adaptive.local import (
    Analysed,
    analyse_locally,
    learn_locally,
    local_settings,
    view_of,
)
from ..filters.adaptive.nearby import Nearby
from ..models.observations import Observed
from .tiles import Tile, TilePlan, tape, target_of, target_scale

Predicted = Callable[[float | None], tuple[Tile, Nearby]]
"""For a radius, the predicted values as a tile, and each one's observations at other places.

Heights count in proportion to the radius, and not at all for None.
"""

_REHEARSALS, _RATE_FACTOR = 3, 25.0
_SHORTEST = np.exp(-4.5)  # Of the radii that are tried, as a share of what the members suggest.
_SHRINKAGES = np.array([0.0, -3, -1.5, 1.5, 3])
_OFFSETS = np.array([0.0, 0.25, 0.5, 1, 2])


@eqx.filter_jit
def _adapt(
    plan: TilePlan, predicted: Tile, heeded: Nearby, memory: Memory, sharing: Scalar
) -> tuple[TilePlan, Memory, Analysed, Observed]:
    """Analyse the predicted values with the `heeded` observations, and see how well they fit."""
    members, rows, nearby = predicted.members, len(predicted.target), predicted.nearby
    plan = plan._replace(
        gamma=target_share(rows, len(members), memory),
        mu=target_scale(members, predicted.target, plan.variances),
    )
    entries: list = []
    observation, target = tape(plan.variances, entries, replaying=False), target_of(plan, predicted)
    view = view_of(members, observation, plan.y, nearby)
    settings, memory = local_settings(
        memory, view, nearby, len(members), target, plan.filter.inflation
    )
    settings = settings._replace(sharing=sharing)
    done = analyse_locally(plan.key, members, observation, plan.y, view, heeded, settings, target)
    misfits = (mean(done.members) - plan.y) ** 2 / plan.variances
    plan = plan._replace(settings=settings, residuals=tuple(entries))
    return plan, memory, done, misfits


def _learn(
    plan: TilePlan, tile: Tile, memory: Memory, sharing: float, rate_factor: float
) -> tuple[TilePlan, Memory]:
    plan, memory, done, _ = _adapt(plan, tile, tile.nearby, memory, jnp.asarray(sharing))
    return plan, learn_locally(memory, done, rate_factor)


def _misfits(
    plan: TilePlan, predicted: Predicted, memory: Memory, sharing: float = 0.0
) -> np.ndarray:
    """How badly each observation is predicted from those at other places."""
    tile, others = predicted(float(memory.last_radius))
    return np.asarray(_adapt(plan, tile, others, memory, jnp.asarray(sharing))[3])


def _first_as_good(misfits: list[np.ndarray]) -> int:
    """The first that differs from the best by no more than chance, which is much for few data."""
    excess, count = np.array(misfits) - min(misfits, key=np.mean), len(misfits[0])
    chance = (0.5 + 20 / count) * excess.std(axis=1) / count**0.5
    return int(np.argmax(excess.mean(axis=1) <= chance))


def _first_memory(plan: TilePlan, predicted: Predicted) -> Memory:
    """What one cycle's observations teach, since there may be no other.

    The radius and the shrinkage are the most cautious with
    which the observations at other places predict each one as well as with any.
    """
    tile, _ = predicted(None)
    memory = _with_inflation(plan, tile, Memory.blank(float))
    suggested = float(memory.last_radius)
    shortest = max(2 * float(tile.nearby.spacing), _SHORTEST * suggested)
    longest = max(shortest, 1.7 * suggested, float(tile.nearby.distances[:, -1].mean()) / 2)
    radii = np.arange(np.log(shortest), np.log(longest) + 0.01, 0.5) - np.log(suggested)

    def trial(name: str, value: float) -> Memory:
        setting = getattr(memory, name)._replace(value=jnp.asarray(float(value), float))
        changed = memory._replace(**{name: setting})
        return changed._replace(
            used=memory.used.at[2].set(suggested * jnp.exp(changed.radius.value))
        )

    def choose(name: str, values: np.ndarray) -> Memory:
        trials = [trial(name, value) for value in values]
        return trials[_first_as_good([_misfits(plan, predicted, x) for x in trials])]

    memory = choose("radius", radii)
    memory = choose("shrinkage", _SHRINKAGES)
    plan = _with_offset(plan, predicted, memory)
    if plan.offset:  # It explains some of what the inflation did.
        memory = _with_inflation(plan, tile, memory)
    return choose("radius", radii)


def _with_inflation(plan: TilePlan, tile: Tile, memory: Memory) -> Memory:
    """The memory with an inflation that is learnt afresh, in long steps."""
    memory = memory._replace(inflation=Memory.blank(float).inflation)
    for _ in range(_REHEARSALS):
        learnt = _learn(plan, tile, memory, 0.0, _RATE_FACTOR)[1]
        memory = memory._replace(inflation=learnt.inflation, used=learnt.used)
    return memory


def _with_offset(plan: TilePlan, predicted: Predicted, memory: Memory) -> TilePlan:
    """The plan with the least offset that predicts the observations as well as any."""
    trials = [plan._replace(offset=jnp.asarray(x)) for x in _OFFSETS]
    return trials[_first_as_good([_misfits(x, predicted, memory) for x in trials])]


def plan_adaptive(
    plan: TilePlan, predicted: Predicted, memory: Memory | None
) -> tuple[TilePlan, Memory]:
    """The plan of the adaptive filter, and its next memory."""
    plan = plan._replace(offset=jnp.asarray(_OFFSETS[0]))
    memory = memory or _first_memory(plan, predicted)
    plan = _with_offset(plan, predicted, memory)
    # Observations far sharper than the forecast leave weight on too few members for transport.
    sharing = min((1.0, 0.0), key=lambda share: _misfits(plan, predicted, memory, share).mean())
    return _learn(plan, predicted(float(memory.last_radius))[0], memory, sharing, 1.0)
