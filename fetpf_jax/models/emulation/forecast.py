"""A cycle's forecast: emulate all members, run a few, and correct the others by those.

The costly runs start from a sample of the members, shifted so that it has the ensemble's mean. The
emulator is the surrogate plus a ridge regression on the latest samples, whose terms are monomials
of the state, the gap in time, the inputs and the surrogate's changes. With a geometry the
regression reads a few nearby places, and all places share it. Without one, each variable of a large
state is regressed on itself. An emulator that does not follow the runs is scaled down.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from ..._jax.draws import gaussian, subkey, subkeys
from ..._jax.linalg import safe_divide, safe_sqrt, smallest_divisor
from ..._jax.loops import changed_if
from ...core.checks import concrete
from ...core.ensemble import Ensemble, Weights, anomalies, equal_weights, mean
from ...core.fields import with_private
from ...spaces.discrete import systematic
from ..driven import Inputs
from ..multifidelity import Multifidelity, Stencils, leaf_numbers
from ..state_space import StateSpaceModel
from .errors import Evidence, Shares, draw_noise, evidence_of, inverse_size, krige
from .guards import Points, Runs, as_control_variate, without_wild_values
from .polynomial import MAX_TERMS, Polynomial, Terms, monomials

_LARGEST_WHOLE = 64  # Without a geometry, more variables are each regressed on themselves alone.
_SAMPLES, _FEWEST_CYCLES = 2048, 32  # What the store holds; four times the samples if local.
_RENEWAL = 8  # A fit is renewed when one part in so many of the store is newer.
_CONDITION_COST = 1.5  # In a product, one counts as so many factors.
_MAX_CONDITIONS = 8  # The gap and the inputs.
_RECENT_CYCLES, _RECENT_DECAY = 8, 0.7  # Those whose errors give the noise, and their weights.
_DECAY = 0.95  # Of running averages, per cycle.
_NUMBERS_AT_ONCE = 2**22


class Correction(NamedTuple):
    """What a `Multifidelity` model has learnt. Its size is fixed.

    Attributes:
        inputs, outputs: The latest samples of the regression, in a ring, for each kind of site.
        recent: The emulator's errors on the latest runs, less each cycle's mean, newest
            first.
        moments: Running sums for the slope of costly on emulated anomalies.
        skill: Running sums for the correlation of costly and surrogate changes.
        noise: The emulator's squared error, as a share of what it must predict.
        fitted: The cycle and the number of terms of the last fit.
    """

    cycles: Int[Array, ""]
    inputs: Float[Array, "kinds inputs samples"]
    outputs: Float[Array, "kinds given samples"]
    recent: Float[Array, "recent state"]
    evidence: Evidence
    moments: Float[Array, "2 state"]
    skill: Float[Array, "3"]
    noise: Float[Array, "2 kinds"]
    polynomials: Polynomial
    fitted: Int[Array, "2"]


class Emulation(NamedTuple):
    """A flat `Multifidelity` model in one cycle, which lasts from `start` to `end`."""

    model: StateSpaceModel
    size: int
    start: Scalar
    end: Scalar | None
    inputs: Inputs

    @property
    def parts(self) -> Multifidelity:
        assert self.model._multifidelity is not None
        return self.model._multifidelity

    def check(self, ensemble: Ensemble) -> None:
        """Without a surrogate, refuse whole numbers unless they are counters that all share."""
        members = len(ensemble)
        known = concrete(ensemble)
        like = self.model.space.structure
        differ = (
            like is not None
            and known is not None
            and np.ptp(known, axis=0)[like.mask("whole")].any()
        )
        if members < self.parts.runs:
            raise ValueError(
                f"Multifidelity has {self.parts.runs} runs, and needs at least so many members, "
                f"got {members}; it gains from having many more"
            )
        if self.parts.surrogate is None and (differ or np.any(self.model.discrete)):
            raise ValueError("discrete components cannot be learnt; give Multifidelity a surrogate")

    def _continuous(self) -> np.ndarray:
        return np.flatnonzero(~self.model.space.discrete_mask(self.size))

    def _stencils(self) -> Stencils:
        if self.parts._stencils is not None:
            return self.parts._stencils
        own = self._continuous()
        if len(own) <= _LARGEST_WHOLE:
            return Stencils(own[None, None], own[None, None])
        return Stencils.by_kind(own[:, None], leaf_numbers(self.model.space, self.size)[own])

    def _conditions(self, dtype: np.dtype) -> Float[Array, " conditions"]:
        gap = self.model.interval if self.end is None else self.end - self.start
        values = [gap, *(self.inputs[name] for name in sorted(self.inputs))]
        return jnp.concatenate([jnp.ravel(x).astype(dtype) for x in values])[:_MAX_CONDITIONS]

    def _terms(self) -> Terms:
        """Far neighbours enter few products, and the surrogate's values none."""
        near = self._stencils().inputs.shape[2]
        costs = 1 + np.arange(near) / near * (self.parts._stencils is not None)
        varying = [_CONDITION_COST] * len(self._conditions(np.dtype("f4")))
        varying[0] = np.inf if self.end is None else varying[0]
        return monomials((*costs, *[np.inf] * near * (self.parts.surrogate is not None), *varying))

    def _sampled_sites(self) -> tuple[int, int]:
        """How many sites of each run are stored, and for how many cycles."""
        sites = self._stencils().inputs.shape[1]
        samples = _SAMPLES * min(sites, 4)
        kept = int(np.clip(samples // (_FEWEST_CYCLES * self.parts.runs), 1, sites))
        return kept, max(samples // (kept * self.parts.runs), _FEWEST_CYCLES)

    def blank(self, dtype: np.dtype) -> Correction:
        kinds, _, near = self._stencils().inputs.shape
        given = self._stencils().outputs.shape[2]
        width = near * (1 + (self.parts.surrogate is not None)) + len(self._conditions(dtype))
        samples = int(np.prod(self._sampled_sites())) * self.parts.runs
        shapes = [(kinds, width, samples), (kinds, given, samples)]
        shapes += [(_RECENT_CYCLES * self.parts.runs, self.size), (3,), (2, self.size), (3,)]
        zeros = [jnp.zeros(shape, dtype) for shape in (*shapes, (2, kinds))]
        shapes = [
            (width, 1),
            (width, 1),
            (given, max(MAX_TERMS, 1 + width)),
            (given, 1),
            (given, 1),
        ]
        polynomials = Polynomial._make(jnp.zeros((kinds, *shape), dtype) for shape in shapes)
        return Correction._make((jnp.int32(0), *zeros, polynomials, jnp.zeros(2, jnp.int32)))

    def report(self, learnt: Correction) -> dict[str, Scalar]:
        if self.parts.surrogate is None:
            return {}
        both, costly, cheap = learnt.skill
        return {"surrogate_correlation": safe_divide(both, safe_sqrt(costly * cheap))}

    def _advanced(self, model: StateSpaceModel, keys: PRNGKeyArray, members: Array) -> Array:
        """Angles go on from where they were, without a jump."""
        advance = jax.vmap(model.advance, (0, 0, None, None))
        moved = advance(keys, model.space.wrap(members), self.start, self.end)
        if model.periods is None:
            return moved
        turned = members + model.space.shortest(moved - model.space.wrap(members))
        return jnp.where(np.asarray(model.periods) > 0, turned, moved)

    def surrogate(self, keys: PRNGKeyArray, members: Array) -> Array:
        if self.parts.surrogate is None:
            return members
        return self._advanced(
            with_private(self.model, dynamics=self.parts.surrogate), keys, members
        )

    def _regressors(self, near: Array, members: Array, base: Array) -> Float[Array, "inputs count"]:
        """A column for each site and member."""
        columns = [members.T[near.T]]
        if self.parts.surrogate is not None:
            columns.append((base - members).T[near.T])
        conditions = self._conditions(members.dtype)[:, None, None]
        columns.append(jnp.broadcast_to(conditions, (len(conditions), *columns[0].shape[1:])))
        return jax.lax.collapse(jnp.concatenate(columns), 1, 3)

    def _refitted(self, learnt: Correction) -> Correction:
        samples, cycles = learnt.inputs.shape[2], self._sampled_sites()[1]
        now = jnp.stack([learnt.cycles, jnp.int32(len(self._terms().left))])
        age, other_terms = now - learnt.fitted
        due = (_RENEWAL * age > jnp.minimum(learnt.cycles, cycles)) | (other_terms != 0)

        def fit(inputs: Array, outputs: Array, noise: Array) -> Polynomial:
            filled = jnp.arange(samples) // (samples // cycles) < learnt.cycles
            share = jnp.minimum(safe_divide(*noise), 1)
            return Polynomial.fit(self._terms(), inputs, outputs, filled.astype(noise.dtype), share)

        def renewed(_: tuple) -> tuple:
            return jax.vmap(fit)(learnt.inputs, learnt.outputs, learnt.noise.T), now

        polynomials, when = changed_if(due, renewed, (learnt.polynomials, learnt.fitted), learnt)
        return learnt._replace(polynomials=polynomials, fitted=when)

    def emulate(self, polynomials: Polynomial, members: Ensemble, base: Ensemble) -> Ensemble:
        """The surrogate's forecast `base`, with the regression's correction."""
        terms, stencils = self._terms(), self._stencils()
        kinds, sites, given = stencils.outputs.shape

        def corrected(members: Array, base: Array) -> Array:
            def of_kind(polynomial: Polynomial, near: Array) -> Array:
                return polynomial(terms, self._regressors(near, members, base))

            values = jax.vmap(of_kind)(polynomials, jnp.asarray(stencils.inputs))
            values = values.reshape(kinds, given, sites, len(members)).transpose(3, 0, 2, 1)
            return base + jnp.zeros_like(base).at[:, stencils.outputs].set(values)

        if len(members) * kinds * sites * given * len(terms.halves) <= _NUMBERS_AT_ONCE:
            return corrected(members, base)
        return jax.lax.map(lambda x: corrected(x[0][None], x[1][None])[0], (members, base))

    def forecast(
        self, key: PRNGKeyArray, learnt: Correction, members: Ensemble, weights: Weights | None
    ) -> tuple[Ensemble, Correction]:
        """The runs start from a sample of the members, shifted so that it has their mean."""
        space, count = self.model.space, len(members)
        discrete, keys = space.discrete_mask(self.size), subkeys(key, count)
        weights = equal_weights(members) if weights is None else weights / weights.sum()
        offset = jax.random.uniform(subkey(key, -1), dtype=members.dtype)
        chosen = systematic(weights, self.parts.runs, offset)
        members = space.unwrap(members, weights)
        exact = discrete | (members == members[0]).all(axis=0)
        shift = jnp.where(exact, 0, mean(members, weights) - mean(members[chosen]))
        starts = members[chosen] + shift
        starts += space.shortest(space.reflect(starts) - starts) if space.bounds else 0
        costly = self._advanced(self.model, keys[chosen], starts)

        points, runs = jnp.vstack([members, starts]), slice(count, None)
        base, lost = without_wild_values(
            self.surrogate(jnp.append(keys, keys[chosen]), points), points, costly
        )
        learnt = self._refitted(learnt)
        emulated = self.emulate(learnt.polynomials, points, base)
        learnt = self._stored(subkey(key, -2), learnt, starts, base[runs], costly, emulated[runs])
        emulated, moments = as_control_variate(
            points, emulated, weights, costly, _DECAY * learnt.moments
        )
        learnt = learnt._replace(moments=moments)
        expected, noise, learnt = self._kriged(subkey(key, -3), learnt, points, emulated, costly)
        moved = (
            (expected + noise)[:count].at[chosen].set(costly + expected[chosen] - expected[runs])
        )

        moved = jnp.where(lost[:count, None], costly[np.arange(count) % len(costly)], moved)
        # Parameters, which no run changed, and clocks, on which all agree, are known exactly.
        moved = jnp.where((costly == starts).all(axis=0), members, moved)
        moved = jnp.where(discrete, base[:count].at[chosen].set(costly), moved)
        agreed = (members == members[0]).all(axis=0) & (costly == costly[0]).all(axis=0)
        return space.reflect(jnp.where(agreed, costly[0], moved)), learnt

    def _stored(
        self,
        key: PRNGKeyArray,
        learnt: Correction,
        starts: Runs,
        base: Runs,
        costly: Runs,
        emulated: Runs,
    ) -> Correction:
        """Store this cycle's runs and their scores in place of the oldest."""
        near, given = self._stencils()
        kept, cycles = self._sampled_sites()
        sites = near.shape[1]
        errors = (costly - emulated)[:, given], (costly - base)[:, given]
        squares = jnp.stack([jnp.sum(x**2, axis=(0, 2)) for x in errors])
        noise = safe_divide(squares, squares.sum(axis=0), smallest_divisor(squares) ** 2).mean(-1)
        if kept < sites:
            some = jax.random.randint(key, (kept,), 0, sites)
            near, given = jnp.asarray(near)[:, some], jnp.asarray(given)[:, some]
        inputs = jax.vmap(lambda near: self._regressors(near, starts, base))(near)
        outputs = jax.lax.collapse((costly - base).T[given.mT], 2, 4)
        place = learnt.cycles % cycles * inputs.shape[2]

        own = self._continuous()
        true, cheap = (anomalies(x - starts)[:, own] for x in (costly, base))
        true, cheap = (x * inverse_size(true) for x in (true, cheap))
        skill = jnp.stack([jnp.mean(true * cheap), jnp.mean(true**2), jnp.mean(cheap**2)])
        return learnt._replace(
            cycles=learnt.cycles + 1,
            inputs=jax.lax.dynamic_update_slice_in_dim(learnt.inputs, inputs, place, 2),
            outputs=jax.lax.dynamic_update_slice_in_dim(learnt.outputs, outputs, place, 2),
            noise=_DECAY * learnt.noise + noise,
            skill=_DECAY * learnt.skill + skill,
        )

    def _kriged(
        self, key: PRNGKeyArray, learnt: Correction, points: Points, emulated: Points, costly: Runs
    ) -> tuple[Points, Points, Correction]:
        """The forecast with the errors that the runs show, and noise for those that they do not."""
        runs, own = len(costly), self._continuous()
        errors = costly - emulated[-runs:]
        recent = jnp.vstack([anomalies(errors), _RECENT_DECAY**0.5 * learnt.recent[:-runs]])
        ages = jnp.minimum(learnt.cycles, _RECENT_CYCLES).astype(errors.dtype)
        rows = recent * safe_sqrt((1 - _RECENT_DECAY) / (1 - _RECENT_DECAY**ages) / (runs - 1))
        relative = errors * inverse_size(rows) / len(rows) ** 0.5

        near, given = (self.parts._stencils or Stencils(own[None, None], own[None, None])).by_site()
        scores = points - mean(points[-runs:])
        scores *= inverse_size(scores) / near.shape[1] ** 0.5
        evidence = jax.vmap(evidence_of, 1)(scores[-runs:, near], relative[:, given]).mean(axis=0)
        rate = jnp.maximum(1 - _DECAY, 1 / learnt.cycles).astype(errors.dtype)
        evidence = learnt.evidence + rate * (evidence - learnt.evidence)
        shares = Shares.of(evidence, runs, len(own) / rate)
        kriged = jax.vmap(krige, (None, 1, 1), 1)(shares, scores[:, near], errors[:, given])
        noise = (
            draw_noise(self.parts._stencils, key, rows, len(points))[:, given]
            * safe_sqrt(kriged.unknown)[..., None]
        )
        expected, noise = (
            jnp.zeros_like(points).at[:, given].set(x) for x in (kriged.errors, noise)
        )
        if self.parts._stencils is None:
            # Where the members first come to a region, errors are suddenly large, and so few runs
            # cannot say in which direction. A model's own noise has neither of these shares.
            squares = jnp.maximum(*shares) * jnp.mean(errors**2, axis=0) / runs
            draws = anomalies(gaussian(subkey(key, 2), points.shape, points.dtype))
            noise += draws * safe_sqrt(squares) * ~self.model.space.discrete_mask(self.size)
        return emulated + expected, noise, learnt._replace(recent=recent, evidence=evidence)
