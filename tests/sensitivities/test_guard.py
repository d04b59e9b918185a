import jax.numpy as jnp
import pytest

import jaxmlmc as jm
from tests.helpers import DISCOUNT, GBM, KEY, call

uniform, P = jm.samplers.uniform, jm.payoffs
spot = lambda payoff, family=uniform: lambda s: family(jm.models.gbm(s, 0.05, 0.2, 1), payoff)
JUMPS = {
    "indicator": spot(P.european(lambda s: s > 100)),
    "rare indicator": spot(P.european(lambda s: 1e4 * (s > 240))),
    "small jump beside a kink": spot(P.european(lambda s: call(s) + 0.5 * (s > 110))),
    "jump inside a barrier": spot(P.barrier(lambda s: 100.0 * (s > 100), lower=85)),
    "threshold as the parameter": lambda k: uniform(
        GBM, P.european(lambda s: jnp.heaviside(s - k, 0))
    ),
    "branching": spot(P.european(lambda s: s > 100), jm.samplers.branching),
    "jump in the drift": lambda s: uniform(
        jm.SDE(lambda t, x: -9 * jnp.sign(x - 101), lambda t, x: 9.0, s, 1), P.european(lambda x: x)
    ),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_is_refused_with_the_alternative(name):
    with pytest.raises(ValueError, match=r"jump when params moves.*payoffs\.digital"):
        jm.greeks(JUMPS[name], 100.0, key=KEY, tol=0.1, grad_tol=1e-3)


def test_a_jump_among_many_parameters_is_refused():
    build = lambda p: uniform(
        jm.models.gbm(p["spots"], 0.05, 0.2, 1), P.european(lambda x: x.mean() > 105)
    )
    with pytest.raises(ValueError, match=r"params\['spots'\]"):
        jm.greeks(build, {"spots": jnp.full(16, 100.0)}, key=KEY, tol=0.01, grad_tol=1e-4)


@pytest.mark.parametrize("method", ["simple", "minimum"])
def test_the_sampled_exit_methods_are_refused(method):
    with pytest.raises(ValueError, match='method="probability"'):
        jm.greeks(spot(P.stopped(lambda t, x: t, lower=95, method=method)), 100.0, key=KEY, tol=0.1)


def test_dates_that_move_across_the_mesh_are_refused():
    build = lambda t1: uniform(
        jm.models.gbm(100, 0.05, 0.2, t1), P.observed(lambda xs: call(xs[0]), [0.5])
    )
    with pytest.raises(ValueError, match="fractions of t1"):
        jm.greeks(build, 1.0, key=KEY, tol=0.1)


@pytest.mark.parametrize(
    ("f", "delta"),
    [
        (lambda s: DISCOUNT * jnp.where(s > 100, s - 100, 0), 0.636831),
        (lambda s: 100 * (call(s + 0.5) - call(s - 0.5)), 1.876202),
    ],
    ids=["a kink written with where", "a narrow call spread"],
)
def test_continuous_payoffs_pass(f, delta):
    greeks = jm.greeks(spot(P.european(f)), 100.0, key=KEY, tol=1, grad_tol=0.02 * delta)
    assert greeks.grad == pytest.approx(delta, rel=0.06)
