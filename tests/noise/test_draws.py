import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry2x32_p
from scipy import stats

from jaxmlmc._backend import threefry
from jaxmlmc.noise.draws import FEW_ROUNDS, box_muller, normals, uniforms
from jaxmlmc.noise.keys import fold, to_key, to_words
from jaxmlmc.noise.sources import Pseudorandom, Request

KEY = np.array([0, 7], np.uint32)
word = st.integers(0, 2**32 - 1)


@given(st.tuples(word, word), st.lists(st.tuples(word, word), min_size=4, max_size=4))
def test_threefry_equals_jax_bit_for_bit(key, counters):
    key, (left, right) = np.array(key, np.uint32), np.array(counters, np.uint32).T
    expected = threefry2x32_p.bind(key[0], key[1], left, right)
    np.testing.assert_array_equal(jax.jit(threefry)(key, left, right), expected)


@given(st.tuples(word, word), word)
def test_folding_agrees_on_host_and_device(key, number):
    key = np.array(key, np.uint32)
    expected = jax.random.key_data(jax.random.fold_in(to_key(key), np.uint32(number)))
    np.testing.assert_array_equal(fold(key, number), expected)
    np.testing.assert_array_equal(jax.jit(fold)(key, np.uint32(number)), expected)


def test_typed_and_legacy_keys_agree_and_others_work():
    np.testing.assert_array_equal(to_words(jax.random.key(3)), to_words(jax.random.PRNGKey(3)))
    first, second = (to_words(jax.random.key(seed, impl="rbg")) for seed in (1, 2))
    assert first.shape == (2,) and np.all(first != second)


def test_box_muller_matches_the_textbook_formula():
    words = np.random.default_rng(0).integers(0, 2**32, (2, 10_000), dtype=np.uint32)
    words[0, :2] = 0, 2**32 - 1
    radius = np.sqrt(-2 * np.log(((words[0] >> 1) + 0.5) / 2**31))
    angle = words[1] * (2 * np.pi / 2**32)
    found = np.array(jax.jit(box_muller)(*words))
    np.testing.assert_allclose(found, [radius * np.cos(angle), radius * np.sin(angle)], atol=5e-5)
    assert np.hypot(*found[:, 0]) == pytest.approx(6.66, abs=0.01)


@pytest.mark.parametrize("shape", [(2, 2**22), (3, 2**21 + 1)])
def test_normals_have_the_right_moments_and_tails(shape, either_precision):
    drawn = jax.jit(lambda: normals(jnp.asarray(KEY), 0, shape))()
    assert drawn.shape == shape and drawn.dtype == (np.float64 if either_precision else np.float32)
    z = np.asarray(drawn, np.float64).ravel()
    square = z * z
    for power, mean, variance in (
        (z, 0, 1),
        (square, 1, 2),
        (z * square, 0, 15),
        (square**2, 3, 96),
    ):
        assert abs(power.mean() - mean) < 4 * np.sqrt(variance / z.size)
    for edge in (1, 3, 4):
        expected = z.size * stats.norm.sf(edge)
        for count in ((z > edge).sum(), (z < -edge).sum()):
            assert abs(count - expected) < 4 * np.sqrt(expected)


def test_uniforms_are_uniform_and_never_zero():
    u = np.asarray(jax.jit(lambda: uniforms(jnp.asarray(KEY), 0, (2, 2**17)))()).ravel()
    assert u.min() > 0 and u.max() <= 1 and stats.kstest(u, "uniform").pvalue > 1e-4


STREAMS = "key", "level", "batch", "lane", "step"


@pytest.mark.parametrize("change", STREAMS)
def test_few_rounds_flip_each_bit_half_the_time_between_neighbouring_streams(change):
    """The worst of 2,080 bits and pairs of bits is beyond 5 standard errors once in 800 tries."""
    count = 2**16
    places = np.random.default_rng(0).integers(0, 1024, (5, count), np.uint32)
    places[0] = 2 * np.arange(count)
    moved = places + (change == np.array([STREAMS]).T)

    def bits(key, level, batch, lane, step, rounds):
        words = threefry(threefry((0 * key, key), 0 * key, level), 0 * key, batch)
        found = np.stack(threefry(words, lane, step, rounds), axis=1)
        return np.unpackbits(found.view(np.uint8), axis=1)

    def worst(rounds):
        signs = 1 - 2 * (bits(*places, rounds) ^ bits(*moved, rounds)).astype(np.float32)
        signs = np.c_[signs, np.ones(count, np.float32)]
        return np.abs(np.triu(signs.T @ signs, 1)).max() / count**0.5

    assert worst(FEW_ROUNDS) < 5
    assert change not in ("lane", "step") or worst(7) > 10  # so the test can fail


@pytest.mark.parametrize("fast", [True, False])
def test_draws_are_independent_across_paths_steps_components_batches_and_levels(fast):
    lanes = 2**16

    @jax.jit
    def streams(level, batch, index):
        each_step = {
            "brownian": Request((2,)),
            "normal": Request(),
            "uniform": Request(uniform=True),
        }
        wanted = each_step | {"scheme": Request(), "payoff": Request(once=True)}
        source = Pseudorandom(fold(fold(KEY, level), batch), wanted, lanes, fast, FEW_ROUNDS)
        noise = source.sample(None, index, 2)[1]
        return jnp.vstack([x.reshape(-1, lanes) for x in noise.values()]), source.start()[1][
            "payoff"
        ]

    places = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
    rows = np.vstack([streams(*place)[0] for place in places] + [streams(0, 0, 0)[1]])
    rows = np.vstack([rows, np.roll(rows[0], 1), np.roll(rows[-1], lanes // 2)])
    for values in (rows, rows**2):
        correlations = np.corrcoef(values)[np.triu_indices(len(rows), 1)]
        assert np.abs(correlations).max() < 4.8 / np.sqrt(lanes)  # the largest of 600
