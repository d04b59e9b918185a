import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmlmc._backend.barriers import behind_barrier, compute_once, value_or_tangent_once


def test_storing_changes_no_bit(either_precision):
    x = np.array([[0.0, -0.0, np.nan], [-np.inf, 1e-30, -3.7]], jax.numpy.result_type(float))
    found = jax.jit(jax.vmap(compute_once, (0, None)))(x, x[1])
    assert np.asarray(found[0]).tobytes() == x.tobytes()
    assert np.asarray(found[1]).tobytes() == x[[1, 1]].tobytes()


BARRIERS = {
    "value": lambda x, other: compute_once(x)[0],
    "value or tangent": lambda x, other: value_or_tangent_once(x),
    "floats": lambda x, other: behind_barrier(other, lambda y: y, x),
    "words": lambda x, other: behind_barrier(other.astype(np.uint32), lambda y: y, x),
}


@pytest.mark.parametrize("name", BARRIERS)
def test_a_barrier_keeps_values_and_derivatives(name):
    f, x = lambda x: jnp.sum(BARRIERS[name](jnp.sin(x), x) * x), np.array([0.7, -1.9, 3.1])
    value, slopes, curvature = jax.jit(lambda x: (f(x), jax.grad(f)(x), jax.hessian(f)(x)))(x)
    assert value == pytest.approx(np.sin(x) @ x)
    np.testing.assert_allclose(slopes, np.sin(x) + x * np.cos(x), rtol=1e-5)
    np.testing.assert_allclose(curvature, np.diag(2 * np.cos(x) - x * np.sin(x)), rtol=1e-5)


def test_storing_several_arrays_keeps_each_its_own_derivative():
    assert jax.jacfwd(lambda x: compute_once(x * x, 5 * x))(3.0) == (6, 5)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="only a CPU has barriers")
@pytest.mark.parametrize("name", BARRIERS)
def test_what_is_behind_a_barrier_is_computed_once(name):
    """Without a barrier, XLA repeats cheap work in each of the results that read it."""

    def repeats(barrier):
        def both(x):
            shared = barrier(jnp.floor(x * x), x)
            return shared[1:] + shared[:-1], shared[2:] * shared[:-2]

        return jax.jit(both).lower(np.ones(64, np.float32)).compile().as_text().count(" floor(")

    assert repeats(BARRIERS[name]) == 1 < repeats(lambda x, other: x)
