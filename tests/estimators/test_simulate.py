import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as jm
from jaxmlmc.noise.nested import Nested
from jaxmlmc.noise.sources import Pseudorandom, Request
from tests.helpers import BROWNIAN, GBM, KEY


def test_times_in_any_order_have_the_right_covariance(either_precision):
    times = np.array([1, 0.25, 0, 0.25, 0.6])
    paths = jm.simulate(BROWNIAN, times, key=KEY, paths=50_001)
    chex.assert_shape(paths, (50_001, 5))
    chex.assert_type(paths, np.float64 if either_precision else np.float32)
    np.testing.assert_allclose(np.cov(paths.T), np.minimum.outer(times, times), atol=0.026)


def test_a_tree_with_a_random_start_and_a_start_time():
    start = lambda key: {"x": jnp.ones((2, 3)), "rate": jax.random.uniform(key)}
    sde = jm.SDE(
        lambda t, s: {"x": t * s["rate"] * s["x"], "rate": 0}, lambda t, s: 0, start, 2, t0=1
    )
    paths = jm.simulate(sde, [1, 2], key=KEY, paths=100)
    chex.assert_shape([paths["x"], paths["rate"]], [(100, 2, 2, 3), (100, 2)])
    np.testing.assert_allclose(
        paths["x"][:, 1, 0, 0], np.exp(1.5 * paths["rate"][:, 0]), rtol=0.005
    )
    assert paths["rate"].std() == pytest.approx(12**-0.5, abs=0.05)


def test_steps_and_schemes_are_those_given():
    decay = jm.SDE(lambda t, x: -x, lambda t, x: 0.0, 1, 1)
    end = lambda **options: jm.simulate(decay, 1, key=KEY, paths=1, **options).item()
    assert end(steps=4, scheme="euler") == pytest.approx(0.75**4) and end() == pytest.approx(
        1 / np.e
    )


def test_it_is_pure():
    @jax.jit
    @jax.vmap
    @jax.grad
    @chex.assert_max_traces(n=1)
    def slope(mu, times, key):
        return jm.simulate(jm.models.gbm(1, mu, 0.2, 2), times, key=key, paths=4000)[:, 0].mean()

    mu, times = jnp.array([0, 0.5]), jnp.array([[1.0, 2], [1.5, 0.1]])
    for key in (KEY, jax.random.key(1)):
        found = slope(mu, times, jax.random.split(key))
        np.testing.assert_allclose(found, [1, 1.5 * np.exp(0.75)], rtol=0.016)


@pytest.mark.slow
def test_derivatives_pass_through_jumps_but_not_their_rate():
    def mean(x0, rate):
        sde = jm.models.merton(x0, 0.1, 0.2, rate, -0.1, 0.1, 1)
        return jm.simulate(sde, 1, key=KEY, paths=10_000).mean()

    assert jax.jit(jax.grad(mean))(1.0, 2.0) == pytest.approx(np.exp(0.1), abs=0.013)
    with pytest.raises(TypeError, match="rate of jumps, reactions or events depends"):
        jax.grad(mean, 1)(1.0, 2.0)


@pytest.mark.parametrize(
    ("times", "options", "words"),
    [
        ([2], {}, "times must lie"),
        ([1], {"paths": 0}, "paths must be at least 1"),
        ([1], {"paths": 2**40}, "at most 2\\^31"),
        ([1], {"scheme": "runge"}, "scheme must be one of"),
    ],
)
def test_bad_input(times, options, words):
    with pytest.raises(ValueError, match=words):
        jm.simulate(GBM, times, key=KEY, **{"paths": 1} | options)


@pytest.mark.parametrize(
    ("times", "steps"), [([1], 8), ([0.3, 1], 8), ([0.3, 1], 10), ([0.375, 0.9], 6)]
)
def test_one_key_follows_one_brownian_path(times, steps, either_precision):
    """The integral of W converges with order 1, which it would not if only its ends were shared."""
    both = jm.SDE(lambda t, x: jnp.array([0, x[0]]), lambda t, x: jnp.array([1.0, 0]), [0, 0], 1)
    run = lambda steps: jm.simulate(both, times, key=KEY, paths=3000, steps=steps, scheme="euler")
    coarse, fine, finest = run(steps), run(4 * steps), run(32 * steps)
    np.testing.assert_allclose(coarse[..., 0], finest[..., 0], atol=1e-4)
    errors = [np.std(x[:, -1, 1] - finest[:, -1, 1]) for x in (coarse, fine)]
    assert 3.5 < errors[0] / errors[1] < 5 and errors[0] < 0.7 / steps
    t = times[-1]
    law = [[t, t**2 / 2], [t**2 / 2, t**3 / 3]]
    np.testing.assert_allclose(np.cov(finest[:, -1].T), law, rtol=0.11)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "order"), [("euler", 0.5), ("milstein", 1)])
def test_strong_errors_against_the_exact_solution(scheme, order):
    sde, steps = jm.models.gbm([1, 2], 0.05, 0.5, 1, correlation=0.5), np.array([48, 192, 768])
    run = lambda **options: jm.simulate(sde, [0.5, 1], key=KEY, paths=5000, **options)
    errors = [np.abs(run(steps=n, scheme=scheme) - run()).mean() for n in steps]
    assert -np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(order, abs=0.05)


@pytest.mark.parametrize("pieces", [(12,), (1, 8, 3), (5, 2)])
def test_nested_increments_are_independent(pieces):
    source = Nested(Pseudorandom(np.ones(2, np.uint32), {"brownian": Request()}, 40_000), pieces)
    step = lambda state, n: source.sample(state, n, 1)
    draws = jax.lax.scan(step, source.start()[0], jnp.arange(sum(pieces)))[1]["brownian"][:, 0]
    np.testing.assert_allclose(np.cov(draws), np.eye(sum(pieces)), atol=0.029)
