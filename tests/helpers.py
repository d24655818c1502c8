"""Independent references and small problems that several test files use."""

import contextlib
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import fetpf_jax as fj
from fetpf_jax.batch import engine

ROOT = Path(__file__).parents[1]
NILE = ROOT / "docs/data/nile.csv"
P = fj.LORENZ63_CLIMATOLOGY


def key(seed=0):
    return jax.random.key(seed)


@contextlib.contextmanager
def default_precision():
    """As in a user's process: for all threads, which `jax.enable_x64` is not."""
    jax.config.update("jax_enable_x64", False)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", True)


def first(state):
    return state[:1]


def everything(state):
    return state


def weighted_moments(points, weights):
    mean = weights @ points
    return mean, (points - mean).T * weights @ (points - mean)


def ring(size, radius=2.0, max_radius=None):
    geometry = fj.Geometry(np.arange(size), np.arange(size), period=size)
    return fj.Localization(geometry, radius, max_radius)


FILTERS = {
    "etpf": lambda size: fj.ETPF(),
    "etpf2": lambda size: fj.ETPF(second_order=True),
    "fetpf": lambda size: fj.FETPF(np.eye(size), 12),
    "fetpf2": lambda size: fj.FETPF(np.eye(size), 12, second_order=True),
    "callback": lambda size: fj.FETPF(np.eye(size), 12, transport=fj.Exact(native=False)),
    "device": lambda size: fj.FETPF(np.eye(size), 12, transport=fj.Exact(solver="device")),
    "sinkhorn": lambda size: fj.FETPF(np.eye(size), 12, transport=fj.Sinkhorn(0.1)),
    "etkf": lambda size: fj.ETKF(1.05, rotate=True),
    "bootstrap": lambda size: fj.Bootstrap(threshold=0.9),
    "letpf": lambda size: fj.LETPF(ring(size)),
    "lfetpf": lambda size: fj.LFETPF(ring(size), np.ones(size), 12),
    "letkf": lambda size: fj.LETKF(ring(size), 1.05),
    "adaptive": lambda size: fj.Adaptive(),
    "local adaptive": lambda size: fj.Adaptive(ring(size).geometry),
}


def lorenz_problem(cycles, members=5, model=None):
    """A model, its twin, and an ensemble."""
    model = model or fj.lorenz63()
    twin = fj.simulate(key(1), model, cycles)
    return model, twin, model.sample_ensemble(key(2), members, twin.initial_state)


def kalman_nile(level_variance=1469.1, observation_variance=15099.0, flows=None):
    """statsmodels' filter, with the prior N(1000, 1e5) for the first year."""
    import statsmodels.api as sm

    flows = np.loadtxt(NILE, delimiter=",", skiprows=1)[:, 1] if flows is None else flows
    model = sm.tsa.UnobservedComponents(flows, "local level")
    model.ssm.initialize_known(np.array([1000.0]), np.array([[1e5]]))
    model.loglikelihood_burn = 0
    return flows, model.filter([observation_variance, level_variance])


def check_derivatives(function, arguments, step=1e-6, tolerance=1e-5):
    """Forward and reverse mode against central differences, along a random direction per leaf."""
    rng = np.random.default_rng(0)
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves):
        return function(jax.tree.unflatten(structure, leaves))

    leaves = [jnp.asarray(leaf, float) for leaf in leaves]
    forward = jax.jit(lambda leaves, directions: jax.jvp(flat, leaves, directions))
    gradients = jax.jit(jax.grad(flat, range(len(leaves))))(*leaves)
    for index, leaf in enumerate(leaves):
        directions = [jnp.zeros_like(each) for each in leaves]
        directions[index] = rng.normal(size=leaf.shape) * jnp.where(leaf == 0, 1, leaf)
        ahead, behind = (
            forward(
                [x + sign * step * d for x, d in zip(leaves, directions, strict=True)], directions
            )[0]
            for sign in (1, -1)
        )
        expected = (ahead - behind) / (2 * step)
        for found in (forward(leaves, directions)[1], np.vdot(gradients[index], directions[index])):
            np.testing.assert_allclose(
                found, expected, tolerance, tolerance, err_msg=f"leaf {index}"
            )


def kalman_smoother(mean, covariance, transition, forcing, noise, operator, variances, ys):
    """statsmodels' filter and smoother, for a start that is one step before the first row."""
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    size, ys = len(mean), np.asarray(ys, float)
    model = KalmanSmoother(k_endog=1, k_states=size)
    model.bind(ys.reshape(-1, 1).copy())
    model["design"], model["transition"] = operator, transition
    model["selection"], model["state_cov"] = np.eye(size), noise
    model["state_intercept"] = np.roll(forcing, -1, axis=0).T
    model["obs_cov"] = np.reshape(variances, (1, 1, -1))
    first = transition @ mean + forcing[0], transition @ covariance @ transition.T + noise
    model.initialize_known(*first)
    return model.smooth()


def example_model(page, file):
    """What a model file of the manual defines."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    namespace = {"__name__": "example"}
    exec(text.split(f"```python\n# {file}\n")[1].split("```")[0], namespace)
    return namespace


def traced_programs(setup, runs, cycles=1000):
    """The programs of a twin experiment, which are not compiled. The filters' own is the last."""
    with mock.patch.object(engine, "compile_to_fit", lambda traced_for, batch: traced_for(batch)):
        return engine.Engine(
            key(), [engine.Trial(setup, setup.model)], runs, cycles, 0, {}
        )._programs
