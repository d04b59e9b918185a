"""SABR, against published prices and the exact formula for no correlation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import jaxmlmc as jm
from experiments.model_truths import sabr_call
from jaxmlmc.models.sabr import Absorbing
from tests.helpers import KEY, assert_meets, assert_telescopes

slow = pytest.mark.slow
Z = np.linspace(-8, 8, 20_001)
puts = lambda strikes: jm.payoffs.european(lambda x: jnp.maximum(np.array(strikes) - x[0], 0))
_step = jax.jit(lambda beta, spread: Absorbing(0.0, 0.0, beta)._forward(jnp.ones(()), spread, Z))


@given(st.floats(0, 1), st.floats(0.001, 3))
def test_a_step_keeps_the_mean_however_close_it_is_to_zero(beta, spread):
    assert np.average(_step(beta, spread), weights=norm.pdf(Z)) == pytest.approx(1, abs=2e-5)


def test_published_prices_with_most_paths_absorbed(either_precision):
    """The forward is a martingale, so a put gives the call."""
    strikes, published = np.array([0.02, 0.05, 0.1]), [0.045591, 0.039418, 0.030606]
    assert [sabr_call(0.05, 0.4, 0.6, 0.3, 1, k) for k in strikes] == pytest.approx(
        published, abs=2e-5
    )
    sampler = jm.samplers.auto(jm.models.sabr(0.05, 0.4, 0.6, 0, 0.3, 1), puts(strikes))
    assert_meets(sampler, published + strikes - 0.05, 1e-4)


@slow
def test_a_published_price_with_correlation():
    sde = jm.models.sabr(0.07, 0.4, 0.8, -0.6, 0.5, 10)
    assert_meets(jm.samplers.auto(sde, puts(0.07)), 0.046586, 1.5e-4)


@slow
def test_a_barrier_telescopes_and_paths_stay_at_zero():
    sde = jm.models.sabr(1, 1, 0.5, -0.5, 0, 1)
    payoff = jm.payoffs.barrier(jnp.ones_like, upper=1.5, underlying=lambda x: x[0])
    assert_telescopes(jm.samplers.uniform(sde, payoff))
    early, late = np.asarray(jm.simulate(sde, [0.5, 1], key=KEY, paths=2000))[..., 0].T
    assert (early == 0).any() and not late[early == 0].any() and late.min() == 0


@slow
def test_greeks_in_every_parameter():
    """That in rho has no formula, so it is set beside a finite difference."""
    truth = lambda p: sabr_call(*p, 1.1) + 1.1 - p[0]
    params = np.array([1.0, 0.5, 0.5, 0.4, 2.0])
    slopes = [(truth(params + step) - truth(params - step)) / 2e-3 for step in 1e-3 * np.eye(5)]
    build = lambda p: jm.samplers.auto(jm.models.sabr(*p[:3], p[5], *p[3:5]), puts(1.1))
    ends = [jm.estimate(build([*params, rho]), key=KEY, tol=1e-4).value for rho in (0.15, -0.15)]
    found = jm.greeks(build, np.append(params, 0), key=KEY, tol=0.005)
    assert found.converged
    np.testing.assert_allclose(found.grad, [*slopes, (ends[0] - ends[1]) / 0.3], atol=0.015)


@slow
def test_calibrate_recovers_the_parameters():
    strikes = np.array([0.5, 0.8, 1.1, 1.5])
    quotes = [sabr_call(1, 0.3, 0.5, 0.5, 2, k) + k - 1 for k in strikes]
    build = lambda p: jm.samplers.auto(jm.models.sabr(1, *p, 0.5, 2), puts(strikes))
    fit = jm.calibrate(build, (0.2, 0.3, -0.3), quotes, key=KEY, tol=1e-4)
    assert fit.converged and fit.params == pytest.approx((0.3, 0.5, 0), abs=0.03)


@pytest.mark.parametrize(
    ("place", "value"), [(0, 0), (1, -1), (2, -1), (3, 1.1), (4, 1.1), (4, -1)]
)
def test_parameters_out_of_range_are_refused(place, value):
    params = [1, 0.3, 0.5, 0, 0.5, 1]
    params[place] = value
    with pytest.raises(ValueError, match=["f0", "sigma0", "nu", "rho", "beta"][place]):
        jm.models.sabr(*params)
