"""Calibration with no optimiser."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmlmc as jm
from experiments import closed_forms
from tests.helpers import DISCOUNT, KEY

slow = pytest.mark.slow
STRIKES = np.array([80, 100, 120])
LADDER = jm.payoffs.european(lambda s: DISCOUNT * jnp.maximum(s - STRIKES, 0))
QUOTES, START = closed_forms.call(strike=STRIKES), {"spot": 115.0, "sigma": 0.5}
MOMENTS = jm.payoffs.european(lambda x: jnp.stack([x, x * x]))


def calls(p):
    return jm.samplers.auto(jm.models.gbm(p["spot"], 0.05, p["sigma"], 1), LADDER)


def moments(p):
    return jm.samplers.uniform(jm.models.abm(0, p[0], p[1], 1), MOMENTS, scheme="exact")


def test_it_recovers_known_parameters_within_their_error_bars(either_precision):
    fit = jm.calibrate(calls, START, QUOTES, key=KEY)
    assert fit.converged and fit.status == jm.Status.CONVERGED
    for name, truth in {"spot": 100, "sigma": 0.2}.items():
        assert (
            abs(fit.params[name] - truth) < 4 * fit.std_error[name] + fit.bias[name] < truth / 200
        )
    np.testing.assert_allclose(fit.residuals, fit.values.value - QUOTES)
    assert np.abs(fit.residuals).max() < 0.02 and "std error" in str(fit)
    assert json.loads(json.dumps(fit.to_dict()))["converged"]


@slow
def test_the_standard_errors_are_the_scatter_over_keys_and_no_less_under_a_misfit():
    """The values' errors are strongly correlated. The minima are those of the exact moments."""
    powers = jm.payoffs.european(lambda x: x ** np.arange(1, 4))
    build = lambda p: jm.samplers.uniform(jm.models.abm(0, p[0], p[1], 1), powers, scheme="exact")

    def ratio(start, targets, minimum):
        solve = lambda key: jm.calibrate(build, np.array(start), targets, key=key, samples=[4096])
        fits = list(map(solve, jax.random.split(KEY, 40)))
        error = np.mean([(fit.params - minimum) ** 2 for fit in fits], axis=0) ** 0.5
        return np.mean([fit.std_error for fit in fits], axis=0) / error

    # A deviation from 40 samples is right to 11%.
    np.testing.assert_allclose(ratio([0.6, 1.4], [1, 2, 4], 1), 1, atol=0.45)
    np.testing.assert_array_less(0.55, ratio([1.0, 1.0], [1, 2, 6], [1.09395, 1.17309]))


def test_a_minimum_on_a_bound_and_a_start_on_another():
    bounds = {"spot": 90}, {"sigma": 0.15}
    fit = jm.calibrate(calls, {"spot": 90.0, "sigma": 0.1}, QUOTES, key=KEY, bounds=bounds)
    spots = np.linspace(99, 103, 401)
    losses = [np.sum((closed_forms.call(s, STRIKES, sigma=0.15) - QUOTES) ** 2) for s in spots]
    assert fit.converged and fit.std_error["sigma"] == 0
    assert fit.params == pytest.approx({"spot": spots[np.argmin(losses)], "sigma": 0.15}, rel=1e-3)


def test_a_step_that_the_model_refuses_is_shortened():
    def build(p):
        if p[1] < 0.45:
            raise ValueError("too calm")
        return moments(p)

    fit = jm.calibrate(build, np.array([0.0, 3.0]), [1, 1.25], key=KEY, tol=0.003)
    assert fit.converged
    np.testing.assert_allclose(fit.params, [1, 0.5], atol=0.01)
    with pytest.warns(UserWarning, match="no step towards it helps"):
        stuck = jm.calibrate(build, np.array([0.0, 3.0]), [1, 1.01], key=KEY, tol=0.003)
    assert stuck.status == jm.Status.UNSETTLED


def test_a_threshold_that_moves_is_fitted():
    above = lambda p: jm.samplers.auto(
        jm.models.abm(0, 0, 1, 1), jm.payoffs.european(lambda x: x > p)
    )
    assert jm.calibrate(above, 0.0, 0.158655, key=KEY).params == pytest.approx(1, abs=0.002)


def test_parameters_that_the_targets_do_not_fix():
    summed = lambda p: moments([p[0] + p[1], p[2]])
    fit = jm.calibrate(summed, np.array([0.1, 0.2, 1]), [1, 1.25], key=KEY, tol=0.003)
    assert fit.converged and "only 2 combination" in fit.message
    assert fit.params[:2].sum() == pytest.approx(1, abs=0.01)
    with pytest.warns(UserWarning, match=r"No value depends on params\[2\]"):
        jm.calibrate(moments, np.ones(3), [1, 1.25], key=KEY, tol=0.003)


def test_a_fit_that_runs_out_of_steps_says_so_and_goes_on():
    with pytest.warns(UserWarning, match="steps = 1"):
        early = jm.calibrate(calls, START, QUOTES, key=KEY, steps=1)
    fit = jm.calibrate(calls, START, QUOTES, key=KEY, resume=early)
    assert len(early.losses) == 2 and not early.converged and fit.converged
    assert fit.params["sigma"] == pytest.approx(0.2, abs=0.001)


@slow
def test_the_bias_of_the_steps_is_within_the_tolerance():
    """On one Euler step, the rate would come out as 0.63."""
    decay = lambda rate: jm.samplers.uniform(
        jm.SDE(lambda t, x: -rate * x, lambda t, x: 0.1, 1, 1), jm.payoffs.european(lambda x: x)
    )
    fit = jm.calibrate(decay, 0.5, np.exp(-1), key=KEY, tol=0.001)
    assert fit.converged and abs(fit.params - 1) < 4 * fit.std_error + fit.bias < 0.02


@pytest.mark.parametrize(
    "options, kind, words",
    [
        ({"bounds": (0, 1)}, ValueError, r"params\['spot'\] must start within"),
        ({"bounds": 0}, TypeError, "lower, upper"),
        ({"bounds": ({"vol": 0}, None)}, ValueError, "shaped like params"),
        ({"unbiased": True}, ValueError, "needs an optimizer"),
        ({"samples": [100], "tol": 0.1}, ValueError, "not both"),
        ({"optimizer": optax.sgd(1)}, TypeError, "needs steps"),
        ({"optimizer": optax.sgd(1), "steps": 1, "tol": 1}, ValueError, "no optimizer"),
    ],
)
def test_bad_input(options, kind, words):
    with pytest.raises(kind, match=words):
        jm.calibrate(calls, START, QUOTES, key=KEY, **options)


def test_too_many_parameters_are_sent_to_optax():
    with pytest.raises(ValueError, match="optax"):
        jm.calibrate(moments, np.ones(300), [1, 2], key=KEY)
