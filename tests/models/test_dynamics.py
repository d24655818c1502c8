import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import check_derivatives, key
from scipy.integrate import solve_ivp

import fetpf_jax as fj


def forced(time, state):
    return jnp.stack([state[1], jnp.cos(time) - state[0]])


def test_lorenz63_reference(reference):
    dynamics, expected = fj.lorenz63().dynamics, reference["forecast_after_12_rk4_steps_of_0.01"]
    advance = jax.vmap(dynamics, (None, 0, None, None))
    for call in (advance, jax.jit(advance)):
        np.testing.assert_allclose(
            call(key(), reference["forecast"], 6.0, 6.12), expected, atol=1e-9
        )


def test_lorenz96_is_the_printed_equation():
    x = np.random.default_rng(0).normal(size=7)
    expected = [(x[(i + 1) % 7] - x[i - 2]) * x[i - 1] - x[i] + 5 for i in range(7)]
    np.testing.assert_allclose(fj.lorenz96(7, forcing=5).dynamics.vector_field(0, x), expected)


@pytest.mark.parametrize("end", [1.003, 1.5, 21.0])
def test_rk4_with_traced_times_agrees_with_scipy(end):
    found = jax.jit(lambda end: fj.RK4(forced, 0.01)(None, jnp.ones(2), 1.0, end))(end)
    expected = solve_ivp(forced, (1, end), [1, 1], "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_rk4_derivatives_with_traced_times_and_a_closure():
    def loss(arguments):
        state, rate, end = arguments
        return fj.RK4(lambda t, x: rate * forced(t, x), 0.05)(None, state, 0.0, end).sum()

    check_derivatives(loss, (np.ones(2), 0.7, 2.02))


def test_a_long_gap_costs_only_its_own_steps():
    calls = []

    def counted(time, state):
        jax.debug.callback(lambda: calls.append(1))
        return -state

    observation = fj.GaussianObservation(lambda x: x, 1.0)
    model = fj.StateSpaceModel(fj.RK4(counted, 1.0), observation)
    twin = fj.simulate(key(), model, times=[0, 14, 28, 300], initial_state=[1.0])
    jax.effects_barrier()
    assert twin.states[0] == 1
    assert len(calls) == 4 * 301  # One step is computed, and dropped, where no time passes.


def test_simulated_noise_has_the_given_variances():
    twin = fj.simulate(key(), fj.local_level(4.0, 9.0, interval=0.5), 20_000)
    assert np.var(np.diff(twin.states[:, 0])) == pytest.approx(2, rel=0.05)
    assert np.var(twin.observations - twin.states) == pytest.approx(9, rel=0.05)
    assert twin.times[-1] == 10_000


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fj.RK4(forced, 0), "dt must be a positive"),
        (lambda: fj.lorenz63(observed=3), "observed must be indices from 0 to 2"),
        (lambda: fj.lorenz63(sigma="ten"), "sigma must be real"),
        (lambda: fj.lorenz96(3), "size must be a whole number of at least 4"),
        (lambda: fj.simulate(key(), fj.lorenz63(), 0), "cycles must be"),
        (
            lambda: fj.simulate(key(), fj.StateSpaceModel(forced, fj.lorenz63().observation), 1),
            "no initial",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize(
    "covariance", [[0, 1, 4], np.diag([0, 1, 4]), np.outer([0, 1e-4, -300], [0, 1e-4, -300]), 0]
)
def test_a_gaussian_may_be_singular(covariance, x64):
    with jax.enable_x64(x64):
        draws = np.asarray(
            jax.vmap(fj.Gaussian([1, 0, 0], covariance))(jax.random.split(key(), 20_000))
        )
    expected = covariance if np.ndim(covariance) == 2 else np.eye(3) * covariance
    scale = np.sqrt(np.outer(*[np.diag(expected) + 1e-20] * 2))
    assert (draws[:, 0] == 1).all()
    np.testing.assert_allclose(np.cov(draws.T) / scale, expected / scale, atol=0.04)


@pytest.mark.parametrize("covariance", [[-1, 1], [[1, 2], [2, 1]], [[0, 1], [1, 1]]])
def test_a_gaussian_may_not_be_indefinite(covariance):
    with pytest.raises(ValueError, match="positive semi-definite"):
        fj.Gaussian([0, 0], covariance)


def test_a_definite_gaussian_draws_through_the_cholesky_factor():
    covariance = np.array([[2.0, 1], [1, 3]])
    expected = np.linalg.cholesky(covariance) @ fj.gaussian(key(), (2,))
    np.testing.assert_allclose(fj.Gaussian([0, 0], covariance)(key()), expected)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_models_complex_arrays_stay_complex(dtype):
    def shift(phases, key, state, t0, t1):
        return jnp.fft.ifft(phases * jnp.fft.fft(state)).real

    dynamics = jax.tree_util.Partial(shift, np.exp(-0.5j * np.pi * np.arange(4)))
    model = fj.StateSpaceModel(dynamics, fj.GaussianObservation(lambda x: x, 1.0))
    twin = fj.simulate(key(), model, 1, initial_state=np.arange(4, dtype=dtype))
    np.testing.assert_allclose(twin.states, [[3, 0, 1, 2]], atol=1e-6)


@pytest.mark.slow
def test_an_adaptive_diffrax_solve_serves_as_dynamics():
    diffrax = pytest.importorskip("diffrax")

    def solved(key, state, t0, t1):
        term = diffrax.ODETerm(lambda time, x, _: forced(time, x))
        steps = diffrax.PIDController(rtol=1e-9, atol=1e-9)
        solution = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), t0, t1, None, state, stepsize_controller=steps
        )
        return solution.ys[0]

    def means(dynamics):
        model = fj.StateSpaceModel(dynamics, fj.GaussianObservation(lambda x: x[:1], 1.0))
        members = fj.gaussian(key(1), (5, 2))
        return fj.assimilate(key(), fj.ETKF(), model, members, np.ones((4, 1))).mean

    np.testing.assert_allclose(means(solved), means(fj.RK4(forced, 0.01)), atol=1e-6)
