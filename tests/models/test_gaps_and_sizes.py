"""Distributions keep their own densities and gaps, and absurd sizes are refused at once."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from helpers import key
from scipy import special, stats

import fetpf_jax as fj

MEMBERS = np.linspace(-0.3, 0.3, 8)[:, None]


def log_likelihood(observation, y, **options):
    model = fj.StateSpaceModel(lambda k, x, t0, t1: x, observation, **options)
    return fj.assimilate(key(), fj.Bootstrap(), model, MEMBERS, y).log_likelihood


def averaged(log_densities):
    return pytest.approx(special.logsumexp(log_densities) - np.log(len(MEMBERS)))


def test_a_missing_multinomial_beside_a_normal_is_left_out():
    def seen(x):
        return {"counts": dist.Multinomial(9, logits=x * jnp.arange(3)), "t": dist.Normal(x[0], 1)}

    y = {"counts": np.full((1, 3), np.nan), "t": np.array([0.7])}
    assert log_likelihood(seen, y) == averaged(stats.norm.logpdf(0.7, MEMBERS))


def test_a_subclass_of_normal_keeps_its_density():
    class Wider(dist.Normal):
        def log_prob(self, value):
            return dist.Normal(self.loc, 3 * self.scale).log_prob(value)

    found = log_likelihood(lambda x: Wider(x, 1.0), np.array([[0.7]]))
    assert found == averaged(stats.norm.logpdf(0.7, MEMBERS, 3))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_heavy_tailed_error_of_an_angle_goes_the_short_way():
    y = np.array([[2 * np.pi - 0.1]])
    found = log_likelihood(lambda x: dist.StudentT(4, x, 0.2), y, periods=2 * np.pi)
    assert found == averaged(stats.t.logpdf(-0.1, 4, MEMBERS, 0.2))


def test_absurd_sizes_are_refused():
    model = fj.lorenz96(size=4000)
    with pytest.raises(ValueError, match="leave it out"):
        ensemble, y = np.zeros((1000, 4000)), np.zeros((600, 4000))
        fj.assimilate(key(), fj.Bootstrap(), model, ensemble, y, keep_ensembles=True)
    with pytest.raises(ValueError, match="give fewer cycles"):
        fj.check(key(), fj.ETKF(), fj.lorenz63(), members=10, cycles=10**10)
    with pytest.raises(ValueError, match="lag=None"):
        fj.Iterative(lag=100_000)
