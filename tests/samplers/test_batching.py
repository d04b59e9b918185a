import jax.numpy as jnp
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmlmc as jm
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.batching import calls

LEVEL = st.tuples(st.integers(0, 60), st.integers(0, 200), st.sampled_from([1, 3, 1500]))


@given(st.lists(LEVEL, min_size=1, max_size=4))
def test_calls_cover_a_round_in_order_and_are_the_same_after_a_restart(levels):
    wanted = [range(done * stride, (done + more) * stride + 1) for done, more, stride in levels]
    strides = [stride for *_, stride in levels]
    found = list(calls(wanted, strides))
    for n, (level, batches) in enumerate(found):
        if n % 16 == 1:
            assert list(calls(wanted, strides)) == found[n:]
        assert not any(wanted[:level]) and batches.start == wanted[level].start
        assert 0 < len(batches) <= min(POLICY.batches.long_call * strides[level], 2048)
        wanted[level] = wanted[level][len(batches) :]
    assert not any(wanted)


def test_calls_are_long_only_in_the_middle_of_a_round():
    sizes = [len(batches) for _, batches in calls([range(200)], [1])]
    assert max(sizes) == POLICY.batches.long_call and set(sizes[:8] + sizes[-8:]) == {1}


@pytest.mark.parametrize(
    ("assets", "noise", "size"), [(5, "fast", 1024), (1, "sobol", 1024), (5, "sobol", 512)]
)
def test_a_level_has_the_fewest_samples_that_the_audit_was_run_with(assets, noise, size):
    sde = jm.models.gbm([1.0] * assets, 0.05, 0.2, 1)
    sampler = jm.samplers.uniform(sde, jm.payoffs.european(jnp.mean), noise=noise)
    assert sampler.traits().batching.size() == size
