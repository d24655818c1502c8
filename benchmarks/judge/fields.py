"""Linear problems that are large or badly scaled, whose exact answer is the Kalman filter's."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import fetpf_jax as fj

from .cases import Case, _marginals, kalman_filter


class Linear(eqx.Module):
    """`matrix @ x`, plus noise if it has a root. Problems of one shape share a compiled program."""

    matrix: jnp.ndarray
    root: jnp.ndarray | None = None

    def __call__(self, *arguments):
        if self.root is None:
            return self.matrix @ arguments[0]
        key, x, *_ = arguments
        return self.matrix @ x + self.root @ fj.gaussian(key, x.shape, x.dtype)


def linear_case(rng, transition, root, sensors, errors, prior, rows, **options):
    """Simulate a series from a prior of mean 0, and filter it exactly."""
    x, ys = prior**0.5 * rng.normal(size=len(prior)), []
    for _ in range(rows):
        x = transition @ x + root @ rng.normal(size=len(x))
        ys.append(sensors @ x + errors * rng.normal(size=len(errors)))
    start, R = (0 * prior, np.diag(prior)), np.diag(errors**2)
    analyses, _, total = kalman_filter(
        *start, transition, root @ root.T, ys, lambda m, y: (y - sensors @ m, sensors, R)
    )
    observation = fj.GaussianObservation(Linear(jnp.asarray(sensors)), errors**2)
    dynamics = Linear(jnp.asarray(transition), jnp.asarray(root))
    model = fj.StateSpaceModel(
        dynamics, observation, initial=fj.Gaussian(0 * prior, prior), **options
    )
    return Case(model, np.array(ys), *_marginals(analyses), total)


def forced_ring(seed, parameters=1, mean_sensor=False, size=60, rows=50):
    """A ring with advection, seen at every third place. The last components are unknown sources.

    The first is uniform, and the others are waves.
    """
    rng, places, eye = np.random.default_rng([seed, 36]), np.arange(size), np.eye(size)
    speed, memory = rng.uniform(0.2, 0.8), rng.uniform(0.7, 0.9)
    waves = [
        np.cos(2 * np.pi * ((k + 1) // 2 * places / size - k % 2 / 4)) for k in range(parameters)
    ]
    transition, root = np.eye(size + parameters), np.zeros(2 * [size + parameters])
    transition[:size, :size] = memory * ((1 - speed) * eye + speed * np.roll(eye, 1, axis=0))
    transition[:size, size:] = 0.1 * np.transpose(waves).reshape(size, parameters)
    root[:size, :size] = 0.3 * (eye + np.roll(eye, 1, axis=0) + np.roll(eye, -1, axis=0))
    sensors, seen, errors = eye[::3], places[::3], np.full(size // 3, 0.5)
    if mean_sensor:
        sensors = np.vstack([sensors, np.full(size, 1 / size)])
        seen, errors = np.append(seen, np.nan), np.append(errors, 0.02)
    geometry = fj.Geometry(np.append(places, [np.nan] * parameters), seen, period=size)
    sensors = np.pad(sensors, ((0, 0), (0, parameters)))
    return linear_case(
        rng, transition, root, sensors, errors, np.ones(len(root)), rows, geometry=geometry
    )


def mixing(seed, size=100, rows=100):
    """A damped random rotation with no places, and a dense sensor for every ten variables."""
    rng = np.random.default_rng([seed, 37])
    memory, turn = rng.uniform(0.85, 0.97), np.linalg.qr(rng.normal(size=(size, size)))[0]
    sensors = rng.normal(size=(size // 10, size)) / size**0.5
    errors = np.full(len(sensors), rng.uniform(0.2, 0.7))
    root = (1 - memory**2) ** 0.5 * np.eye(size)
    return linear_case(rng, memory * turn, root, sensors, errors, np.ones(size), rows)


def factors(seed, series=30, rows=100):
    """Two factors, seen in many series that each have an AR(1) term of their own."""
    rng = np.random.default_rng([seed, 38])
    memories = np.append([0.9, 0.8], rng.uniform(0.3, 0.7, series))
    prior = np.append([1, 1], np.full(series, 0.3))
    sensors = np.hstack([rng.normal(size=(series, 2)), np.eye(series)])
    root = np.diag(np.sqrt(prior * (1 - memories**2)))
    return linear_case(rng, np.diag(memories), root, sensors, np.full(series, 0.3), prior, rows)


def far_from_zero(seed, offset=2e6, rows=100):
    """A position and its velocity, where the position is in metres from a far origin."""
    rng, transition = np.random.default_rng([seed, 40]), np.array([[1, 1], [0, 0.9]])
    system = transition, np.diag([2, 0.3]), np.eye(2)[:1], np.array([5.0]), np.array([25, 1.0])
    case, centre = linear_case(rng, *system, rows), np.array([offset, 0])
    model = dataclasses.replace(case.model, initial=fj.Gaussian(centre, system[-1]))
    return case._replace(
        model=model, observations=case.observations + offset, mean=case.mean + centre
    )


def vague_trend(seed, variance=1e6, rows=30):
    """A level and its slope, from a vague prior. Its answer is the smoother's."""
    rng, transition, noise = (
        np.random.default_rng([seed, 41]),
        np.triu(np.ones((2, 2))),
        0.01 * np.eye(2),
    )
    sensor, prior = np.eye(2)[:1], np.full(2, variance)
    case = linear_case(rng, transition, noise**0.5, sensor, np.array([0.3]), prior, rows)
    analyses, forecasts, _ = kalman_filter(
        0 * prior,
        np.diag(prior),
        transition,
        noise,
        case.observations,
        lambda m, y: (y - sensor @ m, sensor, np.array([[0.09]])),
    )
    smoothed = [analyses[-1]]
    for (mean, covariance), (ahead, spread) in zip(analyses[-2::-1], forecasts[:0:-1], strict=True):
        gain, (later, width) = np.linalg.solve(spread, transition @ covariance).T, smoothed[-1]
        smoothed.append(
            (mean + gain @ (later - ahead), covariance + gain @ (width - spread) @ gain.T)
        )
    mean, deviation = _marginals(smoothed[::-1])
    return case._replace(mean=mean, deviation=deviation)
