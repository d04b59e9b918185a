import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmlmc.support.fences import apart, fenced, materialise, stored


def test_storing_changes_no_bit(either_precision):
    x = np.array([[0.0, -0.0, np.nan], [-np.inf, 1e-30, -3.7]], jax.numpy.result_type(float))
    found = jax.jit(jax.vmap(stored, (0, None)))(x, x[1])
    assert np.asarray(found[0]).tobytes() == x.tobytes()
    assert np.asarray(found[1]).tobytes() == x[[1, 1]].tobytes()


FENCES = {
    "stored": lambda x, other: stored(x)[0],
    "fenced": lambda x, other: fenced(x),
    "apart": lambda x, other: apart(lambda y: y, x, other),
    "materialise": lambda x, other: materialise(other.astype(np.uint32), lambda y: y, x),
}


@pytest.mark.parametrize("name", FENCES)
def test_a_fence_keeps_values_and_derivatives(name):
    f, x = lambda x: jnp.sum(FENCES[name](jnp.sin(x), x) * x), np.array([0.7, -1.9, 3.1])
    value, slopes, curvature = jax.jit(lambda x: (f(x), jax.grad(f)(x), jax.hessian(f)(x)))(x)
    assert value == pytest.approx(np.sin(x) @ x)
    np.testing.assert_allclose(slopes, np.sin(x) + x * np.cos(x), rtol=1e-5)
    np.testing.assert_allclose(curvature, np.diag(2 * np.cos(x) - x * np.sin(x)), rtol=1e-5)


def test_storing_several_arrays_keeps_each_its_own_derivative():
    assert jax.jacfwd(lambda x: stored(x * x, 5 * x))(3.0) == (6, 5)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU has fences")
@pytest.mark.parametrize("name", FENCES)
def test_what_is_fenced_is_computed_once(name):
    """Without a fence, XLA repeats cheap work in each of the results that read it."""

    def repeats(fence):
        def both(x):
            shared = fence(jnp.floor(x * x), x)
            return shared[1:] + shared[:-1], shared[2:] * shared[:-2]

        return jax.jit(both).lower(np.ones(64, np.float32)).compile().as_text().count(" floor(")

    assert repeats(FENCES[name]) == 1 < repeats(lambda x, other: x)
