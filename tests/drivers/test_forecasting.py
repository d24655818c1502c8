import jax.numpy as jnp
import numpy as np
import pytest
from helpers import key, lorenz_problem
from scipy import stats

import fetpf_jax as fj


@pytest.mark.slow
@pytest.mark.parametrize("filter", [fj.ETPF(0), fj.Bootstrap(0, 0.01)])
def test_quantiles_are_those_of_the_kalman_forecast(filter):
    model = fj.local_level(4.0, 9.0, initial_mean=0.0, initial_variance=9.0)
    ensemble = model.sample_ensemble(key(1), 40_000)
    result = fj.assimilate(key(), filter, model, ensemble, [6.0], times=["2024-01-01"])
    ahead = fj.forecast(key(), model, result.state, times=["2024-01-02", "2024-01-11"])
    variances, scores = 4.5 + 4 * np.array([[1], [10]]), stats.norm.ppf(ahead.probabilities)
    np.testing.assert_allclose(ahead.quantiles[:, 0], 3 + scores * variances**0.5, atol=0.2)
    np.testing.assert_allclose(
        ahead.observed_quantiles[:, 0], 3 + scores * (variances + 9) ** 0.5, atol=0.25
    )
    np.testing.assert_allclose(ahead.spread**2, variances, rtol=0.04)


@pytest.mark.slow
def test_a_forecast_is_a_run_with_nothing_observed():
    model, _, ensemble = lorenz_problem(1)
    blind = fj.assimilate(key(), fj.ETPF(), model, ensemble, np.full(4, np.nan))
    np.testing.assert_allclose(fj.forecast(key(), model, ensemble, 4).mean, blind.mean)
    with pytest.raises(ValueError, match="cycles must be"):
        fj.forecast(key(), model, ensemble)


def test_inputs_drive_it_and_a_likelihood_need_not_be_sampled():
    class Unsampled(fj.AbstractObservation):
        def log_likelihood(self, state, y):
            return jnp.sum(state * y)

    def build(inputs):
        return fj.StateSpaceModel(lambda key, x, t0, t1: x + inputs["u"], Unsampled())

    ahead = fj.forecast(key(), fj.Driven(build, "u"), np.zeros((2, 1)), inputs={"u": [1, 2, 4]})
    assert (ahead.mean[:, 0].tolist(), ahead.observed_quantiles) == ([1, 3, 7], None)
