import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmlmc as jm
from jaxmlmc.pure.unbiased import random_schedule
from tests.helpers import CALL, GBM, KEY

slow, P = pytest.mark.slow, jm.payoffs
SQUARE = P.european(jnp.square)
# Its mean square is exp(2 mu + 0.09). One step gives (1 + mu)^2 + 0.094.
build = lambda mu, **options: jm.samplers.uniform(jm.models.gbm(1, mu, 0.3, 1), SQUARE, **options)


@pytest.mark.parametrize(
    ("samples", "keys", "options"),
    [
        (1000, 1000, {}),
        pytest.param(1, 40_000, {}, marks=slow),
        pytest.param(300, 2000, {"noise": "sobol", "refinement": 4}, marks=slow),
    ],
)
def test_the_value_and_its_gradient_have_no_bias(samples, keys, options, either_precision):
    def one(mu, key):
        found = jm.unbiased(build(mu, **options), key, samples)
        return found.value, found

    slopes, found = jax.jit(jax.vmap(jax.grad(one, has_aux=True), (None, 0)))(
        0.8, jax.random.split(KEY, keys)
    )
    truth = np.exp(1.69)
    for draws, exact, coarsest in ((found.value, truth, 3.334), (slopes, 2 * truth, 3.6)):
        error = np.std(draws) / keys**0.5
        assert abs(np.mean(draws) - exact) < 4 * error and abs(coarsest - exact) > 50 * error
    # The error bar from Sobol's few scrambles errs on the high side.
    assert 0.75 < np.mean(found.std_error**2) / np.var(found.value) < (2.5 if options else 1.25)
    assert not found.bias.any()


def test_the_deepest_level_is_as_stated():
    deepest = lambda sampler, **options: len(random_schedule(sampler, 9, **options).counts) - 1
    custom = jm.samplers.custom(lambda key, level: (1.0, 1.0), lambda level: 2**level)
    exact = jm.samplers.auto(GBM, SQUARE)
    samplers = CALL, build(0, refinement=4), build(0, steps=4096), custom, exact
    assert list(map(deepest, samplers)) == [16, 8, 12, 8, 0] and deepest(CALL, max_level=3) == 3


def test_a_deepest_level_leaves_its_own_bias():
    """With no noise, level 3 is eight of Euler's steps."""
    decay = jm.samplers.uniform(jm.SDE(lambda t, x: -x, lambda t, x: 0.0, 1, 1), P.european(abs))
    assert jm.unbiased(decay, KEY, 100, max_level=3).value == pytest.approx(0.875**8, rel=1e-5)


@slow
def test_calibrate_finds_the_drift_that_coarse_levels_miss():
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 300))
    fit = lambda steps=300, **options: jm.calibrate(
        build, 0.5, np.exp(1.69), key=KEY, optimizer=optimizer, steps=steps, **options
    )
    whole = fit(samples=500, unbiased=True)
    assert whole.params == pytest.approx(0.8, abs=0.005) and fit(samples=[500, 99]).params > 0.95
    assert fit(100, resume=fit(200, samples=500, unbiased=True)).params == whole.params
    assert fit(unbiased=True).params == pytest.approx(0.8, abs=0.005)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"samples": [100, 10]}, "samples must be an integer"),
        ({"samples": 0}, "samples must be between"),
        ({"beta": 0}, "beta must be positive"),
        ({"max_level": 40}, "max_level must be between 0 and 24"),
        ({"samples": 10**12}, "max_cost"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jm.unbiased(CALL, KEY, **{"samples": 10} | options)
