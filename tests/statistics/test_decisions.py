import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmlmc.statistics.allocation import (
    bias_test_samples,
    guarded_error_variance,
    optimal_samples,
)
from jaxmlmc.statistics.bias import remaining_bias
from jaxmlmc.statistics.moments import Table
from jaxmlmc.statistics.rates import fit_rates


def table(mean, variance, samples=1e12, refinement=2):
    mean, variance = np.broadcast_arrays(
        np.array(mean, float)[:, None], np.array(variance, float)[:, None]
    )
    ones, cost = np.ones_like(mean), float(refinement) ** np.arange(len(mean))[:, None]
    return Table(
        samples * ones,
        cost,
        mean,
        variance,
        3.0 * (variance > 0),
        variance / samples,
        ones,
        ones,
        3 * ones,
    )


@given(st.floats(0.3, 1), st.floats(0.2, 2), st.integers(2, 4))
def test_rates_and_bias_of_a_geometric_sequence(alpha, beta, refinement):
    h = float(refinement) ** -np.arange(7)
    levels = table(np.diff(h**alpha, prepend=0), h**beta, refinement=refinement)
    assert fit_rates(levels, refinement) == pytest.approx((alpha, beta, 1))
    assert remaining_bias(levels, refinement, 1.0).estimate == pytest.approx(
        h[-1] ** alpha, rel=0.2
    )


@pytest.mark.parametrize("finest", range(5, 12))
def test_corrections_that_cross_zero_do_not_hide_the_bias(finest):
    h = 2.0 ** -np.arange(finest + 1)
    bias = h**0.5 - 4 * h
    assert remaining_bias(table(np.diff(bias, prepend=0), h), 2, 1.0).estimate > 0.7 * bias[-1]


def test_a_noisy_plunge_does_not_hide_the_bias():
    """The survival probability after one batch on each level. Its true bias is 0.0055."""
    levels = table([0.2, -0.0085, -0.0027, 0.0002], [0.01, 3.4e-4, 3.4e-4, 2.2e-4], samples=4096)
    assert remaining_bias(levels, 2, 1.0).estimate == pytest.approx(0.0055, rel=0.3)


def test_levels_that_repeat_their_predecessor_say_nothing():
    plain = remaining_bias(table([1, 0.2], [1, 1], samples=1e4), 2, 1.0)
    padded = remaining_bias(table([1, 0, 0, 0.2], [1, 0, 0, 1], samples=1e4), 2, 1.0)
    np.testing.assert_allclose(padded, plain)
    assert plain.estimate == pytest.approx(0.2)


def test_noise_alone_is_not_taken_for_cancellation():
    means = np.random.default_rng(0).normal(size=(300, 6))
    biases = [remaining_bias(table(m, [1e4], samples=1e4), 2, 1.0).estimate for m in means]
    assert np.mean(np.array(biases) > 2) < 0.02  # the two-term tail is above 2 a fifth of the time


@given(st.integers(1, 8), st.integers(1, 20), st.floats(1e-6, 1e6))
def test_the_floor_for_the_bias_test_is_cheap_in_any_unit(count, power, unit):
    levels = table(np.zeros(count), [1], samples=2**power)
    samples, before = bias_test_samples(levels, costly=True), levels.samples[:, 0]
    assert np.all(samples >= before) and np.all(np.log2(samples) % 1 == 0)
    assert (samples - before) @ levels.cost <= 3 * min(2**14, before @ levels.cost)
    np.testing.assert_array_equal(
        bias_test_samples(levels._replace(cost=unit * levels.cost), costly=True), samples
    )


@given(st.lists(st.floats(1e-3, 10), min_size=1, max_size=8))
def test_allocation_is_the_lagrange_optimum(variance):
    levels = table(np.zeros(len(variance)), variance, samples=1)
    samples = optimal_samples(levels, levels.error_variance, np.array([1e-6]))
    assert np.sum(variance / samples) == pytest.approx(1e-6)
    assert samples @ levels.cost == pytest.approx(
        np.sqrt(levels.variance * levels.cost).sum() ** 2 / 1e-6
    )


def test_suspiciously_small_variances_are_lifted():
    levels = table(np.zeros(6), [1, 1e-1, 2.5e-2, 6e-3, 1e-7, 0], samples=100)
    guarded = guarded_error_variance(levels)[:, 0] * 100
    assert guarded[4] > 1e-5 and guarded[5] > 0 and guarded[0] == pytest.approx(1, abs=0.1)
