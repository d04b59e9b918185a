import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxmlmc as jm
from experiments import closed_forms
from jaxmlmc.problems import PROBLEMS
from tests.helpers import BROWNIAN, KEY, assert_meets, backward_equation

uniform, stopped = jm.samplers.uniform, jm.payoffs.stopped
PASSAGE = PROBLEMS["first-passage"]
time = lambda t, x: t
cdf = lambda t: closed_forms.exit_cdf(t, -np.log(0.95), -0.01, 0.2)


@pytest.mark.parametrize("method", ["simple", "minimum", "probability"])
@pytest.mark.parametrize("scheme", [jm.schemes.euler, jm.schemes.milstein])
@pytest.mark.slow
def test_every_scheme_and_method(scheme, method):
    sampler = uniform(PASSAGE.sde, stopped(time, lower=0.95, method=method), scheme=scheme)
    result = assert_meets(sampler, 0.339648, 0.005)
    if method == "simple":  # its bias is about 0.6 sqrt(h)
        assert len(result.levels.samples) > 13


@pytest.mark.slow
def test_the_probability_method_costs_what_the_paper_says():
    result = assert_meets(PASSAGE.sampler(refinement=4), 0.339648, 0.002, batch_size=128)
    assert result.cost < 2 * 312_803
    sampler = PASSAGE.sampler()
    assert jm.diagnose(sampler, key=KEY, levels=8, samples=100_000).rates.beta >= 1.3
    # One run's cost scatters by a quarter. Over this range plain Monte Carlo's ratio is 10.
    cost = lambda tol, k: jm.estimate(sampler, key=jax.random.key(k), tol=tol, batch_size=128).cost
    loose, tight = (tol**2 * np.mean([cost(tol, k) for k in range(4)]) for tol in (2e-3, 2e-4))
    assert 1 / 1.6 < tight / loose < 1.6


@pytest.mark.slow
def test_the_exit_times_distribution_and_discount_in_one_run():
    """0.26 and 0.51 stay next to the same mesh point for several levels."""
    dates = np.array([0.05, 0.26, 0.51, 0.9])
    g = lambda t, x: jnp.concatenate([t <= dates, jnp.stack([t < 1, jnp.exp(-2 * t), x <= 0.95])])
    discount = np.exp(-2) + integrate.quad(lambda t: 2 * np.exp(-2 * t) * cdf(t), 0, 1)[0]
    assert_meets(
        uniform(PASSAGE.sde, stopped(g, lower=0.95)),
        [*cdf(dates), cdf(1), discount, cdf(1)],
        1.5e-3,
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["probability", "minimum"])
def test_two_sides_of_an_ornstein_uhlenbeck_process(method):
    problem = lambda x: -2 * x, 1.0, -0.5, 1.0, np.zeros_like
    truth = backward_equation(*problem, 0, source=1)(0.2), backward_equation(*problem, [0, 1])(0.2)
    payoff = stopped(lambda t, x: jnp.stack([t, x >= 1]), lower=-0.5, upper=1, method=method)
    assert_meets(uniform(jm.models.ornstein_uhlenbeck(0.2, 2, 0, 1, 1), payoff), truth, 2e-3)


@pytest.mark.slow
def test_a_narrow_corridor_is_a_gamblers_ruin():
    payoff = stopped(lambda t, x: jnp.stack([t, x >= 0.3]), lower=-0.1, upper=0.3)
    unpulled = jm.models.ornstein_uhlenbeck(0, 0, 0, 1, 1)  # so the kernel above serves
    result = jm.estimate(uniform(unpulled, payoff), key=KEY, tol=[2e-4, 2e-3])
    assert result.converged and np.all(np.abs(result.value - [0.03, 0.25]) < [6e-4, 6e-3])


def test_a_moving_boundary():
    truth = integrate.quad(lambda t: 1 - closed_forms.exit_cdf(t, 1, -0.5, 1), 0, 1)[0]
    payoff = stopped(lambda t, x: jnp.stack([t, x]), upper=lambda t: 1 - t / 2)
    assert_meets(uniform(BROWNIAN, payoff), [truth, 0], 1e-3)


@pytest.mark.slow
def test_a_ball_in_three_dimensions_from_its_centre():
    n = np.arange(1, 200)
    rate = (n * np.pi) ** 2 / 2
    mean = np.sum(2 * (-1.0) ** (n + 1) * -np.expm1(-rate) / rate)
    g = lambda t, x: jnp.stack([t, x @ x])
    sampler = uniform(
        jm.models.abm([0, 0, 0], 0, 1, 1), stopped(g, upper=1, underlying=jnp.linalg.norm)
    )
    assert_meets(sampler, [mean, 3 * mean], 2e-3)


@pytest.mark.slow
def test_the_whole_exit_state_is_a_martingale_under_correlation():
    sde = jm.models.abm([0, 0], 0, 1, 1, correlation=0.8)
    result = assert_meets(
        uniform(sde, stopped(lambda t, x: x, upper=0.5, underlying=lambda x: x[0])), 0, 2e-3
    )
    levels = result.levels  # a projection along the wrong line would leave corrections of sqrt(h)
    assert np.all(levels.mean[4:, 1] ** 2 < 16 * levels.variance[4:, 1] / levels.samples[4:])


@pytest.mark.slow
def test_coefficients_may_be_undefined_beyond_the_boundary():
    """X = (1 + W)^2 until it falls to 1/4."""
    sde = jm.SDE(lambda t, x: 1.0, lambda t, x: 2 * jnp.sqrt(x), 1, 1)
    truth = integrate.quad(lambda t: 1 - closed_forms.exit_cdf(t, 0.5, 0, 1), 0, 1)[0]
    assert_meets(uniform(sde, stopped(time, lower=0.25), scheme=jm.schemes.euler), truth, 5e-3)


@pytest.mark.parametrize("start", [0.95, 0.5])
def test_a_start_on_or_outside_the_boundary(start):
    sampler = uniform(jm.models.gbm(start, 0, 0.2, 1), stopped(lambda t, x: t + x, lower=0.95))
    result = jm.estimate(sampler, key=KEY, tol=1e-3)
    assert result.converged and result.value == pytest.approx(start, rel=1e-6)


def test_a_batch_stops_once_all_its_paths_have_exited():
    """The mean time to leave (-1, 1) is 1, and the last of 256 paths leaves at about 5."""
    latest = []

    def drift(t, x):
        jax.debug.callback(latest.append, t)
        return 0 * x

    exit_time = jm.payoffs.stopped(lambda t, x: t, lower=-1, upper=1)
    sampler = jm.samplers.uniform(jm.SDE(drift, lambda t, x: 1.0, 0, 50), exit_time, steps=400)
    fine, _ = jax.jit(lambda key: sampler.sample(key, 0, 0, 256))(np.array([1, 2], np.uint32))
    assert fine.mean() == pytest.approx(1, abs=4 * (2 / 3 / 256) ** 0.5)
    assert fine.max() - 1 / 8 < np.max(latest) < 15


@pytest.mark.slow
def test_the_last_few_paths_give_the_same_samples_by_themselves():
    leaving = jm.payoffs.stopped(lambda t, x: t, lower=-1)
    together = jm.samplers.uniform(jm.models.abm(0, -1, 0.7, 3), leaving, steps=16)
    apart = together.replace(paths=together.paths.replace(gathers=True))
    draw = jax.jit(lambda sampler: sampler.sample(np.array([1, 2], np.uint32), 1, 0, 300))
    np.testing.assert_allclose(draw(apart), draw(together), atol=2e-5)
