import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import key

import fetpf_jax as fj


class Counts(fj.AbstractObservation):
    def log_likelihood(self, state, y):
        return jnp.where(y[0] < 0, -jnp.inf, jnp.sum(y * jnp.log(state[1]) - state[1]))


def failure(filter, observations, fall=0.0):
    def dynamics(key, state, t0, t1):
        return state - jnp.array([0, fall])

    model = fj.StateSpaceModel(
        dynamics, Counts(), names=["S", "I"], observed_names=["cases", "bed"]
    )
    with pytest.raises(fj.FilterError) as caught:
        fj.assimilate(key(), filter, model, [[7, 1], [8, 9], [9, 5]], np.array(observations))
    assert "covariance" not in str(caught.value)
    return str(caught.value)


def test_a_member_outside_the_likelihoods_domain_is_named_with_its_cycle():
    message = failure(fj.ETPF(), [[np.nan, np.nan], [2, 2], [2, 2]], fall=0.75)
    assert "cycle 1 failed with INVALID_LIKELIHOOD" in message
    assert "undefined for 1 of 3 members, such as S = 7, I = -0.5" in message


def test_other_causes_are_told_apart():
    assert "but not for a synthetic member" in failure(fj.FETPF(1.0), [[2, 2]])
    assert "(cases = -1, bed = 2) is impossible" in failure(fj.ETPF(), [[-1, 2]])
    assert "must handle partly missing rows" in failure(fj.ETPF(), [[1, np.nan]])
    assert "'I' became NaN or infinite in 3 of 3" in failure(fj.ETPF(), [[2, 2]], fall=np.inf)


def test_a_covariance_is_blamed_when_it_is_at_fault():
    model = jax.tree.map(lambda leaf: -leaf if leaf == 15099 else leaf, fj.local_level())
    with pytest.raises(fj.FilterError, match="covariance R must be positive definite, got -15099"):
        fj.assimilate(key(), fj.ETPF(), model, np.eye(3, 1), np.ones(2))


def test_a_climatology_names_the_component_at_fault():
    with pytest.raises(ValueError, match="but 'rate' does not"):
        fj.climatology([[1, 5], [2, 5], [4, 5]], names=["level", "rate"])


def test_a_gap_of_too_many_steps_names_the_limit():
    model, members = fj.lorenz63(), np.eye(3)
    with pytest.raises(fj.FilterError, match=r"a gap of 50000 needs .* the limit is 1,048,576"):
        fj.assimilate(key(), fj.ETKF(), model, members, [1.0, 2.0], times=[0, 5e4])
    with pytest.raises(ValueError, match="the limit is 1,048,576"):
        fj.simulate(key(), model, times=[0, 5e4])
