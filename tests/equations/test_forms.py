"""Pytree states, start times, Stratonovich noise and random starts."""

from typing import NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg
from scipy.special import ndtr

import jaxmlmc as jm
from experiments import closed_forms
from jaxmlmc._tracing.states import StateTree
from jaxmlmc.equations.clock import Clock
from tests.helpers import KEY, assert_meets, assert_telescopes

P, uniform, slow = jm.payoffs, jm.samplers.uniform, pytest.mark.slow
zero, one = lambda t, x: 0.0, lambda t, x: 1.0
either_noise = pytest.mark.parametrize("noise", ["fast", pytest.param("sobol", marks=slow)])


def assert_solves(sde, payoff, truth, tol, **options):
    sampler = uniform(sde, payoff, **options)
    assert_telescopes(sampler)
    return assert_meets(sampler, truth, tol)


@either_noise
def test_stratonovich_noise_of_a_matrix(noise):
    """For dX = sum_j B_j X o dW_j, the mean is exp(sum_jk C_jk B_j B_k t / 2) x0."""
    b, c = (
        np.array([[[0, 0.6], [-0.3, 0.2]], [[0.5, 0], [0.4, -0.3]]]),
        np.array([[1, 0.5], [0.5, 1]]),
    )
    sde = jm.SDE(zero, lambda t, x: (b @ x).T, [1, 2], 1, correlation=c, calculus="stratonovich")
    truth = linalg.expm(np.einsum("jk,jab,kbc->ac", c, b, b) / 2) @ [1, 2]
    assert_solves(sde, P.european(lambda x: x), truth, 0.005, noise=noise)


def test_a_stratonovich_equation_keeps_its_exact_step(either_precision):
    sde = jm.SDE(lambda t, x: 0.1 * x, lambda t, x: 0.5 * x, 1, 1, calculus="stratonovich")
    result = assert_meets(jm.samplers.auto(sde, P.european(lambda x: x)), np.exp(0.225), 1e-3)
    assert len(result.levels.samples) == 1


def particle(x0=None, **options):
    """An Ornstein-Uhlenbeck velocity in the plane, and its integral."""
    drift = lambda t, s: {"place": s["velocity"], "velocity": -s["velocity"]}
    x0 = x0 or {"place": [0, 0], "velocity": [1, 2]}
    return jm.SDE(drift, lambda t, s: {"place": 0, "velocity": 0.5}, x0, 1, **options)


@either_noise
def test_a_dict_state(noise):
    sde, fall = particle(correlation=0.6), 1 - np.exp(-1)
    assert sde.noise_shape == (2,)
    spread = 0.25 * (1 - 2 * fall + (1 - np.exp(-2)) / 2)
    payoff = P.book(
        {
            "product": P.european(lambda s: s["place"].prod()),
            "dated": P.observed(lambda s: s["velocity"][:, 1], [0.3, 1]),
            "mean": P.asian(lambda mean, last: mean, underlying=lambda s: s["velocity"][0]),
        }
    )
    sampler = uniform(sde, payoff, noise=noise)
    assert_telescopes(sampler)
    truth = {"product": 2 * fall**2 + 0.6 * spread, "dated": 2 * np.exp([-0.3, -1]), "mean": fall}
    chex.assert_trees_all_close(jm.estimate(sampler, key=KEY, tol=0.004).value, truth, atol=0.012)


class Pair(NamedTuple):
    first: float
    second: float


class Module(eqx.Module):
    first: jax.Array
    second: jax.Array


@pytest.mark.parametrize("kind", [Pair, Module])
def test_columns_of_a_tree_are_shared_motions(kind):
    diffusion = lambda t, s: kind(jnp.array([1.0, 0, 2]), jnp.array([0.5, 1, 0]))
    sde = jm.SDE(zero, diffusion, kind(0.0, 1.0), 1)
    assert_meets(uniform(sde, P.european(lambda s: s.first * s.second)), 0.5, 0.02)


@given(st.lists(st.lists(st.integers(1, 3), max_size=3), min_size=1, max_size=4))
def test_a_tree_and_its_vector_are_inverses(shapes):
    tree = StateTree.of({str(n): np.zeros(shape) for n, shape in enumerate(shapes)})
    states = tree.unflatten(np.arange(2.0 * tree.size).reshape(2, -1))
    assert [x.shape for x in states.values()] == [(2, *shape) for shape in shapes]
    last = np.concatenate([x[1].ravel() for x in states.values()])
    np.testing.assert_array_equal(last, tree.size + np.arange(tree.size))


@pytest.fixture(params=["fast", pytest.param("sobol", marks=slow)])
def noise_and_precision(request):
    with jax.enable_x64(request.param == "sobol"):
        yield request.param


@slow
def test_a_start_time(noise_and_precision):
    """Every function, date and break is on the user's clock."""
    drift = lambda t, x: jnp.stack([jnp.where(t <= 0.3, t, 0), 1])
    sde = jm.SDE(drift, lambda t, x: jnp.array([0.1, 1]), [0, 0], 1.1, t0=-0.9, breaks=[0.3])
    left = P.stopped(
        lambda t, x: t < 1.1, lower=lambda t: 0.5 * (t + 0.9) - 1, underlying=lambda x: x[1]
    )
    payoff = P.book({"dated": P.observed(lambda x: x[:, 0], [-0.9, -0.5, 1.1]), "left": left})
    sampler = uniform(sde, payoff, noise=noise_and_precision, mesh=[0.0])
    assert_telescopes(sampler)
    truth = {"dated": np.array([0, -0.28, -0.36]), "left": closed_forms.exit_cdf(2, 1, 0.5, 1)}
    chex.assert_trees_all_close(jm.estimate(sampler, key=KEY, tol=0.002).value, truth, atol=0.006)


@given(st.floats(-3000, 3000), st.floats(0.1, 10))
def test_only_the_end_is_at_t1(t0, span):
    times = Clock(t0, t0 + span, span)(jnp.array([0, span * (1 - 1e-6), span]))
    assert times[0] == np.float32(t0) and times[1] < times[2] == np.float32(t0 + span)


class Travel(P.Payoff):
    """The integral of t dt, and the distance from the start."""

    monitors = False

    def init(self, sde, normals):
        return jnp.zeros(())

    def update(self, total, segment):
        return total + segment.duration * (segment.start.t + segment.end.t) / 2

    def finish(self, sde, total, x):
        return jnp.stack([total, sde.t1 - sde.t0, (x["x"] - sde.x0["x"]) ** 2])


def test_own_payoffs_and_schemes_see_the_users_terms():
    start = lambda key: {"x": 5 * jax.random.normal(key)}
    sde = jm.SDE(zero, one, start, 3, t0=2)
    scheme = lambda sde, t, x, h, dw: x + (t + h / 2) * h + sde.apply(sde.b(t, x), dw)
    assert_meets(uniform(sde, Travel(), scheme=scheme), [2.5, 1, 7.25], 0.02)


def evidence(drift=0.5, spread=0.7, width=0.4):
    """Ratcliff's model of a decision, whose drift and start vary between trials."""

    def start(key):
        first, second = jax.random.split(key)
        x = jax.random.uniform(first, minval=-width, maxval=width)
        return {"x": x, "drift": drift + spread * jax.random.normal(second)}

    moves = lambda t, s: {"x": s["drift"], "drift": 0.0}
    return jm.SDE(moves, lambda t, s: {"x": 1.0, "drift": 0.0}, start, 12)


DECISION = P.stopped(
    lambda t, s: jnp.stack([s["x"] > 0, t]), lower=-1, upper=1, underlying=lambda s: s["x"]
)


def decisions(drift=0.5, spread=0.7, width=0.4):
    """The chance of the upper choice, and the mean time by Wald's identity."""
    (z, weights), (u, shares) = (
        np.polynomial.hermite_e.hermegauss(20),
        np.polynomial.legendre.leggauss(12),
    )
    v, x = (drift + spread * z)[:, None], width * u
    upper = np.expm1(-2 * v * (x + 1)) / np.expm1(-4 * v)
    return weights / weights.sum() @ np.array([upper, (2 * upper - 1 - x) / v]) @ shares / 2


@slow
def test_decision_times_with_a_random_drift_and_start():
    assert evidence().noise_shape == (1,)
    assert_solves(evidence(), DECISION, decisions(), 0.005, steps=16, noise="sobol")


def test_derivatives_in_what_a_start_closes_over():
    start = lambda p: lambda key: p[0] + p[1] * jax.random.normal(key)
    build = lambda p: uniform(jm.SDE(zero, one, start(p), 1), P.european(lambda x: x > 1), steps=4)
    found = jm.greeks(build, [0.2, 0.75], key=KEY, tol=0.003)
    density = np.exp(-(0.64**2) / 2) / np.sqrt(2 * np.pi)
    assert found.method == "by parts" and found.value == pytest.approx(ndtr(-0.64), abs=0.009)
    assert found.grad == pytest.approx([density / 1.25, density * 0.384 / 1.25], abs=0.009)


@slow
def test_a_start_that_jumps_with_its_parameter_is_not_differentiated_pathwise():
    start = lambda p: lambda key: 2.0 * jax.random.bernoulli(key, p)
    build = lambda p: uniform(jm.SDE(zero, one, start(p), 1), P.european(jnp.square))
    assert jm.greeks(build, 0.3, key=KEY, tol=0.05).grad == pytest.approx(4, abs=0.15)


@slow
def test_a_random_start_beyond_a_barrier_settles_nothing():
    sde = jm.SDE(zero, zero, lambda key: jax.random.normal(key), 1)
    for side in ("lower", "upper"):
        assert_meets(uniform(sde, P.barrier(jnp.ones_like, **{side: 0})), 0.5, 0.01)


@slow
def test_branching_and_adaptive_steps_take_what_they_can():
    sde, right = particle(t0=-1), P.european(lambda s: s["place"][0] > 1 - np.exp(-2))
    assert_meets(jm.samplers.branching(sde, right), 0.5, 0.004)
    place = P.european(lambda s: s["place"][0])
    assert jm.estimate_adaptive(sde, place, key=KEY, tol=0.05).value == pytest.approx(
        0.8647, abs=0.1
    )
    assert jm.adaptive_path(sde, place, key=KEY, tol=0.05).times[[0, -1]] == pytest.approx([-1, 1])


STATE = {"x": 0.0, "v": np.zeros(2)}


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: jm.SDE(lambda t, s: {"x": 1.0}, one, STATE, 1), r"drift.*lacks \['v'\]"),
        (lambda: jm.SDE(lambda t, s: s | {"w": 1}, one, STATE, 1), r"drift.*has \['w'\]"),
        (
            lambda: jm.SDE(lambda t, s: s | {"v": np.ones(3)}, one, STATE, 1),
            r"drift\['v'\].*\(2,\)",
        ),
        (lambda: jm.SDE(lambda t, s: s["y"], one, STATE, 1), "drift failed.*no 'y'"),
        (
            lambda: jm.SDE(zero, lambda t, s: {"x": 1, "v": np.eye(2)}, STATE, 1),
            r"diffusion\['x'\]",
        ),
        (lambda: jm.SDE(zero, one, {"x": "a"}, 1), r"x0\['x'\] must be a number"),
        (lambda: jm.SDE(zero, one, {}, 1), "x0 must not be empty"),
        (lambda: jm.SDE(zero, one, lambda: 0, 1), r"x0\(key\)"),
        (lambda: jm.SDE(zero, one, 0, 1, t0=1), "t1 must be later than t0"),
        (lambda: jm.SDE(zero, one, 0, 3, t0=2, breaks=[1]), r"breaks must lie in \[t0, t1\]"),
        (lambda: jm.SDE(zero, one, 0, 1, calculus="Ito"), "calculus must be one of"),
        (lambda: uniform(particle(), P.barrier(abs, lower=-1)), "needs underlying="),
        (lambda: jm.samplers.adaptive(evidence(), DECISION), "nor a random start"),
    ],
)
def test_bad_input_names_the_cause(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()
