import chex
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
    with pytest.raises(ValueError, match="jump"):
        fit(
            lambda p: jm.samplers.uniform(
                jm.models.abm(p, 0, 1, 1), jm.payoffs.european(lambda x: x > 0)
            ),
            0.5,
            optax.sgd(0.1),
        )
