"""On a clock that counts steps, so that nothing depends on the machine's speed."""

import types

import pytest

import jaxmlmc as jm
from jaxmlmc.drivers import deadline
from jaxmlmc.runtime import run
from tests.helpers import CALL, GBM, KEY

STEPS_A_SECOND = 1e8


@pytest.fixture
def clock(monkeypatch):
    state, execute = types.SimpleNamespace(now=0.0), run.execute

    def timed(*arguments):
        for level, moments in execute(*arguments):
            state.now += moments.cost / STEPS_A_SECOND
            yield level, moments

    monkeypatch.setattr(run, "execute", timed)
    monkeypatch.setattr(deadline, "time", types.SimpleNamespace(monotonic=lambda: state.now))
    return state


def test_the_time_is_spent_well_and_the_result_resumes(clock):
    with pytest.warns(
        UserWarning, match="max_time = 2 s, so this is the best answer so far. Raise"
    ):
        result = jm.estimate(CALL, key=KEY, tol=1e-7, max_time=2)
    assert not result.converged and result.tol == 1e-7 and 1.8 < clock.now < 2.1
    assert result.interval(0.9999)[0] < 10.450584 < result.interval(0.9999)[1]
    plain = jm.estimate(CALL, key=KEY, tol=0.002)
    assert result.std_error**2 * result.cost < 1.3 * plain.std_error**2 * plain.cost
    assert result.bias < result.std_error
    resumed = jm.estimate(CALL, key=KEY, tol=result.std_error, resume=result)
    assert resumed.converged and result.cost < resumed.cost < 2 * result.cost


def test_a_run_that_has_the_time_converges(clock):
    result = jm.estimate(CALL, key=KEY, rtol=1e-3, max_time=10)
    assert result.converged and result.value == pytest.approx(10.450584, rel=3e-3)
    assert result.cost < 1.5 * jm.estimate(CALL, key=KEY, rtol=1e-3).cost


def test_no_time_at_all_still_gives_an_answer_and_says_what_it_lacks(clock):
    with pytest.warns(UserWarning, match="too soon to check the error bar"):
        result = jm.estimate(GBM, jm.payoffs.digital(180), key=KEY, tol=1e-6, max_time=1e-9)
    assert result.value == pytest.approx(0.0026, abs=0.003)
