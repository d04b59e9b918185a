"""Quantiles, shortfalls and densities."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxmlmc as jm
from experiments import closed_forms
from jaxmlmc.estimators.distributions.brackets import _from_order, _to_order
from tests.helpers import BROWNIAN, GBM, KEY

P, slow = jm.payoffs, pytest.mark.slow
FINAL, LAW = P.european(lambda s: s), stats.lognorm(0.2, scale=100 * np.exp(0.03))
Q = np.array([0.001, 0.05, 0.5, 0.99, 0.999])
excess = lambda s: jnp.maximum(s - 100, 0)


def assert_holds(result, truth):
    low, high = result.interval(0.9999)
    assert result.converged and np.all(np.abs(result.value - truth) <= 3 * result.tol)
    assert np.all((low <= truth) & (truth <= high))


def test_lognormal_quantiles(either_precision):
    assert_holds(jm.quantile(GBM, FINAL, Q, key=KEY, tol=0.05), LAW.ppf(Q))


@pytest.mark.parametrize(("side", "bound"), [("above", "lb"), ("below", "ub")])
def test_lognormal_shortfalls(side, bound):
    truth = [LAW.expect(conditional=True, **{bound: x}) for x in LAW.ppf(Q)]
    assert_holds(jm.shortfall(GBM, FINAL, Q, key=KEY, rtol=1e-3, side=side), np.array(truth))


def test_a_lognormal_density():
    points = np.array([[-5, 60, 100], [120, 200, 1000]])
    result = jm.density(GBM, FINAL, points, key=KEY, tol=5e-5)
    assert_holds(result, LAW.pdf(points))
    assert "1000" in str(result) and len(result.plot().axes[-1].collections) == 1


@slow
def test_heston_against_fourier_inversion():
    terms = {"v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.5, "rho": -0.7}
    sde, law = jm.models.heston(100, mu=0.05, t1=1, **terms), closed_forms.heston_law(**terms)
    result = jm.quantile(sde, P.european(lambda x: x[0]), Q, key=KEY, rtol=0.01)
    assert_holds(result, np.array([*map(law.quantile, Q)]))


def test_an_atom_is_found_to_the_last_bit():
    capped = P.european(lambda s: jnp.clip(s, 90.3, 110))
    result = jm.quantile(GBM, capped, [0.1, 0.25, 0.5, 0.7, 0.999], key=KEY, tol=0.5)
    assert [*result.value[[0, 1, 3, 4]]] == [np.float32(90.3)] * 2 + [110] * 2
    assert result.value[2] == pytest.approx(LAW.median(), abs=1.5) and not result.bias[0]
    with pytest.raises(ValueError, match="atom at 110"):
        jm.density(GBM, capped, 110, key=KEY, tol=0.01)


@slow
def test_a_count_has_whole_quantiles():
    nothing = lambda t, x: 0.0
    counter = jm.SDE(nothing, nothing, 0, 1, jumps=jm.Jumps(40, lambda key, t, x: 1))
    found = jm.quantile(counter, FINAL, [0.1, 0.5, 0.97], key=KEY, tol=2).value
    np.testing.assert_array_equal(found, stats.poisson(40).ppf([0.1, 0.5, 0.97]))


@slow
def test_a_digital_and_a_barrier_have_their_true_values():
    assert [*jm.quantile(GBM, P.digital(100, amount=3), [0.4, 0.47], key=KEY, tol=0.1).value] == [
        0,
        3,
    ]
    law = closed_forms.Law(
        lambda k: np.exp(0.05) * closed_forms.down_and_out(100, 95, strike=k), 100
    )
    level = optimize.brentq(lambda k: law.above(k) - 0.1, 100, 200)
    result = jm.quantile(GBM, P.barrier(excess, lower=95), [0.7, 0.9], key=KEY, tol=0.1)
    assert_holds(result, np.array([0, level - 100]))


@slow
def test_an_exit_time_has_early_quantiles_and_an_atom_at_the_end():
    cdf = lambda t: closed_forms.exit_cdf(t, -np.log(0.95), -0.01, 0.2)
    truth = [optimize.brentq(lambda t, q=q: cdf(t) - q, 1e-3, 1) for q in (0.05, 0.5)]
    problem = jm.models.gbm(1, 0.01, 0.2, 1), P.stopped(lambda t, x: t, lower=0.95)
    result = jm.quantile(*problem, [0.05, 0.5, 0.9], key=KEY, rtol=0.03)
    assert_holds(result, np.array([*truth, 1]))


def test_a_gap_a_zero_and_a_deadline_are_named():
    with pytest.warns(UserWarning, match="almost no mass between"):
        low, high = jm.quantile(
            BROWNIAN, P.european(lambda x: x > 0), 0.5, key=KEY, tol=0.1
        ).interval()
    assert low <= 0 and high >= 0.85
    with pytest.warns(UserWarning, match="give tol too"):
        jm.quantile(BROWNIAN, FINAL, 0.5, key=KEY, rtol=0.01, max_cost=1e8)
    with pytest.warns(UserWarning, match="max_time"):
        late = jm.quantile(BROWNIAN, FINAL, 0.9, key=KEY, tol=1e-9, max_time=0.3)
    assert late.interval(0.9999)[0] < stats.norm.ppf(0.9) < late.interval(0.9999)[1]


@given(st.floats(width=32, allow_nan=False, allow_infinity=False, allow_subnormal=False))
def test_floats_are_counted_in_order(x):
    assert _from_order(_to_order(x)) == x and _from_order(_to_order(x) - 1) < x


class UserPayoff(P.Payoff):
    def update(self, state, segment):
        return state

    def finish(self, sde, state, x):
        return x


@pytest.mark.parametrize(
    ("payoff", "q", "options", "words"),
    [
        (FINAL, 0, {}, "q must lie strictly between"),
        (FINAL, [0.5, 95], {}, "q must lie strictly between"),
        (FINAL, 1e-9, {}, "samplers.tilted"),
        (FINAL, np.full(1000, 0.5), {}, "at most 256"),
        (FINAL, 0.5, {"tol": None}, "give tol, rtol or both"),
        (FINAL, 0.5, {"max_time": 0}, "max_time must be positive"),
        (P.book({"a": FINAL}), 0.5, {}, "not a book"),
        (UserPayoff(), 0.5, {}, "your own Payoff"),
    ],
)
def test_bad_input(payoff, q, options, words):
    for solve in (jm.quantile, jm.shortfall):
        with pytest.raises((TypeError, ValueError), match=words):
            solve(GBM, payoff, q, key=KEY, **{"tol": 1} | options)
