import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxmlmc.noise import bridge

inside = st.floats(0.02, 0.98)
variances = st.floats(-2, 2).map(lambda power: 10**power)


@jax.jit
def corridor(start, end, variance, widths=(1.0, 1.0)):
    return bridge.corridor((start, end), (widths[0] - start, widths[1] - end), variance)


@given(inside, inside, variances, st.floats(1e-6, 1))
def test_the_minimum_inverts_the_crossing_probability(start, end, variance, uniform):
    with jax.enable_x64(True):
        low = bridge.minimum(start, end, variance, uniform)
        assert bridge.crossing(start - low, end - low, variance) == pytest.approx(uniform, rel=1e-6)


@given(inside, inside, variances)
def test_corridor_survival_matches_the_sine_series(start, end, variance):
    k = np.arange(1, 200) * np.pi
    killed = 2 * np.sum(np.sin(k * start) * np.sin(k * end) * np.exp(-(k**2) * variance / 2))
    free = stats.norm.pdf(end, start, np.sqrt(variance))
    with jax.enable_x64(True):
        survival = float(1 - sum(corridor(start, end, variance)))
    assert survival * free == pytest.approx(killed, abs=1e-5)


@pytest.mark.parametrize("variance", [0.05, 0.9, 3.0, 30.0])
@pytest.mark.parametrize("end", [-0.4, 0.6, 1.9])
def test_cutting_a_bridge_leaves_each_sides_probability_unchanged(variance, end, x64):
    start, widths = 0.3, (1.0, 1.25, 1.5)
    z = np.linspace(-8, 8, 40_001)
    middle, weights = (
        (start + end) / 2 + np.sqrt(variance / 4) * z,
        stats.norm.pdf(z) * (z[1] - z[0]),
    )
    first = np.array(jax.vmap(lambda x: corridor(start, x, variance / 2, widths[:2]))(middle))
    second = np.array(jax.vmap(lambda x: corridor(x, end, variance / 2, widths[1:]))(middle))
    cut = (first + (1 - first.sum(axis=0)) * second) @ weights
    np.testing.assert_allclose(cut, corridor(start, end, variance, widths[::2]), atol=5e-5)


def test_each_side_matches_thousands_of_images():
    """Widening and narrowing corridors, from far wider than the step to far narrower."""
    rng, k = np.random.default_rng(1), np.arange(3000)[:, None]
    start, width = rng.uniform(0, 1, 500), 10 ** rng.uniform(-2, 1, 500)
    variance = 10 ** rng.uniform(-2, 3, 500)
    end = np.abs(start * width + 0.3 * np.sqrt(variance) * rng.normal(size=500))
    added = (k + start) * (k * width + end)
    removed = k[1:] * ((k[1:] - start) * width + end)
    truth = np.exp(-2 * added / variance).sum(axis=0) - np.exp(-2 * removed / variance).sum(axis=0)
    near, far = (start, end), (1 - start, width - end)
    np.testing.assert_allclose(jax.jit(bridge.corridor)(near, far, variance)[0], truth, atol=2e-5)
    np.testing.assert_allclose(jax.jit(bridge.corridor)(far, near, variance)[1], truth, atol=2e-5)


@pytest.mark.parametrize("start", [-1.0, 0.0, 1e-20, 0.5])
@pytest.mark.parametrize("variance", [0.0, 1e-30, 1.0])
def test_gradients_are_finite_at_the_edges(start, variance):
    one_sided = jax.grad(bridge.crossing, (0, 1, 2))(start, 0.5, variance)
    two_sided = jax.jacrev(corridor, (0, 1, 2))(start, 0.5, variance)
    assert np.isfinite(one_sided).all() and np.isfinite(two_sided).all()


def test_a_corridors_derivatives_are_finite_however_far_a_path_has_left():
    rng = np.random.default_rng(2)
    start, end = rng.choice([-1, 1], (2, 4000)) * 10 ** rng.uniform(-3, 3, (2, 4000))
    points = np.stack([start, end, 10 ** rng.uniform(-4, 4, 4000)], axis=1)
    chances = lambda point: jnp.stack(corridor(*point))
    assert np.isfinite(jax.jit(jax.vmap(jax.jacfwd(jax.jacrev(chances))))(points)).all()


@pytest.mark.parametrize("unit", [1e-14, 1e15])
def test_a_corridor_has_no_preferred_unit(unit, either_precision):
    @jax.jit
    def chances(unit):
        below, above = unit * jnp.array([[0.7, 1.2], [1.3, 0.8]])
        return bridge.corridor(tuple(below), tuple(above), jnp.asarray(unit**2))

    np.testing.assert_allclose(chances(unit), chances(1.0), rtol=1e-4)


@jax.jit
@jax.vmap
def _for_a_batch(start, end, variance):
    return bridge.corridor((start, end), (1 - start, 1 - end), variance)


@given(st.floats(0.01, 0.99), st.floats(-0.5, 1.5), st.floats(1e-3, 0.2))
def test_a_batch_that_needs_no_images_gets_what_they_would_give(start, end, variance):
    with_a_long_step = (jnp.array([x, 0.5]) for x in (start, end, variance))
    expected = np.array(_for_a_batch(*with_a_long_step))[:, 0]
    found = _for_a_batch(*(jnp.array([x, x]) for x in (start, end, variance)))
    np.testing.assert_allclose(np.array(found)[:, 0], expected, atol=2e-6)
