"""Samplers outside JAX, on a hierarchy whose mean is known."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxmlmc as jm
from jaxmlmc.samplers import external
from tests.helpers import KEY, assert_identical, assert_meets, assert_telescopes

TRUTH = np.exp(1.125)
cost = lambda level: 2**level


def growth(rng, level, n):
    """Euler's method for y' = a y up to t = 1, with a normal rate."""
    rate = 1 + rng.standard_normal(n) / 2
    return tuple((1 + rate / steps) ** steps for steps in (2 ** (level + 2), 2 ** (level + 1)))


def test_it_meets_the_tolerance_and_any_executor_gives_the_same():
    sampler = external(growth, cost)
    found = assert_meets(sampler, TRUTH, 0.003)
    with ThreadPoolExecutor(3) as pool:
        assert_identical(found, jm.estimate(sampler, key=KEY, tol=0.003, executor=pool))
    assert assert_telescopes(sampler, 9, 20_000).rates.beta == pytest.approx(2, abs=0.3)


def test_a_loose_tolerance_takes_few_samples_safeguards_included():
    work = []

    def counted(rng, level, n):
        work.append(n * cost(level))
        return growth(rng, level + 3, n)

    found = assert_meets(external(counted, cost, shape=()), TRUTH, 0.3)
    assert sum(found.samples) < 500 and sum(work) < 1.35 * found.cost


def test_arrays_and_a_function_of_their_means():
    moments = lambda *arguments: [y[:, None] ** [1, 2] for y in growth(*arguments)]
    truth = np.exp(2.5) - TRUTH**2
    assert_meets(external(moments, cost), truth, 0.03, combine=lambda m: m[1] - m[0] ** 2)


def test_a_cost_that_is_not_given_is_measured():
    def slow(rng, level, n):
        time.sleep(n * 2e-4 * 2**level)
        return growth(rng, level + 2, n)

    levels = assert_meets(external(slow), TRUTH, 0.15).levels
    assert np.all(levels.cost >= 2e-4 * 2.0 ** np.arange(len(levels.cost))) and levels.cost[0] < 0.5


@pytest.mark.parametrize("error", [RuntimeError, FloatingPointError])
def test_a_failure_names_its_seed_and_loses_no_samples(error, tmp_path):
    def fragile(rng, level, n):
        fine, coarse = growth(rng, level, n)
        if level == 4 and error is RuntimeError:
            raise KeyError("mesh")
        return fine * (np.nan if level == 4 else 1), coarse

    run = lambda fn, name="growth": jm.estimate(
        external(fn, cost, name=name), key=KEY, tol=0.01, checkpoint=tmp_path / "run"
    )
    with pytest.raises(
        error, match=r"on level 4.*default_rng\(\[\d+, \d+, 0\]\), 4, \d+\)"
    ) as caught:
        run(fragile)
    assert jm.load(tmp_path / "run").cost == caught.value.result.cost > 0
    assert_identical(run(growth), jm.estimate(external(growth, cost), key=KEY, tol=0.01))
    with pytest.raises(ValueError, match="its name is 'growth'"):
        run(growth, "another")
    with pytest.raises(ValueError, match="Give external a name"):
        run(growth, None)


@pytest.mark.parametrize(
    ("fn", "words"),
    [
        (lambda rng, level, n: np.zeros(n), "a pair"),
        (lambda rng, level, n: (0.0, 0.0), "along the first axis"),
        (lambda rng, level, n: [rng.random((n, 1 + level))] * 2, "must have shape"),
    ],
)
def test_bad_results_are_refused(fn, words):
    with pytest.raises(ValueError, match=words):
        jm.estimate(external(fn, cost), key=KEY, tol=0.1)


def test_it_has_no_derivatives():
    with pytest.raises(TypeError, match="samplers.external"):
        jm.expectation(external(growth, cost), KEY, [8])
