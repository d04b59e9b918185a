import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmlmc.noise.quasirandom import Quasirandom
from jaxmlmc.noise.sobol import Points, _joe_kuo, normal_quantile, reverse_bits
from jaxmlmc.noise.sources import Pseudorandom, Request

KEY = jnp.array([0, 7], jnp.uint32)


def test_unscrambled_points_are_scipys():
    words = np.hstack([Points(KEY, batch, 256, 1, 200).words(jnp.asarray) for batch in range(8)])
    index = np.arange(2048)
    in_gray_order = (reverse_bits(words) / 2**32).T[index ^ index >> 1]
    np.testing.assert_array_equal(in_gray_order, stats.qmc.Sobol(200, scramble=False).random(2048))


def test_scrambled_points_stay_stratified_and_differ_between_replicates():
    u = stats.norm.cdf(np.asarray(Points(KEY, 0, 64, 4, 5).normals(0, 5), float)).reshape(5, 4, 64)
    assert np.all(np.sort(np.floor(64 * u), axis=-1) == np.arange(64))
    assert len(set(np.floor(8 * u[0, 0]) * 8 + np.floor(8 * u[1, 0]))) == 64
    assert len(np.unique(u[0, :, 0])) == 4


WANTED = {"brownian": Request((2,)), "normal": Request(), "payoff": Request((2,), once=True)}


@pytest.mark.parametrize("steps", [3, 8, 45])
def test_bridge_ordered_increments_are_independent_normals(steps):
    """45 steps are more than the nodes, so pseudo-random bridges fill in."""
    lanes = 2**14

    @jax.jit
    def draws():
        filler = Pseudorandom(KEY, WANTED, lanes)
        source = Quasirandom.build(filler, Points(KEY, 0, lanes // 32, 32, 0), [steps], 0)
        state, per_path = source.start()
        noise = jax.lax.scan(lambda state, i: source.sample(state, i, 1), state, jnp.arange(steps))[
            1
        ]
        return jnp.vstack(
            [noise["brownian"].reshape(-1, lanes), noise["normal"][:, 0], per_path["payoff"]]
        )

    z = np.asarray(draws(), float)
    # Sobol points do better than this bound, except in a few poor pairs of coordinates.
    np.testing.assert_allclose(z @ z.T / lanes, np.eye(len(z)), atol=8 / np.sqrt(lanes))
    ends = z[: 2 * steps : 2].sum(axis=0) / np.sqrt(steps)
    assert abs(ends.mean()) < 0.1 / np.sqrt(lanes)


@pytest.mark.parametrize("steps", [11, 45])
def test_on_uneven_steps_the_first_coordinate_still_fixes_the_end(steps):
    """With one point in each scramble, the lanes are independent."""
    lanes, lengths = 2**14, ((1 + np.arange(steps) * 7 % steps) / steps) ** 3
    clock = lambda n: jnp.asarray(np.append(0, lengths.cumsum()))[n]

    @jax.jit
    def draws():
        filler, points = (
            Pseudorandom(KEY, {"brownian": Request()}, lanes),
            Points(KEY, 0, 1, lanes, 1),
        )
        source = Quasirandom.build(filler, points, [steps], 0, clock)
        one = lambda state, i: source.sample(state, i, 1)
        noise = jax.lax.scan(one, source.start()[0], jnp.arange(steps))[1]
        return noise["brownian"][:, 0], points.normals(0, 1)[0]

    z, first = map(np.asarray, draws())
    np.testing.assert_allclose(z @ z.T / lanes, np.eye(steps), atol=5 / np.sqrt(lanes))
    np.testing.assert_allclose(np.sqrt(lengths / lengths.sum()) @ z, first, atol=1e-3)


def test_the_quantile_is_accurate_out_to_its_ends():
    x = ((np.r_[0:1000, 1000 : 2**24 : 997, 2**24 - 1] - 2**23 + 0.5) / 2**23).astype(np.float32)
    expected = stats.norm.ppf((1 + x.astype(float)) / 2)
    np.testing.assert_allclose(jax.jit(normal_quantile)(x), expected, rtol=0, atol=2e-6)


def test_a_scipy_without_the_table_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr("importlib.resources.files", lambda package: tmp_path)
    with pytest.raises(ImportError, match="this release of SciPy"):
        _joe_kuo.__wrapped__()


@pytest.mark.parametrize("group", [2, 8])
def test_a_traced_level_walks_the_same_path_as_a_table(group):
    filler, points = Pseudorandom(KEY, WANTED, 64), Points(KEY, 0, 16, 4, 0)

    def draws(which, group):
        source = Quasirandom.build(filler, points, [8, 64], which)
        step = lambda state, i: source.sample(state, i, group)
        noise = jax.lax.scan(step, source.start()[0], jnp.arange(8 // group))[1]
        return {name: x.reshape(8, -1) for name, x in noise.items()}

    found, expected = jax.jit(lambda which: (draws(which, group), draws(0, 8)))(0)
    chex.assert_trees_all_close(found, expected, atol=1e-5)
