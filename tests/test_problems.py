import pytest

import jaxmlmc as jm
from experiments import closed_forms
from jaxmlmc.problems import PROBLEMS
from tests.helpers import KEY, assert_meets

PRICES = [name for name, problem in PROBLEMS.items() if problem.tol == 0.01]
# Table 1 of Giles, Debrabant and Rößler.
BETA = {"call": 2, "asian": 2, "lookback": 2, "barrier": 1.5, "digital": 1.5}


@pytest.mark.parametrize("name", PRICES)
def test_prices(name):
    assert_meets(PROBLEMS[name].sampler(), PROBLEMS[name].reference, 0.01)


@pytest.mark.parametrize("name", ["basket-barrier", "lookback", "digital"])
def test_prices_in_float64(name, x64):
    assert_meets(PROBLEMS[name].sampler(), PROBLEMS[name].reference, 0.01)


@pytest.mark.parametrize(
    "name", [prefix + name for prefix in ("", "basket-") for name in BETA if name != "barrier"]
)
@pytest.mark.slow
def test_beta_agrees_with_the_paper(name):
    rates = jm.diagnose(PROBLEMS[name].sampler(), key=KEY, levels=8, samples=40_000).rates
    assert rates.beta == pytest.approx(BETA[name.removeprefix("basket-")], abs=0.25)
    assert rates.gamma == pytest.approx(1)


@pytest.mark.slow
def test_the_barriers_beta_agrees_once_steps_are_short():
    """Up to 256 steps the call's h^2 term still shows, and the fit is near 1.8."""
    diagnosis = jm.diagnose(
        PROBLEMS["barrier"].sampler(steps=32), key=KEY, levels=6, samples=150_000
    )
    assert diagnosis.rates.beta == pytest.approx(BETA["barrier"], abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n, p in PROBLEMS.items() if p.family == "branching"])
def test_probabilities(name):
    assert_meets(PROBLEMS[name].sampler(), PROBLEMS[name].reference, 2e-4)


@pytest.mark.parametrize(
    ("name", "tol"), [("first-passage", 2e-4), ("stopped", 2e-3), ("survival", 5e-4)]
)
def test_stopped_diffusions(name, tol, either_precision):
    assert_meets(PROBLEMS[name].sampler(), PROBLEMS[name].reference, tol)


def test_the_references_agree_with_our_closed_forms():
    exact = {
        "call": closed_forms.call(),
        "digital": 100 * closed_forms.digital(),
        "barrier": closed_forms.down_and_out(),
        "lookback": closed_forms.lookback(),
        "heston": closed_forms.heston_call(100, 0.04, 5, 0.04, 0.25, -0.5),
        "first-passage": closed_forms.mean_exit_time(),
    }
    assert exact == pytest.approx({name: PROBLEMS[name].reference for name in exact}, abs=2e-6)
