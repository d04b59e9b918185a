import chex
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as jm
from experiments import closed_forms
from tests.helpers import BROWNIAN, DISCOUNT, GBM, KEY, assert_meets, backward_equation, call

uniform, P = jm.samplers.uniform, jm.payoffs
PAIR = jm.models.gbm([100, 100], 0.05, 0.2, 1)


def test_a_strike_ladder_meets_the_tolerance_in_every_entry():
    strikes = np.array([[80, 100], [120, 150]])
    ladder = P.european(lambda s: DISCOUNT * jnp.maximum(s - strikes, 0))
    result = assert_meets(uniform(GBM, ladder), closed_forms.call(strike=strikes), 0.02)
    chex.assert_shape([result.value, result.std_error, result.bias, *result.interval()], (2, 2))
    chex.assert_shape(result.levels.variance, (None, 2, 2))
    assert result.std_error.max() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["fast", "sobol"])
def test_observed_dates_have_the_covariance_of_brownian_motion(noise):
    times = np.array([0.7, 0.0, 0.11, 0.13, 0.5, 1.0, 0.13])
    sampler = uniform(BROWNIAN, P.observed(lambda xs: jnp.outer(xs, xs), times), noise=noise)
    assert_meets(sampler, np.minimum.outer(times, times), 3e-3)


def test_an_observed_call_expires_at_its_date():
    sampler = uniform(GBM, P.observed(lambda xs: call(xs[0]), [0.37]))
    result = assert_meets(sampler, closed_forms.call(t1=0.37) * np.exp(-0.05 * 0.63), 0.01)
    assert result.rates.beta > 1.6


def test_brownian_average_and_maximum_are_exact_on_one_step():
    assert_meets(
        uniform(BROWNIAN, P.asian(lambda mean, w: jnp.stack([mean**2, mean * w]))),
        [1 / 3, 1 / 2],
        1e-3,
    )
    assert_meets(
        uniform(BROWNIAN, P.lookback(lambda high, w: high, extreme="max")), np.sqrt(2 / np.pi), 1e-3
    )


def test_knock_in_is_the_rest_of_the_call():
    sampler = uniform(GBM, P.barrier(call, lower=85, knock="in"))
    assert_meets(sampler, closed_forms.call() - closed_forms.down_and_out(), 5e-3)


def test_a_moving_upper_barrier():
    survival = 1 - closed_forms.exit_cdf(1, np.log(1.2), 0.1 - 0.03, 0.2)
    assert_meets(
        uniform(GBM, P.barrier(jnp.ones_like, upper=lambda t: 120 * jnp.exp(0.1 * t))),
        survival,
        1e-3,
    )


@pytest.mark.slow
def test_a_corridor_against_its_pde():
    payoff = lambda x: DISCOUNT * np.maximum(np.exp(x) - 100, 0)
    truth = backward_equation(lambda x: 0.03 + 0 * x, 0.2, np.log(85), np.log(125), payoff, 0)
    assert_meets(uniform(GBM, P.barrier(call, lower=85, upper=125)), truth(np.log(100)), 4e-3)


def test_digitals_below_a_ladder_have_no_variance_on_level_zero():
    strikes = np.array([90, 110])
    sampler = uniform(GBM, P.digital(strikes, amount=DISCOUNT, side="below"))
    result = assert_meets(sampler, DISCOUNT - closed_forms.digital(strike=strikes), 3e-4)
    assert not result.levels.variance[0].any()


@pytest.mark.parametrize("start", [80, 85])
def test_a_start_on_or_beyond_the_barrier(start):
    sde = jm.models.gbm(start, 0.05, 0.2, 1)
    out = jm.estimate(uniform(sde, P.barrier(call, lower=85)), key=KEY, tol=0.01)
    assert (out.value, out.std_error, out.converged) == (0, 0, True)
    assert_meets(
        uniform(sde, P.barrier(call, lower=85, knock="in")), closed_forms.call(start), 0.01
    )


@pytest.mark.parametrize(
    ("payoff", "truth"),
    [
        (P.asian(lambda mean, s: mean), 100 * np.expm1(0.05) / 0.05),
        (P.lookback(lambda low, s: s - low), 100 * np.expm1(0.05)),
        (P.barrier(call, lower=85), 100 - 100 * DISCOUNT),
        (P.barrier(call, lower=85, upper=103), 0),
        (P.digital(100), 1),
    ],
)
def test_zero_volatility(payoff, truth):
    assert assert_meets(uniform(jm.models.gbm(100, 0.05, 0, 1), payoff), truth, 1e-3).std_error == 0


def test_an_indicator_does_not_hide_a_nan_path():
    sde = jm.SDE(lambda t, x: jnp.log(x), lambda t, x: 1.0, 0.5, 1)
    with pytest.raises(FloatingPointError, match=r"level 1.*domain"):
        jm.estimate(uniform(sde, P.european(lambda x: x > 0)), key=KEY, tol=0.01)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: uniform(PAIR, P.asian(lambda a, s: a)), "underlying"),
        (
            lambda: uniform(PAIR, P.digital(100, underlying=lambda x: x)),
            "underlying must return a scalar",
        ),
        (lambda: uniform(GBM, P.european(lambda s: max(s - 100, 0))), "f cannot be traced"),
        (lambda: uniform(GBM, P.european(lambda s: np.maximum(s, 0))), "jax.numpy"),
        (lambda: uniform(GBM, P.european(lambda s: None)), "f failed"),
        (lambda: uniform(GBM, P.asian(call)), "f failed"),
        (lambda: uniform(GBM, P.observed(jnp.mean, [0.5, 1.5])), "times must lie"),
        (lambda: uniform(GBM, call), "payoff must come from"),
        (
            lambda: uniform(GBM, P.barrier(call, lower=90, upper=lambda t: 120 - 40 * t)),
            "lower must be below",
        ),
        (lambda: P.observed(jnp.mean, []), "times"),
        (lambda: P.barrier(call), "lower, upper"),
        (lambda: P.barrier(call, lower=85, knock="off"), "knock"),
        (lambda: P.lookback(call, extreme="mean"), "extreme"),
        (lambda: P.digital(100, side="up"), "side"),
        (lambda: P.digital([1, 2], amount=[1, 2, 3]), "strike has shape"),
        (lambda: P.stopped(call), "boundary"),
        (lambda: P.stopped(call, lower=1, upper=1), "lower must be below upper"),
        (lambda: P.stopped(call, lower=1, method="exact"), "method"),
    ],
)
def test_bad_input_names_the_argument(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()
