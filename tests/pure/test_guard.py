"""Derivatives of the pure estimators are right or refused, whatever the payoff."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as jm
from experiments import closed_forms
from tests.helpers import BROWNIAN, DISCOUNT, KEY, call

slow, P, uniform = pytest.mark.slow, jm.payoffs, jm.samplers.uniform
gbm = lambda spot: jm.models.gbm(spot, 0.05, 0.2, 1)
by_hand = lambda spot: jm.SDE(lambda t, x: 0.05 * x, lambda t, x: 0.2 * x, spot, 1)
heston = lambda spot: jm.models.heston(spot, 0.04, 0.05, 2, 0.04, 0.5, -0.7, 1)
price = lambda x: x[0]
indicator = P.european(lambda s: DISCOUNT * (s > 100))
written_out = lambda s: DISCOUNT * jnp.where(s > 100, s - 100, 0)
delta_of = lambda price: closed_forms.derivative(price, "spot", 100.0)
SAMPLES = [100_000, 20_000, 10_000, 4000, 2000]


def delta(build, estimator=jm.evaluate, samples=SAMPLES):
    value = lambda spot: jax.tree.leaves(estimator(build(spot), KEY, samples))[0]
    return float(jax.jit(jax.grad(value))(100.0))


@pytest.mark.parametrize(
    "build",
    [
        lambda spot: uniform(gbm(spot), indicator),
        pytest.param(lambda spot: jm.samplers.auto(by_hand(spot), indicator), marks=slow),
        pytest.param(lambda spot: jm.samplers.branching(gbm(spot), indicator), marks=slow),
        pytest.param(
            lambda spot: uniform(
                gbm(spot), P.observed(lambda xs: DISCOUNT * (xs[1] > 100), [0.5, 1])
            ),
            marks=slow,
        ),
    ],
)
def test_an_indicator_gets_the_weights(build):
    assert delta(build) == pytest.approx(delta_of(closed_forms.digital), rel=0.035)


@slow
def test_a_hidden_jump_gets_the_weights_too():
    """An asset-or-nothing option is a call and 100 digitals."""
    payoff = P.european(lambda s: DISCOUNT * jnp.where(s > 100, s, 0))
    truth = delta_of(closed_forms.call) + 100 * delta_of(closed_forms.digital)
    assert delta(lambda spot: uniform(gbm(spot), payoff)) == pytest.approx(truth, rel=0.035)


@slow
@pytest.mark.parametrize(
    ("build", "f", "written_out"),
    [
        (
            lambda s, f: uniform(gbm(s), P.asian(lambda mean, s: f(20 * (s - 100)))),
            lambda x: jnp.clip(x, 0, 1),
            lambda x: jnp.where(x < 0, 0, jnp.where(x > 1, 1, x)),
        ),
        (
            lambda s, f: uniform(jm.models.abm(100 * s, 0, 1, 1), P.asian(lambda m, x: f(x - 1e4))),
            jax.nn.relu,
            lambda x: jnp.where(x > 0, x, 0),
        ),
        (
            lambda s, f: uniform(gbm(s * np.ones(2)), P.barrier(f, lower=85, underlying=jnp.min)),
            call,
            written_out,
        ),
    ],
    ids=["steep", "rounded", "worst of two"],
)
def test_rounding_and_a_bridge_are_no_cause_to_refuse(build, f, written_out):
    plain, compared = (delta(lambda spot, f=each: build(spot, f)) for each in (f, written_out))
    assert compared == pytest.approx(plain, rel=0.01) and plain > 0


@slow
@pytest.mark.parametrize(("estimator", "samples"), [(jm.expectation, SAMPLES), (jm.unbiased, 2e5)])
def test_weights_on_inexact_steps_and_in_reverse_mode(estimator, samples):
    """Many parameters, of a drift that is not linear, against the weights of `greeks`."""

    def build(p):
        sde = jm.SDE(lambda t, x: jnp.mean(p) * jnp.cos(x), lambda t, x: 1.0, 0, 1)
        return uniform(sde, P.european(lambda x: 1.0 * (x > 0.5)))

    value = lambda p: jax.tree.leaves(estimator(build(p), KEY, samples))[0]
    truth = jm.greeks(build, 0.3, key=KEY, tol=0.002).grad
    assert jax.grad(value)(jnp.full(20, 0.3)).sum() == pytest.approx(truth, abs=0.015)


@slow
@pytest.mark.parametrize(
    ("build", "price"),
    [
        (lambda spot: uniform(gbm(spot), P.european(written_out)), closed_forms.call),
        (lambda s: uniform(gbm(s), P.barrier(written_out, lower=85)), closed_forms.down_and_out),
        (
            lambda spot: uniform(gbm(spot), P.european(lambda s: call(s) * jax.nn.sigmoid(99 * s))),
            closed_forms.call,
        ),
    ],
)
def test_a_continuous_payoff_that_compares_stays_pathwise(build, price):
    assert delta(build) == pytest.approx(delta_of(price), abs=0.025)


@slow
@pytest.mark.parametrize("make", [uniform, jm.samplers.auto])
def test_the_jumps_of_a_scheme_are_no_cause_to_refuse(make):
    payoff = lambda f: P.barrier(f, lower=85, underlying=price)
    plain, compared = (
        delta(lambda s, f=f: make(heston(s), payoff(f))) for f in (call, written_out)
    )
    assert compared == pytest.approx(plain, rel=1e-4) and 0.6 < plain < 0.9


def test_an_indicator_that_the_parameter_does_not_move_is_harmless():
    build = lambda pay: uniform(gbm(100), P.asian(lambda mean, s: pay * (mean > 100)))
    value = float(jm.expectation(build(1.0), KEY, [999, 99]))
    assert delta(build, jm.expectation, [999, 99]) == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("estimator", [jm.evaluate, jm.expectation])
@pytest.mark.parametrize(
    "build",
    [
        lambda spot: uniform(gbm(spot), P.asian(lambda mean, s: 1.0 * (mean > 300))),
        lambda strike: uniform(gbm(100), P.european(lambda s: jnp.where(s > strike, 1.0, 0))),
    ],
)
def test_an_indicator_without_weights_is_refused_as_it_is_traced(build, estimator):
    with pytest.raises(ValueError, match="samples jump.*greeks"):
        delta(build, estimator)


def coin(p, key, level):
    return 1.0 * (jax.random.normal(key) < p - 100), 0.0


@pytest.mark.parametrize(
    "build",
    [
        lambda spot: uniform(gbm(spot), P.asian(lambda mean, s: jnp.where(mean > 150, s, 0))),
        *(
            pytest.param(build, marks=slow)
            for build in (
                lambda s: uniform(
                    heston(s), P.asian(lambda m, x: jnp.where(m > 120, x, x - 1), underlying=price)
                ),
                lambda s: uniform(gbm(s), P.lookback(lambda low, x: x + jnp.floor(low / 10))),
                lambda s: uniform(
                    jm.models.abm(s - 100, 0, 1, 1),
                    P.asian(lambda m, w: jnp.where(w > 0, 1 + w, 0)),
                ),
                lambda s: uniform(
                    jm.SDE(lambda t, x: -jnp.sign(x), lambda t, x: 1.0, s - 100, 1),
                    P.asian(lambda mean, x: mean),
                ),
                lambda p: jm.samplers.custom(lambda *given: coin(p, *given), lambda level: 1),
            )
        ),
    ],
)
def test_a_hidden_jump_stops_the_program(build):
    with pytest.raises(Exception, match="samples jump"):
        delta(build, samples=[100])


def test_paths_that_cannot_carry_weights_stop_the_program():
    build = lambda sigma: uniform(jm.models.gbm(100, 0, sigma - 100, 1), indicator)
    with pytest.raises(Exception, match="cannot carry the Malliavin weights"):
        delta(build, samples=[100])


def test_a_moving_date_is_right_or_refused():
    """The mean square of W(t) grows at the rate 1."""
    square = lambda date: P.observed(lambda ws: ws[0] ** 2, date / 200)
    with pytest.raises(ValueError, match="date or t1 moves.*auto"):
        delta(lambda date: uniform(BROWNIAN, square(date)))
    found = delta(lambda date: jm.samplers.auto(BROWNIAN, square(date)), samples=[2**14])
    assert 200 * found == pytest.approx(1, abs=0.02)


@slow
def test_a_smooth_payoff_that_compares_keeps_its_gamma_under_vmap(x64):
    soft = P.european(lambda s: jax.nn.softplus(s - 100))
    slope = jax.grad(lambda spot: jm.expectation(uniform(gbm(spot), soft), KEY, [2000, 100]))
    both = jax.jit(jax.vmap(jax.value_and_grad(slope)))
    (low, _, high), (_, gamma, _) = both(100 + 1e-4 * np.array([-1, 0, 1]))
    assert gamma == pytest.approx(float(high - low) / 2e-4, rel=1e-5) and gamma > 0.01


def test_second_derivatives_are_right_or_refused():
    gamma = lambda f: jax.hessian(
        lambda spot: jm.evaluate(uniform(gbm(spot), P.european(f)), KEY, SAMPLES).value
    )(100.0)
    assert gamma(jnp.square) == pytest.approx(2 * np.exp(0.14), rel=0.01)
    with pytest.raises(ValueError, match="Second derivatives.*hessian_tol"):
        gamma(call)


@slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("entries", [1, 30])
def test_every_way_to_a_derivative_agrees_with_differences(entries, outer, x64):
    """With 15 parameters, one entry takes a Jacobian in reverse mode, and 30 take padded loops."""

    def loss(p):
        sde = jm.models.gbm(p, 0.05, 0.3, 1)
        payoff = P.european(lambda x: jnp.sin(x.mean() * np.arange(1, entries + 1) / entries))
        return jnp.sum(jm.expectation(uniform(sde, payoff), KEY, [300] + [20] * 8) ** 2)

    p, move = np.linspace(0.5, 1.5, 15), 1e-5 * np.cos(np.arange(15))
    slope = jax.jit(jax.grad(loss))
    np.testing.assert_allclose(slope(p) @ move, (loss(p + move) - loss(p - move)) / 2, rtol=1e-6)
    second = jax.jit(outer(lambda p: slope(p) @ move))(p)
    np.testing.assert_allclose(second, (slope(p + move) - slope(p - move)) / 2, rtol=1e-5)
