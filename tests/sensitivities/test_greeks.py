import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as jm
from experiments import closed_forms as exact
from jaxmlmc.noise.keys import fold
from jaxmlmc.sensitivities.greeks import differentiated
from jaxmlmc.statistics.moments import Moments
from tests.helpers import DISCOUNT, KEY, call

uniform, P, slow = jm.samplers.uniform, jm.payoffs, pytest.mark.slow
MARKET = {"spot": 100, "sigma": 0.2}
asset = lambda p: jm.models.gbm(p["spot"], 0.05, p["sigma"], 1)
on_asset = lambda payoff, **options: lambda p: uniform(asset(p), payoff, **options)
build_call = on_asset(P.european(call))
# Delta, vega and gamma from QuantLib's analytic engines.
CONTRACTS = {
    "call": (P.european(call), 0.636831, 37.52404, 0.018762),
    "digital": (P.digital(100, amount=100 * DISCOUNT), 1.876202, -65.66706, -0.032834),
    "barrier": (P.barrier(call, lower=85), 0.701605, 25.46943, 0.010702),
    "lookback": (P.lookback(lambda low, s: DISCOUNT * (s - low)), 0.172168, 67.66219, 0),
}


def assert_gradient(build, params, truth, share=0.01, **options):
    tols = jax.tree.map(lambda x: share * np.abs(x), truth)
    greeks = jm.greeks(build, params, key=KEY, tol=1, grad_tol=tols, **options)
    assert greeks.converged
    for found, error, expected, tol in zip(
        *map(jax.tree.leaves, (greeks.grad, greeks.grad_std_error, truth, tols))
    ):
        assert np.all(np.abs(found - expected) < 3 * tol) and np.all(error < tol)
    return greeks


@pytest.mark.parametrize("name", CONTRACTS)
def test_delta_and_vega(name):
    payoff, delta, vega, _ = CONTRACTS[name]
    greeks = assert_gradient(on_asset(payoff), MARKET, {"spot": delta, "sigma": vega})
    assert greeks.hessian is None and "d / d sigma" in str(greeks)


@slow
@pytest.mark.parametrize(
    "name",
    ["call", "digital", "barrier", "lookback"],
)
def test_gamma(name):
    payoff, _, _, gamma = CONTRACTS[name]
    tol = 0.03 * (abs(gamma) or CONTRACTS["call"][3])  # the lookback's is zero
    build = lambda spot: uniform(jm.models.gbm(spot, 0.05, 0.2, 1), payoff)
    assert jm.greeks(build, 100, key=KEY, tol=1, hessian_tol=tol).hessian == pytest.approx(
        gamma, abs=3 * tol
    )


@slow
def test_a_puts_whole_hessian_with_the_strike_inside_the_kink(x64):
    build = lambda p: uniform(
        jm.models.gbm(p["s"], 0.05, 0.2, 1),
        P.european(lambda s: DISCOUNT * jnp.maximum(p["k"][0] - s, 0)),
    )
    params = {"s": 100.0, "k": np.array([100.0])}
    greeks = jm.greeks(
        build, params, key=KEY, tol=1, hessian_tol={"s": 5e-4, "k": {"s": 1e-3, "k": 5e-4}}
    )
    chex.assert_trees_all_equal_shapes(
        jax.tree.map(np.asarray, greeks.hessian), jax.hessian(lambda p: p["s"] * p["k"][0])(params)
    )
    found = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(greeks.hessian)])
    np.testing.assert_allclose(found, 0.018762 * np.array([1, -1, -1, 1]), atol=1.5e-3)


@pytest.mark.slow
def test_rate_maturity_strike_and_barrier():
    def build(p):
        f = lambda s: jnp.exp(-p["rate"] * p["t1"]) * jnp.maximum(s - p["strike"], 0)
        return uniform(
            jm.models.gbm(100, p["rate"], 0.2, p["t1"]), P.barrier(f, lower=p["barrier"])
        )

    params = {"rate": 0.05, "t1": 1.0, "strike": 100, "barrier": 85}
    assert_gradient(
        build,
        params,
        {name: exact.derivative(exact.down_and_out, name, at) for name, at in params.items()},
        0.02,
    )


def test_the_mean_exit_time_in_barrier_and_volatility():
    build = lambda p: uniform(
        jm.models.gbm(1, 0.01, p["sigma"], 1), P.stopped(lambda t, x: t, lower=p["barrier"])
    )
    params = {"barrier": 0.95, "sigma": 0.2}
    assert_gradient(
        build,
        params,
        {name: exact.derivative(exact.mean_exit_time, name, at) for name, at in params.items()},
    )


@pytest.mark.parametrize("matrix", [False, pytest.param(True, marks=slow)])
def test_correlation_and_an_array_of_values(matrix):
    def build(rho):
        sde = jm.models.gbm(
            [1, 1], 0, [0.2, 0.3], 1, correlation=[[1, rho], [rho, 1]] if matrix else rho
        )
        return uniform(sde, P.european(lambda x: jnp.array([1, -2]) * x[0] * x[1]))

    assert_gradient(build, 0.5, 0.06 * np.exp(0.03) * np.array([1, -2]))


@slow
def test_asian_observed_and_corridor():
    abm = lambda p: jm.models.abm(p["spot"], 0, p["sigma"], p["t1"])
    params = {"spot": 0.2, "sigma": 1.5, "t1": 2.0}
    assert_gradient(
        lambda p: uniform(abm(p), P.asian(lambda mean, x: mean**2)),
        params,
        {"spot": 0.4, "sigma": 2.0, "t1": 0.75},
        0.02,
    )
    build = lambda p: uniform(abm(p), P.observed(jnp.prod, p["t1"] * jnp.array([0.3, 0.5])))
    assert_gradient(build, params, {"spot": 0.4, "sigma": 1.8, "t1": 0.675}, 0.02)
    build = lambda width: uniform(
        jm.models.abm(0, 0, 1, 1), P.barrier(jnp.ones_like, lower=-width, upper=width)
    )
    assert_gradient(build, 1.0, np.pi * np.exp(-(np.pi**2) / 8), 0.02)


@slow
def test_heston_vega():
    model = {"kappa": 5, "theta": 0.04, "xi": 0.25, "rho": -0.5}
    build = lambda v0: uniform(
        jm.models.heston(100, v0, 0.05, t1=1, **model), P.european(lambda x: call(x[0])), steps=4
    )
    assert_gradient(
        build,
        0.04,
        exact.derivative(lambda v0: exact.heston_call(100, v0, **model), "v0", 0.04),
        0.02,
    )


@slow
def test_reverse_mode_equals_forward_mode_and_compiles_once(compilations):
    """Level 8 needs a second tier of loops."""
    sampler = differentiated(build_call, MARKET, "reverse")
    words, kernel = np.zeros(2, np.uint32), sampler.on(0)
    for level in (0, 3, 8):
        compilations.clear()
        sums = kernel.run(words, level, range(1), 256)
        assert level != 3 or not compilations
    found = sums.pivot[0] + sums.powers[0, 0].mean(axis=-1)
    pair = lambda p, group: kernel.at(p).sample(fold(words, group), jnp.int32(8), 0, 8, 1)
    mean = lambda p: jax.lax.map(lambda g: jnp.subtract(*pair(p, g)), jnp.arange(32)).mean()
    np.testing.assert_allclose(
        found[1:], jax.jit(jax.jacfwd(mean))(sampler.params), rtol=0.02, atol=1e-5
    )


@slow
def test_many_weights_in_reverse_mode():
    """The drift is a weighted sum of cosines in time, so the mean is linear in the weights."""
    frequencies = np.linspace(0.1, 2, 20)
    build = lambda w: uniform(
        jm.SDE(lambda t, x: w @ jnp.cos(frequencies * t), lambda t, x: 1.0, 0, 1),
        P.european(jnp.square),
        steps=16,
    )
    integrals = np.sin(frequencies) / frequencies
    greeks = assert_gradient(build, np.full(20, 0.05), 2 * 0.05 * integrals.sum() * integrals, 0.04)
    expected = 2 * integrals / np.sqrt(greeks.samples[0])
    assert np.all(
        (0.5 * expected < greeks.grad_std_error) & (greeks.grad_std_error < 1.6 * expected)
    )


@pytest.mark.parametrize("mode", ["forward", pytest.param("reverse", marks=slow)])
def test_sobol(mode):
    assert_gradient(
        on_asset(P.european(call), noise="sobol"),
        MARKET,
        {"spot": 0.636831, "sigma": 37.52404},
        0.005,
        mode=mode,
    )


@pytest.mark.slow
def test_near_and_beyond_a_barrier():
    build = lambda spot: uniform(jm.models.gbm(spot, 0.05, 0.2, 1), CONTRACTS["barrier"][0])
    assert_gradient(build, 85.1, exact.derivative(exact.down_and_out, "spot", 85.1), 0.05)
    for spot in (85.0, 80.0):
        assert jm.greeks(build, spot, key=KEY, tol=0.1).grad == 0


def test_new_parameters_compile_nothing_and_runs_resume(compilations, tmp_path):
    first = jm.greeks(build_call, MARKET, key=KEY, tol=0.5, checkpoint=tmp_path / "run.json")
    compilations.clear()
    jm.greeks(build_call, {"spot": 90, "sigma": 0.3}, key=KEY, tol=0.3)
    assert not compilations
    resumed = jm.greeks(build_call, MARKET, key=KEY, tol=0.2, resume=first)
    continued = jm.greeks(build_call, MARKET, key=KEY, tol=0.2, checkpoint=tmp_path / "run.json")
    assert resumed.grad == continued.grad and resumed.cost > first.cost
    with pytest.raises(ValueError, match="other parameters"):
        jm.greeks(build_call, {"spot": 90, "sigma": 0.2}, key=KEY, tol=0.2, resume=first)


@pytest.mark.parametrize(
    ("build", "params", "options", "words"),
    [
        (build_call, {"spot": "100", "sigma": 0.2}, {}, r"params\['spot'\]"),
        (
            lambda p: uniform(asset(p), P.european(call), steps=p["n"]),
            {**MARKET, "n": 4},
            {},
            r"params\['n'\]",
        ),
        (build_call, {}, {}, "params"),
        (asset, MARKET, {}, r"build\(params\)"),
        (build_call, MARKET, {"grad_tol": {"spot": 0.1}}, "grad_tol"),
        (build_call, MARKET, {"grad_tol": 0}, "grad_tol"),
        (build_call, MARKET, {"hessian_tol": {"strike": 1}}, "hessian_tol"),
    ],
)
def test_bad_input(build, params, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jm.greeks(build, params, key=KEY, tol=0.1, **options)


def test_a_non_finite_gradient_names_the_parameter():
    build = lambda p: uniform(
        jm.models.gbm(100, 0.05, jnp.sqrt(p["variance"]), 1), P.european(call)
    )
    with pytest.raises(FloatingPointError, match=r"derivative in params\['variance'\]"):
        jm.greeks(build, {"variance": 0.0}, key=KEY, tol=0.1)


def test_reverse_mode_can_tell_the_size_of_its_gradient_from_that_of_a_correction():
    found = jm.greeks(build_call, MARKET, key=KEY, tol=0.1, mode="reverse")
    run, (_, delta, vega, _) = found._result._run, CONTRACTS["call"]
    table, finest = run.table(), len(run.levels) - 1
    assert table.has_fine_values().tolist() == [True, False, False]
    np.testing.assert_allclose(table.filled().fine_mean[-1, 1:], [vega, delta], rtol=0.02)

    kernel = differentiated(build_call, MARKET, "reverse").on(finest).with_fine_values()
    fine = Moments.from_sums(kernel.run(run.key, finest, range(16), run.batch_size), 0)
    assert np.all(np.abs(fine.mean[0, 1:] - [vega, delta]) < 4 * fine.error_variance[1:] ** 0.5)
    ratios = fine.variance[0, 1:] / table.filled().fine_variance[-1, 1:]
    assert np.all((ratios > 0.5) & (ratios < 2))
