import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmlmc as jm
from jaxmlmc.samplers.protocol import Sums, powers
from jaxmlmc.statistics.moments import Moments
from jaxmlmc.statistics.student import student
from tests.helpers import BROWNIAN, KEY


@given(
    st.lists(st.integers(1, 40), min_size=2, max_size=6),
    st.sampled_from([0, 1e6]),
    st.integers(0, 99),
)
def test_merging_equals_one_pass(sizes, offset, seed):
    rng = np.random.default_rng(seed)
    parts = [offset + rng.exponential(size=(2, 3, size)) for size in sizes]
    sums = (Sums(p[..., 0], powers(p - p[..., :1]), 1, p.shape[-1], 1.0) for p in parts)
    merged = functools.reduce(Moments.merge, (Moments.from_sums(s, 0) for s in sums))
    whole = np.concatenate(parts, axis=-1) - offset
    np.testing.assert_allclose(merged.mean - offset, whole.mean(axis=-1), atol=1e-9)
    np.testing.assert_allclose(merged.variance, whole.var(axis=-1, ddof=1), rtol=1e-6)
    np.testing.assert_allclose(merged.kurtosis, stats.kurtosis(whole, -1, fisher=False), rtol=1e-6)


def test_float32_keeps_the_moments_of_huge_tiny_and_offset_values():
    scales, offsets = np.array([1e-25, 1e15, 1]), np.array([0, 0, 1e6])
    sampler = jm.samplers.uniform(BROWNIAN, jm.payoffs.european(lambda w: offsets + scales * w))
    levels = jm.diagnose(sampler, key=KEY, levels=0, samples=10**6).levels
    assert (levels.mean[0] - offsets) / scales == pytest.approx(0, abs=4e-3)
    assert levels.variance[0] / scales**2 == pytest.approx(1, abs=6e-3)
    assert levels.kurtosis[0] == pytest.approx(3, abs=0.02)


@pytest.mark.parametrize(("chance", "error"), [(0.75, 1e-7), (0.975, 1e-6), (1 - 1e-6, 7e-4)])
def test_students_quantile(chance, error):
    found = student(stats.norm.ppf(chance), 31)
    assert found == pytest.approx(stats.t.ppf(chance, 31), abs=error)
