import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as jm
from tests.helpers import GBM, KEY, assert_meets, call

DIFFUSIONS = {
    "elementwise": lambda t, x: jnp.sin(x) + t,
    "diagonal": lambda t, x: x * jnp.roll(x, 1) + t,
    "matrix": lambda t, x: jnp.cos(jnp.outer(x, x[:2]) + t),
}


@pytest.mark.parametrize("structure", DIFFUSIONS)
@pytest.mark.parametrize("size", [2, 5])
def test_milstein_equals_the_index_formula(structure, size, x64):
    rng, diffusion, (t, h) = np.random.default_rng(0), DIFFUSIONS[structure], (0.3, 0.1)
    k = 2 if structure == "matrix" else size
    x, dw, c = (
        jnp.asarray(rng.normal(size=size)),
        rng.normal(size=k),
        np.corrcoef(rng.normal(size=(k, 9))),
    )
    sde = jm.SDE(lambda t, x: -x, diffusion, x, 1, correlation=c)
    assert sde.structure == structure
    matrix = lambda x: diffusion(t, x) if structure == "matrix" else jnp.diag(diffusion(t, x))
    b, slope = jax.jit(lambda x: (matrix(x), jax.jacfwd(matrix)(x)))(x)
    correction = np.einsum("lj,ikl,jk->i", b, slope, np.outer(dw, dw) - c * h) / 2
    found = jax.jit(jm.schemes.milstein)(sde, t, x, h, dw)
    np.testing.assert_allclose(found, x - x * h + b @ dw + correction, rtol=1e-12)


def test_a_square_root_that_reaches_zero_stays_finite():
    diffusion = lambda t, v: jnp.sqrt(jnp.maximum(v, 0))
    sde = jm.SDE(lambda t, v: 0.1 - v, diffusion, 0.01, 1)
    mean = 0.1 - 0.09 * np.exp(-1)
    assert_meets(jm.samplers.uniform(sde, jm.payoffs.european(lambda v: v)), mean, 1e-3)


def test_a_users_exact_scheme_has_no_corrections():
    exact = lambda sde, t, x, h, dw: x * jnp.exp(0.03 * h + 0.2 * dw)
    sampler = jm.samplers.uniform(GBM, jm.payoffs.european(call), scheme=exact)
    assert assert_meets(sampler, 10.450584, 0.02).levels.variance[1:].max() < 1e-8


def test_euler_has_beta_one():
    sampler = jm.samplers.uniform(GBM, jm.payoffs.european(call), scheme=jm.schemes.euler)
    assert jm.diagnose(sampler, key=KEY, levels=6, samples=20_000).rates.beta == pytest.approx(
        1, abs=0.1
    )
