import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as jm
from tests.fixtures.calls import nested
from tests.helpers import KEY, assert_meets, assert_telescopes


@pytest.mark.slow
def test_nested_simulation():
    """E[max(E[Y | X], 0)] for Y = X + noise. The kink makes beta 3/2."""
    sampler = jm.samplers.custom(nested, lambda level: 2 ** (level + 1))
    rates = assert_meets(sampler, (2 * jnp.pi) ** -0.5, 0.01).rates
    assert rates == pytest.approx((1, 1.5, 1), abs=0.3)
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


def test_levels_of_one_shape_share_their_compilation(compilations):
    def euler(key, level):
        rate = 1 + jax.random.normal(jax.random.fold_in(key, level)) / 2
        solve = lambda n: jax.lax.fori_loop(0, n, lambda _, y: y + rate * y / n, 1.0 + 0 * rate)
        return solve(2 ** (level + 1)), solve(2**level)

    run = lambda levels: jm.diagnose(sampler, key=KEY, levels=levels, samples=20_000).levels
    sampler = jm.samplers.custom(euler, lambda level: 2**level)
    run(1)
    compilations.clear()
    assert run(9).mean.sum() == pytest.approx(np.exp(1.125), abs=0.04) and not compilations
