"""Greeks of payoffs that jump, and which method serves them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as jm
from experiments import closed_forms as exact
from experiments.contracts import CONTRACTS
from jaxmlmc._tracing.calls import of_floats
from jaxmlmc._tracing.roughness import Flow, Roughness
from jaxmlmc.sensitivities.greeks import differentiated
from jaxmlmc.sensitivities.methods import Chooser
from tests.helpers import DISCOUNT, GBM, KEY, assert_telescopes, call

auto, uniform, P, slow = jm.samplers.auto, jm.samplers.uniform, jm.payoffs, pytest.mark.slow
ABOVE = P.european(lambda s: DISCOUNT * (s > 100))
asset = lambda s: jm.models.gbm(s, 0.05, 0.2, 1)
spot = lambda payoff, family=uniform: lambda s: family(asset(s), payoff)
local = lambda s: jm.models.cev(s, 0.05, 2.0, 0.5, 1)
heston = lambda s0=100, kappa=1.5, xi=0.5: jm.models.heston(
    s0, 0.04, 0.03, kappa, 0.04, xi, -0.7, 1
)


def assert_slopes(build, params, truth, share, method, **options):
    tol = share * np.abs(truth)
    found = jm.greeks(build, params, key=KEY, tol=1, grad_tol=tol, **options)
    assert found.converged and f"first derivatives: {method}" in str(found)
    np.testing.assert_array_less(np.abs(found.grad - np.array(truth)), 3 * tol)
    return found


@pytest.mark.parametrize(
    ("f", "roughness"),
    [
        (lambda x: jnp.exp(x) * jnp.where(jnp.arange(2) > 0, 1.0, 2.0), Roughness.SMOOTH),
        (lambda x: jnp.where(x != x, 0, x), Roughness.UNSURE),
        (lambda x: jnp.where(jnp.isfinite(x), x, 0), Roughness.UNSURE),
        (lambda x: jnp.nextafter(x, 2.0), Roughness.UNSURE),  # any primitive that is not listed
        (jax.nn.relu, Roughness.KINKED),
        (lambda x: jnp.where(x > 0, x, 0), Roughness.UNSURE),
        (lambda x: jnp.interp(x, jnp.arange(3.0), jnp.ones(3)), Roughness.UNSURE),
        (lambda x: x + 1e4 * (x > 240), Roughness.STEPPED),
        (lambda x: jnp.where(x > 0, 1.0, 2.0), Roughness.STEPPED),
        (lambda x: x.astype(int), Roughness.STEPPED),
        (lambda x: x / jnp.abs(x), Roughness.UNSURE),
        (lambda x: jnp.arange(2.0)[jnp.argsort(jnp.stack([x, -x]))], Roughness.UNSURE),
        (jnp.floor, Roughness.STEPPED),
    ],
)
def test_what_a_trace_shows(f, roughness):
    assert Flow(of_floats(f, ()), [True]).roughness == roughness


def test_a_continuous_problem_needs_no_pilot():
    sampler = differentiated(spot(P.barrier(call, lower=85)), 100.0)
    chooser = Chooser(sampler)
    assert chooser.first(None) == "pathwise" and "pilot" not in vars(chooser)


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (spot(P.european(lambda s: jnp.where(s > 100, s - 100, 0))), "pathwise"),
        (spot(P.european(lambda s: jnp.where(s > 100, s, 0))), "by parts"),
        (spot(P.european(lambda s: call(s) + 1e4 * (s > 240))), "by parts"),
        (spot(P.observed(lambda xs: xs[1] > xs[0] + 1, [0, 1])), "window"),
        (spot(P.stopped(lambda t, x: t, lower=95, method="simple")), "window"),
        (lambda t1: uniform(jm.models.gbm(1, 0, 0.02, t1), P.observed(jnp.sum, [50])), "by parts"),
        (
            lambda s: uniform(
                jm.SDE(lambda t, x: -9 * jnp.sign(x - 101), lambda t, x: 9.0, s, 1),
                P.european(call),
            ),
            "window",
        ),
        (
            lambda s: uniform(
                jm.models.gbm([s, s], 0, 0.2, 1, correlation=1), P.european(lambda x: x[0] > 99)
            ),
            "window",
        ),
    ],
)
def test_the_choice(build, method):
    assert Chooser(differentiated(build, 100.0)).first(None) == method


def test_a_cdf_under_branching(either_precision):
    strikes = np.array([90, 100, 120])
    cdf = P.european(lambda s: DISCOUNT * (s <= strikes))
    truth = -exact.derivative(lambda spot: exact.digital(spot, strikes), "spot", 100)
    assert_slopes(spot(cdf, jm.samplers.branching), 100.0, truth, 0.01, "by parts")


def test_a_step_that_is_continuous_but_too_steep_to_sample():
    steep = P.european(lambda s: DISCOUNT * jnp.clip(1e6 * (s - 100), 0, 1))
    assert_slopes(spot(steep, auto), 100.0, 0.018762, 0.01, "by parts")


def test_a_window_is_not_as_narrow_as_a_tiny_parameter():
    build = lambda shift: auto(GBM, P.european(lambda s: DISCOUNT * (s > 100 + 100 * shift)))
    assert_slopes(build, 1e-9, -1.8762, 0.02, "window")


def test_a_threshold_as_the_parameter():
    build = lambda k: auto(GBM, P.european(lambda s: DISCOUNT * (s > k)))
    found = assert_slopes(build, 100.0, -0.018762, 0.02, "window", hessian_tol=1e-4)
    assert found.hessian == pytest.approx(
        exact.derivative(exact.digital, "strike", 100, 2), abs=3e-4
    )


@slow
def test_by_parts_in_maturity_volatility_and_correlation():
    """P[S1 > S2] for two assets, on Milstein's steps since the drift reads t."""

    def build(p):
        sde = jm.SDE(
            lambda t, x: 0 * t * x, lambda t, x: p[0] * x, [1.2, 1], p[1], correlation=p[2]
        )
        return uniform(sde, P.european(lambda x: x[0] > x[1]))

    chance = lambda p: jax.scipy.special.ndtr(np.log(1.2) / p[0] / jnp.sqrt(2 * p[1] * (1 - p[2])))
    params = np.array([0.2, 1.5, 0.4])
    assert_slopes(build, params, jax.grad(chance)(params), 0.02, "by parts")


@slow
def test_gammas_under_local_volatility():
    build = lambda s: uniform(local(s), P.book({"call": P.european(call), "digital": ABOVE}))
    tols = {"call": 1.9e-4, "digital": 8.6e-6}
    found = jm.greeks(build, 100.0, key=KEY, tol=1, hessian_tol=tols, max_cost=2e7)
    assert found.hessian_method == "by parts"
    for name, gamma in {"call": 0.019260, "digital": -0.000286}.items():
        assert found.hessian[name] == pytest.approx(gamma, abs=3 * tols[name])


@slow
@pytest.mark.parametrize("method", ["by parts", "window"])
def test_derivatives_of_an_indicator_telescope(method):
    chooser = Chooser(differentiated(lambda s: uniform(local(s), ABOVE), 100.0))
    assert_telescopes(chooser.with_methods(method, None, ()), samples=2**17)


@slow
def test_the_autocallables_delta():
    assets = lambda s: jm.models.gbm([s, 100, 100], 0.03, [0.2, 0.25, 0.3], 3, correlation=0.5)
    build = lambda s: auto(assets(s), CONTRACTS["autocallable"][1])
    assert_slopes(build, 100.0, 0.237, 0.02, "by parts", max_cost=5e8)


@slow
def test_a_digital_under_heston():
    digital = P.digital(100, amount=np.exp(-0.03), underlying=lambda x: x[0])
    build = lambda p: auto(heston(*p), digital)
    assert_slopes(build, np.array([100, 1.5, 0.5]), [0.0191, -0.03202, 0.19329], 0.03, "by parts")


@slow
def test_a_bond_whose_rate_often_reaches_zero():
    bond = P.asian(lambda r, _: jnp.exp(-5 * r))
    build = lambda r: auto(jm.models.cir(r, 0.1, 0.1, 0.5, 5), bond)
    assert_slopes(build, 0.05, -1.9209, 0.04, "window")


@slow
def test_a_barrier_on_the_worst_of_two():
    """The assets are independent, so survival is a product."""
    survival = P.barrier(jnp.ones_like, lower=80, underlying=jnp.min)
    one = lambda spot: 1 - exact.exit_cdf(1, np.log(spot / 80), 0.03, 0.2)
    found = jm.greeks(lambda s: auto(asset([s, 105]), survival), 100.0, key=KEY, rtol=0.03)
    assert found.grad == pytest.approx(exact.derivative(one, "spot", 100) * one(105), rel=0.09)


def test_a_gamma_beside_a_thousand_first_derivatives():
    """The volatility is the weights' mean."""
    build = lambda p: auto(jm.models.gbm(p["spot"], 0.05, p["weights"].mean(), 1), P.european(call))
    params = {"spot": 100.0, "weights": np.full(1000, 0.2)}
    found = jm.greeks(build, params, key=KEY, rtol=0.005, hessian_tol={"spot": 1e-4})
    assert found.hessian == {
        "spot": {"spot": pytest.approx(0.018762, abs=3e-4), "weights": None},
        "weights": None,
    }
    np.testing.assert_allclose(found.grad["weights"], 0.037524, rtol=0.015)


def test_what_no_method_can_do_is_refused():
    build = lambda k: uniform(GBM, P.european(lambda s: s > k.mean()))
    with pytest.raises(ValueError, match="samples jump.*at most 64 parameters"):
        jm.greeks(build, np.full(100, 100.0), key=KEY, tol=1e-5)
    with pytest.raises(ValueError, match="1 to 144 second derivatives"):
        jm.greeks(build, np.full(13, 100.0), key=KEY, tol=1, hessian_tol=1)


def test_a_relative_tolerance_near_zero_asks_for_tol():
    with pytest.warns(UserWarning, match="cannot be told from zero.*give tol too"):
        jm.estimate(
            uniform(GBM, P.european(lambda s: s - 100 / DISCOUNT), scheme="exact"),
            key=KEY,
            rtol=0.01,
            max_cost=1e8,
        )
    for tolerances in ({}, {"rtol": 5}):
        with pytest.raises((TypeError, ValueError), match="rtol"):
            jm.estimate(GBM, ABOVE, key=KEY, **tolerances)
