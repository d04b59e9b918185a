import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmlmc as jm
from experiments import closed_forms
from tests.helpers import DISCOUNT, KEY

STRIKES = np.array([80, 100, 120])
LADDER = jm.payoffs.european(lambda s: DISCOUNT * jnp.maximum(s - STRIKES, 0))
TARGETS = closed_forms.call(strike=STRIKES)
build = lambda p: jm.samplers.uniform(
    jm.models.gbm(100 * p["spot"], 0.05, p["sigma"], 1), LADDER, steps=4
)
noisy = lambda p: jm.samplers.uniform(jm.models.abm(0, p, p, 1), jm.payoffs.european(lambda x: x))


@pytest.mark.slow
def test_it_recovers_known_parameters_with_one_trace():
    chex.clear_trace_counter()
    adam = optax.adam(optax.cosine_decay_schedule(0.02, 200))
    counted = optax.GradientTransformation(
        adam.init, chex.assert_max_traces(lambda *a: adam.update(*a), n=1)
    )
    fit = jm.calibrate(
        build, {"spot": 1.1, "sigma": 0.35}, TARGETS, key=KEY, optimizer=counted, steps=200
    )
    assert fit.params == pytest.approx({"spot": 1, "sigma": 0.2}, abs=3e-3)
    chex.assert_shape(fit.losses, (200,))
    assert fit.losses[-1] < fit.losses[0] / 100 and "sigma" in str(fit)


def test_the_gradient_is_unbiased():
    """With two samples, squaring one estimate would settle at 2/3 instead of 1."""
    sgd = optax.sgd(lambda step: 0.5 / (step + 2))
    assert jm.calibrate(
        noisy, 1, 1.0, key=KEY, optimizer=sgd, steps=3000, samples=[2]
    ).params == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_an_optimiser_with_a_line_search():
    fit = jm.calibrate(
        noisy, 3.0, 1.0, key=KEY, optimizer=optax.lbfgs(), steps=4, samples=[100_000]
    )
    assert fit.params == pytest.approx(1, abs=0.02)


def test_bad_input_jumps_and_divergence():
    fit = lambda build, targets, optimizer: jm.calibrate(
        build, 1.0, targets, key=KEY, optimizer=optimizer, steps=99, samples=[8]
    )
    with pytest.raises(ValueError, match="targets"):
        fit(noisy, [1, 2], optax.sgd(0.1))
    with pytest.raises(TypeError, match="optimizer"):
        fit(noisy, 1, optax.sgd)
    with pytest.raises(FloatingPointError, match="learning rate"):
        fit(noisy, 1, optax.sgd(1e4))
    above = lambda p: jm.samplers.uniform(
        jm.models.abm(0, 0, 1, 1), jm.payoffs.european(lambda x: x > p)
    )
    with pytest.raises(ValueError, match="jump"):
        fit(above, 0.5, optax.sgd(0.1))


def test_an_indicator_is_fitted_by_parts():
    above = lambda p: jm.samplers.auto(
        jm.models.abm(p, 0, 1, 1), jm.payoffs.european(lambda x: x > 0)
    )
    fit = jm.calibrate(
        above, 0.0, 0.841345, key=KEY, optimizer=optax.sgd(3), steps=60, samples=[4096]
    )
    assert fit.params == pytest.approx(1, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.MultiSteps(optax.sgd(0.1), 3),
        optax.lookahead(optax.sgd(0.1), 4, 0.5),
        optax.chain(optax.clip(5), optax.contrib.schedule_free_sgd(0.1)),
    ],
    ids=["MultiSteps", "lookahead", "schedule-free"],
)
def test_any_optimiser_fits_and_continues(optimizer):
    options = {"key": KEY, "optimizer": optimizer, "samples": [4096]}
    fit = lambda steps, **more: jm.calibrate(noisy, 1.5, 1.0, steps=steps, **options, **more)
    whole, rest = fit(200), fit(130, resume=fit(70))
    assert whole.params == rest.params == pytest.approx(1, abs=0.03)
    chex.assert_trees_all_equal((whole.losses, whole.state), (rest.losses, rest.state))


def test_the_loss_is_pure_and_unbiased():
    """Two samples have a variance of 2, which a plain square would add."""
    loss = lambda key: jax.value_and_grad(lambda p: jm.squared_error(noisy(p), 1.0, key, [2]))(2.0)
    values, slopes = jax.jit(jax.vmap(loss))(jax.random.split(KEY, 20_000))
    assert (values.mean(), slopes.mean()) == pytest.approx((1, 2), abs=0.15)


def test_arrays_print_on_one_line():
    text = str(jm.Calibration({"w": np.eye(9), "b": np.array([[1.0], [2]])}, np.ones(2)))
    assert "shape (9, 9), from 0 to 1" in text and "[1, 2]" in text


@pytest.mark.slow
def test_many_parameters_of_an_indicator_are_fitted_by_parts():
    """By symmetry the chance is one half when the terms add up to zero."""

    def model(terms):
        sde = jm.SDE(lambda t, x: jnp.mean(terms) + 0.3 * jnp.sin(x), lambda t, x: 1.0, 0, 1)
        return jm.samplers.uniform(sde, jm.payoffs.european(lambda x: 1.0 * (x > 0)), steps=4)

    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, 100))
    fit = jm.calibrate(
        model, np.full(15, 0.5), 0.5, key=KEY, optimizer=optimizer, steps=100, samples=[4000, 500]
    )
    assert fit.params.mean() == pytest.approx(0, abs=0.02)
