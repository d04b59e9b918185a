"""Exact steps under curves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy.integrate import solve_ivp

import jaxmlmc as jm
from experiments.uneven import AFTER_THE_SPIKE, STATE, growing_at, spike
from jaxmlmc.schemes.exact import mean_growth
from tests.helpers import KEY, assert_meets

slow = pytest.mark.slow
KNOTS = np.array([0, 0.3, 1.1, 2])


def black(spot, growth, variance, strike=100):
    """A call's undiscounted price, from the integrals of the rate and of the variance."""
    high = (jnp.log(spot / strike) + growth + variance / 2) / variance**0.5
    return spot * jnp.exp(growth) * norm.cdf(high) - strike * norm.cdf(high - variance**0.5)


def assert_one_level(sde, payoff, truth, tol):
    result = assert_meets(jm.samplers.auto(sde, payoff), truth, tol)
    assert len(result.samples) == 1 and "curves averaged" in str(result)
    return result


@settings(max_examples=10)
@given(st.floats(-1, 30), st.floats(0, 1), st.floats(1, 40), st.floats(-0.9, 0.9))
def test_the_means_give_each_step_the_law_of_the_moment_equations(kappa, swing, pace, rho):
    def rates(t, xp):
        reversion = kappa * (1 + swing * xp.sin(pace * t)) * xp.array([1, 0.3])
        return reversion, xp.cos(pace * t) + xp.zeros(2), xp.array([1 + t, xp.cos(t)])

    drift = lambda t, x: rates(t, jnp)[1] - rates(t, jnp)[0] * x
    sde = jm.SDE(drift, lambda t, x: rates(t, jnp)[2], [0, 0], 2, correlation=rho)
    scheme = jm.samplers.auto(sde, jm.payoffs.observed(jnp.sum, [0.4, 2])).chosen.paths.scheme
    correlation = np.array([[1, rho], [rho, 1]])

    def moments(t, y):
        reversion, inflow, b = rates(t, np)
        gain = np.outer(b, b) * correlation - (reversion + reversion[:, None]) * y[2:].reshape(2, 2)
        return np.append(inflow - reversion * y[:2], gain)

    for step, (start, end) in enumerate([(0, 0.4), (0.4, 2)]):
        truth = solve_ivp(moments, (start, end), np.zeros(6), rtol=1e-8, atol=1e-10).y[:, -1]
        inflow, slope, b = (x[step] for x in scheme.means[:3])
        span = lambda rate, h=end - start: h * mean_growth(rate * h)
        noise = np.outer(b, b) * scheme.correlations.matrix[step] * span(slope + slope[:, None])
        np.testing.assert_allclose(np.append(inflow * span(slope), noise), truth, 2e-4, 2e-5)


def test_a_call_under_two_curves_takes_one_level(either_precision):
    rate = lambda t: jnp.interp(t, KNOTS, jnp.array([0.01, 0.08, 0.02, 0.05]))
    sde = jm.models.gbm(100, rate, lambda t: jnp.where(t < 0.77, 0.4, 0.1), 2)
    growth, variance = np.trapezoid([0.01, 0.08, 0.02, 0.05], KNOTS), 0.77 * 0.16 + 1.23 * 0.01
    call = jm.payoffs.european(lambda s: jnp.maximum(s - 100, 0))
    assert_one_level(sde, call, black(100, growth, variance), 0.005)


def test_assets_whose_volatilities_peak_apart_are_less_correlated():
    sde = jm.models.gbm(1, 0, lambda t: 0.6 * jnp.array([t, 1 - t]), 1, correlation=0.9)
    products = jm.payoffs.observed(lambda xs: xs.prod(axis=1), [0.5, 1])
    assert_one_level(sde, products, np.exp(0.9 * 0.36 * np.array([1 / 12, 1 / 6])), 3e-4)


@slow
def test_a_pulse_between_two_breaks_is_integrated_however_short():
    pulse = lambda t: jnp.where((t >= 0.5) & (t < 0.5 + 2**-16), 2.0**16, 0)
    sde = jm.SDE(lambda t, x: pulse(t) - x, lambda t, x: 0.3, 0, 1, breaks=[0.5, 0.5 + 2**-16])
    result = assert_one_level(sde, STATE, np.exp(-0.5), 0.01)
    assert result.levels.cost[0] == 1


@slow
def test_a_spike_gets_more_nodes():
    result = assert_one_level(growing_at(spike, floor=0), STATE, AFTER_THE_SPIKE, 0.005)
    assert dict(result.samples.choices)["averaged"] > 2**15


@slow
def test_times_that_float32_cannot_resolve_are_not_averaged_in_it():
    start = 2.0**24
    sde = jm.SDE(lambda t, x: jnp.cos(t - start), lambda t, x: 0.1, 0, start + 2, t0=start)
    assert_meets(jm.samplers.auto(sde, STATE), np.sin(2), 0.01)


@slow
def test_jumps_keep_one_level_unless_they_see_the_state():
    merton = jm.models.merton(1, lambda t: 0.2 * t, lambda t: 0.3 * t, 1, -0.1, 0.15, 1)
    square = np.exp(0.2 + 0.03 + np.exp(-0.2 + 0.045) - 2 * np.exp(-0.1 + 0.01125) + 1)
    powers = jm.payoffs.european(lambda s: jnp.stack([s, s * s]))
    assert_one_level(merton, powers, [np.exp(0.1), square], 0.001)
    resets = jm.Jumps(1, lambda key, t, x: -x)
    sde = jm.SDE(lambda t, x: t, lambda t, x: 0.1, 0, 1, jumps=resets)
    assert "averaged" not in dict(jm.samplers.auto(sde, STATE).traits().choices)


@slow
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_buckets_of_a_flat_curve_and_theta(mode):
    """The knots do not show in a flat curve, and theta needs the volatility at t1 itself."""
    edges = np.linspace(0, 1, 21)
    params = {"vols": np.append(np.full(19, 0.2), 0.35), "t1": 0.99}

    def build(p):
        sigma = lambda t: p["vols"][jnp.clip(jnp.searchsorted(edges, t) - 1, 0, 19)]
        call = jm.payoffs.european(lambda s: jnp.maximum(s - 100, 0))
        return jm.samplers.auto(jm.models.gbm(100, 0.05, sigma, p["t1"]), call)

    def price(p):
        lengths = jnp.diff(jnp.minimum(edges, p["t1"]))
        return black(100, 0.05 * p["t1"], lengths @ p["vols"] ** 2)

    found = jm.greeks(build, params, key=KEY, tol=0.01, rtol=0.002, mode=mode)
    assert found.converged and found.method == "pathwise" and len(found.samples) == 1
    for name, truth in jax.grad(price)(params).items():
        np.testing.assert_allclose(found.grad[name], truth, rtol=0.006)


@slow
def test_an_indicators_gradient_in_a_curve_under_jit():
    def chance(slope):
        sde = jm.models.abm(0, lambda t: slope * t, lambda t: 1 + t, 1)
        above = jm.samplers.auto(sde, jm.payoffs.european(lambda x: x > 1))
        return jm.expectation(above, KEY, [2**15])

    truth = jax.grad(lambda slope: norm.cdf((slope / 2 - 1) / (7 / 3) ** 0.5))(0.8)
    assert jax.jit(jax.grad(chance))(0.8) == pytest.approx(float(truth), rel=0.005)


def test_a_curve_is_checked():
    with pytest.raises(ValueError, match=r"mu\(t\) must be a scalar"):
        jm.models.heston(100, 0.04, lambda t: jnp.ones(2), 1.5, 0.04, 0.5, -0.7, 1)
    with pytest.raises(ValueError, match=r"one length.*sigma has shape \(3,\)"):
        jm.models.gbm([1, 2], 0, lambda t: jnp.ones(3), 1)
    with pytest.raises(TypeError, match="mu cannot be traced"):
        jm.models.gbm(1, lambda t: 0.1 if t < 1 else 0.2, 0.2, 1)
