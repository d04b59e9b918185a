import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmlmc._tracing.dependence import is_piecewise_linear

LINEAR = [
    lambda x: jnp.maximum(jnp.mean(x) - 1, 0),
    lambda x: jnp.where(x[0] > x[1] ** 2, 3 * x, jax.nn.relu(x)),
    lambda x: np.arange(4.0).reshape(2, 2) @ x / 3 + jnp.abs(x).min(),
]
CURVED = [
    lambda x: x[0] * x[1],
    lambda x: jnp.maximum(jnp.exp(x) - 1, 0),
    lambda x: jax.lax.cond(x[0] > 0, jnp.negative, jnp.sin, x),
    lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * x, jnp.ones(2)),
    lambda x: jnp.real(jnp.exp(1j * x)),
    jax.nn.softplus,
]


@pytest.mark.parametrize("function", LINEAR + CURVED)
def test_only_what_has_no_second_derivative_is_called_linear(function):
    assert is_piecewise_linear(function, np.ones(2)) == (function in LINEAR)
