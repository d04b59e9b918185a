"""`auto`, exact steps, and contracts with dates."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import jaxmlmc as jm
from experiments.contracts import CONTRACTS
from jaxmlmc.problems import PROBLEMS
from jaxmlmc.schemes.exact import linear_scheme
from tests.helpers import (
    BROWNIAN,
    GBM,
    KEY,
    assert_identical,
    assert_meets,
    assert_telescopes,
    call,
)

auto, uniform, P, slow = jm.samplers.auto, jm.samplers.uniform, jm.payoffs, pytest.mark.slow
CALL = P.european(call)


def assert_exact(sampler, truth, tol):
    result = assert_meets(sampler, truth, tol)
    assert len(result.levels.cost) == 1 and not np.any(result.bias)
    return result


@pytest.mark.parametrize(
    "name", [n if n == "autocallable" else pytest.param(n, marks=slow) for n in CONTRACTS]
)
def test_dated_contracts_take_one_level(name):
    sde, payoff, truth = CONTRACTS[name]
    result = assert_exact(auto(sde, payoff), truth, 0.02)
    assert "scheme='exact', noise='sobol'), with a step to every date" in str(result)


def test_the_short_form_and_a_hand_written_model(either_precision):
    own = jm.SDE(lambda t, s: 0.05 * s, lambda t, s: s / 5, 100, 1)
    tol = 3e-6 if either_precision else 1e-3
    result = assert_exact(auto(own, CALL), 10.450583572, tol)
    assert_identical(jm.estimate(own, CALL, key=KEY, tol=tol), result)


@pytest.mark.parametrize(
    ("drift", "diffusion", "law"),
    [
        (lambda t, x: -x * t, lambda t, x: x - x / 2, "lognormal"),
        (lambda t, x: 2 * (1 - x), lambda t, x: 0.3, "reverting"),
        (lambda t, x: 1.0, lambda t, x: jnp.ones((2, 3)), "brownian"),
        (lambda t, x: x + 1, lambda t, x: x, None),
        (lambda t, x: x * x, lambda t, x: 1.0, None),
        (lambda t, x: 1 / x, lambda t, x: 1.0, None),
        (lambda t, x: x[::-1], lambda t, x: 1.0, None),
        (lambda t, x: jnp.maximum(x, 0), lambda t, x: x, None),
        (lambda t, x: x.astype(int) * 1.0, lambda t, x: 1.0, None),
        (lambda t, x: -x, lambda t, x: jnp.ones((2, 1)), None),
    ],
)
def test_a_law_is_claimed_only_when_true(drift, diffusion, law):
    assert getattr(linear_scheme(jm.SDE(drift, diffusion, [1, 1], 1).traced()), "name", None) == law


@pytest.mark.parametrize("rho", [None, 0.8])
def test_reverting_components_have_their_exact_covariance(rho):
    kappa, times = np.array([0.0, 30.0]), [0.4, 1.0]
    sde = jm.models.ornstein_uhlenbeck(1, kappa, 0, [1, 5], 1, correlation=rho)
    moments = P.observed(lambda xs: jnp.stack([xs[1, 0] * xs[0, 1], xs[1, 1] ** 2]), times)
    covariance = (rho or 0) * 5 * -np.expm1(-12) / 30 + np.exp(-12)
    assert_exact(auto(sde, moments), [covariance, 25 / 60], 0.002)


@slow
def test_brownian_bridges_are_exact_too():
    assert_exact(auto(BROWNIAN, P.barrier(jnp.ones_like, lower=-1)), 1 - 2 * ndtr(-1), 1e-4)
    assert_exact(auto(BROWNIAN, P.lookback(lambda low, x: low)), -((2 / np.pi) ** 0.5), 1e-3)
    assert_exact(auto(BROWNIAN, P.asian(lambda mean, x: mean**2)), 1 / 3, 1e-3)


def test_a_model_that_depends_on_time_is_exact_only_with_its_curves_averaged():
    sde, mean = jm.SDE(lambda t, s: t * s, lambda t, s: 0.2 * s, 1, 1), P.european(lambda s: s)
    frozen = jm.samplers.uniform(sde, mean, scheme="exact")
    assert len(assert_meets(frozen, np.e**0.5, 0.005).levels.cost) > 4
    assert len(assert_meets(auto(sde, mean), np.e**0.5, 0.005).levels.cost) == 1


@slow
@pytest.mark.parametrize("matrix", [False, True])
def test_logarithmic_steps_stay_positive_and_converge(matrix):
    """Plain steps this long go below zero. E[log X] follows an Ornstein-Uhlenbeck process."""
    diffusion = lambda t, x: x[:, None] * jnp.ones((1, 3)) / 2 if matrix else 1.5 * x
    drift = lambda t, x: x * (9 / 8 - jnp.log(x))
    sde = jm.SDE(drift, diffusion, [np.e], 1, correlation=1.0 if matrix else None)
    result = assert_meets(
        uniform(sde, P.european(lambda x: jnp.log(x[0]) ** 2), scheme="log"),
        np.exp(-2) - 9 / 8 * np.expm1(-2),
        0.01,
    )
    assert result.rates.beta > 1.6


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("clark-cameron-min", {"sampler": "branching", "antithetic": True}),
        ("probability-3d", {"sampler": "uniform", "scheme": "exact"}),
    ],
)
def test_its_choices(name, expected):
    chosen = dict(auto(PROBLEMS[name].sde, PROBLEMS[name].payoff).traits().choices)
    assert expected.items() <= chosen.items()


@slow
@pytest.mark.parametrize(
    "name", ["lookback", "digital", "survival", "probability-3d", "clark-cameron-min"]
)
def test_it_meets_the_references(name):
    problem = PROBLEMS[name]
    assert_meets(auto(problem.sde, problem.payoff), problem.reference, problem.tol)


@pytest.mark.parametrize("solve", ["estimate", pytest.param("greeks", marks=slow)])
def test_a_checkpoint_continues_with_its_own_choices(solve, tmp_path, monkeypatch):
    build = lambda spot: auto(jm.models.gbm(spot, 0.05, 0.2, 1), CALL)
    arguments = (GBM, CALL) if solve == "estimate" else (build, 100.0)
    run = lambda tol: getattr(jm, solve)(*arguments, key=KEY, tol=tol, checkpoint=tmp_path / "run")
    with monkeypatch.context() as patch:
        earlier = {"sampler": "uniform", "scheme": "milstein", "noise": "fast"}
        patch.setattr(
            importlib.import_module("jaxmlmc.samplers.auto"),
            "by_structure",
            lambda *_: (earlier, False),
        )
        first = run(0.2)
    second = run(0.05)
    assert second.cost > first.cost and second.value == pytest.approx(10.450584, abs=0.15)
    assert all("noise='fast'" in str(x) for x in (second, jm.load(tmp_path / "run")))


def test_the_pilot_compiles_the_runs_kernel_even_inside_a_jit(compilations):
    """dX = -X^3 dt + dW / 2 is symmetric about its start."""
    sde, made = jm.SDE(lambda t, x: -(x**3), lambda t, x: 0.5, 0, 1), []
    jax.make_jaxpr(lambda: made.append(auto(sde, P.european(jnp.tanh))))()
    assert 0 < (before := len(compilations)) < 5
    assert_meets(made[0], 0, 0.01)
    assert len(compilations) == before


def test_an_exact_run_is_stored_as_exact(tmp_path):
    result = jm.estimate(GBM, CALL, key=KEY, tol=1e-3, checkpoint=tmp_path / "run")
    assert str(jm.load(tmp_path / "run")) == str(result) and "exact" in str(result)


@slow
def test_it_works_inside_greeks_expectation_and_calibrate():
    """The dates are traced here, and move with t1."""
    dated = lambda p: P.observed(lambda xs: call(xs[-1]), jnp.arange(1, 5) / 4 * p["t1"])
    build = lambda p: auto(jm.models.gbm(p["spot"], 0.05, 0.2, p["t1"]), dated(p))
    params = {"spot": 100.0, "t1": 1.0}
    found = jm.greeks(build, params, key=KEY, tol=0.005)
    theta = 6.414028 + 0.05 * 10.450584  # the discount is fixed
    assert len(found.samples) == 1
    assert found.grad == pytest.approx({"spot": 0.636831, "t1": theta}, abs=0.015)
    slopes = jax.jit(jax.grad(lambda p: jm.expectation(build(p), KEY, [2**15])))(params)
    assert slopes["t1"] == pytest.approx(theta, abs=0.1)

    spot = lambda s0: auto(jm.models.gbm(s0, 0.05, 0.2, 1), CALL)
    assert jm.greeks(spot, 100.0, key=KEY, tol=0.01, hessian_tol=1e-4).hessian == pytest.approx(
        0.018762, abs=3e-4
    )
    model = lambda sigma: auto(jm.models.gbm(100, 0.05, sigma, 1), CALL)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, 100))
    fit = jm.calibrate(model, 0.3, 10.450584, key=KEY, optimizer=optimizer, steps=100)
    assert fit.params == pytest.approx(0.2, abs=0.003)


CLOCK = jm.SDE(lambda t, x: 1.0, lambda t, x: 0.0, 0, 1)
seen = jax.jit(lambda sampler: jm.expectation(sampler, KEY, [32, 32]))


@slow
@given(st.permutations([0, 0.3, 0.3, 0.1 * 3, 0.31, 0.9]))
def test_dates_in_any_order_and_with_repeats(times):
    payoff = P.observed(lambda xs: xs, times)
    for sampler in (auto(CLOCK, payoff), uniform(CLOCK, payoff, steps=2)):
        np.testing.assert_allclose(seen(sampler), times, atol=1e-6)


@pytest.mark.parametrize("steps", [pytest.param(1, marks=slow), 700])
def test_many_dates_have_the_brownian_covariance(steps):
    times = np.sort(np.random.default_rng(0).uniform(size=1500))
    payoff = P.observed(lambda xs: jnp.stack([jnp.sum(jnp.diff(xs) ** 2), xs[600] * xs[-1]]), times)
    levels = jm.diagnose(
        uniform(BROWNIAN, payoff, steps=steps), key=KEY, levels=1, samples=2048
    ).levels
    errors = (levels.fine_mean - [np.ptp(times), times[600]]) / np.sqrt(levels.fine_variance / 2048)
    assert np.abs(errors).max() < 4


@slow
@pytest.mark.parametrize("noise", ["fast", "sobol"])
def test_a_wide_ladder_has_the_moments_of_its_entries(noise):
    ladder = lambda strikes: uniform(
        GBM, P.european(lambda s: jnp.maximum(s - strikes, 0)), noise=noise
    )
    strikes, options = (
        np.linspace(80, 120, 40),
        {"key": KEY, "levels": 1, "samples": 2048, "batch_size": 256},
    )
    wide, narrow = (jm.diagnose(ladder(k), **options).levels for k in (strikes, strikes[::13]))
    for name in ("mean", "variance", "kurtosis", "fine_mean", "fine_variance"):
        np.testing.assert_allclose(getattr(wide, name)[:, ::13], getattr(narrow, name), rtol=2e-3)
    assert assert_telescopes(ladder(strikes), 1, 2**15).levels.mean.shape == (2, 40)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: auto(GBM, P.observed(jnp.sum, [0.5, 1.25])), r"times must lie in .*1\.25"),
        (lambda: P.observed(jnp.sum, np.zeros(100_001)), "at most 100,000 dates"),
        (lambda: auto(GBM, P.european(lambda s: s * jnp.ones(10**6))), "at most 250,000 entries"),
        (lambda: jm.estimate(GBM, key=KEY, tol=1), "payoff must come from"),
        (lambda: jm.estimate(auto(GBM, CALL), CALL, key=KEY, tol=1), "sde must come from"),
        (lambda: uniform(jm.models.cir(1, 1, 1, 1, 1), CALL, scheme="exact"), "proportional"),
        (lambda: uniform(BROWNIAN, CALL, scheme="log"), "positive state"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()
