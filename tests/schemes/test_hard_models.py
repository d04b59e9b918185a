"""Square-root processes that reach zero, and stiff or fast-growing drifts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, stats

import jaxmlmc as jm
from experiments.closed_forms import cir_bond, heston_call
from jaxmlmc.schemes.quadratic import Law
from jaxmlmc.schemes.secant import Secant
from tests.helpers import GBM, KEY, assert_meets, assert_telescopes

auto, uniform, P, slow = jm.samplers.auto, jm.samplers.uniform, jm.payoffs, pytest.mark.slow
USUAL = jm.models.heston(100, 0.04, 0.03, 1.5, 0.04, 0.5, -0.7, 1)
CASE_1 = jm.models.heston(100, 0.04, 0, 0.5, 0.04, 1, -0.9, 10)
SQUARE, price = P.european(jnp.square), lambda x: x[0]
struck = lambda strike, discount=1.0: P.european(lambda x: discount * jnp.maximum(x[0] - strike, 0))
Z = np.linspace(-9, 9, 18001)


@jax.jit
def one_step(v, h, kappa, xi, weight):
    law = Law.after(v, h, kappa * 0.04, kappa, xi)
    return law.sample(Z), jnp.exp(law.martingale(weight, Z))


@given(*(st.floats(*ends) for ends in [(1e-3, 1), (1e-3, 2), (0, 5), (0, 2), (-1, 1)]))
def test_the_variances_step_has_the_true_moments(v, h, kappa, xi, weight):
    after, growth = one_step(v, h, kappa, xi, weight)
    mean = lambda values: np.average(values, weights=stats.norm.pdf(Z))
    expected = lambda t: 0.04 + (v - 0.04) * np.exp(-kappa * t)
    variance = integrate.quad(lambda t: xi**2 * expected(t) * np.exp(2 * kappa * (t - h)), 0, h)[0]
    assert after.min() >= 0 and mean(after) == pytest.approx(expected(h), rel=1e-3)
    assert mean((after - mean(after)) ** 2) == pytest.approx(
        variance, rel=5e-3, abs=1e-5 * xi**2 * h * v + 1e-13
    )
    assert mean(growth) == pytest.approx(1, abs=1e-3)


@slow
def test_heston_calls_with_no_hints():
    """Andersen's cases I and II, Kahl and Jäckel's, and the edges of the parameters' range."""
    cases = [(0.5, 0.04, 1, -0.9, 10, strike) for strike in (70, 140)]
    cases += [(0.3, 0.04, 0.9, -0.5, 15, strike) for strike in (70, 100, 140)]
    cases += [(1, 0.16, 2, -0.8, 10, 200), (0, 0.04, 0.5, -0.5, 1, 100)]
    cases += [(1.5, 0.04, 0.3, rho, 1, 100) for rho in (-1, 1)]
    for kappa, theta, xi, rho, t1, strike in cases:
        sde = jm.models.heston(100, theta, 0, kappa, theta, xi, rho, t1)
        truth = heston_call(strike, theta, kappa, theta, xi, rho, 0, t1)
        assert_meets(auto(sde, struck(strike)), truth, 0.05, max_cost=1e9)
    # These corrections are nothing but rounding.
    flat = jm.models.heston(100, 0.04, 0.05, 0, 0.04, 0, 0, 1)
    result = assert_meets(auto(flat, struck(100, np.exp(-0.05))), 10.450584, 1e-3)
    assert result.cost < 1e6 and "scheme='quadratic', given='variance'" in str(result)


@slow
def test_heston_along_the_path():
    """The barrier is QuantLib's `FdHestonBarrierEngine` on a grid of 400 x 800 x 200."""
    call = lambda s: np.exp(-0.03) * jnp.maximum(s - 100, 0)
    book = {
        "barrier": P.barrier(call, lower=90, underlying=price),
        "mean": P.asian(lambda mean, s: mean, underlying=price),
        "digital": P.digital(100, amount=10 * np.exp(-0.03), underlying=price),
        "martingale": P.european(price),
    }
    sampler = uniform(USUAL, P.book(book), scheme="quadratic")
    result = jm.estimate(sampler, key=KEY, tol=0.02)
    truths = 7.025125, 100 * np.expm1(0.03) / 0.03, 6.1434, 100 * np.exp(0.03)
    assert result.value == pytest.approx(dict(zip(book, truths)), abs=0.06)
    levels = assert_telescopes(sampler).levels
    errors = (levels.fine_mean[:, 3] - truths[3]) / np.sqrt(levels.fine_variance[:, 3] / 400_000)
    assert np.abs(errors).max() < 4


@slow
def test_a_cir_bond():
    sampler = auto(jm.models.cir(0.05, 0.1, 0.1, 0.5, 5), P.asian(lambda r, _: jnp.exp(-5 * r)))
    assert_meets(sampler, cir_bond(0.05, 0.1, 0.1, 0.5, 5), 2e-4, max_cost=1e9)


def test_fast_reversion(either_precision):
    assert_meets(auto(jm.models.ornstein_uhlenbeck(1, 1000, 0, 1, 1), SQUARE), 1 / 2000, 1e-6)


@slow
@pytest.mark.parametrize(("well", "x0", "t1"), [(1.0, 1, 20), (0.0, 30, 10)])
def test_cubic_drifts_reach_their_stationary_law(well, x0, t1):
    """Far out, plain steps overflow."""
    sde, x = jm.SDE(lambda t, x: well * x - x**3, lambda t, x: 1.0, x0, t1), Z
    truth = np.average(x**2, weights=np.exp(well * x**2 - x**4 / 2))
    assert "'milstein'" not in str(assert_meets(auto(sde, SQUARE), truth, 0.003))


@slow
def test_a_stiff_system_takes_implicit_steps():
    """Its noise seems to depend on the time, or the steps would be exact."""
    matrix = np.array([[-1.0, 0], [2000, -2000]])
    sde = jm.SDE(lambda t, x: matrix @ x, lambda t, x: jnp.array([1 + 0 * t, 0]), [1, 0], 1)
    settled, flow = linalg.solve_lyapunov(matrix, -np.diag([1.0, 0])), linalg.expm(matrix)
    truth = np.diag(settled - flow @ settled @ flow.T) + flow[:, 0] ** 2
    result = assert_meets(auto(sde, SQUARE), truth, 0.005)
    assert "'implicit'" in str(result) and result.levels.cost[0] < 64


@pytest.mark.parametrize("scheme", [pytest.param("tamed", marks=pytest.mark.slow), "implicit"])
def test_stable_steps_do_not_pass_before_they_resolve_the_drift(scheme):
    """On long steps the implicit scheme has almost no variance, and almost no corrections."""
    sampler = uniform(jm.models.ornstein_uhlenbeck(0, 60, 0, 1, 1), SQUARE, scheme=scheme, steps=4)
    result = jm.estimate(sampler, key=KEY, tol=0.02, safeguards=False)  # which even zero would meet
    assert result.converged and result.levels.cost[-1] >= 60
    assert result.value == pytest.approx(1 / 120, abs=4 * result.std_error + result.bias)
    assert_meets(sampler, 1 / 120, 1e-4)


@pytest.mark.parametrize("size", [2, 6])
def test_midpoint_steps_neither_damp_nor_excite_an_oscillation(size):
    """Each step here spans ten radians. The larger system shares one inverse among its paths."""
    turn = np.kron(np.eye(size // 2), [[0, 80], [-80, 0]])
    sde = jm.SDE(lambda t, x: turn @ x, lambda t, x: 0.0, np.ones(size), 1)
    energy = lambda scheme: (
        jm.simulate(sde, [1], key=KEY, paths=1, steps=8, scheme=scheme) ** 2
    ).sum()
    assert energy("midpoint") == pytest.approx(size, rel=1e-4)
    assert energy("implicit") == pytest.approx(size / 101**8, rel=1e-3)


@slow
def test_implicit_steps_do_not_pass_while_they_damp_an_oscillation():
    sde = jm.SDE(lambda t, x: 20 * jnp.stack([x[1], -x[0]]), lambda t, x: 0.1, [1, 0], 1)
    sampler = uniform(sde, P.european(lambda x: x @ x), scheme="implicit")
    assert_meets(sampler, 1.02, 0.01, safeguards=False)


@slow
@pytest.mark.parametrize(
    "name", ["tamed", "implicit", "midpoint", "harmonic", "cir", "given the variance"]
)
def test_the_new_steps_telescope(name):
    well = jm.SDE(lambda t, x: x - x**3, lambda t, x: 1.0, 1, 2)
    if name == "cir":
        sampler = uniform(jm.models.cir(0.05, 0.1, 0.1, 0.5, 5), SQUARE, scheme="quadratic")
    elif name == "given the variance":
        sampler = auto(CASE_1, struck(100))
    else:
        sampler = uniform(well, SQUARE, scheme=name, steps=32 if name == "harmonic" else 4)
    levels = assert_telescopes(sampler, samples=2**17).levels
    # Equal fine and coarse paths would telescope too, and so would unrelated ones.
    assert 0 < levels.variance[2] < levels.fine_variance[2] / 2


def test_unstable_levels_print_no_estimate():
    with pytest.warns(UserWarning, match="unstable on the coarse ones.*samplers.auto"):
        result = jm.estimate(uniform(CASE_1, struck(100)), key=KEY, tol=0.05)
    assert str(result).startswith("no estimate") and "+-" not in str(result)
    assert result.status is jm.Status.UNSTABLE


def test_the_quadratic_step_needs_its_model():
    with pytest.raises(ValueError, match="models.cir or models.heston"):
        uniform(GBM, SQUARE, scheme="quadratic")


@pytest.mark.slow
def test_heston_at_several_dates_is_conditioned_on_its_variance():
    """Under a rate curve, a call is one under the curve's mean."""
    model, dates = {"v0": 0.04, "kappa": 1.5, "theta": 0.06, "xi": 0.5, "rho": -0.7}, [1, 0.5, 1]
    sde = jm.models.heston(100, mu=lambda t: 0.02 + 0.02 * t, t1=1, **model)
    rates = 0.02 + 0.01 * np.array(dates)
    calls = lambda xs: np.exp(-rates * dates) * jnp.maximum(xs[:, 0] - 105, 0)
    truth = [heston_call(105, **model, rate=r, t1=t) for r, t in zip(rates, dates)]
    result = assert_meets(jm.samplers.auto(sde, jm.payoffs.observed(calls, dates)), truth, 0.01)
    assert "given='variance'" in str(result)


@pytest.mark.slow
def test_a_surface_of_local_volatilities():
    """The squared volatility is 4 / S times a line in t, so this is CEV on another clock."""
    times, spots = np.linspace(0, 1, 6), np.linspace(30, 250, 45)
    vols = np.sqrt(np.outer(0.6 + 0.8 * times, 4 / spots))
    call = jm.payoffs.european(lambda s: jnp.maximum(s - 100, 0))
    # The price of a square-root diffusion with no drift, from the non-central chi-squared law.
    truth = 100 * (stats.ncx2.sf(100, 4, 100) - stats.ncx2.cdf(100, 2, 100))
    sde = jm.models.local_vol(100, 0, times, spots, vols, 1)
    assert_meets(jm.samplers.auto(sde, call), truth, 0.01)


def flat_vegas(times, spots, tol):
    """Each node takes the share of the whole vega that the bridge spends under its hat."""
    t, flat = (np.arange(300) + 0.5) / 300, np.full((len(times), len(spots)), 0.2)
    bridge = 100 * np.exp(0.2 * np.sqrt(t - t * t)[:, None] * stats.norm.ppf(t))
    hats = lambda x, grid: np.array([np.interp(x, grid, unit) for unit in np.eye(len(grid))])
    truth = 100 * stats.norm.pdf(0.1) * hats(t, times) @ hats(bridge, spots).mean(axis=2).T / 300
    call = jm.payoffs.european(lambda s: jnp.maximum(s - 100, 0))
    build = lambda vols: jm.samplers.auto(jm.models.local_vol(100, 0, times, spots, vols, 1), call)
    found = jm.greeks(build, flat, key=jax.random.key(0), tol=tol)
    assert found.converged and found.method == "pathwise"
    np.testing.assert_allclose(found.grad, truth, atol=3.5 * tol)
    return dict(build(flat).choices)["split"], dict(found._result._choices)["split"]


@slow
def test_the_vegas_of_a_flat_surface_follow_the_bridge_to_the_strike():
    flat_vegas(np.linspace(0, 1, 4), np.linspace(70, 140, 8), 0.1)


@slow
def test_narrow_vegas_begin_on_a_later_level_than_the_value():
    of_the_value, of_the_vegas = flat_vegas(np.linspace(0, 1, 3), np.linspace(70, 130, 16), 0.06)
    assert of_the_vegas >= 4 * of_the_value


def test_secant_steps_have_weak_order_two_and_strong_order_one():
    sde = jm.SDE(lambda t, x: (1 + t) * x / 2, lambda t, x: (1 - t / 2) * x / 2, 1, 1)
    sampler = jm.samplers.uniform(sde, jm.payoffs.european(jnp.square), scheme=Secant(), steps=2)
    found = jm.diagnose(sampler, key=jax.random.key(0), levels=4, samples=2**18)
    errors = np.exp(1.5 + 7 / 48) - found.levels.fine_mean[-1], found.levels.mean[-1]
    assert abs(errors[0]) < 0.04 and abs(errors[1]) < 0.01
    assert found.rates.alpha > 1.7 and found.rates.beta > 1.8


def test_a_surface_is_bilinear_within_its_grid_and_flat_beyond():
    vols = np.array([[0.3, 0.2], [0.5, 0.1]])
    pair = jm.models.local_vol(100, 0, [0.2, 1], [80, 120], [vols, 2 * vols], 1)
    np.testing.assert_allclose(pair.diffusion(0.6, np.array([90, 200])), [30.375, 60], rtol=1e-6)
    np.testing.assert_allclose(pair.diffusion(0.0, np.array([10, 100])), [3, 50], rtol=1e-6)
    assert pair.structure == "elementwise"
    mixed = jm.SDE(lambda t, x: 0.0, lambda t, x: (x[:, None] * x).sum(axis=1), [1, 2], 1)
    assert mixed.structure == "diagonal"
    with pytest.raises(ValueError, match="a row for each time"):
        jm.models.local_vol(100, 0, [0, 0.5, 1], [80, 120], vols, 1)
    with pytest.raises(ValueError, match="spots must increase"):
        jm.models.local_vol(100, 0, [0, 1], [120, 80], vols, 1)
