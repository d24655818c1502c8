"""Release 0.3.0 wrote the files beside this one, by running it. The tests take its work up again.

Stored digests hold the source of the functions here, so those must never be edited.
"""

import contextlib
import dataclasses
import sys

import jax
import numpy as np

import fetpf_jax as fj

DECAY = 0.9
SERIES = np.sin(np.arange(40.0))[:, None]


def damped(key, x, t0, t1):
    return DECAY * x + fj.gaussian(key, x.shape)


def model(noise=0.5):
    seen = fj.GaussianObservation(lambda x: x[:1] + x[1:], noise)
    return fj.StateSpaceModel(damped, seen, initial=fj.Gaussian([0.0, 1.0], 1.0))


class Widened(fj.AbstractFilter):
    inner: fj.AbstractFilter

    def update(self, key, forecast, weights, observation, y):
        widened = 1.1 * forecast - 0.1 * forecast.mean(axis=0)
        return self.inner.update(key, widened, weights, observation, y)


def sweep(**options):
    """It is stopped within its second chunk."""

    def setup(kind):
        if kind == "own":
            return Widened(fj.ETKF()), model(), 4
        return fj.FETPF(fj.LORENZ63_CLIMATOLOGY, 10), fj.lorenz63(), 4

    return fj.sweep(setup, {"kind": ["paper", "own"]}, runs=2, cycles=1200, spinup=5, **options)


def tune(**options):
    data = {"observations": SERIES, "steps": 6, "runs": 2}
    return fj.tune(jax.random.key(0), fj.ETKF(), model, 8, "noise", **data, **options)


def learnt():
    return dataclasses.replace(model(), dynamics=fj.Multifidelity(damped, runs=4))


RUNS = {
    "iterative": (fj.Iterative(lag=3), model),
    "multifidelity": (fj.ETKF(), learnt),
    "adaptive": (fj.Adaptive(), model),
    "hybrid": (fj.Hybrid(fj.FETPF(1.0, 10, second_order=True), fj.Bootstrap()), model),
}


def run(name, start, rows):
    filter, build = RUNS[name]
    return fj.assimilate(jax.random.key(0), filter, build(), start, SERIES[rows])


class Stop(Exception):
    pass


def stop_after(share):
    def progress(done, total):
        if done > share * total:
            raise Stop

    return progress


def write():
    from fetpf_jax.batches import checkpoint

    checkpoint.SECONDS_BETWEEN_SAVES.update(chunk=0, tuning=0)
    with contextlib.suppress(Stop):
        sweep(path="sweep.nc", progress=stop_after(0.75))
    with contextlib.suppress(Stop):
        tune(checkpoint="tuning.partial", progress=stop_after(0.5))
    expected = {"sweep": sweep()["rmse"].values, "tuning": tune().history.loss}
    for name, (filter, build) in RUNS.items():
        first = run(name, build().sample_ensemble(jax.random.key(1), 12), slice(10))
        fj.save_filter(f"{name}-filter.json", filter)
        fj.save_state(f"{name}-state.json", first.state)
        expected[name] = run(name, first.state, slice(10, 14)).mean
    np.savez("expected.npz", **expected)
    fj.save_target("target.json", fj.LowRankCovariance(np.ones((2, 1)), np.ones(2)), ["a", "b"])


if __name__ == "__main__":
    assert fj.__version__ == "0.3.0" and sys.argv[1:] == ["write"]
    assert jax.config.jax_enable_x64 and jax.device_count() == 2  # As in the tests.
    write()
