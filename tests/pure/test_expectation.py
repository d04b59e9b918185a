import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as jm
from tests.helpers import BROWNIAN, CALL, KEY, call


def test_it_repeats_an_estimate_from_its_allocation():
    result = jm.estimate(CALL, key=KEY, tol=0.2)
    assert jm.expectation(CALL, KEY, result.levels.samples) == pytest.approx(result.value, rel=1e-5)


def test_sample_counts_are_exact(either_precision):
    sampler = jm.samplers.custom(lambda key, level: (jax.random.bernoulli(key), 0), lambda level: 1)
    ones = 1009 * float(jm.expectation(sampler, KEY, [1009]))
    assert ones == pytest.approx(round(ones), abs=1e-3) and abs(ones - 504) < 64


@pytest.mark.slow
@pytest.mark.parametrize("family", [jm.samplers.uniform, jm.samplers.branching])
def test_every_transformation_agrees(family, x64):
    def price(params, key=KEY):
        payoff = jm.payoffs.european(lambda s: jnp.logaddexp(s - params[2], 0))
        return jm.expectation(
            family(jm.models.gbm(params[0], 0.05, params[1], 1), payoff), key, [5000, 300, 100]
        )

    params = jnp.array([100, 0.2, 95])
    reverse = jax.jit(jax.grad(price))(params)
    np.testing.assert_allclose(jax.jacfwd(price)(params), reverse, rtol=1e-9)
    up, down = jax.vmap(price)(params + 1e-5 * jnp.vstack([jnp.eye(3), -jnp.eye(3)])).reshape(2, 3)
    np.testing.assert_allclose((up - down) / 2e-5, reverse, rtol=1e-5)


def test_jacrev_of_an_array_payoff():
    """The first two moments of m + s W(1) are m and m^2 + s^2."""
    moments = jm.payoffs.european(lambda x: jnp.stack([x, x * x]))
    sampler = lambda p: jm.samplers.uniform(jm.models.abm(p[0], 0, p[1], 1), moments)
    found = jax.jacrev(lambda p: jm.expectation(sampler(p), KEY, [10**5]))(jnp.array([1.0, 0.5]))
    np.testing.assert_allclose(found, [[1, 0], [2, 1]], atol=0.032)


def test_vmap_over_keys():
    keys = jax.random.split(KEY, 3)
    values = jax.vmap(lambda key: jm.expectation(CALL, key, [500, 50]))(keys)
    assert len(set(values.tolist())) == 3 and values[1] == pytest.approx(
        float(jm.expectation(CALL, keys[1], [500, 50])), rel=1e-5
    )


@pytest.mark.slow
def test_reverse_mode_memory_grows_like_a_square_root():
    def memory(steps, samples):
        sampler = lambda sigma: jm.samplers.uniform(
            jm.models.gbm(100, 0, sigma, 1), jm.payoffs.european(call), steps=steps
        )
        gradient = jax.jit(jax.grad(lambda sigma: jm.expectation(sampler(sigma), KEY, [samples])))
        return gradient.lower(0.2).compile().memory_analysis().temp_size_in_bytes

    assert memory(25_600, 10**8) < 12 * memory(256, 10**4)


@pytest.mark.parametrize("samples", [[], [100, 0], 100, [1.5], [1] * 40])
def test_bad_samples(samples):
    with pytest.raises((TypeError, ValueError), match="samples"):
        jm.expectation(CALL, KEY, samples)


def test_a_parameter_that_only_the_payoff_closes_over():
    sampler = lambda k: jm.samplers.uniform(BROWNIAN, jm.payoffs.european(lambda w: k * w * w))
    assert jax.grad(lambda k: jm.expectation(sampler(k), KEY, [10**5]))(2.0) == pytest.approx(
        1, abs=0.02
    )
    with pytest.raises(TypeError, match="expectation"):
        jax.grad(lambda k: jm.estimate(sampler(k), key=KEY, tol=1).value)(2.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "payoff",
    [
        jm.payoffs.barrier(call, lower=85, upper=130, knock="in"),
        jm.payoffs.stopped(lambda t, x: t * x, lower=lambda t: 85 + t),
        jm.payoffs.lookback(jnp.subtract),
        jm.payoffs.digital(100),
    ],
)
def test_both_modes_agree_on_paths_that_end_far_outside(payoff):
    build = lambda spot: jm.samplers.uniform(jm.models.gbm(spot, 0.05, 0.3, 1), payoff)
    two_sided = len(getattr(payoff, "boundaries", ())) == 2  # which is slow to compile
    price = lambda spot: jm.expectation(build(spot), KEY, [2000] if two_sided else [2000, 500])
    reverse, forward = (float(jax.jit(mode(price))(100.0)) for mode in (jax.grad, jax.jacfwd))
    assert reverse == pytest.approx(forward, rel=1e-3)
