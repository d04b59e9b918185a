import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import jaxmlmc as jm
from experiments import closed_forms
from jaxmlmc.problems import PROBLEMS
from tests.helpers import BROWNIAN, DISCOUNT, GBM, KEY, call

PASSAGE, STOPPED = PROBLEMS["first-passage"], PROBLEMS["stopped"]
slow = pytest.mark.slow


def assert_meets(sde, payoff, truth, tol, **options):
    """The standard error is at most 0.3 tol and the bias about tol / 4, hence 1.5 tol."""
    result = jm.estimate_adaptive(sde, payoff, key=KEY, tol=tol, **options)
    assert result.converged and np.all(1.65 * result.std_error <= tol / 2)
    np.testing.assert_allclose(result.value, truth, rtol=0, atol=1.5 * tol)
    return result


@pytest.mark.slow
def test_the_first_passage_time():
    assert_meets(PASSAGE.sde, PASSAGE.payoff, 0.339648, 0.005)


@slow
def test_the_papers_algorithm_to_the_letter():
    samples = assert_meets(
        STOPPED.sde, STOPPED.payoff, 4.096, 0.08, reuse=False, halvings=1
    ).levels.samples
    np.testing.assert_allclose(
        samples, samples[0] * 2 ** (-8 / 9 * np.arange(len(samples))), atol=200
    )


@pytest.mark.slow
def test_the_single_level_algorithm():
    assert (
        len(assert_meets(STOPPED.sde, STOPPED.payoff, 4.096, 0.08, multilevel=False).levels.mean)
        == 1
    )


@slow
def test_the_tolerance_holds_for_18_of_20_keys():
    tol = 0.05
    values = [
        jm.estimate_adaptive(STOPPED.sde, STOPPED.payoff, key=jax.random.key(k), tol=tol).value
        for k in range(20)
    ]
    assert np.sum(np.abs(np.array(values) - 4.096) <= tol) >= 18


@pytest.mark.slow
def test_the_mesh_gathers_at_a_peak_in_the_drift():
    drift = lambda t, x: 0.5 * x / jnp.sqrt(jnp.abs(t - 1 / 3) + 1e-8)
    problem = jm.SDE(drift, lambda t, x: 0.2 * x, 1, 1), jm.payoffs.european(lambda x: x)
    assert_meets(*problem, np.exp(np.sqrt(1 / 3 + 1e-8) + np.sqrt(2 / 3 + 1e-8) - 2e-4), 0.08)
    path = jm.adaptive_path(*problem, key=KEY, tol=0.02)
    steps = np.diff(path.times)
    assert steps[np.searchsorted(path.times, 1 / 3) - 1] == steps.min() < steps.max() / 100
    assert len(path.plot().axes) == 4 and f"{len(steps)} steps" in str(path)


@slow
def test_a_disc_with_an_array_of_values():
    from scipy.special import j1, jn_zeros

    zeros = jn_zeros(0, 50)
    mean = np.sum(4 / (zeros**3 * j1(zeros)) * -np.expm1(-(zeros**2) / 2))
    payoff = jm.payoffs.stopped(
        lambda t, x: jnp.stack([t, x @ x]), upper=1, underlying=jnp.linalg.norm
    )
    assert_meets(jm.models.abm([0, 0], 0, 1, 1), payoff, [mean, 2 * mean], 0.02)


@slow
def test_two_boundaries_of_which_one_moves():
    truth = integrate.quad(lambda t: 1 - closed_forms.exit_cdf(t, 1, -0.5, 1), 0, 1)[0]
    assert_meets(
        BROWNIAN,
        jm.payoffs.stopped(lambda t, x: t, lower=-5, upper=lambda t: 1 - t / 2),
        truth,
        0.01,
    )


@pytest.mark.parametrize(
    ("f", "truth", "tol"),
    [
        (call, 10.450584, 0.1),
        pytest.param(lambda s: s > 100, closed_forms.digital() / DISCOUNT, 0.004, marks=slow),
    ],
)
def test_kinks_and_jumps_that_the_duals_cannot_see(f, truth, tol):
    assert_meets(GBM, jm.payoffs.european(f), truth, tol)


def test_a_jump_does_not_pass_on_the_initial_mesh():
    """Its duals are zero, and four Euler steps leave a bias of 0.7 tol."""
    problem = PROBLEMS["probability-1d"]
    result = assert_meets(problem.sde, problem.payoff, problem.reference, 0.015)
    assert result.levels.variance[-1] > 0 and result.bias > 0
    low, high = result.interval(0.9999)
    assert low < problem.reference < high


@pytest.mark.slow
def test_a_start_outside():
    outside = jm.models.gbm(2.5, 11 / 36, 1 / 6, 2), STOPPED.payoff
    assert assert_meets(*outside, 2.5**3, 0.01).std_error == 0
    assert jm.estimate(jm.samplers.adaptive(*outside), key=KEY, tol=1e-9).converged


def test_limits_and_bad_input():
    solve = lambda **options: jm.estimate_adaptive(
        STOPPED.sde, STOPPED.payoff, **{"key": KEY, "tol": 0.1, **options}
    )
    with pytest.warns(UserWarning, match="max_steps"):
        assert not solve(max_steps=16).converged
    for options, words in [
        ({"tol": 1e-12}, "projected cost"),
        ({"tol": 1e-5}, "projected cost"),
        ({"tol": 0}, "tol"),
        ({"key": 1}, "key"),
        ({"time_share": 0.9}, "time_share"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            solve(**options)


@slow
@pytest.mark.parametrize(("barrier", "tol"), [(1, 0.05), (3, 1e-3)], ids=["common", "rare"])
def test_a_g_that_jumps_just_beyond_the_boundary_is_admitted(barrier, tol):
    touching = jm.payoffs.stopped(lambda t, x: x >= barrier, upper=barrier)
    assert_meets(BROWNIAN, touching, special.erfc(barrier / 2**0.5), tol)
    passing = jm.payoffs.stopped(lambda t, x: x > barrier, upper=barrier)
    with pytest.warns(UserWarning, match="reached their limit.*g seems to jump"):
        assert not jm.estimate_adaptive(BROWNIAN, passing, key=KEY, tol=tol).converged


@slow
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_relative_tolerance(unit):
    payoff = jm.payoffs.european(lambda s: unit * call(s))
    result = jm.estimate_adaptive(GBM, payoff, key=KEY, rtol=0.02)
    assert result.converged and result.tol == pytest.approx(0.02 * unit * 10.45, rel=0.06)
    assert 1.65 * result.std_error <= result.tol / 2
    assert result.value == pytest.approx(unit * 10.450584, rel=0.03)


@slow
def test_a_relative_tolerance_of_zero_ends_and_says_why():
    payoff = jm.payoffs.european(lambda s: DISCOUNT * s - 100)
    with pytest.warns(UserWarning, match="rtol = 0.1.*cannot be told from zero"):
        result = jm.estimate_adaptive(GBM, payoff, key=KEY, rtol=0.1, max_cost=2e7)
    assert result.status == jm.Status.MAX_COST and result.cost <= 2e7
    assert abs(result.value) < 4 * result.std_error + result.bias < 2
    assert jm.estimate_adaptive(GBM, payoff, key=KEY, tol=0.5, rtol=0.1).tol == 0.5


@slow
def test_a_deadline_leaves_the_last_finished_answer():
    solve = lambda **given: jm.estimate_adaptive(GBM, jm.payoffs.european(call), key=KEY, **given)
    assert solve(tol=0.5, max_time=600).converged
    with pytest.warns(UserWarning, match="max_time = 2 s"):
        result = solve(tol=1e-3, max_time=2, max_cost=np.inf)
    assert result.status == jm.Status.MAX_TIME and result.std_error < 0.6
    assert abs(result.value - 10.450584) < 4 * result.std_error + result.bias


def test_a_tolerance_must_be_given():
    with pytest.raises(TypeError, match="give tol, rtol or both"):
        jm.estimate_adaptive(GBM, jm.payoffs.european(call), key=KEY)
