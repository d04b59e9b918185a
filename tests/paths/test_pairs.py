"""Tilting, branching, jumps, Sobol points and Malliavin weights, two or more at a time.

Under Merton's model the price is log-normal given the number of jumps, which gives every truth.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmlmc as jm
from jaxmlmc.sensitivities.greeks import differentiated
from jaxmlmc.sensitivities.methods import Chooser
from tests.helpers import BROWNIAN, KEY, assert_meets, assert_telescopes

P, S, M, slow = jm.payoffs, jm.samplers, jm.models, pytest.mark.slow
MARKET = {"x0": 100.0, "sigma": 0.2, "rate": 1.0, "mean": -0.1, "spread": 0.15}


def merton(**changes):
    return M.merton(mu=0.05, t1=1, **MARKET | changes)


def chance_above(strike, **changes):
    x0, sigma, rate, mean, spread = (MARKET | changes).values()
    n, drift = np.arange(40), 0.05 - sigma**2 / 2 - rate * np.expm1(mean + spread**2 / 2)
    scores = (np.log(x0 / strike) + drift + n * mean) / np.sqrt(sigma**2 + n * spread**2)
    return stats.poisson.pmf(n, rate) @ stats.norm.cdf(scores)


def slope(name, order=1, strike=100):
    step = 1e-3 * abs(MARKET[name])
    values = [chance_above(strike, **{name: MARKET[name] + n * step}) for n in (-1, 0, 1)]
    return np.dot(values, [-0.5, 0, 0.5] if order == 1 else [1, -2, 1]) / step**order


def above(strike):
    return P.european(lambda s: s > strike)


def test_branching_with_sobol_points():
    problem = jm.problems.PROBLEMS["probability-2d"]
    quasi = assert_meets(problem.sampler(noise="sobol"), problem.reference, 4e-4)
    plain = assert_meets(problem.sampler(), problem.reference, 4e-4)
    assert quasi.levels.samples[0] < plain.levels.samples[0] / 4


@slow
def test_sobol_points_leave_the_branches_independent():
    """Branches that shared their noise would have the variance of a single path."""
    problem = jm.problems.PROBLEMS["clark-cameron-x2"]
    quasi, plain = (
        assert_telescopes(problem.sampler(noise=noise), levels=6, samples=2**16).levels
        for noise in ("sobol", "fast")
    )
    np.testing.assert_allclose(quasi.variance, plain.variance, rtol=0.2)


@slow
@pytest.mark.filterwarnings("ignore:The corrections have kurtosis")  # true, without branching
@pytest.mark.parametrize(
    ("make", "noise"), [(S.branching, "fast"), (S.branching, "sobol"), (S.uniform, "sobol")]
)
def test_jumps_with_branching_and_sobol_points(make, noise):
    sampler = make(merton(), above(100), noise=noise)
    assert_telescopes(sampler, samples=2**17)
    assert_meets(sampler, chance_above(100), 1e-3)


@slow
@pytest.mark.parametrize(
    "options",
    [{}, {"noise": "sobol"}, {"branching": True}, {"noise": "sobol", "branching": True}],
    ids=str,
)
def test_tilting_with_sobol_points_and_branching(options):
    """The state is the hyperbolic sine of a Brownian motion, which no exact step knows."""
    sde = jm.SDE(lambda t, x: x / 2, lambda t, x: jnp.hypot(1, x), 0, 1)
    sampler, truth = S.tilted(sde, above(np.sinh(4.5)), **options), stats.norm.sf(4.5)
    assert_telescopes(sampler, samples=2**15)
    assert assert_meets(sampler, truth, 0.03 * truth).levels.samples[0] < 1e6


@slow
@pytest.mark.parametrize("options", [{}, {"noise": "sobol", "branching": True}], ids=str)
def test_tilting_with_jumps(options):
    truth = chance_above(230)
    result = assert_meets(S.tilted(merton(), above(230), **options), truth, 0.03 * truth)
    # A plain indicator's variance is its mean. The jumps are not tilted, so the gain is modest.
    assert result.levels.variance[0] < truth / 2


@slow
@pytest.mark.parametrize("scheme", ["exact", "milstein"])
def test_tilting_with_malliavin_weights(scheme):
    def build(x0):
        if scheme == "exact":
            return S.tilted(M.abm(x0, 0, 1, 1), above(4.5))
        sde = jm.SDE(lambda t, x: x / 2, lambda t, x: jnp.sqrt(1 + x * x), x0, 1)
        return S.tilted(sde, above(np.sinh(4.5)))

    found = jm.greeks(build, 0.0, key=KEY, rtol=0.03)
    assert found.converged and found.method == "by parts"
    assert found.grad == pytest.approx(stats.norm.pdf(4.5), rel=0.09)


@pytest.mark.parametrize(
    ("make", "mode"),
    [
        (S.auto, "forward"),
        pytest.param(S.uniform, "forward", marks=slow),
        pytest.param(S.auto, "reverse", marks=slow),
    ],
)
def test_malliavin_weights_with_jumps(make, mode):
    tols = {"x0": 1e-4, "sigma": 0.01, "rate": 0.002, "mean": 0.005}
    params = {name: MARKET[name] for name in tols}
    build = lambda p: make(merton(**p), above(100))
    found = jm.greeks(build, params, key=KEY, tol=0.002, grad_tol=tols, mode=mode)
    assert found.converged and found.method == "by parts"
    assert found.value == pytest.approx(chance_above(100), abs=0.006)
    for name, tol in tols.items():
        assert found.grad[name] == pytest.approx(slope(name), abs=3 * tol)


@slow
def test_weighted_paths_with_jumps_telescope_and_give_a_gamma():
    build = lambda x0: S.uniform(merton(x0=x0), above(100))
    weighted = Chooser(differentiated(build, 100.0)).with_methods("by parts", None, ())
    assert_telescopes(weighted, samples=100_000)
    found = jm.greeks(build, 100.0, key=KEY, tol=0.01, hessian_tol=1e-5)
    assert found.converged and found.hessian_method == "by parts"
    assert found.hessian == pytest.approx(slope("x0", 2), abs=3e-5)


@slow
def test_malliavin_weights_with_a_rate_that_depends_on_the_state():
    """The jumps have no size, so only a wrong use of their likelihood ratios could show."""
    jumps = jm.Jumps(lambda t, x: 1 + jnp.tanh(x), lambda key, t, x: 0.0, max_rate=2)
    build = lambda x0: S.uniform(
        jm.SDE(BROWNIAN.drift, BROWNIAN.diffusion, x0, 1, jumps=jumps), above(0)
    )
    found = jm.greeks(build, 0.3, key=KEY, tol=0.004)
    assert found.converged and found.method == "by parts"
    assert found.grad == pytest.approx(stats.norm.pdf(0.3), abs=0.012)


@slow
def test_a_jump_that_forgets_the_noise_takes_no_weights():
    """After a default the price is zero, whatever W(t1) is."""
    default = jm.Jumps(0.3, lambda key, t, x: -x * jax.random.bernoulli(key))
    build = lambda x0: S.uniform(
        jm.SDE(lambda t, x: 0 * x, lambda t, x: x / 5, x0, 1, jumps=default), above(1)
    )
    found = jm.greeks(build, 1.0, key=KEY, tol=0.01, grad_tol=0.05)
    assert found.converged and found.method == "window"
    assert found.grad == pytest.approx(np.exp(-0.15) * 5 * stats.norm.pdf(0.1), abs=0.15)
