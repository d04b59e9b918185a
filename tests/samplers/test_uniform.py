import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as jm
from jaxmlmc.problems import PROBLEMS
from tests.helpers import CALL, GBM, KEY, assert_meets, call

uniform, european = jm.samplers.uniform, jm.payoffs.european


@pytest.mark.parametrize(
    "options",
    [{"steps": 3, "refinement": 3}, {"refinement": 5}, {"noise": "jax"}, {"antithetic": True}],
    ids=str,
)
def test_options_price_the_call_and_count_their_steps(options):
    result = assert_meets(uniform(GBM, european(call), **options), 10.450584, 0.02, batch_size=1001)
    levels = np.arange(len(result.levels.cost))
    twins = 1 + options.get("antithetic", 0) * (levels > 0)
    np.testing.assert_allclose(
        result.levels.cost, options.get("steps", 1) * options.get("refinement", 2) ** levels * twins
    )
    assert result.cost == result.levels.samples @ result.levels.cost
    assert result.rates.beta == pytest.approx(2, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "antithetic", "beta"),
    [
        (lambda x: jnp.cos(x[1]), False, 1),
        (lambda x: jnp.cos(x[1]), True, 2),
        (lambda x: jnp.maximum(x[1] - 0.5, 0), True, 1.5),
    ],
)
def test_antithetic_rates_on_clark_cameron(f, antithetic, beta):
    sampler = uniform(jm.models.clark_cameron(), european(f), antithetic=antithetic)
    assert jm.diagnose(sampler, key=KEY, levels=8, samples=60_000).rates.beta == pytest.approx(
        beta, abs=0.15
    )


@pytest.mark.parametrize("name", ["basket-asian", "lookback", "digital"])
def test_sobol_meets_the_references(name):
    problem = PROBLEMS[name]
    result = assert_meets(problem.sampler(noise="sobol"), problem.reference, problem.tol / 2)
    assert not np.any(result.levels.samples & (result.levels.samples - 1))
    low, high = result.interval()
    assert (high - low) / 2 == pytest.approx(2.0395 * result.std_error + result.bias, rel=1e-4)


@pytest.mark.slow
def test_sobol_errors_are_honest_and_small(either_precision):
    sampler = uniform(GBM, european(call), noise="sobol")
    results = [jm.estimate(sampler, key=jax.random.key(k), tol=0.002) for k in range(30)]
    spread, claimed = np.std([r.value for r in results]), np.mean([r.std_error for r in results])
    assert 0.5 < spread / claimed < 1.6
    assert abs(np.mean([r.value for r in results]) - 10.450584) < 0.002
    assert results[0].cost < jm.estimate(CALL, key=KEY, tol=0.002).cost / 10


def test_new_levels_tolerances_keys_and_parameters_compile_nothing(compilations):
    payoff = jm.payoffs.barrier(lambda s: call(s) + jnp.tanh(s), lower=85)
    build = lambda spot, sigma, t1: uniform(jm.models.gbm(spot, 0.05, sigma, t1), payoff)
    first, second, key = build(100, 0.2, 1), build(103.5, np.float32(0.3), 2), jax.random.key(1)
    compilations.clear()
    coarse = jm.estimate(first, key=KEY, tol=0.5)
    assert len(compilations) == 2  # the kernel, and a look at the volatility near the barrier
    fine = jm.estimate(second, key=key, tol=0.02)
    assert len(compilations) == 2 and len(fine.levels.mean) > len(coarse.levels.mean)


def test_a_traced_level_is_traced_once():
    chex.clear_trace_counter()
    sample = jax.jit(
        chex.assert_max_traces(lambda level: CALL.sample(np.zeros(2, np.uint32), level, 0, 8), n=1)
    )
    for level in range(4):
        chex.assert_shape(sample(level), (8,))


def test_a_changed_global_reaches_a_new_sampler():
    settings = {"shift": 0.0}
    f = lambda s: call(s) + settings["shift"]
    values = []
    for settings["shift"] in (0.0, 5.0):
        values.append(jm.estimate(uniform(GBM, european(f)), key=KEY, tol=0.5).value)
    assert values[1] - values[0] == pytest.approx(5, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"steps": 0}, "steps"),
        ({"steps": 1.5}, "steps"),
        ({"refinement": 1}, "refinement"),
        ({"noise": "halton"}, "noise"),
        ({"scheme": "runge"}, "scheme must be one of 'euler'"),
        ({"scheme": lambda sde, t, x, h, dw: jnp.ones(2)}, "scheme must return"),
        ({"antithetic": "yes"}, "antithetic"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        uniform(GBM, european(call), **options)


def test_numpy_constants_survive_a_change_of_precision():
    tenth = np.array([0.1])
    sde = jm.SDE(lambda t, x: tenth, lambda t, x: 0.0, [0.1], 1)
    sampler = uniform(sde, european(lambda x: x[0]))
    assert jm.estimate(sampler, key=KEY, tol=1).value == pytest.approx(0.2, rel=1e-6)
    with jax.enable_x64(True):
        assert jm.estimate(sampler, key=KEY, tol=1).value == pytest.approx(0.2, rel=1e-12)


def test_a_scheme_may_be_named():
    payoff = jm.payoffs.european(jnp.square)
    for make, name in ((uniform, "euler"), (jm.samplers.branching, "milstein")):
        named, given = (make(GBM, payoff, scheme=s) for s in (name, getattr(jm.schemes, name)))
        assert jax.tree.structure(named) == jax.tree.structure(given)
