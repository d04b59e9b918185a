import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmlmc as jm
from experiments import closed_forms
from jaxmlmc.pure.schedule import Schedule
from tests.helpers import BROWNIAN, CALL, GBM, KEY, call, python

slow, P, uniform = pytest.mark.slow, jm.payoffs, jm.samplers.uniform
build = lambda spot, sigma=0.2: uniform(jm.models.gbm(spot, 0.05, sigma, 1), P.european(call))
BOOK = P.book({"call": P.european(call), "ladder": P.european(lambda s: s * np.arange(3))})


@pytest.mark.parametrize(
    "make",
    [
        lambda: CALL,
        pytest.param(lambda: uniform(GBM, BOOK, noise="sobol", refinement=4), marks=slow),
        pytest.param(lambda: jm.samplers.auto(GBM, P.european(call)), marks=slow),
        pytest.param(
            lambda: jm.samplers.branching(GBM, P.european(lambda s: 50 * (s > 100))), marks=slow
        ),
    ],
)
def test_it_repeats_a_run_with_its_error_bar(make, either_precision):
    sampler = make()
    result = jm.estimate(sampler, key=KEY, tol=0.05)
    found = jax.jit(lambda key: jm.evaluate(sampler, key, result.samples))(KEY)
    chex.assert_trees_all_close(found.value, result.value, rtol=1e-5)
    chex.assert_trees_all_close(found.std_error, result.std_error, rtol=2e-3)
    chex.assert_trees_all_close(found.bias, result.bias, rtol=0.02)
    chex.assert_trees_all_close(found.interval(0.9), result.interval(0.9), rtol=1e-4)


@slow
def test_the_intervals_of_a_thousand_parameter_sets_hold():
    samples = jm.estimate(build(100.0, 0.3), key=KEY, tol=0.2).samples
    spots, sigmas = np.random.default_rng(0).uniform((80, 0.1), (120, 0.4), (1000, 2)).T
    one = lambda spot, sigma, key: jm.evaluate(build(spot, sigma), key, samples)
    found = jax.jit(jax.vmap(one))(spots, sigmas, jax.random.split(KEY, 1000))
    chex.assert_shape([found.value, found.std_error, found.bias], (1000,))
    truth, (low, high) = closed_forms.call(spots, sigma=sigmas), found.interval()
    assert np.mean((low < truth) & (truth < high)) >= 0.94
    assert 0.85 < np.std((found.value - truth) / found.std_error) < 1.15


def test_one_level_has_an_unknown_bias_unless_it_is_exact():
    assert jm.evaluate(CALL, KEY, [1000]).bias == np.inf
    exact = uniform(BROWNIAN, P.european(lambda w: 1e4 + w), scheme="exact")
    found = jm.evaluate(exact, KEY, [100_001])
    assert found.bias == 0 and found.std_error == pytest.approx(100_001**-0.5, rel=0.01)
    assert found.value == pytest.approx(1e4, abs=4 * 100_001**-0.5)


def test_the_kernel_is_compiled_once_whatever_the_levels():
    def lines(estimator, levels):
        value = lambda spot: jax.tree.leaves(estimator(build(spot), KEY, [999] * levels))[0]
        return jax.jit(jax.value_and_grad(value)).lower(100.0).as_text().count("\n")

    for estimator in (jm.evaluate, jm.expectation):
        assert lines(estimator, 12) < 1.1 * lines(estimator, 3)


@slow
def test_inside_scan_and_nested_vmaps():
    one = lambda spot, key: jm.evaluate(build(spot), key, [3000, 200]).value
    spots, keys = jnp.array([90.0, 100, 110]), jax.random.split(KEY, 2)
    grid = jax.vmap(jax.vmap(one, (0, None)), (None, 0))(spots, keys)
    total = lambda spots: jax.lax.scan(lambda x, s: (x + one(s, keys[1]), None), 0.0, spots)[0]
    value, slopes = jax.jit(jax.value_and_grad(total))(spots)
    assert value == pytest.approx(float(grid[1].sum()), rel=1e-5)
    deltas = [closed_forms.derivative(closed_forms.call, "spot", s) for s in spots.tolist()]
    np.testing.assert_allclose(slopes, deltas, atol=0.06)


@slow
def test_the_samples_carry_the_levels_that_a_pilot_chose():
    """Under `jit`, `auto` alone would take eight steps, on which this SDE explodes."""
    sde = lambda pull: jm.SDE(lambda t, x: -pull * x - jnp.sin(x), lambda t, x: 1.0, 1, 1)
    auto = lambda pull: jm.samplers.auto(sde(pull), P.european(jnp.square))
    result = jm.estimate(auto(100.0), key=KEY, tol=1e-4)
    found = jax.jit(lambda pull: jm.evaluate(auto(pull), KEY, result.samples))(100.0)
    assert found.value == pytest.approx(1 / 202, abs=3e-4) and found.std_error < 2e-4


@slow
def test_inside_shard_map():
    script = """
import jax, jax.numpy as jnp, numpy as np, jaxmlmc as jm
jax.config.update("jax_num_cpu_devices", 2)
mesh, rows, whole = jax.sharding.Mesh(jax.devices(), ("i",)), jax.P("i"), jax.P()
spots, keys = jnp.array([90.0, 100, 110, 120]), jax.random.split(jax.random.key(0), 4)

def sampler(sigma, spot):
    sde = jm.SDE(lambda t, x: 0.05 * x * spot / 100, lambda t, x: sigma * x, spot, 1)
    return jm.samplers.uniform(sde, jm.payoffs.european(lambda s: jnp.maximum(s - spot, 0)))

for estimator, samples in ((jm.evaluate, [2000, 100, 50]), (jm.unbiased, 500)):
    one = lambda sigma, spot, key: estimator(sampler(sigma, spot), key, samples)
    mapped = jax.vmap(one, (None, 0, 0))
    sharded = jax.shard_map(mapped, mesh=mesh, in_specs=(whole, rows, rows), out_specs=rows)
    def both(function):
        total = lambda *given: ((found := function(*given, keys)).value.sum(), found)
        return jax.jit(jax.grad(total, (0, 1), has_aux=True))(0.2, spots)
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, 2e-3), both(sharded), both(mapped))

def many(spots, key):
    # Many parameters and entries, which JAX differentiates by itself; and paths.
    sde = jm.models.gbm(spots[0] + jnp.arange(15.0), 0, 0.2, 1)
    means = jm.expectation(jm.samplers.uniform(sde, jm.payoffs.european(abs)), key[0], [99, 9, 9])
    return (means + jm.simulate(sde, 1, key=key[0], paths=3, steps=2).mean())[None]

sharded = jax.shard_map(many, mesh=mesh, in_specs=rows, out_specs=rows)
mapped = lambda spots, keys: jax.vmap(many)(spots.reshape(2, 2), keys.reshape(2, 2))
slopes = lambda f: jax.jit(jax.grad(lambda spots: jnp.sum(f(spots, keys) ** 2)))(spots)
np.testing.assert_allclose(slopes(sharded), slopes(mapped), 1e-4)

def pooled(keys):
    slope = jax.grad(lambda sigma: jm.expectation(sampler(sigma, 100.0), keys[0], [50_000, 999]))
    return jax.lax.pmean(slope(jax.lax.pcast(0.2, "i", to="varying")), "i")
print(jax.jit(jax.shard_map(pooled, mesh=mesh, in_specs=rows, out_specs=whole))(keys))
"""
    assert float(python("-c", script).stdout) == pytest.approx(39.45, abs=2)


@given(st.lists(st.integers(1, 5000), min_size=1, max_size=4), st.sampled_from(["fast", "sobol"]))
def test_a_schedule_takes_each_sample_once_and_the_same_from_each_scramble(counts, noise):
    schedule = Schedule.of(CALL.replace(noise=noise), tuple(counts))
    for level, (count, turns) in enumerate(zip(counts, schedule.turns)):
        masks = [np.broadcast_to(schedule.wanted(level, n), schedule.paths) for n in range(turns)]
        groups = np.reshape(masks, (turns, schedule.replicates or 1, -1)).sum(axis=(0, 2))
        assert set(groups.tolist()) == {-(-count // len(groups))}


def test_masked_samples_do_not_count_towards_max_cost():
    assert np.isfinite(jm.expectation(CALL, KEY, [1500], max_cost=1501))


def test_too_much_work_is_refused():
    with pytest.raises(ValueError, match="max_cost"):
        jm.evaluate(CALL, KEY, [10**6], max_cost=1e5)
    with pytest.raises(ValueError, match="float32.*batch_size"):
        jm.evaluate(CALL, KEY, [10**11])
