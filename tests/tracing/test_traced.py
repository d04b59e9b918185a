"""A trace computes what its function did, has its derivatives, and survives a pickle."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from jaxmlmc._tracing.calls import of_floats


def softened(k):
    """Its rule is not its derivative, and has a number of its own."""
    step = jax.custom_jvp(lambda x: jnp.round(x))
    step.defjvps(lambda dx, _, x: k * jnp.cos(x) * dx)
    return step


def pulled(k, limit=np.inf):
    sine = jax.custom_vjp(lambda x: k * jnp.sin(x))
    backward = lambda x, g: (k * jnp.cos(x) * (g if limit == np.inf else jnp.minimum(g, limit)),)
    sine.defvjp(lambda x: (sine(x), x), backward)
    return sine


# Each makes a function of x from a number, which it hides somewhere.
MAKERS = {
    "literal": lambda k: lambda x: jnp.maximum(x - k, 0) + jnp.where(x > 1, k, 0.0),
    "jit": lambda k: jax.jit(lambda x: jnp.sum(x * np.array([k, 1.0])) + k),
    "cond": lambda k: lambda x: lax.cond(x > 0, lambda y: y * k, lambda y: y * y - k, x),
    "scan": lambda k: (
        lambda x: sum(
            map(jnp.sum, lax.scan(lambda c, r: (c * k + r * x, c), x, jnp.ones(3), reverse=True))
        )
    ),
    "while": lambda k: lambda x: lax.while_loop(lambda c: c < 9.5 + k, lambda c: c + k * x * x, x),
    "checkpoint": lambda k: jax.checkpoint(lambda x: jnp.sin(k * x)),
    "table": lambda k: lambda x: jnp.interp(x, np.linspace(0, 2, 2000), k * np.arange(2000.0)),
    "complex": lambda k: lambda x: jnp.abs(jnp.sum(x + np.array([1j * k, 2]))),
    "solve": lambda k: lambda x: jnp.linalg.solve(x * jnp.eye(2) + k, jnp.ones(2)).at[0].add(x)[0],
    "random": lambda k: lambda x: x * k * jax.random.normal(jax.random.key(1)),
    "activations": lambda k: lambda x: jax.nn.relu(k * x) + jax.nn.softplus(k - x),
    "custom_jvp": lambda k: softened(k),
}


def orders(f):
    return jax.jit(lambda x: (f(x), jax.jacfwd(f)(x), jax.jacfwd(jax.jacfwd(f))(x)))(1.3)


@pytest.mark.parametrize("name", MAKERS)
def test_values_and_derivatives_are_the_functions_own(name):
    first, second = (of_floats(MAKERS[name](k), ()) for k in (0.7, 1.9))
    assert first.structure is second.structure
    assert first.current().digest != second.current().digest
    copy = pickle.loads(pickle.dumps(jax.tree.map(lambda x: x, second)))
    assert copy.structure is second.structure
    chex.assert_trees_all_close(orders(copy), orders(MAKERS[name](1.9)), rtol=1e-5)


def test_a_custom_vjp_gains_a_forward_mode_and_a_clipped_one_keeps_its_rule():
    exact = 2 * np.sin(1.3), 2 * np.cos(1.3), -2 * np.sin(1.3)
    assert orders(of_floats(pulled(2.0), ())) == pytest.approx(exact, rel=1e-5)
    assert jax.grad(of_floats(pulled(2.0, 0.5), ()))(1.3) == pytest.approx(exact[1] / 2, rel=1e-5)


def test_a_rule_that_ignores_a_parameter_is_not_a_silent_zero():
    scaled = lambda k: jax.custom_jvp(lambda x: k * x)

    def price(k):
        f = scaled(k)
        f.defjvps(lambda dx, _, x: dx)
        return of_floats(f, ())(1.0)

    with pytest.raises(TypeError, match="closes over a parameter"):
        jax.grad(price)(2.0)


@given(st.integers(-200, 200) | st.floats(-200, 200, width=32, allow_subnormal=False))
def test_any_strike_has_one_structure(strike):
    make = lambda k: of_floats(lambda s: jnp.where(s > k, k, 0.0) + jnp.maximum(s - k, 0), ())
    assert make(strike).structure is make(100.5).structure
    assert make(strike)(250.0) == pytest.approx(250, rel=1e-6)


def test_another_precision_never_brings_in_a_changed_global():
    table = np.array([0.1])
    kept, changed = (of_floats(lambda x: x + table[0], ()) for _ in range(2))
    with jax.enable_x64(True):
        assert float(kept(0.0)) == 0.1
        table[0] = 5
        assert changed(0.0).dtype == np.float64 and changed(0.0) == pytest.approx(0.1, rel=1e-7)


def test_several_states_at_once():
    assert of_floats(lambda t, x: t + x[0], (), (2,))(1.0, np.eye(2)).tolist() == [2, 1]
