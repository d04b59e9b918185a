import jax
import pytest

from jaxmlmc._support.loops import repeat


@pytest.mark.parametrize("count", [1, 5, 100, 67])
def test_repeat_runs_each_index_once_under_reverse_mode(count):
    total = lambda w: repeat(count, lambda i, sum_: sum_ + w * (i + 1), 0.0)
    assert jax.grad(total)(1.0) == count * (count + 1) / 2
