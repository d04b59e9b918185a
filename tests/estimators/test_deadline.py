"""On a clock that counts steps, so that nothing depends on the machine's speed."""

import threading
import types
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as jm
from jaxmlmc._support.progress import Progress
from jaxmlmc.estimators import deadline
from jaxmlmc.runtime import execution, run
from jaxmlmc.samplers import pilot
from tests.helpers import CALL, GBM, KEY


@pytest.fixture
def clock(monkeypatch):
    """A call that takes long is waited for a quarter of a second at a time, as a real one is."""
    state, execute = types.SimpleNamespace(now=0.0, speed=1e8), run.execute

    def timed(*arguments):
        for level, moments in execute(*arguments):
            end, waiting = state.now + moments.cost / state.speed, arguments[-1]
            while state.now + 0.25 < end:
                state.now += 0.25
                waiting()
            state.now = end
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
    assert result.std_error < 0.0025
    assert result.value == pytest.approx(10.450584, abs=4 * result.std_error + result.bias)
    plain = jm.estimate(CALL, key=KEY, tol=0.002)
    assert result.std_error**2 * result.cost < 1.3 * plain.std_error**2 * plain.cost
    assert 0 < result.bias < result.std_error
    resumed = jm.estimate(CALL, key=KEY, tol=result.std_error, resume=result)
    assert resumed.converged and result.cost < resumed.cost < 2 * result.cost


def test_a_run_that_has_the_time_converges(clock):
    result = jm.estimate(CALL, key=KEY, rtol=1e-3, max_time=10)
    assert result.converged and result.value == pytest.approx(10.450584, rel=3e-3)
    assert 0.3e-3 < result.std_error / result.value < 1e-3 and 0 < clock.now < 1
    assert result.cost < 1.5 * jm.estimate(CALL, key=KEY, rtol=1e-3).cost


def test_no_time_at_all_still_gives_an_answer_and_says_what_it_lacks(clock):
    with pytest.warns(UserWarning, match="too soon to check the error bar"):
        result = jm.estimate(GBM, jm.payoffs.digital(180), key=KEY, tol=1e-6, max_time=1e-9)
    assert result.status is jm.Status.MAX_TIME and len(result.levels.samples) == 4
    assert result.value == pytest.approx(0.002646, rel=0.3) and result.std_error > 0


@pytest.mark.parametrize("seconds", [4, 60, 300])
def test_dear_steps_keep_to_the_time_even_in_the_first_round(clock, seconds):
    """A batch on level 0 takes a second, and the first round 15."""
    clock.speed = 1024
    with pytest.warns(UserWarning, match="max_time"):
        result = jm.estimate(CALL, key=KEY, tol=0.3 / seconds, max_time=seconds)
    assert 0.5 * seconds < clock.now <= max(1.1 * seconds, seconds + 1)
    assert result.cost > 0.5 * seconds * clock.speed


def test_a_long_call_is_given_up_when_the_time_is_up():
    """Here the waiting is real: the call ends only once the run has stopped waiting for it."""
    released = threading.Event()

    def give_up():
        raise deadline.TimeIsUp

    with ThreadPoolExecutor(1) as pool:
        pool.submit(released.wait)
        try:
            with pytest.raises(deadline.TimeIsUp):
                next(
                    execution.execute(CALL, 1024, np.zeros(2, np.uint32), [range(1)], pool, give_up)
                )
        finally:
            released.set()


def test_the_pilot_of_auto_keeps_to_its_steps_and_shows_progress(monkeypatch, capsys):
    costs, look = [], pilot.look
    monkeypatch.setattr(
        pilot, "look", lambda sampler, n: costs.append(sampler.cost(n)) or look(sampler, n)
    )
    unstable = jm.SDE(lambda t, x: -1e5 * jnp.sin(x), lambda t, x: 1.0, np.ones(33), 1)
    with Progress(True):
        jm.samplers.auto(unstable, jm.payoffs.european(lambda x: x[0] / 0))
    assert max(costs) <= 4096 and "choosing level 0" in capsys.readouterr().err
