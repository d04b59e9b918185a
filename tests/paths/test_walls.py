"""Reflection, against reflected Brownian motion and the speed density."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import jaxmlmc as jm
from jaxmlmc.payoffs import asian, barrier, book, digital, european, lookback, observed, stopped
from tests.helpers import KEY, assert_meets, assert_telescopes

INF = float("inf")
slow = pytest.mark.slow


def reflected(x0=0.3, mu=0.0, sigma=1.0, t1=1.0, walls=(0, INF), **more):
    return jm.SDE(lambda t, x: mu, lambda t, x: sigma, x0, t1, reflect=walls, **more)


def mean_of_the_size(x0, t=1.0):
    return x0 * (2 * norm.cdf(x0 / t**0.5) - 1) + 2 * t**0.5 * norm.pdf(x0 / t**0.5)


def test_one_step_has_the_law_of_reflected_brownian_motion(either_precision):
    x = jm.simulate(reflected(mu=-0.7), 1.0, key=KEY, paths=200_000, steps=1)[:, 0]
    y = np.array([0.05, 0.3, 1.0, 2.0])
    truth = norm.cdf(y - 0.3 + 0.7) - np.exp(-1.4 * y) * norm.cdf(-y - 0.3 + 0.7)
    assert x.min() >= 0
    np.testing.assert_allclose((x[:, None] <= y).mean(axis=0), truth, atol=4 * 0.5 / 200_000**0.5)


def test_two_walls_and_a_varying_diffusion_give_beta_above_three_halves():
    sde = jm.SDE(lambda t, x: -x, lambda t, x: 1 + jnp.sin(x + 1) / 2, 0.2, 1, reflect=(0, 1.5))
    sampler = jm.samplers.uniform(sde, european(lambda x: x), steps=2)
    assert assert_telescopes(sampler, levels=8, samples=50_000).rates.beta >= 1.5


@slow
def test_every_payoff_sees_the_reflected_path():
    """Reflected from 0, the path is |W|, so a barrier at 1 is a corridor for W."""
    odd = np.arange(1, 200, 2)
    terms = (-1) ** (odd // 2) / odd * np.exp(-((odd * np.pi) ** 2) / 8)
    payoffs = {
        "asian": (asian(lambda mean, _: mean), 2 / 3 * (2 / np.pi) ** 0.5),
        "barrier": (barrier(jnp.ones_like, upper=1), 4 / np.pi * terms.sum()),
        "digital": (digital(1.0), 2 * norm.sf(1)),
        "highest": (lookback(lambda top, _: top, extreme="max"), (np.pi / 2) ** 0.5),
        "lowest": (lookback(lambda low, _: low), 0),
        "observed": (observed(lambda xs: xs[0], [0.3]), mean_of_the_size(0, 0.3)),
    }
    sampler = jm.samplers.auto(reflected(0.0), book({n: x for n, (x, _) in payoffs.items()}))
    found = jm.estimate(sampler, key=KEY, tol=0.002)
    assert found.converged
    assert found.value == pytest.approx({n: truth for n, (_, truth) in payoffs.items()}, abs=0.006)


CORNER = jm.SDE(
    lambda t, x: -0.5, lambda t, x: 1.0, [0.1, 0.1], 1, correlation=0.9, reflect=(0, [INF, 1.0])
)
JUMPS = jm.Jumps(2.0, lambda key, t, x: jax.random.normal(key))


@pytest.mark.parametrize(
    ("sde", "payoff"),
    [
        pytest.param(CORNER, european(lambda x: (x[0] - x[1]) ** 2), id="corner"),
        pytest.param(reflected(mu=-1.0), barrier(lambda x: x, upper=1.2), id="barrier"),
        pytest.param(reflected(), asian(lambda mean, x: mean * x), id="asian", marks=slow),
        pytest.param(
            reflected(walls=(0, 1), jumps=JUMPS),
            stopped(lambda t, x: t, upper=0.9),
            id="jumps",
            marks=slow,
        ),
    ],
)
def test_the_coarsest_levels_telescope(sde, payoff):
    """All of these read the points inside a coarse step for two things at once."""
    assert_telescopes(jm.samplers.uniform(sde, payoff), samples=1_000_000)


@slow
def test_greeks_in_the_start_the_noise_and_the_wall():
    sde = lambda p: reflected(p[0], sigma=p[1], walls=(p[2], INF))
    build = lambda p: jm.samplers.auto(sde(p), european(lambda x: x))
    found, delta = jm.greeks(build, (0.3, 1.0, 0.0), key=KEY, tol=0.003), 2 * norm.cdf(0.3) - 1
    assert found.converged and found.method == "pathwise"
    np.testing.assert_allclose(found.grad, (delta, 2 * norm.pdf(0.3), 1 - delta), atol=0.009)


def test_walls_may_name_the_leaves_that_have_them():
    start = {"queue": 0.3, "free": 0.0}
    sde = jm.SDE(lambda t, s: 0, lambda t, s: 1, start, 1, reflect=({"queue": 0}, None))
    payoff = european(lambda s: jnp.stack([s["queue"], s["free"]]))
    assert_meets(jm.samplers.uniform(sde, payoff), [mean_of_the_size(0.3), 0], 0.005)


@given(st.floats(-50, 50), st.floats(0.01, 20), st.floats(0, 1), st.floats(1e-3, 2))
def test_no_state_is_ever_outside(mu, sigma, place, width):
    sde = reflected(1 + place * width, mu, sigma, walls=(1, 1 + width))
    x = jm.simulate(sde, [0.5, 1.0], key=KEY, paths=64, steps=4, scheme="euler")
    assert np.all((x >= 1) & (x <= np.float32(1 + width)))


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"x0": -0.1}, ValueError, "-0.1 is outside"),
        ({"x0": lambda key: 1 + jax.random.normal(key)}, ValueError, "is outside"),
        ({"walls": (1, 0)}, ValueError, "below its upper"),
        ({"walls": 0}, TypeError, "a pair"),
        ({"walls": ([0, 0], INF)}, ValueError, "the state's shape"),
        ({"walls": (np.nan, 1)}, ValueError, "finite"),
    ],
)
def test_bad_walls_are_refused(changes, error, words):
    with pytest.raises(error, match=words):
        reflected(**changes)
