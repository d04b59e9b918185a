import jax
import jax.numpy as jnp
import pytest

import jaxmlmc as jm
from tests.helpers import KEY, assert_meets, assert_telescopes


def nested(key, level):
    """E[E[Y | X]^2] = 1 for Y = X + noise, with 2^(level + 1) inner samples."""
    outer, inner = jax.random.split(key)
    halves = jax.random.normal(outer) + jax.random.normal(inner, (2, 2**level)).mean(axis=1)
    return halves.mean() ** 2, jnp.mean(halves**2)


@pytest.mark.slow
def test_nested_simulation():
    sampler = jm.samplers.custom(nested, lambda level: 2 ** (level + 1))
    assert assert_meets(sampler, 1, 0.05).rates == pytest.approx((1, 2, 1), abs=0.3)
    assert_telescopes(sampler, 3, 50_000)


def test_a_deterministic_hierarchy_extrapolates_its_bias():
    value = lambda level: 1 + 4.0**-level
    sampler = jm.samplers.custom(
        lambda key, n: (value(n), value(n - 1) if n else None), lambda n: 2**n, weak_order=2
    )
    result = jm.estimate(sampler, key=KEY, tol=1e-3)
    assert result.converged and result.bias == pytest.approx(result.value - 1, rel=1e-2)


@pytest.mark.parametrize(
    ("fn", "cost", "words"),
    [
        (lambda key, level: 1.0, lambda level: 1, "pair"),
        (lambda key, level: (jnp.ones(2), 1.0), lambda level: 1, "shape"),
        (nested, lambda level: 0, r"cost\(0\) must be positive"),
        (nested, 1, "cost must be a function"),
    ],
)
def test_bad_input(fn, cost, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jm.samplers.custom(fn, cost)
