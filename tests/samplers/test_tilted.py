import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import jaxmlmc as jm
from experiments import closed_forms
from tests.helpers import BROWNIAN, GBM, KEY, assert_telescopes, backward_equation

P, tilted, slow = jm.payoffs, jm.samplers.tilted, pytest.mark.slow
touch = lambda **sides: P.barrier(jnp.ones_like, knock="in", **sides)
DOWN, UP = closed_forms.exit_cdf(1, 1.2, 0.03, 0.2), closed_forms.exit_cdf(1, 1.28, -0.03, 0.2)
BASKET = jm.models.abm([0] * 5, 0, 1, 1, correlation=0.25)


def assert_finds(sampler, truth, rtol=0.02):
    result = jm.estimate(sampler, key=KEY, rtol=rtol, max_cost=1e8)
    assert result.converged
    np.testing.assert_allclose(result.value, truth, rtol=3.5 * rtol)
    return result


def test_a_digital_at_one_in_a_million(either_precision):
    assert "tilted chose" in str(assert_finds(tilted(GBM, P.digital(266.628)), 1e-6))


@slow
@pytest.mark.parametrize(
    ("f", "truth"),
    [
        (lambda x: x.mean() > 6 * 0.4**0.5, ndtr(-6)),
        (lambda x: (x[0] > 5) | (x[0] < -5.4), ndtr(-5) + ndtr(-5.4)),
        (lambda x: (x[0] > 5) + 1e4 * (x[0] < -6.5), ndtr(-5) + 1e4 * ndtr(-6.5)),
        (lambda x: x[0] > np.arange(7), ndtr(-np.arange(7))),
        (lambda x: x.max() > 7, 5 * ndtr(-7)),
    ],
    ids=["basket", "unequal sides", "unequal pay", "ladder", "any of five"],
)
def test_tails_of_a_normal_vector(f, truth):
    assert_finds(tilted(BASKET, P.european(f)), truth, 0.01)


@slow
def test_both_sides_of_a_corridor():
    sampler = tilted(GBM, touch(lower=100 * np.exp(-1.2), upper=100 * np.exp(1.28)))
    assert_finds(sampler, DOWN + UP)
    assert_telescopes(sampler, samples=20_000)


@slow
def test_an_escape_at_any_time():
    """The truth is from the backward equation."""
    truth = backward_equation(
        lambda x: -x, 1, -6, 3.5, np.zeros_like, np.array([0, 1]), t1=8, points=3001
    )(0)
    assert_finds(tilted(jm.models.ornstein_uhlenbeck(0, 1, 0, 1, 8), touch(upper=3.5)), truth, 0.03)


@slow
def test_it_continues_from_a_checkpoint_and_serves_greeks(tmp_path):
    build = lambda sigma: tilted(
        jm.models.abm(0, 0, sigma, 1), P.european(lambda x: jnp.maximum(x - 5, 0))
    )
    solve = lambda rtol: jm.estimate(build(1.0), key=KEY, rtol=rtol, checkpoint=tmp_path / "run")
    assert solve(0.05).cost < solve(0.01).cost == solve(0.05).cost
    vega = jm.greeks(build, 1.0, key=KEY, rtol=0.01).grad
    assert vega == pytest.approx(np.exp(-12.5) / np.sqrt(2 * np.pi), rel=0.035)
    with pytest.raises(TypeError, match="runs a pilot"):
        jax.grad(lambda sigma: jm.expectation(build(sigma), KEY, [10]))(1.0)


def shocked(rate):
    jumps = jm.Jumps(rate, lambda key, t, x: 20.0)
    return jm.SDE(BROWNIAN.drift, BROWNIAN.diffusion, 0.0, 1.0, jumps=jumps)


def misplaced(chance):
    start = lambda key: 20.0 * (jax.random.bits(key) < np.uint32(chance * 2**32))
    return jm.SDE(BROWNIAN.drift, BROWNIAN.diffusion, start, 1.0)


@slow
@pytest.mark.parametrize("model", [shocked, misplaced])
def test_a_likelier_way_that_no_drift_steers_is_found_or_admitted(model):
    beyond = P.european(lambda x: x > 6)
    assert_finds(tilted(model(2e-5), beyond), 2e-5, 0.1)
    with pytest.warns(UserWarning, match="cannot steer jumps or a random start"):
        jm.estimate(tilted(model(1e-8), beyond), key=KEY, rtol=0.05, max_cost=1e6)


@slow
def test_it_telescopes_with_jumps_and_a_random_start():
    jumps = jm.Jumps(1, lambda key, t, x: 0.2)
    start = lambda key: 0.2 * jax.random.normal(key)
    sde = jm.SDE(lambda t, x: -x, BROWNIAN.diffusion, start, 1.0, jumps=jumps)
    assert_telescopes(tilted(sde, P.european(lambda x: jnp.maximum(x - 2.5, 0))), samples=20_000)


@slow
def test_a_chance_too_small_for_float32_is_found_in_float64():
    solve = lambda **options: jm.estimate(
        tilted(BROWNIAN, P.european(lambda x: x > 13)), key=KEY, rtol=0.05, **options
    )
    assert solve().value == pytest.approx(ndtr(-13), rel=0.2, abs=0)
    with pytest.warns(UserWarning, match="underflow"):
        assert solve(safeguards=False).status is jm.Status.ROUNDING


@slow
def test_the_warnings_name_it():
    never = P.european(lambda x: x * x < -1)
    with pytest.warns(UserWarning, match="use samplers.tilted"):
        jm.estimate(jm.samplers.uniform(BROWNIAN, never), key=KEY, tol=0.1, max_cost=1e6)
    with pytest.warns(UserWarning, match="No drift that samplers.tilted found"):
        jm.estimate(tilted(BROWNIAN, never), key=KEY, tol=0.1, max_cost=1e6)
