"""A family of state-space models. Its formulas take NumPy or `jax.numpy` as `xp`.

    x' = A x + bend * tanh(2 x) + coupling * x[-1] * x + forcing[regime] + noise @ N(0, I)
    y ~ likelihood(operator(H x + offset[regime]), sharpness)

The state that a filter sees is `units * x`, followed by the regime if there are several.
"""

from typing import NamedTuple

import numpy as np

OPERATORS = ("linear", "convex", "even", "saturating")
LIKELIHOODS = ("gaussian", "heavy-tailed", "counts", "censored", "state-dependent")
FEATURES = ("plain", "vague prior", "bound", "regimes", "constant", "no noise")
SHAPES = ((1, 1), (2, 1), (3, 2), (6, 3))  # Of the state and of an observation.
ROWS = 100
WALL = -0.3  # Where a bounded problem's first component is mirrored.


class System(NamedTuple):
    """The numbers of one model. `operator` and `likelihood` index the names above."""

    transition: np.ndarray
    bend: np.ndarray
    coupling: np.ndarray
    forcing: np.ndarray
    noise: np.ndarray
    switching: np.ndarray
    sensors: np.ndarray
    offset: np.ndarray
    operator: np.ndarray
    likelihood: np.ndarray
    error: np.ndarray
    start: np.ndarray
    units: np.ndarray

    def drift(self, xp, x, regime):
        curved = self.bend * xp.tanh(2 * x) + self.coupling * xp.tanh(x[..., -1:]) * x
        return x @ self.transition.T + curved + self.forcing[regime]

    def signal(self, xp, x, regime):
        z = x @ self.sensors.T + self.offset[regime]
        forms = (
            lambda: z,
            lambda: xp.exp(0.7 * xp.minimum(z, 40)),
            lambda: z**2 / 2,
            lambda: 2 * xp.tanh(z),
        )
        return _chosen(xp, self.operator, forms)

    def rate(self, xp, signal):
        """Of counts: a smaller error makes them larger, and so more telling."""
        return (0.05 + xp.logaddexp(0, signal)) / self.error**2

    def varying_error(self, xp, signal):
        return self.error * xp.sqrt(0.2 + 0.5 * signal**2)

    def log_densities(self, xp, special, signal, y):
        def normal(error):
            return -((y - signal) ** 2) / (2 * error**2) - xp.log(error * (2 * np.pi) ** 0.5)

        def student():  # With 3 degrees of freedom.
            squares = ((y - signal) / self.error) ** 2
            return -2 * xp.log1p(squares / 3) - xp.log(self.error * np.pi * 3**0.5 / 2)

        def poisson():
            rate, count = self.rate(xp, signal), xp.maximum(y, 0)
            return count * xp.log(rate) - rate - special.gammaln(count + 1)

        forms = (
            lambda: normal(self.error),
            student,
            poisson,
            lambda: xp.where(
                y > 0.5, normal(self.error), special.log_ndtr((0.5 - signal) / self.error)
            ),
            lambda: normal(self.varying_error(xp, signal)),
        )
        return _chosen(xp, self.likelihood, forms)

    def observe(self, rng, signal):
        white = rng.normal(size=signal.shape)
        return (
            signal + self.error * white,
            signal + self.error * rng.standard_t(3, signal.shape),
            rng.poisson(self.rate(np, signal)).astype(float),
            np.maximum(signal + self.error * white, 0.5),
            signal + self.varying_error(np, signal) * white,
        )[self.likelihood]


def _chosen(xp, index, forms):
    if xp is np:
        return forms[index]()
    return xp.select([index == k for k in range(len(forms))], [form() for form in forms])


class Problem(NamedTuple):
    seed: int
    feature: str
    system: System
    observations: np.ndarray

    @property
    def regimes(self):
        return len(self.system.switching)

    @property
    def is_linear_gaussian(self):
        system = self.system
        curved = system.operator or system.likelihood or system.bend.any() or system.coupling.any()
        return not curved and self.feature not in ("bound", "regimes")

    def describe(self):
        system = self.system
        kinds = OPERATORS[system.operator], LIKELIHOODS[system.likelihood], self.feature
        return f"{self.seed}: n = {len(system.start)}, {', '.join(kinds)}, error {system.error:.2g}"

    def draw_start(self, rng, count):
        x = self.system.start * rng.normal(size=(count, len(self.system.start)))
        while self.feature == "bound" and (outside := x[:, 0] < WALL).any():
            x[outside, 0] = self.system.start[0] * rng.normal(size=outside.sum())
        return x, rng.integers(self.regimes, size=count)

    def advance(self, rng, x, regime):
        system = self.system
        if self.regimes > 1:
            thresholds = np.cumsum(system.switching, axis=1)[regime, :-1]
            regime = np.sum(rng.random((len(x), 1)) > thresholds, axis=1)
        x = system.drift(np, x, regime) + rng.normal(size=x.shape) @ system.noise.T
        if self.feature == "bound":
            x[:, 0] = WALL + abs(x[:, 0] - WALL)
        return x, regime


def generate(seed):
    """The problem of this seed, with a series simulated from it."""
    rng = np.random.default_rng([seed, 22])
    feature = str(rng.choice(FEATURES, p=[0.35, 0.15, 0.12, 0.13, 0.15, 0.1]))
    allowed = {
        "bound": SHAPES[:2],
        "regimes": SHAPES[:2],
        "constant": SHAPES[1:2] * 2 + SHAPES[2:3],
    }
    shapes = allowed.get(feature, SHAPES)
    size, seen = shapes[rng.integers(len(shapes))]
    operator, likelihood = rng.integers(4), rng.choice(5, p=[0.4, 0.15, 0.15, 0.15, 0.15])
    sharp, bent = rng.random() < 0.3, rng.random() < 0.4
    # A plain particle filter cannot be the reference where its weights would collapse.
    if size > 2 and feature in ("vague prior", "no noise"):
        operator, likelihood, bent = 0, 0, False
    elif size > 2 or feature == "no noise":
        sharp = sharp and (operator, likelihood, bent, feature) == (0, 0, False, "plain")

    persistence = 1.0 if feature == "no noise" else rng.uniform(0.6, 0.97)
    turn = _rotation(rng, size, rng.uniform(0.1, 1))
    mixing = np.linalg.cholesky(0.7 * np.eye(size) + 0.3)
    transition, noise = persistence * turn, (1 - persistence**2) ** 0.5 * mixing
    bend, coupling = np.zeros(size), np.zeros(size)
    if bent and feature != "no noise":  # It pushes away from 0, which can make two wells.
        transition, bend = 0.7 * transition, rng.uniform(0.2, 0.7, size)
    sensors = rng.normal(size=(seen, size))
    if feature == "constant":  # The last component forces the first, or sets its persistence.
        transition[-1], transition[:, -1], noise[-1], bend[-1], sensors[:, -1] = 0, 0, 0, 0, 0
        transition[-1, -1] = 1
        if rng.random() < 0.5:
            transition[0, -1] = 0.2
        else:
            transition[0], coupling[0] = 0.5 * transition[0], 0.45
    sensors /= np.linalg.norm(sensors, axis=1, keepdims=True)

    regimes = 3 if feature == "regimes" else 1
    staying = rng.uniform(0.8, 0.95)
    system = System(
        transition=transition,
        bend=bend,
        coupling=coupling,
        forcing=rng.normal(0, 0.1 if regimes == 1 else 0.4, (regimes, size)) * (noise.any(axis=1)),
        noise=noise,
        switching=staying * np.eye(regimes) + (1 - staying) / regimes,
        sensors=sensors,
        offset=rng.normal(0, 0.5, (regimes, seen)),
        operator=np.array(operator),
        likelihood=np.array(likelihood),
        error=np.exp(rng.uniform(*np.log([0.02, 0.15] if sharp else [0.3, 1.2]))),
        start=np.full(size, (1000.0 if size > 2 else 10.0) if feature == "vague prior" else 1.0),
        units=10 ** rng.uniform(-3, 3, size),
    )
    problem = Problem(seed, feature, system, np.zeros((0, seen)))
    x, regime = problem.draw_start(rng, 1)
    x, observations = x / system.start, []  # A vague prior is far wider than the truth needs.
    for _ in range(ROWS):
        x, regime = problem.advance(rng, x, regime)
        observations.append(system.observe(rng, system.signal(np, x, regime)[0]))
    return problem._replace(observations=np.array(observations))


def _rotation(rng, size, angle):
    """An orthogonal matrix that turns by about this angle: the Cayley transform of a skew one."""
    skew = rng.normal(size=(size, size)) * angle / (8 * size) ** 0.5
    skew -= skew.T
    return np.linalg.solve(np.eye(size) - skew, np.eye(size) + skew)
