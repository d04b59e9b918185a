"""One mesh for all paths, graded by the duals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmlmc as jm
from experiments.uneven import STATE, UNEVEN, growing_at, transient
from jaxmlmc.samplers.grading import Density, error_density
from tests.helpers import CALL, KEY, assert_identical, assert_telescopes

slow = pytest.mark.slow

LINEAR = growing_at(transient, floor=0)
TRANSIENT = jm.samplers.uniform(LINEAR, STATE, scheme="exact", steps=1024)


def _graded_transient():
    mesh = error_density(TRANSIENT.paths, 1024).refined(np.array([0.0, 1.0]), 33)
    return jm.samplers.uniform(LINEAR, STATE, scheme="exact", mesh=mesh, noise="sobol")


@given(st.floats(0.01, 0.99), st.integers(8, 200))
def test_a_refined_mesh_keeps_its_points_and_is_finest_at_a_spike(place, steps):
    times, base = np.linspace(0, 1, 4097), np.array([0, 0.3, 1])
    values = (np.abs(times[:-1] + 2**-13 - place) + 2**-13) ** -1.5
    mesh = Density(times, values).refined(base, steps)
    assert len(mesh) == steps + 1 and np.all(np.diff(mesh) > 0) and np.isin(base, mesh).all()
    assert np.diff(mesh)[np.searchsorted(mesh, place) - 1] < 4 * np.diff(mesh).min()


def test_the_density_is_the_local_error_times_the_dual(either_precision):
    """Freezing a rate r(t) over a step changes the mean by a share r'(t) h^2 / 2."""
    found = error_density(TRANSIENT.paths, 1024)
    # The density goes like exp(-300 t), so the gain is (1 / 300) / (2 / 300)^2.
    # Under float32, rounding passes for error where there is none, which hides some of that.
    assert (0.85 if either_precision else 0.5) < found.gain / 75 < 1.15


def test_a_graded_mesh_telescopes_on_its_coarsest_levels():
    assert_telescopes(_graded_transient(), samples=2**15)


@slow
def test_rounding_that_goes_one_way_on_very_long_paths_is_found():
    """float32's `exp` loses 2e-10 in each step, which on 300,000 is beyond this tolerance."""
    result = jm.estimate(_graded_transient(), key=KEY, tol=2e-4, batch_size=128, max_cost=2e9)
    assert result.converged and "float64" in str(result)
    assert result.value == pytest.approx(np.e, abs=6e-4)


def test_a_call_has_no_use_for_it():
    assert error_density(CALL.paths, 1).gain < 1.2


def test_an_indicator_has_no_duals():
    sampler = jm.samplers.uniform(CALL.paths.sde, jm.payoffs.european(lambda s: s > 100))
    assert error_density(sampler.paths, 1) is None


@pytest.mark.parametrize(
    "name", [n if n == "spike" else pytest.param(n, marks=slow) for n in UNEVEN]
)
def test_auto_grades_where_even_steps_would_take_a_billion(name, tmp_path):
    sde, payoff, truth, _ = UNEVEN[name]
    solve = lambda: jm.estimate(sde, payoff, key=KEY, tol=0.005, checkpoint=tmp_path / "run")
    result = solve()
    assert result.converged and result.cost < 1e8 and "graded mesh" in str(result)
    assert result.value == pytest.approx(truth, abs=0.015)
    assert_identical(result, solve())


@slow
def test_a_graded_mesh_holds_dates_on_a_clock_of_its_own_and_serves_evaluate():
    rate = lambda t: 0.5 / jnp.sqrt(jnp.abs(t - 2.7) + 1e-6)
    sde = jm.SDE(lambda t, x: rate(t) * x, lambda t, x: 0.2 * x + 0.02, 1, 3, t0=2)
    sampler = jm.samplers.auto(sde, jm.payoffs.observed(lambda xs: xs, [2.4, 3]))
    result, early = jm.estimate(sampler, key=KEY, tol=0.01), 0.7**0.5
    truth = np.exp([early - 0.3**0.5, early + 0.3**0.5 - 2e-3])
    assert result.converged and "graded mesh" in str(result)
    np.testing.assert_allclose(result.value, truth, atol=0.03)
    again = jm.evaluate(sampler, jax.random.key(1), result.samples)
    np.testing.assert_allclose(again.value, truth, atol=0.03)


@slow
def test_greeks_take_it_too():
    """The mean is exp(size * area), where the spike's area is 2 sqrt(0.6) + 2 sqrt(0.4)."""
    spike = lambda t: 1 / jnp.sqrt(jnp.abs(t - 0.6) + 1e-8)
    build = lambda size: jm.samplers.auto(growing_at(lambda t: size * spike(t)), STATE)
    found = jm.greeks(build, 0.3, key=KEY, tol=0.01, grad_tol=0.04)
    area = 2 * 0.6**0.5 + 2 * 0.4**0.5
    assert found.converged and "graded mesh" in str(found)
    assert found.grad == pytest.approx(area * np.exp(0.3 * area), abs=0.12)
