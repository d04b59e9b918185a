"""Early exercise, against published values and backward induction by quadrature."""

import json
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmlmc as jm
from experiments import closed_forms
from jaxmlmc.policy import POLICY
from jaxmlmc.stopping import search
from jaxmlmc.stopping.any_time import remaining_gain
from jaxmlmc.stopping.bounds import Bounds
from tests.helpers import KEY, assert_telescopes

slow = pytest.mark.slow
ASSET, DATES = jm.models.gbm(90, 0.06, 0.3, 1), np.array([0.1, 0.3, 0.35, 0.7, 1])


def put(strike=100.0, rate=0.06, xp=jnp):
    return lambda t, s: xp.exp(-rate * t) * xp.maximum(strike - s, 0)


def truth(spot=90, sigma=0.3, rate=0.06, dates=DATES):
    return closed_forms.bermudan(put(rate=rate, xp=np), spot, rate, sigma, dates)


def assert_brackets(sde, reward, dates, value, tol, **options):
    found = jm.exercise(sde, reward, dates, key=KEY, tol=tol, **options)
    low, high = found.interval(0.9999)
    assert found.converged and low <= value <= high and np.ptp(found.interval()) < 3 * tol
    assert found.lower <= found.value <= found.upper < found.lower + 1.5 * tol
    return found


@pytest.fixture(scope="module")
def found():
    return assert_brackets(ASSET, put(), DATES[::-1], truth(), 0.01)


def test_the_policy_exercises_deep_in_the_money_and_at_the_last_date(found):
    np.testing.assert_array_equal(found.policy.times, DATES)
    assert found.policy(0.7, [60, 75, 92, 120]).tolist() == [True, True, False, False]
    assert found.policy(1, 99) and not found.policy(0.1, 85)


def test_the_policy_as_a_payoff_is_worth_the_lower_bound(found):
    paid = jm.payoffs.exercised(put(), found.policy)
    legs = {"early": paid, "late": jm.payoffs.european(lambda s: put()(1, s))}
    value = jm.estimate(ASSET, jm.payoffs.book(legs), key=KEY, tol=0.01).value
    assert value["early"] == pytest.approx(found.lower, abs=0.04)
    assert value["late"] == pytest.approx(truth(dates=DATES[-1:]), abs=0.04)


def test_the_bounds_telescope(found):
    assert_telescopes(Bounds(found._fit), samples=16_384)


def test_a_result_shows_itself(found):
    fields = json.loads(json.dumps(found.to_dict()))
    assert fields["policy"]["times"] == DATES.tolist() and fields["upper"] == found.upper
    assert float(found) == found.value and "bounds" in repr(found) + found._repr_html_()
    held, exercised = (line.get_ydata() for line in found.plot().axes[0].lines[:2])
    assert exercised.max() < held.min()


def test_other_numbers_compile_nothing_and_an_executor_changes_nothing(found, compilations):
    sde, dates = jm.models.gbm(105, 0.06, 0.2, 1), np.arange(1, 6) / 5
    result = jm.exercise(sde, put(), dates, key=KEY, rtol=0.002)
    assert result.value == pytest.approx(truth(105, 0.2, dates=dates), rel=0.004)
    assert not compilations and result.tol == pytest.approx(0.002 * result.value, rel=0.01)
    with ThreadPoolExecutor(2) as pool:
        assert (
            jm.exercise(sde, put(), dates, key=KEY, rtol=0.002, executor=pool).upper == result.upper
        )


def test_a_poor_policy_is_named_and_its_bounds_still_hold(found, monkeypatch):
    crude = POLICY.stopping.efforts[0]._replace(width=2, paths=512, branches=1)
    monkeypatch.setattr(search, "_POLICY", POLICY.stopping._replace(efforts=(crude,)))
    with pytest.warns(UserWarning, match="The policy is the cause"):
        result = jm.exercise(ASSET, put(), DATES, key=KEY, tol=0.01)
    assert result.status == jm.Status.POLICY and result.upper - result.lower > 0.02
    assert result.interval(0.9999)[0] < truth() < result.interval(0.9999)[1]


def test_limits_end_a_run_with_its_best_answer(found):
    for limit, status in ({"max_time": 0.5}, "MAX_TIME"), ({"max_cost": 1e7}, "MAX_COST"):
        with pytest.warns(UserWarning, match=status.lower()):
            result = jm.exercise(ASSET, put(), DATES, key=KEY, tol=2e-5, safeguards=False, **limit)
        assert result.status.name == status and result.value == pytest.approx(truth(), abs=0.2)


def test_bad_input_is_named(found):
    for reward, dates, message in [
        (put(), [0.5, 1.5], "times must lie in"),
        (put(), [0], "a date after t0"),
        (put(), np.linspace(0, 1, 5000), "at most 4,096 dates"),
        (lambda t, s: jnp.full(2, s), DATES, "reward must return a scalar"),
        (lambda s: s, DATES, r"reward\(t, x\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.exercise(ASSET, reward, dates, key=KEY, tol=0.01)
    with pytest.raises(ValueError, match=r"first fit.*max_cost"):
        jm.exercise(ASSET, put(), DATES, key=KEY, tol=0.01, max_cost=1e4)
    with pytest.raises(TypeError, match="give tol, rtol or both"):
        jm.exercise(ASSET, put(), DATES, key=KEY)
    with pytest.raises(TypeError, match=r"payoffs\.exercised"):
        jax.grad(lambda k: jm.exercise(ASSET, put(k), DATES, key=KEY, tol=0.01).value)(100.0)
    with pytest.raises(TypeError, match="policy must come from"):
        jm.payoffs.exercised(put(), found)
    pair, paid = (
        jm.models.gbm([1, 1], 0, 1, 1),
        jm.payoffs.exercised(lambda t, s: s[0], found.policy),
    )
    with pytest.raises(ValueError, match="fitted to other states"):
        jm.samplers.auto(pair, paid)


@given(st.floats(0.5, 0.8), st.floats(0.01, 100), st.integers(3, 8))
def test_geometric_gains_are_summed(ratio, size, levels):
    values = -size * ratio ** np.arange(levels)
    assert remaining_gain(values, np.zeros(levels)) == pytest.approx(-values[-1])
    assert remaining_gain(size * np.arange(levels), np.zeros(levels)) == np.inf


@slow
def test_delta_vega_rho_and_gamma_are_right_and_volga_is_refused(found):
    def build(p):
        paid = jm.payoffs.exercised(lambda t, s: put(rate=p[2])(t, s), found.policy)
        return jm.samplers.auto(jm.models.gbm(p[0], p[2], p[1], 1), paid)

    params, tols = np.array([90, 0.3, 0.06]), np.array([0.002, 0.2, 0.2])
    bumps, second = np.diag([0.2, 1e-3, 1e-3]), np.where(np.diag([1, 0, 0]), 2e-4, np.inf)
    up, down = (np.array([truth(*params + side * bump) for bump in bumps]) for side in (1, -1))
    greeks = jm.greeks(build, params, key=KEY, tol=0.02, grad_tol=tols, hessian_tol=second)
    assert greeks.converged
    np.testing.assert_array_less(abs(greeks.grad - (up - down) / 2 / bumps.diagonal()), 3 * tols)
    assert greeks.hessian[0, 0] == pytest.approx((up + down - 2 * truth())[0] / 0.04, abs=6e-4)
    for wrong in ([0, 1, 0], [0, 0, 1]):
        with pytest.raises(ValueError, match="holds it fixed"):
            jm.greeks(
                build, params, key=KEY, tol=1, hessian_tol=np.where(np.diag(wrong), 1, np.inf)
            )


@slow
def test_the_published_put_on_fifty_dates_and_at_any_time():
    sde = jm.models.gbm(36, 0.06, 0.2, 1)
    assert_brackets(sde, put(40.0), np.arange(1, 51) / 50, 4.4778, 0.01)
    assert len(assert_brackets(sde, put(40.0), None, 4.4867, 0.02).policy.times) >= 64
    now = assert_brackets(jm.models.gbm(25, 0.06, 0.2, 1), put(40.0), [0, 0.5, 1], 15, 0.01)
    assert now.policy(0, 25) and now.lower == now.upper == 15


@slow
def test_inexact_steps_of_a_pytree_on_a_late_clock(x64):
    """The asset is the square of the state, and a break lies between two dates."""
    drift = lambda t, x: {"root": (0.03 - 0.3**2 / 8) * x["root"] * (t > 1), "age": 1.0}
    diffusion = lambda t, x: {"root": 0.15 * x["root"], "age": 0.0}
    sde = jm.SDE(drift, diffusion, {"root": 90**0.5, "age": 0.0}, 3.5, t0=2, breaks=[2.5])
    reward = lambda t, x: put()(x["age"], x["root"] ** 2) + t - x["age"] - 22
    result = assert_brackets(sde, reward, 2 + DATES, truth() - 20, 0.02)
    assert result.policy(2.7, {"root": 8.0, "age": 0.7})
    assert_telescopes(Bounds(result._fit), samples=4096)


@slow
def test_jumps_and_a_random_start():
    """A call on an asset with no dividend is never worth exercising early."""
    merton = jm.models.merton(100, 0, 0.2, rate=1, mean=-0.1, spread=0.15, t1=1)
    start = lambda key: jax.random.choice(key, jnp.array([95.0, 110.0]))
    sde = jm.SDE(merton.drift, merton.diffusion, start, 1, jumps=merton.jumps)
    call = lambda t, s: jnp.maximum(s - 100, 0)
    value = np.mean([closed_forms.merton_call(spot) for spot in (95, 110)])
    assert_brackets(sde, call, DATES, value, 0.1)
