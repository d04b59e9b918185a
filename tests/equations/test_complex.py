"""Complex and matrix states, and complex payoffs."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxmlmc as jm
from jaxmlmc.payoffs import book, european, stopped
from tests.helpers import BROWNIAN, KEY, assert_meets, assert_telescopes

slow = pytest.mark.slow


def kubo(frequency=1.0):
    """Its solution is exp(i (frequency t + W))."""
    turn = lambda t, z: 1j * z
    return jm.SDE(lambda t, z: frequency * turn(t, z), turn, 1 + 0j, 1, calculus="stratonovich")


def test_both_parts_of_an_entry_share_its_noise(either_precision):
    z = jm.simulate(kubo(), [0.5, 1], key=KEY, paths=100)
    chex.assert_shape(z, (100, 2))
    np.testing.assert_allclose(np.abs(z), 1, atol=10 / 512)  # of the order of a step


def test_a_complex_mean():
    sampler = jm.samplers.uniform(kubo(), european(lambda z: z), steps=4)
    assert_telescopes(sampler)
    assert_meets(sampler, np.exp(1j - 0.5), 0.003)


def test_a_book_may_hold_real_and_complex_parts():
    parts = {"wave": european(lambda x: jnp.exp(1j * x * np.arange(2))), "x": european(jnp.square)}
    found = jm.estimate(BROWNIAN, book(parts), key=KEY, tol={"wave": 0.001, "x": 0.01})
    np.testing.assert_allclose(found.value["wave"], [1, np.exp(-0.5)], atol=0.003)
    assert found.value["x"] == pytest.approx(1, abs=0.03)
    assert "wave.imag[1]" in str(found) and found.interval()[0]["wave"].dtype.kind == "c"


@slow
def test_the_characteristic_function_of_an_exit_time():
    leave = stopped(lambda t, x: jnp.exp(1j * t), lower=-1, upper=1)
    sampler = jm.samplers.auto(jm.models.abm(0, 0, 1, float("inf")), leave)
    assert_meets(sampler, 1 / np.cosh(np.sqrt(-2j)), 0.003)


@slow
def test_complex_derivatives():
    build = lambda frequency: jm.samplers.auto(kubo(frequency), european(lambda z: z))
    found = jm.greeks(build, 1.0, key=KEY, tol=0.003)
    assert found.grad == pytest.approx(1j * np.exp(1j - 0.5), abs=0.012)


def test_a_complex_linear_sde_with_complex_noise_has_exact_steps():
    sde = jm.SDE(lambda t, z: (5j - 1) * z, lambda t, z: jnp.array([1, 1j]), 1j, 2)
    payoff = european(lambda z: jnp.array([z, jnp.abs(z) ** 2]))
    truth = [1j * np.exp(10j - 2), 1]
    assert assert_meets(jm.samplers.auto(sde, payoff), truth, 0.003).samples[1:] == ()


def test_a_matrix_state():
    a, b = np.array([[-1.0, 2], [0, -0.5]]), np.array([[0, -0.5], [0.5, 0]])
    sde = jm.SDE(lambda t, x: a @ x, lambda t, x: (b @ x)[..., None], np.eye(2), 1)
    sampler = jm.samplers.uniform(sde, european(lambda x: x @ x.T), steps=8)
    generator = np.kron(a, np.eye(2)) + np.kron(np.eye(2), a) + np.kron(b, b)
    assert_meets(sampler, (expm(generator) @ np.eye(2).ravel()).reshape(2, 2), 0.005)


def test_a_tree_of_complex_and_real_leaves_with_a_random_start():
    start = lambda key: {"z": jnp.exp(1j * jax.random.uniform(key, (2,))), "phase": 0.0}
    sde = jm.SDE(lambda t, s: {"z": 1j * s["z"], "phase": 1}, lambda t, s: 0, start, 1)
    found = jm.simulate(sde, [0, 1], key=KEY, paths=3)
    np.testing.assert_allclose(found["z"][:, 1] / found["z"][:, 0], np.exp(1j), atol=0.003)
    assert found["phase"].dtype.kind == "f"


@pytest.mark.parametrize("x0", [1.0, {"z": 1.0}])
def test_a_complex_drift_needs_a_complex_start(x0):
    with pytest.raises((TypeError, ValueError), match="add 0j"):
        jm.SDE(lambda t, x: jax.tree.map(lambda z: 1j * z, x), lambda t, x: 1, x0, 1)
