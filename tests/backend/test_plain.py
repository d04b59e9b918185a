"""Each tuned function against its plain twin, and the switch between them."""

import os
import shutil

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmlmc import _backend
from jaxmlmc._backend import generator, mapping, plain, subsets, sums
from tests.helpers import ROOT, python

WORD = st.integers(0, 2**32 - 1)


def test_every_function_has_a_twin():
    assert [name for name in _backend.__all__ if not hasattr(plain, name)] == ["IS_PLAIN"]


@given(st.lists(WORD, min_size=4, max_size=4))
def test_the_generators_give_the_same_bits(words):
    words = np.array(words, np.uint32)
    arguments = words[:2], words[2:], words[3:]
    np.testing.assert_array_equal(
        jax.jit(plain.threefry)(*arguments), generator.threefry(*arguments)
    )


@pytest.mark.parametrize(("entries", "level"), [(1, 1), (9, 0), (9, 1)])
def test_the_power_sums_agree(entries, level):
    values = np.random.default_rng(0).normal(5, 1, (6, 2, entries, 256))
    draw = lambda n: tuple(jnp.asarray(values)[n, np.array([0, level])])
    totals = []
    for twin in (plain.power_sums, sums.power_sums):
        pivot, found, _ = twin(draw, jnp.int32(2), jnp.int32(3), jnp.full((2, entries), 2.0), level)
        totals.append((pivot, found.sum(axis=-1)))
    chex.assert_trees_all_close(*totals, rtol=1e-4, atol=1e-2)
    deviations = 2 * (values[2:5, 0] - np.asarray(pivot[0])[:, None])
    np.testing.assert_allclose(totals[0][1][3, 0], (deviations**4).sum(axis=(0, 2)), rtol=1e-4)


@pytest.mark.parametrize("twin", [plain.map_over_paths, mapping.map_over_paths])
def test_what_is_shared_has_no_axis_of_paths(twin):
    step = lambda x, times: (x * times.value[1], plain.Shared(2 * times.value), jnp.ones(()))
    x, times, ones = twin(3, step, jnp.arange(3.0), plain.Shared(jnp.array([1.0, 5])))
    chex.assert_trees_all_equal(
        (x, times.value, ones), (5 * np.arange(3.0), np.array([2.0, 10]), np.ones(3))
    )


SCRIPT = """
import sys, jax
{change}
import jaxmlmc as jm
from jaxmlmc._backend import IS_PLAIN, compiler_options
from tests.fixtures.calls import CALLS
call, truth, tol = CALLS["greeks"]
result = call(key=jax.random.key(0), tol=tol, checkpoint=sys.argv[1])
is_right = result.converged and abs(result.value - truth) < 3 * tol
print(IS_PLAIN, compiler_options(), "jaxmlmc._backend.xla" in sys.modules, is_right)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("switch", "change"), [("1", ""), ("", "jax.__version_info__ = (9, 0, 0)")]
)
def test_the_switch_or_a_newer_jax_selects_the_twins_and_a_stored_run_goes_on(
    switch, change, tmp_path
):
    path = shutil.copy(ROOT / "tests" / "fixtures" / "v2" / "greeks.json", tmp_path)
    done = python(
        "-c", SCRIPT.format(change=change), path, env=os.environ | {"JAXMLMC_PLAIN": switch}
    )
    assert done.stdout.split() == ["True", "{}", "False", "True"]


@pytest.mark.parametrize("size", [5, 1000])
def test_the_flagged_paths_are_found_however_many_they_are(size):
    x, others = np.arange(3.0 * size).reshape(3, size), -np.ones((3, size))
    rest = lambda _, x: 2 * x, (x,), others, 32
    double = jax.jit(lambda flags: subsets.on_some_paths(flags, *rest))
    for share in (0, 0.01, 0.3, 1):
        flags = np.random.default_rng(0).random(size) < share
        np.testing.assert_array_equal(double(flags), np.where(flags, 2 * x, others))
        np.testing.assert_array_equal(double(flags), plain.on_some_paths(flags, *rest))
