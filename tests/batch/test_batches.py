"""How many runs go side by side, with the backend and its memory mocked as a GPU's."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import P, first, key, ring, traced_programs

import fetpf_jax as fj
from fetpf_jax.batch import engine, layout, truths
from fetpf_jax.batch.setup import Setup

pytestmark = pytest.mark.slow
SEEN, START = fj.GaussianObservation(first, 1.0), fj.Gaussian(np.zeros(1), 1.0)


def on_an_inner_grid(key, x, t0, t1):
    """One number of state, for which 2 MB are worked on."""
    field = jnp.sin(x + jnp.linspace(0, 6, 250_000))
    return 0.9 * x + jnp.fft.rfft(field)[1].real / field.size + fj.gaussian(key, x.shape)


GRIDDED = fj.StateSpaceModel(on_an_inner_grid, SEEN, initial=START)


@pytest.fixture
def gpu_with(monkeypatch):
    """Pretends that each device is a GPU with so many usable bytes. Returns what is compiled."""
    compiled, start = [], layout.Program.start_compiling

    def noted(program, pool):
        compiled.append(program)
        start(program, pool)

    def pretend(usable):
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        monkeypatch.setattr("fetpf_jax._jax.platforms._runs_here_only", False)
        for module in (layout, truths):
            monkeypatch.setattr(module, "usable_memory", lambda: usable)
        monkeypatch.setattr(layout.Program, "start_compiling", noted)
        return compiled

    return pretend


def trial(filter, model, members):
    return engine.Trial(Setup(filter, model, members), model)


def test_all_runs_go_at_once_if_they_fit_and_each_program_compiles_once(gpu_with):
    compiled = gpu_with(4e10)
    made = engine.Engine(key(), [trial(fj.ETKF(), fj.lorenz63(), 5)], 100_000, 1000, 0, {})
    assert (made.layout.batch, len(compiled)) == (50_000, 4)
    assert made._call_cycles(made.layout.batch) == 500


def test_a_batch_fills_the_memory_and_no_more(gpu_with):
    gpu_with(5e7)
    made = engine.Engine(
        key(), [trial(fj.LETKF(ring(200, 4)), fj.lorenz96(200), 16)], 2000, 10, 0, {}
    )
    assert 3e7 < max(program.planned_bytes for program in made._programs) < 5e7


def test_no_program_is_compiled_for_more_truths_than_fit(gpu_with):
    compiled = gpu_with(1e9)
    engine.Engine(key(), [trial(fj.ETKF(), GRIDDED, 3)], 1, 10, 0, {})
    assert max(program.planned_bytes for program in compiled) < 1e9
    assert compiled[0].layout.group > 1


def test_a_tuning_takes_as_many_runs_as_fit_and_finds_the_same(gpu_with):
    def tuned(**options):
        lengths = {"steps": 2, "runs": 8, "gradient_window": 2, "score_cycles": 2}
        result = fj.tune(key(), fj.ETKF(1.1), GRIDDED, 3, **lengths, **options)
        return *result.history.loss, result.score, result.values["filter.inflation"]

    compiled = gpu_with(1e11)
    whole = tuned()
    limit = 0.7 * compiled[-1].planned_bytes
    gpu_with(limit)
    np.testing.assert_allclose(tuned(), whole, rtol=1e-9)
    assert compiled[-1].planned_bytes < limit


def test_an_optimiser_may_widen_the_types_of_its_state():
    def update(gradient, last, free):
        return jax.tree.map(jnp.negative, gradient), gradient["filter.inflation"]

    optimiser = optax.GradientTransformation(lambda free: 0, update)
    problem = key(), fj.ETKF(1.1), fj.local_level(), 3
    lengths = {"steps": 2, "runs": 2, "score_cycles": 2, "objective": "log_likelihood"}
    own, usual = (fj.tune(*problem, optimiser=x, **lengths) for x in (optimiser, optax.sgd(1.0)))
    assert own.values == usual.values


def test_the_void_cycles_of_a_gpus_last_call_change_no_score(gpu_with):
    def scores(cycles):
        """The truth fails after cycle 53."""
        model = fj.StateSpaceModel(
            lambda key, x, t0, t1: x + jnp.sqrt(53 - t1), SEEN, initial=START
        )
        return fj.twin_experiment(key(), fj.ETKF(), model, 3, runs=2, cycles=cycles, spinup=3).rmse

    expected = scores(53)
    gpu_with(1e7)
    np.testing.assert_allclose(scores(53), expected, rtol=1e-9)
    with pytest.raises(fj.FilterError, match="NON_FINITE_TRUTH"):
        scores(54)


def test_truths_do_not_depend_on_the_batch(gpu_with):
    @jax.custom_batching.custom_vmap
    def drift(x):
        return x + 1

    @drift.def_vmap
    def _(count, batched, x):  # As round-off may, it depends on how many go side by side.
        return x + 1 / count, True

    class Zero(fj.AbstractFilter):
        """Its error is the truth itself."""

        def update(self, key, forecast, weights, observation, y):
            return 0 * forecast, fj.AnalysisInfo(y[0], 1.0)

    gpu_with(1e8)
    model = fj.StateSpaceModel(lambda key, x, t0, t1: drift(x), SEEN, initial=START)
    few, many = (
        fj.twin_experiment(key(), Zero(), model, 3, runs=12, cycles=4, spinup=0, batch=batch).rmse
        for batch in (2, 6)
    )
    np.testing.assert_array_equal(few, many)


def test_a_check_does_not_depend_on_its_batch():
    problem = key(), fj.Adaptive(), fj.local_level(), 10
    few, many = (fj.check(*problem, cycles=9, runs=9, batch=x, announce=None) for x in (2, None))
    assert str(few) == str(many)


@pytest.mark.parametrize("driver", [fj.twin_experiment, fj.check, fj.tune])
def test_a_batch_of_no_runs_is_refused(driver):
    with pytest.raises(ValueError, match="batch must be a whole number of at least 1"):
        driver(key(), fj.FETPF(P), fj.lorenz63(), 5, batch=0)


def test_the_traced_need_is_near_the_compiled_one():
    program = traced_programs(Setup(fj.ETKF(), GRIDDED, 3), runs=4)[-1]
    traced = layout.traced_bytes(program.jaxpr)
    (program,) = layout.compile_to_fit(lambda batch: [program], 1)
    assert traced / 4 < program.planned_bytes < 1.5 * traced
