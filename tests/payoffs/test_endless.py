"""Exits with no t1, against scale and speed densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import jaxmlmc as jm
from jaxmlmc.payoffs import european, stopped
from tests.helpers import KEY, assert_meets, assert_telescopes

INF = float("inf")
slow = pytest.mark.slow
TIME = stopped(lambda t, x: t, lower=0)
walk = lambda mu, x0=1.0: jm.models.abm(x0, mu, 1, INF)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_a_mean_hitting_time_in_any_unit(unit, either_precision):
    sde = jm.models.abm(1, -0.5 / unit, unit**-0.5, INF)
    assert_meets(jm.samplers.auto(sde, TIME), 2 * unit, 0.01 * unit)


@pytest.mark.parametrize("mu", [0.0, 0.3])
def test_an_infinite_mean_ends_unconverged(mu):
    with pytest.warns(UserWarning, match="infinite"):
        assert not jm.estimate(walk(mu), TIME, key=KEY, rtol=0.05).converged


def test_the_chance_of_ever_leaving():
    ruin = stopped(lambda t, x: jnp.array([jnp.isfinite(t), x <= 0, jnp.exp(-t)]), lower=0)
    sampler = jm.samplers.uniform(walk(0.5), ruin)
    assert_telescopes(sampler, samples=100_000)
    assert_meets(sampler, np.exp([-1, -1, -2]), 0.004)


@slow
def test_a_path_that_fades_away_never_leaves():
    touch = stopped(lambda t, s: s >= 2, upper=2)
    assert_meets(jm.samplers.auto(jm.models.gbm(1, 0, 0.5, INF), touch), 0.5, 0.004)


@slow
def test_a_path_that_grows_for_ever_is_better_followed_in_its_logarithm():
    falls = lambda level: stopped(lambda t, x: x <= level, lower=level)
    with pytest.raises(FloatingPointError, match="write the SDE for its logarithm"):
        jm.estimate(jm.models.gbm(1, 0.3, 0.4, INF), falls(0.8), key=KEY, tol=0.005)
    logs = jm.samplers.auto(jm.models.abm(0, 0.22, 0.4, INF), falls(np.log(0.8)))
    assert_meets(logs, 0.8**2.75, 0.005)


@slow
def test_escape_over_a_barrier_takes_hundreds_of_relaxation_times():
    x = np.linspace(-3, 1, 4001)
    speed = np.exp((x**2 / 2 - x**4 / 4) / 0.08)
    slope = cumulative_trapezoid(speed, x, initial=0) / speed / 0.08
    truth = np.trapezoid(slope[x >= -1], x[x >= -1])
    sde = jm.SDE(lambda t, x: x - x**3, lambda t, x: 0.4, -1, INF)
    assert_meets(jm.samplers.auto(sde, stopped(lambda t, x: t, upper=1)), truth, 0.01 * truth)


@slow
def test_a_few_trapped_paths_are_not_taken_to_stay():
    """One path in a thousand falls into a well, and would leave it only after ages."""
    start = lambda key: jnp.where(jax.random.uniform(key) < 1e-3, 5.0, 0.5)
    drift = lambda t, x: jnp.where(x > 3, 20 * (5 - x), -10)
    sde, leaves = jm.SDE(drift, lambda t, x: 1, start, INF), stopped(lambda t, x: x <= 0, lower=0)
    with pytest.warns(UserWarning, match="did not converge"):
        jm.estimate(sde, leaves, key=KEY, tol=2e-4, max_cost=3e8, max_time=20)


@slow
def test_an_exit_that_runs_out_of_levels_starts_again_on_shorter_steps():
    """A long first horizon leaves six levels, whose finest steps still have a bias."""
    drift, diffusion = lambda x: 2 - 5 * x, lambda x: 1 + 0.8 * x * x
    x = np.linspace(0, 1, 4001)
    integral = lambda y: cumulative_trapezoid(y, x, initial=0)
    scale = np.exp(-integral(2 * drift(x) / diffusion(x) ** 2))
    delay = integral(scale * integral(2 / scale / diffusion(x) ** 2))
    sde = jm.SDE(lambda t, x: drift(x), lambda t, x: diffusion(x), 0.6, INF, reflect=(0, INF))
    sampler = jm.samplers.auto(sde, stopped(lambda t, x: t, upper=1))
    choices = dict(sampler.choices) | {"horizon": 128.0, "steps": 4096}
    sampler = sampler.following(tuple(choices.items()))
    assert sampler.traits().deepest == 6
    result = assert_meets(sampler, delay[-1] - np.interp(0.6, x, delay), 0.004, max_cost=1e11)
    assert dict(result._choices)["steps"] > 4096


@slow
def test_dates_and_jumps_on_another_clock():
    """Only upward jumps, so the mean time is the mean distance over the mean speed."""
    lift = jm.Event(lambda t, x: x + 1, times=[100, 100.001])
    jumps = jm.Jumps(1.0, lambda key, t, x: 0.5)
    sde = jm.SDE(lambda t, x: -1.5, lambda t, x: 1, 0, INF, t0=100, events=lift, jumps=jumps)
    assert_meets(jm.samplers.auto(sde, TIME), 102, 0.01)


@slow
def test_an_insurer_is_ruined_as_lundberg_says():
    """A jump near the horizon leaves a very short last step, which must not look like rounding."""
    claims = jm.Jumps(1.0, lambda key, t, x: -jax.random.exponential(key))
    reserve = jm.SDE(lambda t, x: 1.5, lambda t, x: 0, 2, INF, jumps=claims)
    sampler = jm.samplers.auto(reserve, stopped(lambda t, x: x <= 0, lower=0))
    assert "float64" not in str(assert_meets(sampler, np.exp(-2 / 3) / 1.5, 0.01))


@slow
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_greeks(mode):
    build = lambda p: jm.samplers.auto(walk(*p), TIME)
    found = jm.greeks(build, (-1.0, 2.0), key=KEY, tol=0.03, mode=mode)
    assert found.converged and found.grad == pytest.approx((2, 1), abs=0.09)


def test_what_needs_a_t1_says_so():
    with pytest.raises(ValueError, match="must be payoffs.stopped"):
        jm.estimate(walk(0), european(jnp.sin), key=KEY, tol=0.1)
    with pytest.raises(ValueError, match="needs a finite one"):
        jm.quantile(walk(0), TIME, 0.5, key=KEY, tol=0.1)


def test_simulate_needs_none():
    x = jm.simulate(walk(1), [1, 9], key=KEY, paths=10_000)
    np.testing.assert_allclose(x.mean(axis=0), [2, 10], atol=4 * 3 / 100)
