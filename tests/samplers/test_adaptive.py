import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import jaxmlmc as jm
from experiments import closed_forms
from jaxmlmc._backend.compiling import fresh_views
from jaxmlmc.problems import PROBLEMS
from jaxmlmc.samplers.adaptive import batches
from jaxmlmc.samplers.adaptive.boundary import cost_to_go
from jaxmlmc.samplers.adaptive.buffers import blank
from jaxmlmc.samplers.adaptive.duals import derivatives
from jaxmlmc.samplers.adaptive.mesh import Steps, halved, initial
from jaxmlmc.samplers.adaptive.refinement import DONE
from tests.helpers import GBM, KEY, assert_meets, assert_telescopes, call

european = jm.payoffs.european
PASSAGE = PROBLEMS["first-passage"]
WORDS = np.zeros(2, np.uint32)
SMOOTH = {
    1: (lambda t, x: jnp.sin(x + t), lambda t, x: 0.5 + 0.3 * jnp.cos(x * t), 0.3, jnp.sin),
    2: (
        lambda t, x: jnp.sin(x[::-1] + t),
        lambda t, x: 0.4 * jnp.cos(jnp.outer(x, x[::-1] + t)),
        [0.3, -0.5],
        lambda x: jnp.sin(x[0]) * x[1] ** 2,
    ),
}
TURN = np.array([[0.3, 0.5], [-0.4, 0.1]])  # no symmetry hides a transposed index
LINEAR = lambda t, x: (1 + t) * TURN @ x, lambda t, x: 0.5 * TURN.T * x[::-1], [0.9, -0.5]
KINK = lambda x: jnp.maximum(x - 0.1, 0)
SPREAD = lambda x: KINK(x[0] - 2 * x[1])
SMOOTH |= {"linear": (*LINEAR, SPREAD), "linear step": (*LINEAR, SMOOTH[2][3])}
SMOOTH["linear payoff"] = *SMOOTH[2][:3], SPREAD


@pytest.mark.parametrize(
    "name", [1, *(pytest.param(name, marks=pytest.mark.slow) for name in list(SMOOTH)[1:])]
)
def test_duals_equal_nested_grad_of_the_discrete_path(name, x64):
    drift, diffusion, x0, f = SMOOTH[name]
    path = jm.adaptive_path(jm.SDE(drift, diffusion, x0, 1), european(f), key=KEY, tol=0.02)
    assert len(path.times) > 6 and len(path.duals) == 3 and np.any(path.duals[0])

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
def test_a_singular_volatility_refines_the_mesh_of_a_linear_problem():
    sde = jm.SDE(lambda t, x: 0.1 * x, lambda t, x: 0.3 * jnp.arcsin(1 - t) * x, 1, 1)
    path = jm.adaptive_path(sde, european(KINK), key=KEY, tol=0.01)
    assert np.isnan(path.density[0]) and path.times[1] < 1e-3


@pytest.mark.slow
def test_the_error_density_predicts_the_bias_in_two_dimensions():
    """For a linear SDE, the moments E[X (x) X (x) X] of both it and its Euler scheme are exact."""
    a, b, x0 = (
        np.array([[0.3, 0.5], [-0.4, 0.1]]),
        np.array([[0.5, 0.2], [-0.1, 0.4]]),
        np.array([1.0, 0.5]),
    )
    sde = jm.SDE(lambda t, x: a @ x, lambda t, x: (b @ x)[:, None], x0, 1)
    payoff = european(lambda x: x[0] ** 2 * x[1] + x[0] ** 3)
    kron = lambda p, q, r: np.kron(np.kron(p, q), r)
    placed = lambda p, q: kron(p, q, q) + kron(q, p, q) + kron(q, q, p)
    moment = lambda matrix: (matrix @ kron(x0, x0, x0))[:2].sum()
    exact, ratios = moment(linalg.expm(placed(a, np.eye(2)) + placed(np.eye(2), b))), []
    for steps in (4, 64):
        mean = np.eye(2) + a / steps
        euler = moment(
            np.linalg.matrix_power(kron(mean, mean, mean) + placed(mean, b) / steps, steps)
        )
        unrefined = jm.samplers.adaptive(sde, payoff, steps=steps, tol0=1e9)
        sums = unrefined.refined(WORDS, 0, range(30_000))[0].fine[:, 1] / (exact - euler)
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

    @jax.jit
    def first_two(x):
        u = cost_to_go(PASSAGE.sde, payoff, payoff.boundaries[0], slope, t, x)
        return derivatives(lambda x: u(t, x), x)[:2]

    found = [np.ravel(dual) for dual in first_two(x)]
    spots = 0.95 + np.linspace(0, 0.04, 9)
    fit = np.polyfit(spots - 0.95, [closed_forms.mean_exit_time(s) for s in spots], 4)
    np.testing.assert_allclose(np.ravel(found), [fit[-2], 2 * fit[-3]], rtol=0.15)


def first_mesh(key, times, capacity):
    row = Steps(*map(jnp.asarray, (0.0, 0.0, [0.0] * 3, 0)))
    return initial(key, times, len(times) - 1, blank(row, capacity))


start, halve = jax.jit(first_mesh, static_argnums=2), jax.jit(halved)


@given(st.integers(0, 1000))
def test_halving_keeps_the_brownian_path_and_loses_no_step(seed):
    rng, key, count = np.random.default_rng(seed), np.uint32([1, seed]), 3
    mesh = first = start(key, np.linspace(0, 2, 4), 3 * 2**7)
    for _ in range(7):
        owed = (rng.random(len(mesh.t)) < seed / 900) & (np.arange(len(mesh.t)) < count)
        mesh = halve(key, mesh._replace(owed=owed.astype(np.int32)), count, owed.sum())
        count += int(owed.sum())
    t, dt, dw, owed = (np.asarray(x)[:count] for x in mesh)
    starts = np.searchsorted(t, np.asarray(first.t)[:3])
    np.testing.assert_allclose(np.add.reduceat(dw, starts), np.asarray(first.dw)[:3], atol=1e-5)
    np.testing.assert_allclose(np.cumsum(dt), np.append(t[1:], 2), atol=1e-5)
    assert not owed.any()


def test_bridged_increments_are_independent_with_the_right_variance():
    def quarters(key):
        mesh = first_mesh(key, jnp.array([0.0, 1.0]), 4)
        mesh = mesh._replace(owed=mesh.owed + 2)
        return halved(key, halved(key, mesh, 1, 1), 2, 2).dw[:4].ravel()

    dw = jax.jit(jax.vmap(quarters))(jax.random.bits(KEY, (40_000, 2)))
    np.testing.assert_allclose(4 * np.cov(dw.T), np.eye(12), atol=4 * np.sqrt(2 / 40_000))


@pytest.fixture(scope="module")
def deep_problem():
    sampler = jm.samplers.adaptive(PROBLEMS["stopped"].sde, PROBLEMS["stopped"].payoff)
    return sampler.problem(sampler.steps_up_to(6)), np.asarray(jax.random.bits(KEY, (48, 2))), 1


@pytest.mark.slow
def test_a_full_buffer_regrows_and_changes_nothing(deep_problem):
    roomy, _ = batches.refined_paths(*deep_problem)
    cramped, _ = batches.refined_paths(*deep_problem, capacity=256)
    assert roomy.count.max() > 256 > roomy.count.min() and np.all(cramped.status == DONE)
    np.testing.assert_allclose(cramped.fine, roomy.fine, rtol=1e-9)
    np.testing.assert_array_equal(cramped.cost, roomy.cost)


@pytest.mark.slow
def test_the_batched_form_gives_the_same_paths_and_lowers_for_accelerators(deep_problem, x64):
    problem, keys, entries = deep_problem
    batched = jax.jit(batches.side_by_side, static_argnums=(3, 4))
    traced = batched.trace(fresh_views(problem), keys, len(keys), entries, 2048)
    text = traced.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "stablehlo.while" in text and "callback" not in text
    (found, _), _ = batched(fresh_views(problem), keys, len(keys), entries, 2048)
    for field, expected in zip(found, batches.refined_paths(*deep_problem)[0]):
        np.testing.assert_allclose(field, expected, rtol=1e-4, atol=1e-6)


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
