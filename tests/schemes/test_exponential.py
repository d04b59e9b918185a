"""Steps that take a linear part exactly, against the matrix exponential and Gibbs' law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, solve_continuous_lyapunov

import jaxmlmc as jm
from jaxmlmc.payoffs import barrier, european, observed
from jaxmlmc.schemes.flows import flows
from tests.helpers import KEY, assert_meets, assert_telescopes

slow = pytest.mark.slow


def covariance(matrix, noise, t):
    settled, flow = solve_continuous_lyapunov(matrix, -noise @ noise.T), expm(matrix * t)
    return settled - flow @ settled @ flow.T


@given(st.integers(0, 1000), st.floats(-2, 6))
def test_flows_are_those_of_the_matrix_exponential(seed, stiffness):
    rng = np.random.default_rng(seed)
    matrix = np.triu(rng.normal(size=(4, 4)), 1) - np.diag([1, 1, 2, 10**stiffness])
    noise = rng.normal(size=(4, 1))
    found = flows(matrix, noise @ noise.T, np.array([0.8]), 3)
    growth, mean, root = (x[0, 2] for x in found)
    np.testing.assert_allclose(growth + np.eye(4), expm(matrix * 0.2), atol=1e-9)
    np.testing.assert_allclose(mean @ matrix * 0.2, growth, atol=1e-9)
    np.testing.assert_allclose(root @ root.T * 0.2, covariance(matrix, noise, 0.2), atol=1e-8)


def spring(stiffness=400.0):
    return np.array([[0, 1], [-stiffness, -0.5]]), np.array([[0], [20.0]])


def oscillator(stiffness=400.0):
    drift = lambda t, x: jnp.array([x[1], -stiffness * x[0] - 0.5 * x[1]])
    return jm.SDE(drift, lambda t, x: spring()[1], [1, 0], 2)


def mean_square(t, stiffness=400.0):
    return expm(spring(stiffness)[0] * t)[0, 0] ** 2 + covariance(*spring(stiffness), t)[0, 0]


def test_an_oscillator_with_one_noise_takes_one_exact_step_to_each_date(either_precision):
    squares = observed(lambda xs: xs[:, 0] ** 2, [0.3, 2])
    truth = [mean_square(0.3), mean_square(2)]
    assert assert_meets(jm.samplers.auto(oscillator(), squares), truth, 0.002).samples[1:] == ()


@slow
def test_greeks_of_exact_steps():
    build = lambda k: jm.samplers.auto(oscillator(k), european(lambda x: x[0] ** 2))
    found = jm.greeks(build, 400.0, key=KEY, tol=0.01, grad_tol=1e-4)
    slope = (mean_square(2, 400.01) - mean_square(2, 399.99)) / 0.02
    assert found.converged and found.grad == pytest.approx(slope, abs=3e-4)
    under_grad = jax.grad(lambda k: jm.expectation(build(k), KEY, [2**17]))(400.0)
    assert under_grad == pytest.approx(slope, abs=3e-4)


def test_doses_into_a_chain_of_compartments():
    matrix = np.array([[-2.0, 0], [2, -0.5]])
    dose = jm.Event(lambda t, x: x.at[0].add(1), times=[0, 1])
    sde = jm.SDE(lambda t, x: matrix @ x, lambda t, x: 0.1, [0, 0], 3, events=[dose])
    truth = (expm(3 * matrix) + expm(2 * matrix))[:, 0]
    assert assert_meets(jm.samplers.auto(sde, european(lambda x: x)), truth, 1e-4).samples[1:] == ()


def allen_cahn(nodes=30, t1=2.0):
    def drift(t, u):
        return (nodes + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2) + 4 * (u - u**3)

    return jm.SDE(drift, lambda t, u: 2 * (nodes + 1) ** 0.5, np.zeros(nodes), t1)


def test_exponential_steps_telescope():
    sampler = jm.samplers.uniform(
        allen_cahn(), european(lambda u: u[15] ** 2), scheme="exponential", steps=64
    )
    assert_telescopes(sampler, samples=20_000)


@slow
def test_allen_cahn_settles_to_gibbs_law():
    """Its density is a product over neighbours, so a transfer matrix gives each node's."""
    u, dx = np.linspace(-4, 4, 801), 1 / 31
    own, pull = np.exp((2 * u**2 - u**4) * dx / 2), lambda gap: np.exp(-(gap**2) / dx / 4)
    sides = [pull(u)]
    for _ in range(15):
        sides.append(pull(u - u[:, None]) @ (own * sides[-1]))
    density = sides[14] * own * sides[15]
    sampler = jm.samplers.auto(allen_cahn(), european(lambda u: u[15] ** 2))
    found = assert_meets(sampler, density @ u**2 / density.sum(), 0.005)
    assert "exponential" in str(found)


@slow
def test_the_remainder_of_a_fast_mode_is_not_overlooked():
    """The Jacobian at the start is 5% off. No correction shows that until steps are short."""
    rates = lambda x: jnp.array([1, 1e4 + 500 * jnp.tanh(100 * x[0] ** 2)])
    sde = jm.SDE(lambda t, x: jnp.array([2, 0]) - rates(x) * x, lambda t, x: [0, 100], [0, 0], 1)
    sampler = jm.samplers.uniform(sde, european(lambda x: x[1] ** 2), scheme="exponential", steps=8)
    assert_meets(sampler, 1 / 2.1, 0.005)


@pytest.mark.parametrize(
    ("sde", "options", "words"),
    [
        (jm.models.gbm([1, 1], 0, 1, 1), {"scheme": "exponential"}, "neither t nor x"),
        (oscillator(), {"scheme": "exact", "refinement": 3}, "power of 2"),
        (oscillator(), {"scheme": "exact"}, "no plain bridge"),
    ],
)
def test_what_these_steps_cannot_do_is_refused(sde, options, words):
    with pytest.raises(ValueError, match=words):
        jm.samplers.uniform(sde, barrier(jnp.sin, upper=2, underlying=jnp.sum), **options)
