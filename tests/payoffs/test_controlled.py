"""Control variates, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as jm
from experiments.closed_forms import geometric_asian
from jaxmlmc.payoffs import asian, book, controlled, european
from jaxmlmc.samplers import uniform
from tests.helpers import DISCOUNT, GBM, KEY, assert_identical, assert_meets, call

slow = pytest.mark.slow
ASIAN = asian(lambda mean, _: call(mean))
TWIN = asian(lambda mean, _: call(jnp.exp(mean)), underlying=jnp.log)
STOCK = european(lambda s: s)


def test_the_geometric_twin_saves_thirty_times_the_steps(either_precision):
    payoff = controlled(ASIAN, TWIN, geometric_asian())
    found = assert_meets(uniform(GBM, payoff), 5.763087, 0.002)
    assert 30 * found.cost < jm.estimate(uniform(GBM, ASIAN), key=KEY, tol=0.002).cost


def test_the_controls_own_bias_does_not_stay(tmp_path):
    """On one step of Euler's the control is 8 short, and it explains nearly all of the call."""
    sde = jm.models.gbm(100, 0.4, 0.1, 1)
    payoff = controlled(european(lambda s: jnp.maximum(s - 100, 0)), STOCK, 100 * np.exp(0.4))
    sampler, truth = uniform(sde, payoff, scheme="euler"), 100 * np.expm1(0.4)
    run = lambda: assert_meets(sampler, truth, 0.002, checkpoint=tmp_path / "run")
    assert_identical(run(), run())


def test_means_that_the_samples_contradict_get_a_warning_and_are_not_used():
    sampler = uniform(GBM, controlled(european(call), STOCK, 100.0))
    with pytest.warns(UserWarning, match="contradict the given means"):
        assert_meets(sampler, 10.450584, 0.03)


@slow
def test_in_a_book_with_several_controls_and_a_function_of_the_means():
    controls = book({"stock": STOCK, "same": european(lambda s: jnp.array([2 * s, 1]))})
    means = {"stock": 100 / DISCOUNT, "same": [200 / DISCOUNT, 1]}
    payoff = book({"asian": ASIAN, "call": controlled(european(call), controls, means)})
    assert_meets(
        jm.samplers.auto(GBM, payoff),
        5.763087 / 10.450584,
        3e-4,
        combine=lambda m: m["asian"] / m["call"],
    )


@slow
def test_greeks_need_means_that_move_with_the_parameters():
    def greeks(mean):
        payoff = lambda s0: controlled(european(call), STOCK, mean(s0) / DISCOUNT)
        build = lambda s0: uniform(jm.models.gbm(s0, 0.05, 0.2, 1), payoff(s0))
        return jm.greeks(build, 100.0, key=KEY, tol=0.02, grad_tol=0.002)

    right = greeks(lambda s0: s0)
    with pytest.warns(UserWarning, match="derivative of the mean"):
        wrong = greeks(lambda s0: 100.0)
    assert (right.grad, wrong.grad) == pytest.approx((0.636831,) * 2, abs=0.006)
    assert right.converged and right.cost < wrong.cost / 2


def test_other_estimators_take_the_payoff_alone():
    value = lambda payoff: float(jm.expectation(uniform(GBM, payoff), KEY, [1024, 1024]))
    assert value(controlled(european(call), STOCK, 0.0)) == pytest.approx(
        value(european(call)), rel=1e-5
    )


@pytest.mark.parametrize(
    ("controls", "means", "error", "words"),
    [
        (jnp.sin, 1, TypeError, "controls must"),
        (STOCK, [1, 2], ValueError, "shape of its control"),
        (STOCK, np.nan, ValueError, "finite"),
        (book({"a": STOCK}), {"b": 1}, ValueError, "lacks 'a'"),
    ],
)
def test_bad_controls_are_refused(controls, means, error, words):
    with pytest.raises(error, match=words):
        uniform(GBM, controlled(STOCK, controls, means))
