"""Books, and barriers around other payoffs."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmlmc as jm
from tests.fixtures.calls import Dispersion
from tests.helpers import BROWNIAN, GBM, KEY, assert_meets, assert_telescopes, call

uniform, auto, P, slow = jm.samplers.uniform, jm.samplers.auto, jm.payoffs, pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore:The corrections have kurtosis")
first, second = lambda x: x[0], lambda x: x[1]
pair = lambda spot=100, rho=0.5: jm.models.gbm([50, spot], 0.05, [0.4, 0.2], 1, correlation=rho)
BOOK = P.book(
    {
        "knock-out": P.barrier(call, lower=85, underlying=second),
        "asian": P.asian(lambda mean, s: mean, underlying=first),
        "inner": P.book({"calls": P.european(lambda x: call(x[1]) * jnp.ones(2))}),
    }
)
VALUES = [9.94927, 50 * np.expm1(0.05) / 0.05, 10.450584]
listed = lambda x: [x["knock-out"], x["asian"], x["inner"]["calls"][1]]


def test_each_part_keeps_its_underlying_and_its_tolerance(tmp_path):
    tol = {"asian": 0.01, "knock-out": 0.03, "inner": 0.05}
    result = jm.estimate(uniform(pair(), BOOK), key=KEY, tol=tol, checkpoint=tmp_path / "run")
    assert list(result.value) == list(result.bias) == ["knock-out", "asian", "inner"]
    assert np.all(np.abs(np.subtract(listed(result.value), VALUES)) < [0.09, 0.03, 0.15])
    assert result.converged and result.std_error["asian"] < 0.01 and result.tol["knock-out"] == 0.03
    low, high = map(listed, result.interval(0.9999))
    assert np.all(np.less(low, VALUES) & np.less(VALUES, high))
    assert "inner.calls[1]" in str(result) and str(jm.load(tmp_path / "run")) == str(result)
    assert result.plot().axes


@slow
def test_a_book_in_greeks_expectation_and_calibrate():
    build = lambda p: auto(pair(p["spot"]), BOOK)
    grad_tol = {"knock-out": {"spot": 0.005}, "asian": 1, "inner": 0.005}
    found = jm.greeks(build, {"spot": 100.0}, key=KEY, tol=0.05, grad_tol=grad_tol)
    assert found.grad["knock-out"]["spot"] == pytest.approx(0.701605, abs=0.015)
    assert found.grad["inner"]["calls"]["spot"] == pytest.approx([0.636831] * 2, abs=0.015)
    assert found.grad["asian"]["spot"] == pytest.approx(0, abs=0.01) and "asian d / d" in str(found)
    assert jm.greeks(build, {"spot": 100.0}, key=KEY, tol=0.05, grad_tol={"spot": 0.1}).converged

    two = P.book({"put": P.european(lambda s: call(200 - s)), "call": P.european(call)})
    model = lambda sigma: auto(jm.models.gbm(100, 0.05, sigma, 1), two)
    quotes = {"call": 10.450584, "put": 5.573526}
    assert jax.jit(lambda s: jm.expectation(model(s), KEY, [2**14]))(0.2) == pytest.approx(
        quotes, abs=0.02
    )
    optimizer = optax.adam(optax.cosine_decay_schedule(0.02, 100))
    fit = jm.calibrate(model, 0.3, quotes, key=KEY, optimizer=optimizer, steps=100)
    assert fit.params == pytest.approx(0.2, abs=0.003)


WILD = jm.models.gbm([1.0, 1.2], 0.1, [0.6, 0.4], 1, correlation=0.7)
INNER = {
    "european": P.european(lambda x: x * x),
    "asian": P.asian(lambda mean, y: jnp.stack([mean, (mean - y) ** 2]), underlying=first),
    "observed": P.observed(lambda xs: xs[0] * xs[1], [0.7, 0.3]),
}
WALLS = {"lower": lambda t: 0.7 + 0.2 * jnp.sin(4 * t), "upper": 2.0, "underlying": first}
EVERYTHING = P.book(
    {
        **{knock: P.barrier(P.book(INNER), knock=knock, **WALLS) for knock in ("in", "out")},
        **INNER,
        "lookback": P.lookback(jnp.multiply, underlying=second),
        "stopped": P.stopped(lambda t, x: t * x, method="minimum", upper=1.5, underlying=second),
        "digital": P.digital(1.6, underlying=jnp.linalg.norm),
        "own": Dispersion(1.0, underlying=second),
    }
)


@slow
def test_a_knocked_average_telescopes():
    assert_telescopes(uniform(WILD, P.barrier(INNER["asian"], **WALLS | {"upper": None})))


@slow
def test_every_combination_telescopes():
    assert_telescopes(uniform(WILD, EVERYTHING, noise="sobol", scheme="exact"))


@slow
def test_knocked_payoffs_meet_their_closed_forms():
    out = lambda payoff, **more: P.barrier(payoff, lower=85, **more)
    assert_meets(auto(GBM, out(P.observed(lambda xs: call(xs[0]), [1, 0.37]))), 9.94927, 0.01)
    # Independent assets: the price is the first one's mean times the second one's survival.
    survival = jm.estimate(GBM, out(jnp.ones_like), key=KEY, tol=1e-4).value
    other = out(P.asian(lambda mean, s: mean, underlying=first), underlying=second)
    assert_meets(auto(pair(rho=None), other), VALUES[1] * survival, 0.02)
    # Optional stopping: paths that touch -1 go on from there, so E[W(1); out] = P[touch].
    assert_meets(auto(BROWNIAN, P.barrier(P.european(lambda x: x), lower=-1)), 0.3173105, 1e-3)
    # Every path touches its own start, so this knock-in is the plain average.
    average = P.barrier(P.asian(lambda mean, x: mean), lower=0.0, knock="in")
    assert abs(jm.estimate(BROWNIAN, average, key=KEY, tol=1e-3).value) < 3e-3


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: P.book({}), "empty"),
        (lambda: P.book([INNER["asian"]]), "dict of payoffs"),
        (lambda: P.book({"a": call}), "the book's 'a' must come from"),
        (lambda: P.book({1: INNER["asian"]}), "strings"),
        (lambda: P.barrier(P.lookback(jnp.add), lower=1), "european, observed or asian.*Lookback"),
        (
            lambda: jm.estimate(pair(), BOOK, key=KEY, tol={"asian": 1, "inner": 1, "put": 1}),
            "has 'put' and lacks 'knock-out'",
        ),
        (lambda: jm.estimate(GBM, P.european(call), key=KEY, tol={"a": 1}), "tol must be a number"),
    ],
)
def test_bad_input(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()


def test_dated_legs_share_one_record_of_the_path():
    """Each leg must get its own rows, in its own order, with repeats and the start."""
    dates = {"a": [0.9, 0.2], "b": [0, 0.5, 0.5], "c": [0.2, 1], "d": [0.35]}
    legs = {name: jm.payoffs.observed(lambda xs: xs, times) for name, times in dates.items()}
    book = jm.payoffs.book({"final": jm.payoffs.european(lambda x: x), **legs})
    result = jm.estimate(jm.models.abm(1, 10, 0.01, 1), book, key=KEY, tol=0.001)
    for name, times in (dates | {"final": 1}).items():
        np.testing.assert_allclose(result.value[name], 1 + 10 * np.array(times), atol=0.003)
