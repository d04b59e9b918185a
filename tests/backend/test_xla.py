import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmlmc._backend.xla import natively


@pytest.mark.parametrize("shape", [(7, 7), (8, 8), (256, 4)])
def test_it_leaves_wide_products_to_the_library(shape):
    turn = lambda _, x: jnp.sin(x @ x[: shape[1]])
    run = lambda x: natively(lambda: jax.lax.fori_loop(0, 2, turn, x))
    x = np.random.default_rng(0).random(shape)
    np.testing.assert_allclose(jax.jit(run)(x)[0], turn(0, turn(0, x)), atol=1e-4)


@pytest.mark.parametrize("last", [jnp.cumsum, jnp.sort])
def test_it_survives_ignored_arguments_and_what_it_cannot_do(last):
    def run(x, ignored, empty):
        step = lambda _, x: x[::-1] + 0 * ignored[0] + empty.sum() + np.array([5, 0, 7]) * (x > 9)
        return natively(lambda: last(jax.lax.fori_loop(0, 3, step, x)))

    arguments = jnp.array([1, 3, 2]), jnp.ones(2, int), jnp.ones(0, int)
    compiled = jax.jit(run).lower(*arguments)
    assert ("small_call" in compiled.as_text()) == (last is jnp.cumsum)
    np.testing.assert_array_equal(compiled.compile()(*arguments)[0], last(arguments[0][::-1]))
