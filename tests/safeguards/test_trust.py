"""Corrections that only look finished, and variances that rest on a few samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import jaxmlmc as jm
from experiments import closed_forms
from tests.helpers import GBM, KEY, assert_meets

uniform, P, gbm, slow = jm.samplers.uniform, jm.payoffs, jm.models.gbm, pytest.mark.slow
TOUCH = P.stopped(lambda t, x: 3 * jnp.exp(-0.08 * t) * (t < 0.5), upper=105)
ESCAPE = 1 - closed_forms.exit_cdf(3, np.log(100 / 96), -0.125, 0.5)


@slow
@pytest.mark.parametrize(
    ("sde", "payoff", "truth", "tol"),
    [
        (gbm(100, 0.04, 0.3, 0.5), TOUCH, 2.43153, 0.01),
        (gbm(100, 0.05, 0.3, 1), P.barrier(jnp.ones_like, lower=99.9), 0.0027167, 4e-5),
        (gbm(100, 0, 0.5, 3), P.barrier(jnp.ones_like, lower=96), ESCAPE, 2.5e-4),
    ],
    ids=["one-touch", "near barrier", "near barrier, long run"],
)
@pytest.mark.filterwarnings("ignore:The corrections have kurtosis")
def test_corrections_that_come_late(sde, payoff, truth, tol):
    """Stopping where they first look small gives an RMSE of 1.3 tol and coverage of 75 to 85%."""
    sampler = uniform(sde, payoff)
    results = [jm.estimate(sampler, key=jax.random.key(k), tol=tol) for k in range(40)]
    assert np.sqrt(np.mean([(r.value - truth) ** 2 for r in results])) < 1.1 * tol
    assert np.mean([r.interval()[0] < truth < r.interval()[1] for r in results]) > 0.89


@slow
def test_corrections_that_hardly_decay_are_admitted():
    """At Feller's boundary the process never reaches zero, but every scheme does."""
    touch = P.barrier(jnp.ones_like, lower=0, knock="in")
    with pytest.warns(UserWarning, match="decay too slowly"):
        result = jm.estimate(
            uniform(jm.models.cir(0.04, 1, 0.045, 0.3, 1), touch), key=KEY, tol=0.03
        )
    assert not result.converged and result.interval()[0] < 0


@pytest.mark.parametrize("noise", ["fast", pytest.param("sobol", marks=slow)])
def test_a_smoothed_rare_event_is_sampled_until_it_shows(noise):
    truth = closed_forms.digital(strike=220) * np.exp(0.05)
    result = assert_meets(uniform(GBM, P.digital(220), steps=16, noise=noise), truth, truth / 2)
    assert result.interval(0.9999)[0] < truth < result.interval(0.9999)[1]
    assert result.levels.samples[0] > 5 / truth


def test_a_heavy_tail_is_admitted():
    sampler = uniform(gbm(1, 0, 0.8, 10), P.european(jnp.square))
    with pytest.warns(UserWarning, match="variance of the value rests on about.*heavy tail"):
        assert not jm.estimate(sampler, key=KEY, tol=100, max_cost=3e7).converged


@slow
def test_a_heavy_tail_is_admitted_by_every_driver():
    sde, square = gbm(1, 0, 0.8, 10), P.european(jnp.square)
    build = lambda sigma: uniform(gbm(1, 0, sigma, 10), square)
    for solve in (
        lambda: jm.estimate(build(0.8), key=KEY, tol=100),
        lambda: jm.greeks(build, 0.8, key=KEY, tol=100, grad_tol=1e4, max_cost=1e8),
        lambda: jm.estimate_adaptive(sde, square, key=KEY, tol=1000, max_cost=1e7),
    ):
        with pytest.warns(UserWarning, match="heavy tail"):
            assert not solve().converged


@pytest.mark.filterwarnings("ignore:The corrections have kurtosis")
def test_the_far_end_of_a_ladder_has_an_error_bar():
    levels = np.array([0, 2, 4, 5.5])
    sampler = uniform(jm.models.abm(0, 0, 1, 1), P.european(lambda w: w > levels))
    low, high = assert_meets(sampler, ndtr(-levels), 0.002).interval(0.9999)
    assert np.all((low < ndtr(-levels)) & (ndtr(-levels) < high))


@slow
def test_a_rare_entry_with_a_tolerance_of_its_own_is_looked_for():
    levels = np.array([1, 4.2])
    sampler = uniform(jm.models.abm(0, 0, 1, 1), P.european(lambda w: w > levels))
    truth = ndtr(-levels)
    result = jm.estimate(sampler, key=KEY, tol=truth / [10, 5])
    assert result.converged and result.value == pytest.approx(truth, rel=0.6)


def test_unstable_levels_are_not_blamed_on_a_smooth_payoff():
    well = lambda t, x: x - x**3, lambda t, x: 0.5, 1, 20
    solve = lambda steps: jm.estimate(
        uniform(jm.SDE(*well), P.european(jnp.square), steps=steps), key=KEY, tol=0.01
    )
    with pytest.raises(FloatingPointError, match=r"overflowed.*unstable.*Raise steps"):
        solve(8)
    with pytest.warns(UserWarning, match="payoff is continuous.*coarse levels are unstable"):
        solve(64)


def test_level_0_is_sampled_though_only_other_levels_have_met_the_event():
    """One path in 1,500 pays. Its correction is hundreds of times smaller than it is."""
    sampler = uniform(gbm(100, 0, 0.19, 0.1), P.european(lambda s: jnp.maximum(s - 121, 0)))
    truth = closed_forms.call(100, 121, 0.19, 0, 0.1)
    values = [jm.estimate(sampler, key=jax.random.key(k), tol=truth / 3).value for k in range(30)]
    assert min(values) > truth / 5


@slow
def test_the_interval_of_a_delta_holds_though_no_correction_has_met_its_jump():
    """Few paths end below the strike, and far fewer pairs of them on two sides of it."""
    drift, diffusion = lambda t, s: 0.05 * s, lambda t, s: 1.2 * jnp.sqrt(jnp.maximum(s, 0))
    call = P.european(lambda s: jnp.maximum(s - 83, 0))
    build = lambda spot: jm.samplers.auto(jm.SDE(drift, diffusion, spot, 1), call)
    price = lambda spot: closed_forms.root_diffusion(spot, 83, 0.12, 0.05, 1)[0]
    delta = closed_forms.derivative(price, "spot", 100)
    keys = map(jax.random.key, range(80))
    runs = [jm.greeks(build, 100.0, key=key, tol=0.1, grad_tol=0.002) for key in keys]
    held = [abs(run.grad - delta) < 2 * run.grad_std_error + run.grad_bias for run in runs]
    assert np.mean(held) > 0.85
