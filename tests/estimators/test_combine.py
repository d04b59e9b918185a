"""Functions of means, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxmlmc as jm
from jaxmlmc.payoffs import book, european
from tests.helpers import BROWNIAN, GBM, KEY, assert_identical, assert_meets

slow = pytest.mark.slow
MOMENTS = european(lambda s: jnp.array([s, s * s]))
variance = lambda m: m[1] - m[0] ** 2
lognormal_variance = lambda sigma, s0=100: s0**2 * jnp.exp(0.1) * jnp.expm1(sigma**2)


def test_a_variance_has_the_error_bar_of_its_covariances(either_precision):
    """The two moments' own errors are ten times that of their difference."""
    sampler = jm.samplers.uniform(jm.models.abm(7, 0, 1, 1), MOMENTS, scheme="exact")
    found = assert_meets(sampler, 1, 0.005, combine=variance)
    assert found.std_error == pytest.approx((2 / found.samples[0]) ** 0.5, rel=0.15)
    assert found.samples[0] < 2 * 2 / 0.005**2 and found.levels.mean.shape == (1,)


def test_the_bias_is_that_of_the_output():
    sampler = jm.samplers.uniform(GBM, MOMENTS, noise="sobol")
    found = jm.estimate(sampler, key=KEY, rtol=1e-3, combine=variance)
    assert found.converged and found.value == pytest.approx(
        float(lognormal_variance(0.2)), rel=3e-3
    )


def implied(price):
    call = lambda sigma: 100 * (2 * norm.cdf(sigma / 2) - 1)
    gap = lambda sigma: call(sigma) - price
    newton = lambda sigma: sigma - gap(sigma) / jax.grad(gap)(sigma)
    return newton(jax.lax.while_loop(lambda s: jnp.abs(gap(s)) > 1e-4, newton, 0.5))


def test_a_book_in_and_a_dict_out_through_a_checkpoint(tmp_path):
    parts = {
        "call": european(lambda s: jnp.maximum(s - 100, 0)),
        "paid": european(lambda s: s > 100),
    }
    fn = lambda m: {"vol": implied(m["call"]), "given": {"paid": m["call"] / m["paid"]}}
    run = lambda rtol, fn=fn: jm.estimate(
        jm.models.gbm(100, 0, 0.3, 1),
        book(parts),
        key=KEY,
        rtol=rtol,
        combine=fn,
        checkpoint=tmp_path / "run",
    )
    rough, found = run(0.01), run(2e-4)
    assert (
        found.converged
        and found.cost > rough.cost
        and found.value["vol"] == pytest.approx(0.3, rel=6e-4)
    )
    given = 100 * (2 * norm.cdf(0.15) - 1) / norm.cdf(-0.15)
    assert found.value["given"]["paid"] == pytest.approx(float(given), rel=6e-4)
    assert jm.load(tmp_path / "run").value == found.value and "given.paid" in str(found)
    with pytest.raises(ValueError, match="another problem"):
        run(0.01, lambda m: {"vol": m["call"], "given": {"paid": m["paid"]}})


@pytest.mark.parametrize("shift", [0.0, 0.01])
def test_a_denominator_must_get_clear_of_zero(shift):
    sampler = jm.samplers.uniform(BROWNIAN, european(lambda x: x + shift), scheme="exact")
    if shift:
        assert_meets(sampler, 100, 5, combine=lambda m: 1 / m)
        return
    with pytest.warns(UserWarning, match="denominator may be near zero"):
        found = jm.estimate(sampler, key=KEY, tol=5, combine=lambda m: 1 / m, max_cost=1e8)
    assert found.status == jm.Status.NONLINEAR


@pytest.mark.parametrize("fn", [jnp.square, jnp.abs])
def test_a_flat_tangent_or_a_kink_does_not_hide_the_error(fn):
    sampler = jm.samplers.uniform(BROWNIAN, european(lambda x: x), scheme="exact")
    low, high = assert_meets(sampler, 0, 0.003, combine=fn).interval(0.9999)
    assert low <= 0 <= high


@slow
def test_greeks_of_a_variance(tmp_path):
    build = lambda p: jm.samplers.uniform(
        jm.models.gbm(p[1], 0.05, p[0], 1), MOMENTS, noise="sobol"
    )
    params, truth = np.array([0.2, 1.0]), lambda p: lognormal_variance(*p)
    tols = {"tol": 1e-4, "grad_tol": 1e-3, "hessian_tol": 0.02, "checkpoint": tmp_path / "run"}
    run = lambda: jm.greeks(build, params, key=KEY, combine=variance, **tols)
    found = run()
    assert found.converged and found.value == pytest.approx(float(truth(params)), abs=3e-4)
    np.testing.assert_allclose(found.grad, jax.grad(truth)(params), atol=3e-3)
    np.testing.assert_allclose(found.hessian, jax.hessian(truth)(params), atol=0.06)
    assert_identical(found._result, run()._result)


@pytest.mark.parametrize(
    ("fn", "error", "words"),
    [
        (1, TypeError, "combine must be"),
        (lambda m: m["a"], (TypeError, ValueError), "combine"),
        (lambda m: float(m[0]), TypeError, "combine cannot be traced"),
        (lambda m: m[2], ValueError, "out of range"),
    ],
)
def test_a_bad_function_is_refused(fn, error, words):
    with pytest.raises(error, match=words):
        jm.estimate(jm.samplers.uniform(GBM, MOMENTS), key=KEY, tol=1, combine=fn)
