"""Boundaries that are infinite, jump, meet, or have the start on their far side."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmlmc as jm
from experiments import closed_forms
from tests.helpers import BROWNIAN, GBM, KEY, assert_meets, assert_telescopes, call

uniform, P, slow = jm.samplers.uniform, jm.payoffs, pytest.mark.slow
window = lambda t: jnp.where(t <= 0.25, 95, -jnp.inf)


def window_call():
    """The density of the paths alive at the window's end, against the price from there on."""
    barrier, law = np.log(0.95), stats.norm(0.03 * 0.25, 0.1)
    alive = lambda x: law.pdf(x) * -np.expm1(-2 * barrier * (barrier - x) / 0.01)
    onward = lambda x: closed_forms.call(100 * np.exp(x), t1=0.75) * np.exp(-0.05 * 0.25)
    return integrate.quad(lambda x: alive(x) * onward(x), barrier, 1)[0]


@pytest.mark.parametrize("upper", [None, pytest.param(np.inf, marks=slow)])
def test_a_window_barrier(upper, either_precision):
    sampler = uniform(GBM, P.barrier(call, lower=window, upper=upper))
    assert_meets(sampler, window_call(), 0.03)
    assert_telescopes(sampler, levels=3, samples=200_000)


@slow
def test_a_window_has_greeks():
    build = lambda level: uniform(
        BROWNIAN, P.barrier(jnp.ones_like, lower=lambda t: jnp.where(t <= 0.25, level, -jnp.inf))
    )
    found = jm.greeks(build, -0.5, key=KEY, tol=0.005, grad_tol=0.02)
    assert found.converged and found.grad == pytest.approx(-4 * stats.norm.pdf(1), abs=0.06)


@slow
@pytest.mark.parametrize("away", [-np.inf, -5.0])
def test_a_boundary_that_jumps_over_a_path_stops_it_where_it_is(away):
    """W and W^2 - t are martingales."""
    g = lambda t, x: jnp.stack([x, x * x - t])
    payoff = P.stopped(g, lower=lambda t: jnp.where(t >= 0.4, 0, away))
    assert_meets(uniform(BROWNIAN, payoff), [0, 0], 0.01)


@slow
def test_boundaries_that_meet():
    ends = {"lower": lambda t: -jnp.maximum(1 - t, 0), "upper": lambda t: jnp.maximum(1 - t, 0)}
    sde = jm.models.abm(0, 0, 1, 1.5)
    g = lambda t, x: jnp.stack([x > 0, x * x - t, t > 1.01])
    assert_meets(uniform(sde, P.stopped(g, **ends)), [0.5, 0, 0], 0.005)


@slow
def test_no_path_survives_boundaries_that_meet():
    survival = P.barrier(jnp.ones_like, lower=lambda t: t / 0.7 - 1, upper=lambda t: 1 - t / 0.7)
    assert assert_meets(uniform(jm.models.abm(0, 0, 1, 0.7), survival), 0, 1e-3).cost < 1e5


@pytest.mark.parametrize(("knock", "f", "truth"), [("in", lambda s: 3, 3), ("out", call, 0)])
def test_a_start_beyond_the_barrier_is_settled_and_says_so(knock, f, truth):
    result = assert_meets(uniform(GBM, P.barrier(f, lower=105, knock=knock)), truth, 1e-6)
    assert result.cost < 1e5 and result.std_error == 0
    assert "starts at 100, on or beyond the barrier lower = 105" in str(result)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: jm.SDE(lambda x: x, lambda t, x: x, 1, 1), r"drift\(t, x\)"),
        (lambda: uniform(GBM, P.stopped(lambda x: x, lower=1)), r"g\(t, x\)"),
        (lambda: uniform(GBM, P.barrier(call, lower=lambda t, x: t)), r"lower\(t\)"),
        (
            lambda: uniform(
                jm.models.clark_cameron(), P.barrier(lambda x: x[0], lower=-1, underlying=jnp.sum)
            ),
            "underlying=.*whole state, pass payoffs.european",
        ),
    ],
)
def test_a_function_of_the_wrong_arguments_is_shown_the_right_ones(build, words):
    with pytest.raises(ValueError, match=words):
        build()


@pytest.mark.slow
def test_units_whose_squares_leave_float32():
    def solve(unit):
        survival = jm.payoffs.barrier(jnp.ones_like, lower=-unit, upper=unit)
        return jm.estimate(jm.models.abm(0, 0, unit, 1), survival, key=KEY, tol=0.003).value

    assert [*map(solve, (1e-14, 1e-20, 1e20))] == pytest.approx([0.370777] * 3, abs=0.009)
    with jax.enable_x64(True):
        assert [solve(1e-20), solve(1e20)] == pytest.approx([0.370777] * 2, abs=0.009)
