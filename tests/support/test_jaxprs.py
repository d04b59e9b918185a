import jax
import jax.numpy as jnp
import pytest

from jaxmlmc.support.jaxprs import call_safely, is_elementwise

ROOTS = [
    lambda v: jnp.sqrt(jnp.maximum(v, 0)),
    lambda v: jnp.maximum(v, 0) ** 0.5,
    lambda v: jnp.where(v > 0, jnp.sqrt(v), 0),
    lambda v: jnp.linalg.norm(jnp.sqrt(jnp.maximum(v, 0)) * jnp.array([0.6, 0.8])),
]


@pytest.mark.parametrize("root", ROOTS)
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_roots_have_finite_derivatives_at_and_below_zero(root, derivative):
    safe = lambda v: call_safely(root, v)
    orders = jax.jit(lambda v: (safe(v), derivative(safe)(v), derivative(derivative(safe))(v)))
    assert orders(4.0) == pytest.approx((2, 1 / 4, -1 / 32), rel=1e-5)
    assert orders(0.0) == orders(-1.0) == (0, 0, 0)


def test_whole_powers_of_negative_numbers_keep_their_derivative():
    assert jax.grad(lambda x: call_safely(lambda x: x**3.0, x))(-2.0) == pytest.approx(12)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jnp.arange(3) * jnp.sqrt(jnp.maximum(x, 0)), True),
        (lambda x: jnp.ones(3), True),
        (lambda x: x * x[0], False),
        (lambda x: x[::-1], False),
        (lambda x: x / jnp.mean(x), False),
    ],
)
def test_elementwise_is_claimed_only_when_true(function, expected):
    assert is_elementwise(function, (3,)) == expected
