import jax
import jax.numpy as jnp
import pytest

from jaxmlmc._tracing.calls import call_safely, of_floats

ROOTS = [
    lambda v: jnp.sqrt(jnp.maximum(v, 0)),
    lambda v: jnp.maximum(v, 0) ** 0.5,
    lambda v: jnp.where(v > 0, jnp.sqrt(v), 0),
    lambda v: jnp.linalg.norm(jnp.sqrt(jnp.maximum(v, 0)) * jnp.array([0.6, 0.8])),
    jax.checkpoint(lambda v: jnp.sqrt(jnp.maximum(v, 0))),
    lambda v: jax.lax.cond(v > -2, lambda v: jnp.sqrt(jnp.maximum(v, 0)), jnp.sin, v),
    lambda v: jax.lax.fori_loop(0, 2, lambda _, total: total + jnp.maximum(v, 0) ** 0.5 / 2, 0.0),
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
    assert of_floats(function, (3,)).structure.is_elementwise(0) == expected


@pytest.mark.parametrize(
    ("function", "reads", "jumps"),
    [
        (lambda t, x: jnp.maximum(x, 0) ** 3, False, False),
        (lambda t, x: jnp.ones_like(t) * jnp.where(x > 0, x, 1), False, True),
        (jax.jit(lambda t, x: x), False, False),
        (jax.jit(lambda t, x: jnp.sin(t)), True, False),
        (lambda t, x: jnp.arange(3.0)[t.astype(int)], True, True),
        (lambda t, x: jax.lax.cond(t < 1, jnp.sin, jnp.cos, x), True, True),
    ],
)
def test_what_a_jaxpr_tells_of_time_and_of_jumps(function, reads, jumps):
    structure = of_floats(function, (), ()).structure
    assert (structure.reads(0), structure.can_jump) == (reads, jumps)


def test_a_search_can_jump():
    assert of_floats(lambda x: x + jnp.searchsorted(jnp.arange(3.0), x), ()).structure.can_jump
