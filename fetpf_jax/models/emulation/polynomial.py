"""Ridge regression on monomials, from a bounded store of the latest samples."""

import functools
import heapq
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from ..._jax.lapack import cholesky
from ..._jax.linalg import matmul, round_off, safe_divide, safe_sqrt, smallest_divisor

MAX_TERMS, _HIGHEST_DEGREE = 256, 6
_PENALTY_PER_DEGREE = 4.0  # A term's prior variance falls by this with each further factor.
_FARTHEST = 5.0  # Standard deviations. Beyond them a polynomial is held constant.


class Terms(NamedTuple):
    """Monomials, each the product of a `left` and a `right` one of far fewer `halves`.

    A row of `halves` lists its factors, counted from 1, and is padded with 0.
    """

    halves: Int[np.ndarray, "halves degree"]
    left: Int[np.ndarray, " terms"]
    right: Int[np.ndarray, " terms"]

    @classmethod
    def of(cls, terms: list[tuple[int, ...]]) -> "Terms":
        pairs = [(term[: len(term) // 2], term[len(term) // 2 :]) for term in terms]
        halves = list(dict.fromkeys(pair[side] for side in (0, 1) for pair in pairs))
        degree = max(map(len, halves))
        place = {half: k for k, half in enumerate(halves)}
        rows = [[k + 1 for k in half] + [0] * (degree - len(half)) for half in halves]
        # They are cached, and JAX remembers an int64 array's type across a change of precision.
        sides = np.array([[place[x] for x in pair] for pair in pairs], np.int32)
        return cls(np.array(rows, np.int32), *sides.T)

    @property
    def degrees(self) -> Int[np.ndarray, " terms"]:
        own = np.count_nonzero(self.halves, axis=1)
        return own[self.left] + own[self.right]

    def of_halves(self, scores: Float[Array, "inputs samples"]) -> Float[Array, "halves samples"]:
        factors = jnp.vstack([jnp.ones_like(scores[:1]), jnp.clip(scores, -_FARTHEST, _FARTHEST)])
        return functools.reduce(jnp.multiply, (factors[column] for column in self.halves.T))


@functools.lru_cache(maxsize=32)
def monomials(costs: tuple[float, ...]) -> Terms:
    """All linear terms, and the products of least total cost: a weighted total-degree basis.

    Terms of one cost are taken all or not at all.
    """
    terms = [(), *((k,) for k in range(len(costs)))]
    queue = [(cost, (k,)) for k, cost in enumerate(costs) if cost < np.inf]
    heapq.heapify(queue)
    while queue:
        cheapest, level = queue[0][0], []
        while queue and queue[0][0] < cheapest + 1e-9:
            level.append(heapq.heappop(queue))
        products = [term for _, term in level if len(term) > 1]
        if len(terms) + len(products) > MAX_TERMS:
            break
        terms += products
        for cost, term in level:
            for k in range(term[-1], len(costs)):
                if cost + costs[k] <= _HIGHEST_DEGREE:
                    heapq.heappush(queue, (cost + costs[k], (*term, k)))
    return Terms.of(terms)


class Polynomial(NamedTuple):
    """A function of inputs in standard units, whose values stay between `lower` and `upper`."""

    centre: Float[Array, "inputs 1"]
    inverse_scale: Float[Array, "inputs 1"]
    coefficients: Float[Array, "outputs room"]
    lower: Float[Array, "outputs 1"]
    upper: Float[Array, "outputs 1"]

    @classmethod
    def fit(
        cls,
        terms: Terms,
        inputs: Float[Array, "inputs samples"],
        outputs: Float[Array, "outputs samples"],
        weights: Float[Array, " samples"],
        noise: Scalar,
    ) -> "Polynomial":
        """The posterior mean, for errors with the share `noise` of the outputs' mean square."""
        shares = safe_divide(weights, weights.sum())
        centre = jnp.sum(inputs * shares, axis=1, keepdims=True)
        scale = safe_sqrt(jnp.sum((inputs - centre) ** 2 * shares, axis=1, keepdims=True))
        floor = jnp.maximum(100 * round_off(inputs) * abs(centre), smallest_divisor(inputs))
        inverse_scale = safe_divide(1.0, scale, floor)
        halves = terms.of_halves((inputs - centre) * inverse_scale)
        design = halves[terms.left] * halves[terms.right]
        gram = matmul(design * weights, design.T)
        degrees = jnp.asarray(terms.degrees, inputs.dtype)
        ridge = (noise + round_off(gram)) * _PENALTY_PER_DEGREE**degrees
        # Round-off in the sums usually cancels. But where many samples are alike, as a component
        # that the surrogate has exactly can make them, it adds up, and only the larger guard holds.
        guard = len(gram) * round_off(gram) * jnp.diag(gram)
        trial, _ = cholesky(jax.lax.stop_gradient(gram + jnp.diag(ridge + guard)))
        guard *= jnp.where(jnp.isfinite(trial).all(), 1, len(weights) ** 0.5)
        _, inverse = cholesky(gram + jnp.diag(ridge + guard))
        coefficients = matmul(matmul(matmul(outputs * weights, design.T), inverse.T), inverse)
        room = max(MAX_TERMS, 1 + len(inputs)) - len(gram)  # So its shape is that of any terms.
        coefficients = jnp.pad(coefficients, ((0, 0), (0, room)))
        seen = jnp.where(weights > 0, outputs, 0)
        lower = seen.min(axis=1, keepdims=True)
        upper = seen.max(axis=1, keepdims=True)
        margin = (upper - lower) / 2
        return cls(centre, inverse_scale, coefficients, lower - margin, upper + margin)

    def __call__(
        self, terms: Terms, inputs: Float[Array, "inputs samples"]
    ) -> Float[Array, "outputs samples"]:
        """Evaluate it as a quadratic form in the halves, which avoids a row for each term."""
        halves = terms.of_halves((inputs - self.centre) * self.inverse_scale)
        count = len(terms.halves)
        lefts = terms.left.max() + 1  # They come first among the halves.
        forms = jnp.zeros((len(self.coefficients), lefts, count), inputs.dtype)
        forms = forms.at[:, terms.left, terms.right].set(self.coefficients[:, : len(terms.left)])
        products = matmul(forms.reshape(-1, count), halves).reshape(-1, lefts, halves.shape[1])
        return jnp.clip(jnp.sum(products * halves[:lefts], axis=1), self.lower, self.upper)
