"""Reaction networks, against their master equations and exact moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

import jaxmlmc as jm
from jaxmlmc.noise.poisson import poisson
from jaxmlmc.payoffs import european, stopped
from tests.helpers import KEY, assert_meets, assert_telescopes

slow = pytest.mark.slow
nothing = lambda t, x: 0.0
NORMALS = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000).astype(np.float32)


def network(rates, changes, x0, t1):
    return jm.SDE(nothing, nothing, x0, t1, jumps=jm.Reactions(rates, changes))


def birth_and_death(birth, t1=2.0):
    """From 0, the count is Poisson with mean birth (1 - exp(-t))."""
    return network(lambda t, n: jnp.array([birth, n]), [1, -1], 0, t1)


@given(st.floats(-4, 4))
def test_poisson_counts_have_their_distribution(exponent):
    counts = np.sort(jax.jit(poisson)(np.full_like(NORMALS, 10**exponent), NORMALS))
    values = np.unique(counts)
    below = counts.searchsorted(values, "right") / len(counts)
    np.testing.assert_allclose(below, stats.poisson.cdf(values, 10**exponent), atol=3e-5)


@pytest.mark.parametrize("birth", [3.0, 5e5], ids=["few", "two million"])
def test_birth_and_death(birth, either_precision):
    mean = birth * -np.expm1(-2)
    scores = european(lambda n: ((n - mean) / mean**0.5) ** jnp.array([1, 2]))
    found = assert_meets(jm.samplers.auto(birth_and_death(birth), scores), [0, 1], 0.01)
    assert found.cost < 1e8  # 20,000 exact paths of the larger would take 4e10 steps


def dimers():
    rates = lambda t, s: jnp.array([0.1 * s["single"] * (s["single"] - 1), s["pair"]])
    changes = [{"single": -2, "pair": 1}, {"single": 2, "pair": -1}]
    return network(rates, changes, {"single": 9, "pair": 0}, 1.0)


def test_the_coarsest_leaps_telescope_though_they_overshoot():
    assert_telescopes(jm.samplers.uniform(dimers(), european(lambda s: s["single"])), levels=3)


@slow
def test_dimerisation_follows_its_master_equation():
    pairs = np.arange(5)
    up = 0.1 * (9 - 2 * pairs) * (8 - 2 * pairs)
    chances = expm(np.diag(up[:-1], 1) + np.diag(pairs[1:], -1) - np.diag(up + pairs))[0]
    assert_meets(jm.samplers.auto(dimers(), european(lambda s: s["pair"] == pairs)), chances, 0.002)


@slow
def test_a_gene_that_switches_keeps_one_copy_in_the_long_run():
    rates = lambda t, x: jnp.array([x[0], 3 * x[1], 20 * x[1], x[2]])
    gene = network(rates, [[-1, 1, 0], [1, -1, 0], [0, 0, 1], [0, 0, -1]], [1, 0, 0], 1.0)
    found = jm.stationary(gene, lambda x: x * jnp.array([1, 1, 0.1]), key=KEY, tol=0.005)
    assert found.converged
    np.testing.assert_allclose(found.value, [3 / 4, 1 / 4, 0.5], atol=0.015)


@slow
def test_the_mean_time_to_extinction():
    dying = network(lambda t, n: jnp.array([n]), [-1], 5, float("inf"))
    leave = stopped(lambda t, n: t, lower=0)
    assert_meets(jm.samplers.auto(dying, leave), np.sum(1 / np.arange(1, 6)), 0.01)


@slow
def test_a_short_pulse_in_a_rate_is_not_stepped_over():
    rates = lambda t, n: jnp.array([1 + 100 * (jnp.abs(t - 0.33) < 0.01)])
    assert_meets(jm.samplers.auto(network(rates, [1], 0, 1), european(lambda n: n)), 3, 0.2)


def test_a_walk_that_may_go_below_zero_is_no_count():
    walk = network(lambda t, x: jnp.array([1.0, 3.0]), [1, -1], 0, 1)
    assert_meets(jm.samplers.uniform(walk, european(lambda x: x)), -2, 0.01)


@slow
def test_derivatives_in_a_rate():
    build = lambda birth: jm.samplers.auto(birth_and_death(birth), european(lambda n: n))
    found = jm.greeks(build, 30.0, key=KEY, tol=0.1, grad_tol=0.01)
    assert found.method == "window" and found.grad == pytest.approx(-np.expm1(-2), abs=0.03)


def test_a_reaction_without_its_reactants_is_an_error():
    sloppy = network(lambda t, n: jnp.array([n * n]), [-2], 3, 1)
    with pytest.raises(ValueError, match="take a count below zero"):
        jm.estimate(jm.samplers.uniform(sloppy, european(lambda n: n)), key=KEY, tol=0.1)


one = lambda t, x: jnp.ones(1)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((one, [1, -1], 0), ValueError, "each of the 2 changes"),
        ((one, [[1, 0]], 0), ValueError, "shape of x0"),
        ((one, [{"b": 1}], {"a": 0}), ValueError, "structure of x0"),
        ((one, 1, 0), TypeError, "a list"),
        ((lambda t, x: -one(t, x), [1], 0), ValueError, "must not be negative"),
    ],
)
def test_bad_networks_are_refused(arguments, error, words):
    with pytest.raises(error, match=words):
        jm.simulate(network(*arguments, 1), 1, key=KEY, paths=1)
