"""Weights for Gaussian steps. A sum of such states is normal, so its chances are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxmlmc as jm
from tests.helpers import KEY, assert_identical

slow = pytest.mark.slow


def assert_right(found, chance, params, tol, hessian_tol):
    assert found.converged and found.method == found.hessian_method == "by parts"
    assert len(found.samples) == 1
    np.testing.assert_allclose(found.grad, jax.grad(chance)(params), atol=3 * tol)
    np.testing.assert_allclose(found.hessian, jax.hessian(chance)(params), atol=3 * hessian_tol)


def test_one_step(either_precision, tmp_path):
    above = jm.payoffs.european(lambda x: x > 1)
    build = lambda p: jm.samplers.auto(jm.models.abm(p[0], 0.3, p[1], 2), above)
    chance = lambda p: norm.cdf((p[0] - 0.4) / (p[1] * 2**0.5))
    params, options = np.array([0.1, 0.8]), {"tol": 0.002, "hessian_tol": 0.004}
    solve = lambda: jm.greeks(build, params, key=KEY, checkpoint=tmp_path / "run", **options)
    assert_right(found := solve(), chance, params, *options.values())
    assert_identical(found._result, solve()._result)


@slow
def test_correlated_assets_under_curves_at_two_dates():
    """The parameters are a spot, a volatility's slope, the correlation and a rate's slope."""
    ratio = jm.payoffs.observed(lambda xs: xs[1, 0] > xs[0, 1], [0.5, 1])

    def build(p):
        sigma = lambda t: jnp.array([0.5 + p[1] * t, 0.6])
        sde = jm.models.gbm(jnp.array([p[0], 1]), lambda t: p[3] * t, sigma, 1, correlation=p[2])
        return jm.samplers.auto(sde, ratio)

    def chance(p):
        first, second = 0.25 + p[1] / 2 + p[1] ** 2 / 3, 0.18
        mean = jnp.log(p[0]) + p[3] * 3 / 8 - (first - second) / 2
        return norm.cdf(mean / jnp.sqrt(first + second - 1.2 * p[2] * (0.25 + p[1] / 8)))

    params = np.array([1.5, 0.4, 0.5, 0.3])
    found = jm.greeks(build, params, key=KEY, tol=0.002, hessian_tol=0.005)
    assert_right(found, chance, params, 0.002, 0.005)


@slow
def test_a_reverting_state_far_from_zero():
    """The parameters are the start and the rate of reversion."""
    rise = jm.payoffs.observed(lambda xs: xs[2] - xs[0] > 0.1, [0.5, 0.7, 1])
    build = lambda p: jm.samplers.auto(
        jm.models.ornstein_uhlenbeck(50 + p[0], p[1], 50, 1, 1), rise
    )

    def chance(p):
        decay = jnp.exp(-p[1] / 2)
        variance = (1 - decay**2) / (2 * p[1]) * (1 + (decay - 1) ** 2)
        return norm.cdf((p[0] * decay * (decay - 1) - 0.1) / variance**0.5)

    params = np.array([-2.0, 0.7])
    found = jm.greeks(build, params, key=KEY, tol=0.001, hessian_tol=0.002)
    assert_right(found, chance, params, 0.001, 0.002)
