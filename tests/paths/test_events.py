"""Events on dates and at levels, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxmlmc as jm
from jaxmlmc.payoffs import barrier, digital, european, observed, stopped
from tests.helpers import KEY, assert_meets, assert_telescopes, call

slow = pytest.mark.slow
first, second = lambda x: x[0], lambda x: x[1]


def share(cash=5.0, dates=(0.5,)):
    dividend = jm.Event(lambda t, s: s - cash, times=dates)
    return jm.SDE(lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, 100, 1, events=[dividend])


def call_after_a_dividend(cash=5.0, date=0.5):
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    s, left = 100 * np.exp(0.03 * date + 0.2 * date**0.5 * z) - cash, 1 - date
    d = (np.log(s / 100) + 0.07 * left) / (0.2 * left**0.5)
    value = s * norm.cdf(d) - 100 * np.exp(-0.05 * left) * norm.cdf(d - 0.2 * left**0.5)
    return np.exp(-0.05 * date) * value @ weights / weights.sum()


def test_a_cash_dividend_keeps_exact_steps():
    found = assert_meets(jm.samplers.auto(share(), european(call)), call_after_a_dividend(), 0.002)
    assert len(found.samples) == 1


@slow
def test_greeks_in_the_size_and_the_date_of_a_dividend():
    build = lambda p: jm.samplers.auto(share(p[0], [p[1]]), european(call))
    found, truth = jm.greeks(build, (5.0, 0.5), key=KEY, tol=0.005), call_after_a_dividend
    slopes = truth(5.001) - truth(4.999), truth(5, 0.501) - truth(5, 0.499)
    np.testing.assert_allclose(found.grad, np.divide(slopes, 0.002), atol=0.015)


def test_dates_at_both_ends_count_and_are_seen_after_the_change(either_precision):
    dose = jm.Event(lambda t, x: x + t, times=[12.0, 10.0, 10.7])
    double = jm.Event(lambda t, x: 2 * x, times=10.7)
    sde = jm.SDE(lambda t, x: -x, lambda t, x: 0, 0, 12, t0=10, events=[dose, double])
    middle = 2 * (10 * np.exp(-0.7) + 10.7)
    (found,) = jm.simulate(sde, [10, 10.7, 12], key=KEY, paths=1)
    np.testing.assert_allclose(found, [10, middle, middle * np.exp(-1.3) + 12], rtol=1e-5)


@slow
def test_a_change_at_t1_is_not_smoothed_or_stepped_over():
    kick = jm.Event(lambda t, x: x + 1, times=1)
    sde = jm.SDE(lambda t, x: 0, lambda t, x: 1, 0, 1, events=kick)
    parts = {"digital": digital(1.5), "barrier": barrier(jnp.ones_like, upper=2)}
    found = jm.estimate(sde, jm.payoffs.book(parts), key=KEY, tol=0.001).value
    truth = {"digital": norm.sf(0.5), "barrier": norm.cdf(1) - norm.sf(3)}
    assert found == pytest.approx(truth, abs=0.003)


def integrator(mu=1.0, t1=2.0, sigma=0.8, **more):
    """It has fired n times once its free path has reached n. The second component counts."""
    spike = jm.Event(lambda t, x: jnp.array([0, x[1] + 1]), level=1, underlying=first)
    drift, diffusion = lambda t, x: jnp.array([mu, 0]), lambda t, x: jnp.array([sigma, 0])
    return jm.SDE(drift, diffusion, [0, 0], t1, events=[spike], **more)


def spikes(mu=1.0):
    n, spread = np.arange(1, 20), 0.8 * 2**0.5
    mirrored = np.exp(2 * mu * n / 0.64 + norm.logcdf((-n - 2 * mu) / spread))
    return np.sum(norm.sf((n - 2 * mu) / spread) + mirrored)


def test_crossings_inside_a_step_count():
    sampler = jm.samplers.uniform(integrator(), european(second), steps=4)
    diagnosis = assert_telescopes(sampler, levels=3)
    # On 32 steps, the crossings at mesh points alone would fall short by 0.11.
    assert diagnosis.levels.fine_mean[-1] == pytest.approx(spikes(), abs=4 * 1.1 / 400_000**0.5)


@slow
def test_the_time_and_the_state_at_the_second_spike():
    leave = stopped(lambda t, x: jnp.array([t, x[0]]), upper=1.5, underlying=second)
    assert_meets(jm.samplers.auto(integrator(t1=float("inf")), leave), [2, 0], 0.03)


@slow
def test_derivatives_allow_for_the_firings_that_are_gained():
    build = lambda mu: jm.samplers.auto(integrator(mu), european(second))
    found = jm.greeks(build, 1.0, key=KEY, tol=0.1)
    assert found.grad == pytest.approx((spikes(1.001) - spikes(0.999)) / 0.002, abs=0.3)
    with pytest.raises(ValueError, match="jump"):
        jax.grad(lambda mu: jm.expectation(build(mu), KEY, [100]))(1.0)
    with pytest.raises(TypeError, match="events"):
        jax.grad(lambda mu: jm.simulate(integrator(mu), 1.0, key=KEY, paths=2).sum())(1.0)


@slow
def test_a_jump_across_the_level_fires():
    """Every third jump fires."""
    jumps = jm.Jumps(2.0, lambda key, t, x: jnp.array([0.4, 0]))
    count = np.arange(60)
    truth = count // 3 @ np.exp(-4 + np.cumsum(np.log(np.r_[1, 4 / count[1:]])))
    sde = integrator(0.0, sigma=0.0, jumps=jumps)
    assert_meets(jm.samplers.auto(sde, observed(lambda xs: xs[0, 1], 2.0)), truth, 0.004)


def test_a_ball_without_noise_may_stay_on_the_level():
    bounce = jm.Event(lambda t, x: x * jnp.array([1, -0.5]), level=0, underlying=first)
    ball = jm.SDE(lambda t, x: jnp.array([x[1], -2]), lambda t, x: 0, [1, 0], 4, events=[bounce])
    (found,) = jm.simulate(ball, [1.5, 2.25, 4.0], key=KEY, paths=1, steps=4096)
    np.testing.assert_allclose(found[:, 0], [1 / 4, 1 / 16, 0], atol=0.004)


def test_an_event_that_would_fire_for_ever_is_an_error():
    stay = jm.Event(lambda t, x: x, level=0.5)
    sde = jm.SDE(lambda t, x: 0, lambda t, x: 1, 0, 1, events=[stay])
    with pytest.raises(ValueError, match="fire for ever"):
        jm.estimate(jm.samplers.uniform(sde, european(lambda x: x)), key=KEY, tol=0.01)


same = lambda t, x: x
on_a_pair = lambda *events: jm.SDE(same, same, [1, 1], 1, events=events)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: jm.Event(same), ValueError, "either times or level"),
        (lambda: jm.Event(same, times=1, level=1), ValueError, "either times or level"),
        (lambda: jm.Event(same, times=[0.5, 0.5]), ValueError, "must differ"),
        (lambda: on_a_pair(jm.Event(same, times=2)), ValueError, "Event must lie in"),
        (lambda: on_a_pair(jm.Event(same, level=2)), ValueError, "needs underlying"),
        (lambda: on_a_pair(jm.Event(lambda t, x: x[0], times=1)), ValueError, "whole new state"),
        (lambda: on_a_pair(same), TypeError, "jaxmlmc.Event"),
        (lambda: jm.samplers.adaptive(share(), european(call)), ValueError, "no events or walls"),
    ],
)
def test_bad_events_are_refused(make, error, words):
    with pytest.raises(error, match=words):
        make()
