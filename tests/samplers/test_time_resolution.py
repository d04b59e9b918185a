"""Detail in time that the first meshes step over."""

import chex
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy.special import ndtr

import jaxmlmc as jm
from experiments import closed_forms
from tests.helpers import BROWNIAN, CALL, KEY, assert_meets

uniform, P, slow = jm.samplers.uniform, jm.payoffs, pytest.mark.slow
nothing, unit = lambda t, x: 0.0, lambda t, x: 1.0
CALL_100, FINAL = P.european(lambda s: jnp.maximum(s - 100, 0)), P.european(lambda x: x)
price = lambda variance: closed_forms.call(100, 100, variance**0.5, 0)


def _curve(knot, early, late, t, s):
    return jnp.where(t < knot, early, late) * s


def curve(knot=11 / 12, early=0.2, late=0.3):
    return jm.SDE(nothing, Partial(_curve, knot, early, late), 100, 1)


def test_a_late_knot(either_precision):
    assert_meets(uniform(curve(), CALL_100), 8.3687, 0.05)


@slow
@pytest.mark.parametrize(
    "options", [{"noise": "sobol"}, {"noise": "jax"}, {"refinement": 3}, {"steps": 5}]
)
@pytest.mark.parametrize("knot", [0.49, 11 / 12, 0.985])
def test_any_knot_on_any_mesh(knot, options):
    truth = price(0.04 * knot + 0.09 * (1 - knot))
    assert_meets(uniform(curve(knot), CALL_100, **options), truth, 0.02)


@slow
def test_a_late_knot_under_branching_and_adaptive_steps():
    assert_meets(jm.samplers.branching(curve(), CALL_100), 8.3687, 0.05)
    assert_meets(jm.samplers.adaptive(curve(0.9, late=0.8), CALL_100), price(0.1), 0.6)
    result = jm.estimate_adaptive(curve(), CALL_100, key=KEY, tol=0.1)
    assert result.converged and result.value == pytest.approx(8.3687, abs=0.15)
    times = jm.adaptive_path(curve(), CALL_100, key=KEY, tol=0.1).times
    assert np.abs(times - 11 / 12).min() < 0.004


@pytest.mark.parametrize("mode", ["forward", pytest.param("reverse", marks=slow)])
def test_the_vega_of_a_late_piece_that_equals_the_rest(mode):
    """Nothing depends on time here but the derivative."""
    build = lambda p: uniform(curve(11 / 12, p[0], p[1]), CALL_100)
    found = jm.greeks(build, [0.2, 0.2], key=KEY, tol=0.05, grad_tol=0.2, mode=mode)
    assert found.converged and found.grad == pytest.approx([36.387, 3.308], abs=0.6)


@slow
def test_both_modes_put_the_same_bound_on_detail_that_the_steps_miss():
    def bound(mode):
        build = lambda p: uniform(curve(11 / 12, p[0], p[1]), CALL_100)
        with pytest.warns(UserWarning, match="level"):
            found = jm.greeks(build, [0.2, 0.3], key=KEY, tol=0.05, mode=mode, max_level=6)
        run = found._result._run
        return run.missed_bias(run.table())

    forward, reverse = bound("forward"), bound("reverse")
    assert np.all(forward > 0)
    np.testing.assert_allclose(reverse, forward, rtol=0.5)


def _pulse(height, width, t, x):
    return jnp.where(jnp.abs(t - 0.6) < width / 2, height, 0.0)


seasons = lambda t, s: 0.1 * (1 + 0.5 * jnp.cos(2 * jnp.pi * t)) * s
forced = lambda t, x: -x + 5 * jnp.sin(16 * jnp.pi * t)
swapped = lambda t, x: jnp.array([[1.0, 0], [0, 0]]).at[1, 0].set(jnp.sign(0.94 - t))
SQUARE = P.european(jnp.square)


@pytest.mark.parametrize(
    ("equation", "payoff", "truth", "tol"),
    [
        ((nothing, seasons, 100, 8), CALL_100, price(0.09), 0.3),
        ((forced, lambda t, x: 0.3, 0, 1), FINAL, -0.06285, 0.002),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                ((Partial(_pulse, 100.0, 0.005), unit, 0, 1), FINAL, 0.5, 0.02),
                ((nothing, Partial(_pulse, 10.0, 0.01), 0, 1), SQUARE, 1, 0.03),
                ((Partial(_pulse, 20.0, 0.05), nothing, 0, 1), FINAL, 1, 0.002),
                ((lambda t, x: _pulse(50, 0.01, t, x) * x, unit, 0, 1), SQUARE, 2.0296, 0.02),
                ((nothing, swapped, [0, 0], 1), P.european(jnp.prod), 0.88, 0.01),
            ]
        ),
    ],
    ids=["seasons", "forcing", "pulse", "noise", "no noise", "zero at x0", "correlation"],
)
def test_periods_and_pulses(equation, payoff, truth, tol):
    assert_meets(uniform(jm.SDE(*equation), payoff), truth, tol)


def test_a_date_far_below_the_step():
    early = P.observed(lambda s: jnp.maximum(s[0] - 115, 0), [0.25, 10])
    result = assert_meets(uniform(jm.models.gbm(100, 0, 0.2, 10), early), 0.3949, 0.02)
    assert 10 / result.levels.cost[-1] <= 0.25


def _window(start, end, level, t):
    return jnp.where((start <= t) & (t < end), level, -jnp.inf)


@pytest.mark.parametrize(
    ("window", "truth"),
    [
        ((0.369, 0.371, 0.0), np.arcsin((0.369 / 0.371) ** 0.5) / np.pi),
        ((0.97, 2.0, 0.0), np.arcsin(0.97**0.5) / np.pi),
        ((0.0, 0.002, -0.03), 2 * ndtr(0.03 / 0.002**0.5) - 1),
    ],
)
def test_a_barrier_with_a_short_window(window, truth):
    survival = P.barrier(jnp.ones_like, lower=Partial(_window, *window))
    assert_meets(uniform(BROWNIAN, survival), truth, 0.01)


@slow
def test_an_exit_before_a_very_early_date():
    payoff = P.stopped(lambda t, x: jnp.stack([t <= 2e-3, t <= 0.5]), lower=-0.04)
    assert_meets(uniform(BROWNIAN, payoff), 2 * ndtr(-0.04 / np.sqrt([2e-3, 0.5])), 0.02)


@given(st.floats(0.02, 0.98), st.integers(3, 10))
def test_the_scan_bounds_what_a_knot_does_to_a_linear_payoff(knot, level):
    """E[X] is wrong by the time from the knot to the next mesh point, and X has spread 1."""
    sde = jm.SDE(Partial(_step, knot), unit, 0, 1)
    error = -knot % 2.0**-level
    missed = uniform(sde, FINAL).missed(level).spread
    assert 0.8 * error - 5e-5 <= missed <= 3 * error + 1e-4 or missed == np.inf and error > 2e-3


def _step(knot, t, x):
    return jnp.where(t < knot, 0.0, 1.0)


@pytest.mark.parametrize(("steps", "refinement"), [(9, 2), pytest.param(7, 5, marks=slow)])
def test_knots_on_mesh_points_do_not_break_the_telescoping_sum(steps, refinement, either_precision):
    """Each component has one. Rounding must put it on the same side on every level."""
    knots = 0.7 * np.arange(1, steps * refinement) / (steps * refinement)
    sde = jm.SDE(Partial(_step, knots), nothing, 0 * knots, 0.7)
    sampler = uniform(sde, FINAL, steps=steps, refinement=refinement)
    levels = jm.diagnose(sampler, key=KEY, levels=3, samples=2).levels
    coarse = levels.fine_mean - levels.mean
    chex.assert_trees_all_close(coarse[1:], levels.fine_mean[:-1], atol=2e-5)


def test_a_problem_that_ignores_time_is_not_scanned(compilations):
    assert CALL.missed(3) == (0, 0) and not compilations


def test_a_limit_that_leaves_the_detail_unseen_is_named(tmp_path):
    with pytest.warns(UserWarning, match="too long for the detail in time.*max_level"):
        result = jm.estimate(
            uniform(curve(), CALL_100), key=KEY, tol=0.05, max_level=3, checkpoint=tmp_path / "run"
        )
    assert not result.converged and result.interval()[1] > 8.3687
    assert jm.load(tmp_path / "run").bias == result.bias
