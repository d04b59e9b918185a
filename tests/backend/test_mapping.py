import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmlmc._backend.mapping import map_over_paths

TABLE = jnp.cos(jnp.arange(81.0)).reshape(9, 9)
FUNCTIONS = [
    lambda x, m: jnp.where(x > 0, x, m[0]) * np.arange(len(x)),
    lambda x, m: jnp.stack([x[0], 2.0, jnp.mean(x)]),
    lambda x, m: jnp.concatenate([x[::-1], jnp.ones(2), m.ravel()]),
    lambda x, m: (m @ x, m.T * x[:, None], m.sum(0), m.sum(), jnp.ones(3)),
    lambda x, m: (jnp.sort(x), x.max(), x.at[0].set(1), m[jnp.argmax(x)], jnp.clip(x, 0, m[0, 0])),
    lambda x, m: jax.lax.fori_loop(0, 2, lambda i, y: jax.nn.relu(y) + x[0] ** 2, m),
    lambda x, m: (jnp.argmax(m > 0, 1), jnp.argmin(jnp.sqrt(x)), (m > 0).any(0), m.prod(1)),
    lambda x, m: (jnp.cumsum(m, 1), jax.lax.cummax(x, reverse=True), jnp.argmax(jnp.tile(x, 9))),
    lambda x, m: (TABLE[jnp.argsort(m)], TABLE[:, jnp.argmax(x)], (TABLE > 0)[jnp.argsort(x), 1]),
    lambda x, m: jax.lax.scan(
        lambda y, i: (y.at[i[0]].set(i[1]), m[i[0]] * y), x, (jnp.arange(len(x)), -x), reverse=True
    ),
]


@pytest.mark.parametrize("function", FUNCTIONS)
@settings(max_examples=3)
@given(size=st.sampled_from([1, 3, 9]), lanes=st.sampled_from([1, 3, 4]))
def test_it_is_vmap_on_the_last_axis(function, size, lanes):
    rng = np.random.default_rng(0)
    x, m = rng.normal(size=(size, lanes)), rng.normal(size=(size, size, lanes))
    found = jax.jit(lambda x, m: map_over_paths(lanes, function, x, m))(x, m)
    expected = jax.jit(jax.vmap(function, -1, -1))(x, m)
    chex.assert_trees_all_equal_shapes(found, expected)
    chex.assert_trees_all_close(found, expected, atol=1e-5)


def test_paths_that_look_up_the_same_entry_add_their_derivatives():
    places = np.array([2, 0, 2, 2])
    total = lambda table: map_over_paths(4, lambda n: table[jnp.stack([n]), 1], places).sum()
    np.testing.assert_array_equal(jax.grad(total)(jnp.ones((3, 2))), [[0, 1], [0, 0], [0, 3]])
    assert "unique_indices=True" not in str(jax.make_jaxpr(jax.grad(total))(jnp.ones((3, 2))))
