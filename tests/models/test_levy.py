"""Variance gamma and NIG, against published prices, Fourier integrals and Spitzer's identity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmlmc as jm
from experiments import model_truths
from jaxmlmc.models.nig import log_inverse_gaussian
from jaxmlmc.payoffs import asian, barrier, book, digital, european, lookback, observed, stopped
from tests.helpers import KEY, assert_meets, assert_telescopes

slow = pytest.mark.slow
TERMS = {"variance_gamma": (0.1, 0.12, -0.14, 0.2), "nig": (0.04, 15.0, -5.0, 0.5)}
either_model = pytest.mark.parametrize("name", TERMS)
model = lambda name, terms=None, t1=1: getattr(jm.models, name)(1, *(terms or TERMS[name]), t1)
exponent = lambda name, terms=None: getattr(model_truths, name)(*(terms or TERMS[name]))
calls = lambda strikes: european(lambda s: jnp.maximum(s - np.array(strikes), 0))


@given(st.floats(-7, 6))
def test_inverse_gaussian_variates_have_their_distribution(power):
    z, shape = np.linspace(-5, 5, 201), 10**power
    ratios = np.exp(np.asarray(jax.jit(log_inverse_gaussian)(shape, z), float))
    found = stats.invgauss(1 / shape, scale=shape).cdf(ratios)
    np.testing.assert_allclose(found, stats.norm.cdf(z), atol=2e-5)


@pytest.mark.parametrize(
    ("name", "t1", "strike", "rate", "published"),
    [
        ("variance_gamma", 0.1, 0.9, 0.1, 10.993703),
        ("variance_gamma", 1, 0.9, 0.1, 19.099355),
        ("nig", 1, 1, 0.05, 9.630007),
    ],
)
def test_published_calls_take_one_exact_level(name, t1, strike, rate, published, either_precision):
    truth = published / 100 * np.exp(rate * t1)
    assert model_truths.levy_call(exponent(name), strike, t1) == pytest.approx(truth, abs=1e-6)
    assert assert_meets(jm.samplers.auto(model(name, t1=t1), calls(strike)), truth, 5e-6).bias == 0


@either_model
def test_the_running_maximum_follows_spitzers_identity(name):
    highest = lookback(lambda top, _: jnp.log(top), extreme="max")
    truth = model_truths.levy_maximum(exponent(name), 1)
    assert_meets(jm.samplers.uniform(model(name), highest), truth, 3e-4)


@slow
def test_every_payoff_telescopes_and_an_exit_overshoots():
    """The discounted price is a martingale, if it is stopped where it has jumped to."""
    mu = lambda t: 0.2 * t
    parts = {
        "asian": asian(lambda mean, _: mean),
        "barrier": barrier(jnp.ones_like, lower=0.9, upper=1.2),
        "dates": observed(lambda xs: xs[0], [0.3]),
        "digital": digital(1.0),
        "stopped": stopped(lambda t, s: s * jnp.exp(-0.1 * t * t), lower=0.95),
    }
    sampler = jm.samplers.auto(model("nig", (mu, 15, -5, 0.5)), book(parts))
    assert_telescopes(sampler)
    found = jm.estimate(sampler, key=KEY, tol=dict.fromkeys(parts, 0.01) | {"stopped": 5e-4})
    assert found.converged and found.value["stopped"] == pytest.approx(1, abs=1.5e-3)


@slow
@either_model
def test_greeks_in_every_parameter(name):
    def truth(p):
        return model_truths.levy_call(exponent(name, tuple(p[:4])), 1.05, p[4])

    params = np.array([*TERMS[name], 0.8])
    slopes = [(truth(params + step) - truth(params - step)) / 2e-4 for step in 1e-4 * np.eye(5)]
    build = lambda p: jm.samplers.auto(model(name, tuple(p[:4]), p[4]), calls(1.05))
    found = jm.greeks(build, params, key=KEY, tol=1e-4, grad_tol=0.02 * np.abs(slopes))
    assert found.converged and found.method == "pathwise"
    np.testing.assert_allclose(found.grad, slopes, rtol=0.06)


@slow
def test_calibrate_recovers_the_parameters():
    strikes, (mu, *true) = [0.8, 0.9, 1.0, 1.1, 1.2, 1.3], TERMS["variance_gamma"]
    quotes = [model_truths.levy_call(exponent("variance_gamma"), k, 1) for k in strikes]
    build = lambda p: jm.samplers.auto(model("variance_gamma", (mu, *p)), calls(strikes))
    fit = jm.calibrate(build, (0.2, 0.0, 0.3), quotes, key=KEY, tol=3e-6)
    assert fit.converged and fit.params == pytest.approx(true, rel=0.1)


def test_simulate_takes_the_jumps():
    x = np.log(jm.simulate(model("variance_gamma"), [0.01, 1], key=KEY, paths=400_000))
    variance = np.array([0.01, 1]) * (0.12**2 + 0.2 * 0.14**2)
    assert np.all(np.abs(x.var(axis=0) / variance - 1) < [0.06, 0.012])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: model("variance_gamma", (0, 0.2, 0, 0)), "nu must be"),
        (lambda: model("variance_gamma", (0, 0.2, 1, 1)), "no mean"),
        (lambda: model("nig", (0, 2, 1.5, 1)), "no mean"),
        (lambda: model("nig", (0, 2, 0, -1)), "delta must be"),
        (lambda: jm.samplers.uniform(model("nig"), calls(1), scheme="euler"), "its own steps"),
        (lambda: jm.samplers.adaptive(model("nig"), calls(1)), "its own steps"),
    ],
)
def test_bad_input_is_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()
