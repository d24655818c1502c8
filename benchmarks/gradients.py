"""Gradients and fits against exact answers: `python benchmarks/gradients.py [SECTION ...]`."""

import contextlib
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import ROOT, fetpf, key, main, table

import fetpf_jax as fj

sys.path.append(str(ROOT / "tests"))

# A damped rotation that feeds a third variable. Only the first and the third are observed.
TURN = np.array([[0.8, 0.6, 0.0], [-0.6, 0.8, 0.0], [0.0, 0.5, 0.5]])
SEEN = np.array([[1.0, 0.0, 0.0], [0.0, 0.0, 1.0]])
TRUE = np.log([0.9, 0.3, 1.0])  # The damping, and the variances of the model and the observations.
MEMBERS = 50


def linear_model(logs):
    damping, noise, error = jnp.exp(logs)

    def dynamics(key, state, t0, t1):
        return damping * TURN @ state + jnp.sqrt(noise) * fj.gaussian(key, (3,))

    observation = fj.GaussianObservation(lambda state: SEEN @ state, error)
    return fj.StateSpaceModel(dynamics, observation, initial=fj.Gaussian(np.zeros(3), 1.0))


def kalman_likelihood(logs, observations):
    damping, noise, error = jnp.exp(logs)

    def cycle(belief, y):
        mean = damping * TURN @ belief[0]
        covariance = damping**2 * TURN @ belief[1] @ TURN.T + noise * jnp.eye(3)
        predicted = SEEN @ covariance @ SEEN.T + error * jnp.eye(2)
        gain = covariance @ SEEN.T @ jnp.linalg.inv(predicted)
        fit = jax.scipy.stats.multivariate_normal.logpdf(y, SEEN @ mean, predicted)
        return (mean + gain @ (y - SEEN @ mean), covariance - gain @ SEEN @ covariance), fit

    return jax.lax.scan(cycle, (jnp.zeros(3), jnp.eye(3)), observations)[1].sum()


def bias():
    """Each error is turned into the shift of the estimate that it causes, in standard errors."""
    observations = fj.simulate(key(0), linear_model(TRUE), 100).observations
    slope = jax.jit(jax.grad(lambda logs: kalman_likelihood(logs, observations)))
    curvature, peak = jax.jit(jax.jacfwd(slope)), TRUE
    for _ in range(8):
        peak = peak - np.linalg.solve(curvature(peak), slope(peak))
    covariance = np.linalg.inv(-curvature(peak))
    deviations = np.sqrt(np.diag(covariance))

    def shift(slopes):
        return f"{np.abs(covariance @ slopes / deviations).max():.2f}"

    def measure(name, filter, window=None):
        def likelihood(logs, key):
            model, keys = linear_model(logs), jax.random.split(key)
            problem = filter, model, model.sample_ensemble(keys[0], MEMBERS), observations
            return fj.assimilate(
                keys[1], *problem, gradient_window=window, throw=False
            ).log_likelihood

        def along(logs, step):
            keys = jax.random.split(key(1), 64)
            return jax.lax.map(
                lambda key: jax.jvp(lambda x: likelihood(x, key), (logs,), (step,)), keys
            )

        along, steps = jax.jit(along), np.diag(deviations / 2)
        slopes = np.array([along(peak, step)[1].mean() for step in steps]) / np.diag(steps)
        differences = np.array([along(peak + x, x)[0] - along(peak - x, x)[0] for x in steps])
        # What a short step changes, beyond what the slopes at its ends account for.
        short = steps[1] / 5
        (start, leaving), (end, arriving) = along(peak, short), along(peak + short, short)
        rough = np.median(abs(end - start - (leaving + arriving) / 2))
        return (
            name,
            shift(slopes),
            shift(differences.mean(axis=1) / 2 / np.diag(steps)),
            "" if window else f"{rough:.1g}",
        )

    cases = [
        ("`ETKF()`", fj.ETKF()),
        ("The same, cut every 8 cycles", fj.ETKF(), 8),
        ("`ETPF(0)`", fj.ETPF(0)),
        ("The same, cut every 8 cycles", fj.ETPF(0), 8),
        ("`ETPF(0)` with `Sinkhorn()`", fj.ETPF(0, transport=fj.Sinkhorn())),
        ("`FETPF(1.0, inflation=1)`", fj.FETPF(1.0, inflation=1.0)),
        ("`Adaptive()`", fj.Adaptive()),
        ("`Bootstrap(0, 1)`", fj.Bootstrap(0, 1)),
    ]
    table(["Filter", "By its gradient", "By its values", "Jumps"], (measure(*x) for x in cases))


def with_error(value, error):
    """Both to the error's second digit."""
    digits = 1 - int(np.floor(np.log10(error)))
    return " ± ".join(f"{round(x, digits):.{max(digits, 0)}f}" for x in (value, error))


def fits():
    """Whole commands, with their defaults."""
    from fitting import PREDATOR_PREY, exact_nile, predator_prey

    def rows(line, expected):
        printed = fetpf(f"tune {line}")
        for name, (value, error) in expected.items():
            (path,) = (path for path in printed["values"] if path.endswith(name))
            found = with_error(printed["values"][path], printed["standard_errors"][path])
            yield name, found, with_error(value, error)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("hunt.py").write_text(PREDATOR_PREY)
        nile = f"{ROOT}/docs/data/nile.csv --parameters level_variance,observation_variance"
        hunt = "pelts.csv --model hunt.py:hunt --parameters alpha,beta,model.gamma,delta"
        table(
            ["Parameter", "`fetpf tune`", "Independent fit"],
            [
                *rows(
                    f"{nile} --set level_variance=4500 --set observation_variance=5000",
                    exact_nile(),
                ),
                *rows(hunt, predator_prey("pelts.csv")),
            ],
        )


if __name__ == "__main__":
    main(bias, fits)
