import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import jaxmlmc as jm
from experiments import closed_forms
from jaxmlmc.problems import PROBLEMS
from jaxmlmc.samplers.adaptive.boundary import cost_to_go
from jaxmlmc.samplers.adaptive.duals import derivatives
from jaxmlmc.samplers.adaptive.mesh import Meshes
from tests.helpers import GBM, KEY, assert_meets, assert_telescopes, call

european = jm.payoffs.european
PASSAGE = PROBLEMS["first-passage"]
SMOOTH = {
    1: (lambda t, x: jnp.sin(x + t), lambda t, x: 0.5 + 0.3 * jnp.cos(x * t), 0.3, jnp.sin),
    2: (
        lambda t, x: jnp.sin(x[::-1] + t),
        lambda t, x: 0.4 * jnp.cos(jnp.outer(x, x[::-1] + t)),
        [0.3, -0.5],
        lambda x: jnp.sin(x[0]) * x[1] ** 2,
    ),
}


@pytest.mark.parametrize("dimension", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_duals_equal_nested_grad_of_the_discrete_path(dimension, x64):
    drift, diffusion, x0, f = SMOOTH[dimension]
    path = jm.adaptive_path(jm.SDE(drift, diffusion, x0, 1), european(f), key=KEY, tol=0.02)
    assert len(path.times) > 6

    def value(x, first):
        def step(x, inputs):
            n, t, dt, dw = inputs
            return jnp.where(
                n < first, x, x + drift(t, x) * dt + jnp.dot(diffusion(t, x), dw)
            ), None

        steps = jnp.arange(len(path.density)), path.times[:-1], np.diff(path.times), path.increments
        return f(jax.lax.scan(step, x, steps)[0])

    assert value(path.states[0], 0) == pytest.approx(path.value, rel=1e-12)
    for dual in path.duals:
        value = jax.jacrev(value)
        expected = jax.jit(jax.vmap(value))(path.states[1:], jnp.arange(1, len(path.times)))
        np.testing.assert_allclose(dual, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_the_error_density_predicts_the_bias_in_two_dimensions():
    """For a linear SDE, the moments E[X (x) X (x) X] of both it and its Euler scheme are exact."""
    a, b, x0 = (
        np.array([[0.3, 0.5], [-0.4, 0.1]]),
        np.array([[0.5, 0.2], [-0.1, 0.4]]),
        np.array([1.0, 0.5]),
    )
    sde = jm.SDE(lambda t, x: a @ x, lambda t, x: (b @ x)[:, None], x0, 1)
    sampler = jm.samplers.adaptive(sde, european(lambda x: x[0] ** 2 * x[1] + x[0] ** 3))
    kron = lambda p, q, r: np.kron(np.kron(p, q), r)
    placed = lambda p, q: kron(p, q, q) + kron(q, p, q) + kron(q, q, p)
    moment = lambda matrix: (matrix @ kron(x0, x0, x0))[:2].sum()
    exact, ratios = moment(linalg.expm(placed(a, np.eye(2)) + placed(np.eye(2), b))), []
    for steps in (4, 64):
        mean = np.eye(2) + a / steps
        euler = moment(
            np.linalg.matrix_power(kron(mean, mean, mean) + placed(mean, b) / steps, steps)
        )
        meshes = Meshes.initial(30_000, np.linspace(0, 1, steps + 1), 1, np.random.default_rng(0))
        sums = sampler.sweep((), meshes).error.reshape(-1, steps).sum(axis=1) / (exact - euler)
        ratios.append(sums.mean())
    assert abs(ratios[1] - 1) < 4 * sums.std() / np.sqrt(len(sums)) + 0.03 < abs(ratios[0] - 1)


@pytest.mark.slow
def test_stopped_duals_start_from_the_cost_to_go_not_from_g(x64):
    """With g = t, the derivatives of g in x are zero, while u(0, x) is the mean exit time."""
    sampler = jm.samplers.adaptive(PASSAGE.sde, PASSAGE.payoff)
    (slope,), payoff, t, x = (
        sampler.survey().slopes,
        PASSAGE.payoff,
        jnp.array(0.0),
        jnp.array([0.95]),
    )
    u = cost_to_go(PASSAGE.sde, payoff, payoff.boundaries[0], slope, t, x)
    found = (
        np.ravel(derivatives(lambda x: u(t, x), x)[0]),
        np.ravel(derivatives(lambda x: u(t, x), x)[1]),
    )
    spots = 0.95 + np.linspace(0, 0.04, 9)
    fit = np.polyfit(spots - 0.95, [closed_forms.mean_exit_time(s) for s in spots], 4)
    np.testing.assert_allclose(np.ravel(found), [fit[-2], 2 * fit[-3]], rtol=0.15)


@given(st.integers(0, 1000))
def test_halving_keeps_each_brownian_path_and_tiles_lose_no_step(seed):
    rng = np.random.default_rng(seed)
    meshes = first = Meshes.initial(5, np.linspace(0, 2, 4), 2, rng)
    for _ in range(7):
        once = rng.random(len(meshes.steps.t)) < meshes.per_step(np.linspace(0, 1, 5))
        meshes = meshes.halved(once, once & (rng.random(len(once)) < 0.3), np.ones(5, bool), rng)
    t, dt, dw = meshes.steps
    np.testing.assert_allclose(
        np.add.reduceat(dw, meshes.starts, axis=1),
        np.add.reduceat(first.steps.dw, first.starts, axis=1),
    )
    np.testing.assert_allclose(
        np.cumsum(dt) - dt - meshes.per_step(2.0 * np.arange(5)), t, atol=1e-11
    )
    assert meshes.counts.max() > 256
    for found, expected in zip(meshes.apply(lambda tile: tile, 1024), meshes.steps):
        np.testing.assert_array_equal(found, expected)


def test_bridged_increments_are_independent_with_the_right_variance():
    rng = np.random.default_rng(0)
    everything = np.ones(40_000, bool)
    dw = (
        Meshes.initial(40_000, np.array([0.0, 1.0]), 1, rng)
        .halved(everything, everything, everything, rng)
        .steps.dw
    )
    np.testing.assert_allclose(
        4 * np.cov(dw.reshape(-1, 4).T), np.eye(4), atol=4 * np.sqrt(2 / 40_000)
    )


@pytest.mark.slow
def test_the_sampler_works_in_the_ordinary_drivers():
    sampler = jm.samplers.adaptive(PASSAGE.sde, PASSAGE.payoff)
    assert_telescopes(sampler, 3, 10_000)
    assert_meets(sampler, 0.339648, 0.005)
    assert jnp.zeros(()).dtype == jnp.float32


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (
            lambda: jm.samplers.adaptive(GBM, jm.payoffs.barrier(call, lower=85)),
            "european or payoffs.stopped",
        ),
        (lambda: jm.samplers.adaptive(GBM, european(call), c_refine=9), "c_refine <= c_stop"),
        (lambda: jm.samplers.adaptive(GBM, european(call), max_steps=2**30), "max_steps"),
        (
            lambda: jm.samplers.adaptive(jm.models.abm([0] * 50, 0, 1, 1), european(jnp.sum)),
            "third dual",
        ),
        (
            lambda: jm.expectation(jm.samplers.adaptive(GBM, european(call)), KEY, [9]),
            "cannot be traced",
        ),
    ],
)
def test_refusals(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()
