import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmlmc as jm
from jaxmlmc.equations.correlation import Aligned, correlation_of
from tests.helpers import assert_meets

zero, one = lambda t, x: 0 * x, lambda t, x: 1.0


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: jm.SDE(zero, one, 0, 0), "t1 must be positive"),
        (lambda: jm.SDE(zero, one, 0, np.nan), "t1 must be"),
        (lambda: jm.SDE(zero, one, "1", 1), "x0 must be a number"),
        (lambda: jm.SDE(0.1, one, 0, 1), "drift must be a function"),
        (lambda: jm.SDE(lambda x: x, one, 0, 1), "drift failed"),
        (lambda: jm.SDE(lambda t, x: jnp.ones(3), one, [0, 0], 1), "drift must return the shape"),
        (lambda: jm.SDE(zero, lambda t, x: jnp.ones((3, 2)), [0, 0], 1), "diffusion must return"),
        (lambda: jm.SDE(zero, lambda t, x: np.sqrt(x), 1, 1), "diffusion.*jax.numpy"),
        (lambda: jm.SDE(lambda t, x: 1 if x > 0 else 0, one, 1, 1), "drift.*jnp.where"),
        (lambda: jm.SDE(zero, one, [0, 0], 1, correlation=np.eye(3)), "correlation.*shape"),
        (lambda: jm.SDE(zero, one, [0, 0], 1, correlation=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: jm.SDE(zero, one, [0, 0], 1, correlation=[[1, 2], [2, 1]]), "semi-definite"),
        (lambda: jm.SDE(zero, one, [0, 0], 1, correlation=2 * np.eye(2)), "diagonal"),
        (lambda: jm.SDE(zero, one, [0, 0, 0], 1, correlation=-0.6), "correlation must lie"),
        (lambda: jm.models.gbm([1, 2], 0, [1, 2, 3], 1), "x0 has shape.*sigma has shape"),
        (lambda: jm.models.heston(100, -1, 0, 1, 1, 1, 0, 1), "v0"),
        (lambda: jm.models.heston(100, 1, 0, 1, 1, 1, 2, 1), "rho"),
    ],
)
def test_bad_input_names_the_argument(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()


@given(st.integers(0, 1000), st.sampled_from(["equal", "perfect", "dense", "singular"]))
def test_roots_reproduce_the_correlation(seed, kind):
    rng = np.random.default_rng(seed)
    if kind in ("equal", "perfect"):
        given_ = rng.uniform(-1 / 3, 1) if kind == "equal" else rng.choice([-1 / 3, 1])
        matrix = given_ + (1 - given_) * np.eye(4)
    else:
        given_ = matrix = np.corrcoef(rng.normal(size=(4, 9 if kind == "dense" else 3)))
    plain = correlation_of(given_, (4,))
    for correlation in (plain, Aligned.along(plain, jnp.asarray(rng.normal(size=4)))):
        rows = jax.vmap(correlation.mix)(jnp.eye(4))
        np.testing.assert_allclose(rows.T @ rows, matrix, atol=1e-5)
        np.testing.assert_allclose(jax.vmap(correlation.times)(jnp.eye(4)), matrix, atol=1e-6)


def test_correlated_matrix_noise_has_the_right_covariance():
    b, c = np.array([[1, 0, 2], [0, 1, 1]]), np.array([[1, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 1]])
    sde = jm.SDE(zero, lambda t, x: b, np.zeros(2, int), 1, correlation=c.tolist())
    assert_meets(
        jm.samplers.uniform(sde, jm.payoffs.european(lambda x: jnp.outer(x, x))), b @ c @ b.T, 0.02
    )


def cev_call():
    """Schroder's formula at gamma = 1/2, sigma = 2, no drift, spot and strike 100."""
    return 100 * (stats.ncx2.sf(100, 4, 100) - stats.ncx2.cdf(100, 2, 100))


E = np.exp(-2)


@pytest.mark.parametrize(
    ("sde", "f", "truth", "tol"),
    [
        (jm.models.ornstein_uhlenbeck(1, 2, 0, 1, 1), jnp.square, E**2 + (1 - E**2) / 4, 2e-3),
        (jm.models.cir(1, 2, 1, 1, 1), jnp.square, 1 + (E - E**2) / 2 + (1 - E) ** 2 / 4, 5e-3),
        (jm.models.cev(100, 0, 2, 0.5, 1), lambda s: jnp.maximum(s - 100, 0), cev_call(), 0.02),
        (jm.models.clark_cameron(), jnp.square, [1, 0.5], 5e-3),
    ],
    ids=["ornstein_uhlenbeck", "cir", "cev", "clark_cameron"],
)
def test_models_against_closed_forms(sde, f, truth, tol):
    assert_meets(jm.samplers.uniform(sde, jm.payoffs.european(f), steps=2), truth, tol)
