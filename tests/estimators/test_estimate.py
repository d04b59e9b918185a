import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import jaxmlmc as jm
from tests.helpers import BROWNIAN, CALL, GBM, KEY, assert_identical, assert_meets, call, python

uniform, european = jm.samplers.uniform, jm.payoffs.european


def unconverged(sampler, words, **options):
    with pytest.warns(UserWarning, match=words) as caught:
        result = jm.estimate(sampler, key=KEY, **options)
    assert not result.converged and result.message in str(caught[0].message)
    assert caught[0].filename == __file__ and "NOT CONVERGED" in str(result)
    return result


@pytest.mark.slow
def test_error_bars_hold_over_many_keys():
    results = [jm.estimate(CALL, key=jax.random.key(k), tol=0.05) for k in range(200)]
    errors = np.array([r.value for r in results]) - 10.450584
    assert 0.6 < np.sqrt(np.mean(errors**2)) / 0.05 < 1.1
    assert np.mean([r.interval()[0] < 10.450584 < r.interval()[1] for r in results]) > 0.9
    assert errors.std() / np.mean([r.std_error for r in results]) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The corrections have kurtosis")
@pytest.mark.parametrize(("batch_size", "tol"), [(None, 0.005), (128, 0.0025)])
def test_corrections_that_pass_through_zero_do_not_end_the_run(batch_size, tol):
    """Levels 3 and 4 have corrections of 0.0002 and 0.0015, but biases of 0.0055 and 0.004."""
    sampler = jm.problems.PROBLEMS["survival"].sampler()
    run = lambda k: jm.estimate(sampler, key=jax.random.key(k), tol=tol, batch_size=batch_size)
    assert np.mean([len(run(k).levels.mean) <= 5 for k in range(100)]) < 0.25


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The corrections have kurtosis")
def test_an_interval_that_is_mostly_bias_holds():
    problem = jm.problems.PROBLEMS["survival"]
    sampler = problem.sampler(noise="sobol")
    intervals = [
        jm.estimate(sampler, key=jax.random.key(k), tol=0.01).interval() for k in range(100)
    ]
    assert np.mean([low < problem.reference < high for low, high in intervals]) > 0.86


def test_looking_ahead_gives_way_to_max_cost_and_max_level():
    """There is no bias at all, but the corrections are too noisy to show that."""

    def noisy(key, level):
        return jax.random.normal(key) / 2 ** (level / 2), 0.0

    sampler = jm.samplers.custom(noisy, lambda level: 2**level)
    free = jm.estimate(sampler, key=KEY, tol=0.1)
    cheaper = jm.estimate(sampler, key=KEY, tol=0.1, max_cost=0.9 * free.cost)
    shallower = jm.estimate(sampler, key=KEY, tol=0.1, max_level=3)
    assert cheaper.converged and shallower.converged
    assert max(cheaper.cost, shallower.cost) < free.cost


def test_the_key_alone_decides_the_result():
    first = jm.estimate(CALL, key=KEY, tol=0.05)
    assert_identical(first, jm.estimate(CALL, key=jax.random.PRNGKey(0), tol=np.float64(0.05)))
    assert jm.estimate(CALL, key=jax.random.key(1), tol=0.05).value != first.value


def test_each_entry_may_have_its_own_tolerance():
    result = jm.estimate(
        uniform(BROWNIAN, european(lambda w: jnp.stack([w, 100 * w]))), key=KEY, tol=[0.1, 0.5]
    )
    assert 0.3 < result.std_error[1] < 0.5


def test_limits_end_unconverged_with_the_reason():
    assert len(unconverged(CALL, "bias.*max_level", tol=0.01, max_level=2).levels.mean) == 3
    assert unconverged(CALL, "projected cost.*max_cost", tol=0.01, max_cost=1e4).cost <= 1e4
    assert unconverged(CALL, "projected cost", tol=1e-12).cost < 1e6
    assert unconverged(CALL, "2\\^32 batches", tol=1e-12, max_cost=np.inf).cost < 1e6


@pytest.mark.slow
def test_adaptive_levels_must_reach_the_tolerance_themselves():
    """Levels 1 to 3 barely refine Heston's meshes, and the bias then grows to 0.2 on level 6."""
    problem = jm.problems.PROBLEMS["heston"]
    sampler = jm.samplers.adaptive(problem.sde, problem.payoff)
    assert len(assert_meets(sampler, problem.reference, 0.2).levels.mean) > 7
    unconverged(sampler, "refined its meshes too little.*max_level", tol=0.3, max_level=3)


@pytest.mark.slow
def test_a_rare_event_is_found_or_admitted():
    found = assert_meets(
        uniform(BROWNIAN, european(lambda w: 1e5 * (w > 4.4))), 1e5 * ndtr(-4.4), 0.1
    )
    assert found.std_error > 0
    unconverged(uniform(BROWNIAN, european(lambda w: w > 9)), "same value.*rare", tol=1e-3)


def test_a_stiff_problem_is_told_to_raise_steps():
    sde = jm.models.ornstein_uhlenbeck(1, 50, 0, 1, 1)
    unconverged(uniform(sde, european(jnp.square)), "unstable.*steps", tol=1e-3)
    assert_meets(uniform(sde, european(jnp.square), steps=64), 0.01, 1e-4)


def test_progress_stays_out_of_logs_unless_asked(capsys):
    jm.estimate(CALL, key=KEY, tol=0.1)
    assert capsys.readouterr() == ("", "")
    jm.estimate(CALL, key=KEY, tol=0.1, progress=True)
    assert "steps" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        *(({"tol": tol}, "tol") for tol in (0, -1, np.nan, np.inf, "0.1", None, True, [0.1, 0.2])),
        ({"key": 0}, r"key.*jax\.random\.key"),
        ({"key": jax.random.split(KEY)}, "key"),
        ({"max_level": 100}, "max_level"),
        ({"max_cost": 10}, "projected cost"),
        ({"batch_size": 10**12}, "batch_size"),
        ({"batch_size": 0}, "batch_size"),
        ({"executor": 4}, "executor"),
        ({"resume": 1.0}, "resume"),
        ({"checkpoint": 3}, "checkpoint"),
    ],
)
def test_bad_input_is_refused_before_compiling(options, words, compilations):
    sampler = uniform(GBM, european(lambda s: call(s)))
    with pytest.raises((TypeError, ValueError), match=words):
        jm.estimate(sampler, **{"key": KEY, "tol": 0.1, **options})
    assert not compilations


def test_drivers_point_to_expectation_under_grad():
    price = lambda spot: (
        jm.estimate(uniform(jm.models.gbm(spot, 0, 0.2, 1), european(call)), key=KEY, tol=1).value
    )
    with pytest.raises(TypeError, match="expectation"):
        jax.grad(price)(100.0)


@pytest.mark.parametrize(("levels", "samples"), [(-1, 100), (100, 100), (3, 1), (24, 10**6)])
def test_diagnose_refuses_bad_sizes(levels, samples):
    with pytest.raises(ValueError, match=r"levels|samples"):
        jm.diagnose(CALL, key=KEY, levels=levels, samples=samples)


@pytest.mark.slow
def test_impossible_requests_fit_in_4_gb():
    script = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
import jax, jaxmlmc as jm
for options in ({"tol": 1e-12}, {"tol": 1, "max_level": 100}, {"tol": 1, "batch_size": 10**9}):
    try:
        sampler = jm.problems.PROBLEMS["call"].sampler()
        print(jm.estimate(sampler, key=jax.random.key(0), **options).message)
    except ValueError as error:
        print(error)
"""
    first, second, third = python("-c", script).stdout.splitlines()
    assert "projected cost" in first and "max_level" in second and "batch_size" in third
