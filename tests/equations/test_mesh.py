"""Meshes through given times, and schemes with noise of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmlmc as jm
from experiments import closed_forms
from jaxmlmc.equations.mesh import mesh_through
from tests.helpers import BROWNIAN, GBM, KEY, assert_meets, assert_telescopes, call

uniform, P, slow = jm.samplers.uniform, jm.payoffs, pytest.mark.slow
FINAL, MESH = P.european(lambda x: x), [0.7, 0.1, 0.25]
shares = st.lists(st.sampled_from([0, 0.1, 0.3, 0.1 * 3, 0.5, 0.99, 1]), min_size=3, max_size=3)
traced_times = jax.jit(lambda t1, times: mesh_through(t1, 2, times).times)


@given(shares, st.floats(0.01, 50))
def test_a_mesh_holds_its_times_and_has_no_long_or_empty_step(shares, t1):
    wanted = np.array(shares) * t1
    for times in (mesh_through(t1, 2, wanted).times, np.array(traced_times(t1, wanted))):
        assert times[0] == 0 and times[-1] == pytest.approx(t1)
        assert np.all(np.diff(times) > 1e-3 * t1) and np.diff(times).max() < 0.5001 * t1
        assert np.abs(times[:, None] - wanted).min(axis=0).max() < 1e-6 * t1


@pytest.mark.parametrize("test", [jnp.less, jnp.less_equal, lambda t, at: jnp.floor(t * 12) < 11])
def test_a_break_makes_a_step_function_exact(test, either_precision):
    drift = lambda t, x: jnp.where(test(t, 11 / 12), 0.0, 12.0)
    sde = jm.SDE(drift, lambda t, x: 0.0, 0, 1, breaks=[11 / 12])
    result = jm.estimate(uniform(sde, FINAL), key=KEY, tol=1e-3)
    assert result.converged and result.levels.fine_mean == pytest.approx(1, abs=1e-5)
    assert result.levels.cost[0] == 2 and len(result.levels.cost) < 6


def curve(knot=11 / 12, t1=1.0):
    diffusion = lambda t, s: jnp.where(t < knot, 0.2, 0.3) * s
    return jm.SDE(lambda t, s: 0.0, diffusion, 100, t1, breaks=knot)


CALL = P.european(lambda s: jnp.maximum(s - 100, 0))


@slow
def test_every_sampler_steps_to_a_break():
    sobol = uniform(curve(), CALL, noise="sobol", steps=3, refinement=3)
    for sampler in (uniform(curve(), CALL), sobol, jm.samplers.branching(curve(), CALL)):
        assert_meets(sampler, 8.3687, 0.02)
    assert 11 / 12 in jm.adaptive_path(curve(), CALL, key=KEY, tol=0.5).times


@slow
@pytest.mark.parametrize("mode", ["forward", "reverse"])
def test_derivatives_in_a_break_and_in_t1(mode):
    exact = lambda knot, t1: closed_forms.call(
        100, 100, (0.04 * knot + 0.09 * (t1 - knot)) ** 0.5, 0
    )
    slopes = [(exact(0.5 + a, 1 + b) - exact(0.5 - a, 1 - b)) / 2e-4 for a, b in np.eye(2) * 1e-4]
    build = lambda p: uniform(curve(*p), CALL, steps=2, mesh=[0, *p])
    found = jm.greeks(build, [0.5, 1.0], key=KEY, tol=0.1, mode=mode)
    assert found.converged and found.grad == pytest.approx(slopes, abs=0.3)
    if mode == "reverse":  # a break that only happens to lie on a mesh point takes it along
        price = lambda p: jm.expectation(
            uniform(curve(*p), CALL, mesh=[0.5, 1]), KEY, [400_000] * 2
        )
        assert jax.jit(jax.grad(price))([0.5, 1.0]) == pytest.approx(slopes, abs=0.5)


@slow
def test_a_date_on_the_mesh_may_move():
    build = lambda t: uniform(BROWNIAN, P.observed(lambda x: x[0] ** 2, [t]), mesh=[t])
    assert jm.greeks(build, 0.3, key=KEY, tol=0.01).grad == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("payoff", "truth", "options"),
    [
        (P.barrier(call, lower=85), 9.94927, {}),
        pytest.param(P.asian(lambda mean, s: call(mean)), 5.763087, {"noise": "sobol"}, marks=slow),
        pytest.param(
            P.digital(100, amount=100 / np.exp(0.05)), 53.232482, {"refinement": 3}, marks=slow
        ),
    ],
)
def test_an_uneven_mesh_telescopes_and_converges(payoff, truth, options):
    assert_telescopes(sampler := uniform(GBM, payoff, mesh=MESH, **options))
    assert assert_meets(sampler, truth, 0.02).levels.cost[0] == 4


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: uniform(GBM, FINAL, mesh=[0.5, 1.5]), r"mesh must lie in .*1\.5"),
        (lambda: uniform(GBM, FINAL, mesh=[[0.5]]), "mesh must be a scalar or a vector"),
        (lambda: curve(-0.1), r"breaks must lie in .*-0\.1"),
        (lambda: curve(np.nan), "breaks must be finite"),
    ],
)
def test_bad_times(make, words):
    with pytest.raises(ValueError, match=words):
        make()


class WithArea:
    """The exact step of (W, its time integral)."""

    def normals(self, sde):
        return ()

    def __call__(self, sde, t, x, h, dw, z):
        return x + jnp.stack([dw[0], h * (x[0] + dw[0] / 2 + jnp.sqrt(h / 12) * z)])

    def coarsen(self, brownian, z):
        m = len(z)
        return (z.sum() + 12**0.5 * ((m - 1) / 2 - np.arange(m)) @ brownian[:, 0]) / m**1.5


@pytest.mark.parametrize(
    "options", [{}, pytest.param({"refinement": 3, "noise": "sobol"}, marks=slow)]
)
def test_a_scheme_declares_its_noise_and_how_it_coarsens(options):
    sde = jm.SDE(lambda t, x: jnp.stack([0, x[0]]), lambda t, x: jnp.eye(2, 1), [0, 0], 1)
    sampler = uniform(sde, P.european(lambda x: x[1] ** 2), scheme=WithArea(), **options)
    assert assert_meets(sampler, 1 / 3, 0.002).levels.variance[1:].max() < 1e-12
    # The gap is the integral of (1 - t)^2 / 2 - 1 against dW.
    gap = P.asian(lambda mean, last: (mean - last) ** 2, underlying=jnp.sum)
    assert_meets(uniform(sde, gap, scheme=WithArea(), **options), 43 / 60, 0.002)
    with pytest.raises(ValueError, match="need a plain bridge"):
        walled = jm.SDE(sde.drift, sde.diffusion, [0, 0], 1, reflect=(-1, 1))
        uniform(walled, P.european(jnp.sum), scheme=WithArea())
