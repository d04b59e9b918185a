"""Rough Bergomi, against a published price, an exact Cholesky simulation and exact moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as jm
from experiments.model_truths import rough_calls_by_cholesky, rough_square
from jaxmlmc.payoffs import barrier, book, european
from tests.helpers import KEY, assert_meets, assert_telescopes

slow = pytest.mark.slow
calls = lambda strikes: european(lambda x: jnp.maximum(x[0] - strikes, 0))
SQUARE = european(lambda x: jnp.log(x[0]) ** 2)


def test_the_published_call(either_precision):
    sde = jm.models.rough_bergomi(1, 0.235**2, 1.9, 0.07, -0.9, 1)
    assert_meets(jm.samplers.auto(sde, calls(1.0)), 0.0791, 4e-4)


@slow
def test_a_smile_agrees_with_an_exact_simulation():
    strikes, terms = np.array([0.8, 1.0, 1.3]), (0.06, 1.5, 0.2, -0.5)
    exact = rough_calls_by_cholesky(*terms, strikes, 200, 100_000)
    found = jm.estimate(jm.models.rough_bergomi(1, *terms, 1), calls(strikes), key=KEY, tol=2e-4)
    errors = np.hypot(exact.std(axis=1) / 100_000**0.5, 2e-4)
    assert found.converged and np.all(np.abs(found.value - exact.mean(axis=1)) < 4 * errors)


@slow
@pytest.mark.parametrize(("hurst", "rho"), [(0.5, -1.0), (0.1, -0.7)])
def test_a_forward_variance_curve(hurst, rho):
    xi = lambda t: 0.1 + 0.1 * t
    sampler = jm.samplers.auto(jm.models.rough_bergomi(1, xi, 0.9, hurst, rho, 2), SQUARE)
    assert_meets(sampler, rough_square(xi, 0.9, hurst, rho, 2), 0.004)


def test_simulate_gives_the_variance_its_law():
    sde, times = jm.models.rough_bergomi(1, 0.04, 1.5, 0.1, -0.7, 3), np.array([0.02, 0.7, 3])
    logs = np.log(jm.simulate(sde, times, key=KEY, paths=100_000, steps=256)[..., 1])
    variance = 1.5**2 * times**0.2
    np.testing.assert_allclose(logs.var(axis=0), variance, rtol=4 * (2 / 100_000) ** 0.5)
    np.testing.assert_allclose(logs.mean(axis=0), -variance / 2, atol=4 * 1.7 / 100_000**0.5)


@slow
def test_a_book_with_a_barrier_telescopes():
    knocked = barrier(jnp.ones_like, lower=0.9, underlying=lambda x: x[0])
    payoff = book({"call": calls(1.0), "barrier": knocked})
    assert_telescopes(
        jm.samplers.uniform(jm.models.rough_bergomi(1, 0.04, 1.9, 0.1, -0.9, 1), payoff)
    )


@slow
def test_greeks_in_every_parameter():
    truth = lambda p: rough_square(lambda t: p[0] + 0 * t, *p[1:])
    params = np.array([0.3, 0.8, 0.15, -0.6, 1.0])
    slopes = [(truth(params + step) - truth(params - step)) / 2e-4 for step in 1e-4 * np.eye(5)]
    build = lambda p: jm.samplers.auto(jm.models.rough_bergomi(1, *p), SQUARE)
    tols = 0.06 * np.abs(slopes)
    found = jm.greeks(build, params, key=KEY, tol=0.01, grad_tol=tols)
    assert found.converged and found.method == "pathwise"
    assert np.all(np.abs(found.grad - slopes) < 3 * tols)


@pytest.mark.parametrize(("place", "value"), [(0, 0), (1, 0), (2, -1), (3, 0), (3, 0.6), (4, -2)])
def test_parameters_out_of_range_are_refused(place, value):
    params = [1, 0.04, 1, 0.1, 0, 1]
    params[place] = value
    with pytest.raises(ValueError, match=["s0", "xi", "eta", "hurst", "rho"][place]):
        jm.models.rough_bergomi(*params)


@pytest.mark.parametrize("rho", [-0.9, 0.5])
def test_the_skew_of_a_step_adds_to_its_variance(rho, x64):
    """Itô's formula gives Var(log S) = E[integral of v] - (third cumulant) / 3 on a short step."""
    sde, h = jm.models.rough_bergomi(1, 1e-4, 1.9, 0.07, rho, 1), 1 / 64
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    normals = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    chances, scheme = np.outer(weights, weights).ravel() / (2 * np.pi), sde.scheme.init(sde)
    step = lambda z: scheme.step(sde, 0.5, jnp.asarray(sde.x0), h, h**0.5 * z, 0.0)
    ends = np.array(jax.vmap(step)(normals))
    moves, variance = np.log(ends[:, 0]), 1e-4 * h * ends[0, 2]
    second, third = (chances @ (moves - chances @ moves) ** n for n in (2, 3))
    assert second - variance == pytest.approx(-third / 3, rel=0.1)
