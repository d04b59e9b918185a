"""Stationary means, against Gibbs' law, speed densities and Siegert's firing rate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfcx

import jaxmlmc as jm
from tests.helpers import KEY, assert_identical, assert_telescopes

INF = float("inf")
slow = pytest.mark.slow
X = np.linspace(-5, 5, 2001)


def gibbs_square(temperature):
    weights = np.exp((X**2 / 2 - X**4 / 4) / temperature)
    return weights @ X**2 / weights.sum()


def double_well(temperature=0.3, x0=1.0):
    return jm.SDE(lambda t, x: x - x**3, lambda t, x: (2 * temperature) ** 0.5, x0, INF)


def assert_settles(sde, f, truth, tol, **options):
    found = jm.stationary(sde, f, key=KEY, tol=tol, **options)
    assert found.converged
    np.testing.assert_allclose(found.value, truth, rtol=0, atol=3 * tol)
    return found


def powers(x):
    return jnp.array([x, x * x])


def test_a_double_well_from_far_away():
    assert_settles(double_well(x0=5.0), powers, [0, gibbs_square(0.3)], 0.005)


def test_the_later_start_telescopes():
    assert_telescopes(jm.samplers.stationary(double_well(), powers), samples=50_000)


def test_wells_that_are_never_crossed_end_unconverged():
    with pytest.warns(UserWarning, match="wells that the paths do not cross"):
        found = jm.stationary(double_well(0.003), powers, key=KEY, tol=0.01, max_time=4)
    assert found.status == jm.Status.HORIZON
    assert_settles(double_well(0.003), powers, [1, 1], 0.01, scatter=False)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_any_unit_of_time(unit, either_precision):
    sde = jm.models.ornstein_uhlenbeck(30, 1 / unit, 2, unit**-0.5, INF)
    assert_settles(sde, powers, [2, 4.5], 0.01)


@pytest.mark.parametrize(
    "sde",
    [
        pytest.param(jm.models.abm(0, 0, 1, INF), id="Brownian"),
        pytest.param(jm.models.ornstein_uhlenbeck(0, -1, 0, 1, INF), id="unstable"),
        pytest.param(jm.models.gbm(1, 0.1, 0.2, INF), id="growing", marks=slow),
        pytest.param(
            jm.SDE(lambda t, x: x * x - 1, lambda t, x: 0.2, -1, INF), id="escape", marks=slow
        ),
    ],
)
def test_no_stationary_law_ends_unconverged(sde):
    with pytest.warns(UserWarning, match="no stationary law"):
        assert jm.stationary(sde, jnp.tanh, key=KEY, tol=0.01).status == jm.Status.HORIZON


@slow
def test_underdamped_langevin_dynamics():
    drift = lambda t, s: {"q": s["p"], "p": s["q"] - s["q"] ** 3 - 0.5 * s["p"]}
    sde = jm.SDE(drift, lambda t, s: {"q": 0, "p": 0.5**0.5}, {"q": 1, "p": 0}, INF)
    squares = lambda s: jnp.array([s["q"], s["p"]]) ** 2
    assert_settles(sde, squares, [gibbs_square(0.5), 0.5], 0.005)


def lorenz(rho=28.0):
    def drift(t, s):
        x, y, z = s
        return jnp.array([10 * (y - x), x * (rho - z) - y, x * y - 8 / 3 * z])

    return jm.SDE(drift, lambda t, s: 1.0, [1, 1, 1], INF)


@slow
def test_lorenz_has_a_mean_but_no_greeks():
    """The generator has mean zero on z and on x^2, which gives E[x^2] = 8/3 E[z] + 1/20.

    E[z] is 23.73 +- 0.01 on one Runge-Kutta path of 3e7 steps of 0.002.
    """
    f = lambda s: jnp.array([s[2], s[0] ** 2 - 8 / 3 * s[2]])
    assert_settles(lorenz(), f, [23.73, 0.05], 0.05)
    with pytest.raises(ValueError, match="drift apart"):
        jm.greeks(lambda rho: jm.samplers.stationary(lorenz(rho), f), 28.0, key=KEY, tol=0.1)


@slow
def test_greeks_where_paths_come_together():
    build = lambda temperature: jm.samplers.stationary(double_well(temperature), jnp.square)
    found = jm.greeks(build, 0.6, key=KEY, tol=0.005)
    slope = (gibbs_square(0.601) - gibbs_square(0.599)) / 0.002
    assert found.converged and found.grad == pytest.approx(slope, abs=0.015)


@slow
def test_a_queue_and_its_derivative():
    queue = lambda mu: jm.SDE(lambda t, x: -mu, lambda t, x: 1, 0, INF, reflect=(0, INF))
    build = lambda mu: jm.samplers.stationary(queue(mu), lambda x: x)
    found = jm.greeks(build, 0.5, key=KEY, tol=0.02)
    assert found.converged and (found.value, found.grad) == pytest.approx((1, -2), abs=0.06)


@slow
def test_noise_that_fades_at_zero_keeps_scattered_starts_positive():
    logistic = jm.SDE(lambda t, x: x * (1 - x), lambda t, x: 0.6 * x, 0.1, INF)
    assert_settles(logistic, lambda x: x, 1 - 0.6**2 / 2, 0.003)


@slow
def test_a_neuron_fires_at_siegerts_rate():
    """Each spike takes 1 off the voltage, and the drift puts as much back."""
    reset = jm.Event(lambda t, v: 0.0, level=1)
    neuron = jm.SDE(lambda t, v: 0.9 - v, lambda t, v: 0.4, 0, INF, events=[reset])
    rate = 1 / (np.pi**0.5 * quad(lambda u: erfcx(-u), -0.9 / 0.4, 0.1 / 0.4)[0])
    assert_settles(neuron, lambda v: 0.9 - v, rate, 0.002)


@slow
def test_jumps_and_a_random_parameter():
    start = lambda key: jnp.array([0, jax.random.uniform(key, minval=1, maxval=2)])
    jumps = jm.Jumps(3.0, lambda key, t, x: jnp.array([1, 0]))
    sde = jm.SDE(lambda t, x: jnp.array([-x[1] * x[0], 0]), lambda t, x: 0, start, INF, jumps=jumps)
    assert_settles(sde, lambda x: x[0], 3 * np.log(2), 0.01)


def test_a_checkpoint_goes_on_and_the_samples_serve_under_jit(tmp_path):
    model = lambda theta: jm.models.ornstein_uhlenbeck(0, 1, theta, 1, INF)
    run = lambda: jm.stationary(model(2), powers, key=KEY, tol=0.02, checkpoint=tmp_path / "run")
    assert_identical(found := run(), run())
    at = lambda theta, samples: jm.expectation(
        jm.samplers.stationary(model(theta), powers), KEY, samples
    )
    np.testing.assert_allclose(jax.jit(lambda x: at(x, found.samples))(2.0), found.value, atol=1e-4)
    with pytest.raises(TypeError, match="result.samples"):
        jax.jit(lambda x: at(x, [100]))(2.0)


def test_an_sde_that_changes_with_time_is_refused():
    with pytest.raises(ValueError, match="drift depends on t"):
        jm.stationary(jm.SDE(lambda t, x: t - x, lambda t, x: 1, 0, 1), powers, key=KEY, tol=1)
