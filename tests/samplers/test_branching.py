import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmlmc as jm
from experiments import closed_forms
from jaxmlmc.paths.trees import trees
from jaxmlmc.problems import PROBLEMS
from tests.helpers import BROWNIAN, DISCOUNT, GBM, KEY, assert_meets, assert_telescopes, call

branching, european, euler = jm.samplers.branching, jm.payoffs.european, jm.schemes.euler


def test_work_per_tree_is_the_papers_count():
    sampler = PROBLEMS["probability-1d"].sampler()
    assert [sampler.cost(n) for n in range(13)] == [(n + 2) * 2**n for n in range(13)]


@given(st.integers(1, 7), st.floats(0.3, 3))
def test_trees_count_the_steps_of_their_leaves(steps, eta):
    for tree in trees(steps, eta)[:5]:
        particles = [2 ** int(np.sum(tree.forks <= step)) for step in range(tree.length)]
        assert sum(particles) == tree.total and particles[-1] == 2**tree.depth


@pytest.mark.parametrize(("eta", "steps"), [(1, 2), (0.6, 3), (4 / 3, 1)])
def test_branches_share_their_past_and_nothing_else(eta, steps):
    """The mean of W(1) over the leaves has variance sum(h / particles)."""
    diagnosis = assert_telescopes(
        branching(BROWNIAN, european(lambda w: w), eta=eta, steps=steps), 4, 50_000
    )
    for tree, variance in zip(trees(steps, float(eta)), diagnosis.levels.fine_variance[1:]):
        expected = np.mean([0.5 ** np.sum(tree.forks <= step) for step in range(tree.length)])
        assert variance == pytest.approx(expected, rel=4 * np.sqrt(2 / 50_000))


def test_a_whole_cdf_from_booleans_with_one_compilation(either_precision, compilations):
    strikes = np.linspace(70, 140, 8)
    sampler = branching(GBM, european(lambda s: s <= strikes), scheme=euler)
    compilations.clear()
    assert_meets(sampler, 1 - closed_forms.digital(strike=strikes) / DISCOUNT, 1e-3)
    assert len(compilations) == 1


@pytest.mark.parametrize(
    ("name", "options", "beta", "kurtosis"),
    [
        ("probability-1d", {"scheme": euler}, 1.34, 12),
        ("probability-1d", {}, 1.88, 210),
        ("clark-cameron-min", {"scheme": euler, "antithetic": False}, 1.26, 65),
        ("clark-cameron-min", {}, 1.51, 38),
    ],
)
@pytest.mark.slow
def test_rates_and_kurtosis(name, options, beta, kurtosis):
    """The expected values come from an independent NumPy prototype."""
    diagnosis = assert_telescopes(PROBLEMS[name].sampler(**options), 7, 60_000)
    assert diagnosis.rates.beta == pytest.approx(beta, abs=0.15)
    assert 0.6 < diagnosis.levels.kurtosis[7] / kurtosis < 1.6


def test_an_indicator_without_branching_gets_advice():
    sampler = jm.samplers.uniform(GBM, european(lambda s: s > 100))
    with pytest.warns(UserWarning, match=r"kurtosis.*digital.*branching"):
        jm.diagnose(sampler, key=KEY, levels=4, samples=20_000)
    with pytest.warns(UserWarning, match=r"kurtosis.*digital.*branching"):
        jm.estimate(sampler, key=KEY, tol=2e-3)


@pytest.mark.parametrize(
    ("payoff", "eta", "words"),
    [
        (jm.payoffs.barrier(call, lower=85), 1, "needs payoffs.european"),
        (european(jnp.sign), 0, "eta must be positive"),
        (european(jnp.sign), 0.001, "Raise eta"),
    ],
)
def test_refusals(payoff, eta, words):
    with pytest.raises(ValueError, match=words):
        branching(GBM, payoff, eta=eta)
