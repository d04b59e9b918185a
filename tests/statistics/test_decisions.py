import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmlmc.statistics.allocation import guarded_samples, optimal_samples
from jaxmlmc.statistics.bias import remaining_bias
from jaxmlmc.statistics.moments import Table
from jaxmlmc.statistics.rates import fit_rates
from jaxmlmc.statistics.stability import is_unstable
from jaxmlmc.statistics.variance import (
    doubtful_entry,
    doubtful_levels,
    guarded_error_variance,
    unseen_error_variance,
)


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
    assert remaining_bias(levels, refinement, alpha).reported == pytest.approx(
        h[-1] ** alpha, rel=1e-3
    )
    assert remaining_bias(levels, refinement, 1.0).estimate > 0.8 * h[-1] ** alpha


@pytest.mark.parametrize("finest", range(5, 12))
def test_corrections_that_cross_zero_do_not_hide_the_bias(finest):
    h = 2.0 ** -np.arange(finest + 1)
    bias = h**0.5 - 4 * h
    assert remaining_bias(table(np.diff(bias, prepend=0), h), 2, 1.0).estimate > 0.7 * bias[-1]


def test_a_noisy_plunge_does_not_hide_the_bias():
    """The survival probability after 4096 samples on each level. Its true bias is 0.0055."""
    levels = table([0.2, -0.0085, -0.0027, 0.0002], [0.01, 3.4e-4, 3.4e-4, 2.2e-4], samples=4096)
    bias = remaining_bias(levels, 2, 1.0)
    assert 0.0055 < bias.reported <= bias.at_most < 0.011


def test_corrections_like_one_over_the_level_squared_have_stalled():
    level = np.arange(1, 17)
    slow = remaining_bias(table(level**-2.0, [1e-6]), 2, 1.0)
    assert slow.stalled and slow.estimate > 1 / 16
    assert not remaining_bias(table(2.0 ** (-level / 2), [1e-6]), 2, 1.0).stalled


def test_levels_that_repeat_their_predecessor_say_nothing():
    plain = remaining_bias(table([1, 0.2], [1, 1], samples=1e4), 2, 1.0)
    padded = remaining_bias(table([1, 0, 0, 0.2], [1, 0, 0, 1], samples=1e4), 2, 1.0)
    np.testing.assert_allclose(padded, plain)
    assert plain.reported == pytest.approx(0.21, rel=1e-3)


def test_noise_alone_is_not_taken_for_a_slow_tail():
    means = np.random.default_rng(0).normal(size=(300, 6))
    biases = [remaining_bias(table(m, [1e4], samples=1e4), 2, 1.0).estimate for m in means]
    assert np.mean(np.array(biases) > 2) < 0.03


def test_among_many_noisy_entries_none_is_taken_for_a_slow_tail():
    """Each correction has a standard error of 1, and the last entry alone has a true tail."""
    means = np.random.default_rng(0).normal(size=(6, 1000))
    means[:, -1] += 20
    one = table(means[:, 0], [1e4], samples=1e4)
    many = one._replace(**{name: np.tile(x, 1000) for name, x in zip(one._fields[2:9], one[2:9])})
    bias = remaining_bias(many._replace(mean=means), 2, 1.0)
    assert bias.estimate[:-1].max() < 2 and bias.estimate[-1] > 100
    assert bias.reported[:-1].max() < 4 and bias.reported[-1] > 100


def events(counts, sizes, samples=1e6):
    """One level, whose entries each have so many events of one size."""
    chance, sizes = np.array([counts]) / samples, np.array(sizes, float)
    variance, kurtosis = chance * sizes**2, 1 / np.where(chance > 0, chance, np.inf)
    one, mean = np.ones((1, 1)), chance * sizes
    moments = mean, variance, kurtosis
    return Table(samples * one, one, *moments, variance / samples, *moments)


@given(st.floats(1e-6, 1e6))
def test_a_variance_needs_support_of_its_own_or_an_entry_with_like_events(unit):
    assert doubtful_entry(events([100], [unit])) is None
    assert doubtful_entry(events([1, 3], [unit, unit])) == 1
    assert doubtful_levels(events([3], [unit])).all()
    assert doubtful_entry(events([100, 1], [unit, 100 * unit])) == 1
    ladder = events([100, 1, 0], [unit, unit, unit])
    assert doubtful_entry(ladder) is None
    assert guarded_error_variance(ladder)[0, 2] == pytest.approx(2 * (unit / 1e6) ** 2)


def test_unseen_events_ask_for_samples_in_proportion_to_one_over_tol():
    """Level 1 has met none. Its charge falls like N^-2, so 1e12 samples would be absurd."""
    levels = table([0, 0], [1e-6, 0], samples=1000)
    levels = levels._replace(kurtosis=np.array([[1e6], [0]]))
    assert 1e6 < guarded_samples(levels, np.array([1e-12]))[1] < 1e7


def test_levels_that_have_met_no_jump_allow_for_two_among_them():
    """Payoffs of squared size 3, and corrections that look smooth."""
    smooth = table(np.zeros(4), [1, 1e-8, 1e-8, 1e-8], samples=1000)
    squares = lambda levels: unseen_error_variance(levels)[1:, 0] * 1000**2
    assert squares(smooth).sum() < 1e-6
    jumping = smooth._replace(may_jump=True)
    assert squares(jumping) == pytest.approx(2 * 3 * np.array([4, 2, 1]) / 7)
    # Five jumps of size 1 on level 1 show their size, and that the others should expect some.
    met = jumping._replace(variance=np.c_[[1, 5e-3, 1e-8, 1e-8]], kurtosis=np.c_[[3.0, 200, 3, 3]])
    assert squares(met) == pytest.approx([2, 2, 1])


@given(st.lists(st.floats(1e-3, 10), min_size=1, max_size=8))
def test_allocation_is_the_lagrange_optimum(variance):
    levels = table(np.zeros(len(variance)), variance, samples=1)
    samples = optimal_samples(levels, levels.error_variance, np.array([1e-6]))
    assert np.sum(variance / samples) == pytest.approx(1e-6)
    assert samples @ levels.cost == pytest.approx(
        np.sqrt(levels.variance * levels.cost).sum() ** 2 / 1e-6
    )


def test_suspiciously_small_variances_are_lifted():
    levels = table(np.zeros(6), [1, 1e-1, 2.5e-2, 6e-3, 1e-7, 0], samples=1000)
    guarded = guarded_error_variance(levels)[:, 0] * 1000
    assert guarded[4] > 1e-5 and guarded[5] > 0 and guarded[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("mean", "variance", "expected"), [(2e-7, 2e-7, False), (50, 1e4, True)])
def test_a_rare_event_that_the_last_level_missed_is_no_instability(mean, variance, expected):
    column = lambda *values: np.array(values, float)[:, None]
    found = table([0, 0], [1e-22])._replace(
        samples=column(3e8, 1e3),
        fine_mean=column(mean, 1e-12),
        fine_variance=column(variance, 1e-22),
        fine_kurtosis=column(1e6, 900),
    )
    assert is_unstable(found) == expected
