"""Lévy areas: their law, their coupling, and the check of a user's own `coarsen`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as jm
from experiments import closed_forms, model_truths
from jaxmlmc.payoffs import asian, barrier, book, digital, european, lookback
from jaxmlmc.samplers import uniform
from jaxmlmc.schemes import Areas, Noise, Scheme
from tests.helpers import assert_meets, assert_telescopes

slow = pytest.mark.slow
CLARK_CAMERON = jm.models.clark_cameron()
first, second = lambda x: x[0], lambda x: x[1]
call = lambda s: jnp.maximum(s - 100, 0)


@pytest.mark.parametrize("motions", [2, 3])
def test_a_coarse_area_follows_chens_relation_and_has_the_true_covariance(motions):
    sde = jm.models.gbm(np.ones(motions), 0, 1, 1, correlation=0.6).traced()

    def areas(brownian, noise):
        dw = jax.vmap(sde.correlation.mix)(brownian)
        fine = sum(Areas.matrix(sde, 1.0, *step) for step in zip(dw, noise))
        chen = fine + (jnp.outer(*dw) - jnp.outer(*dw[::-1])) / 2
        return Areas.matrix(sde, 2.0, dw.sum(0), Areas().coarsen(brownian, noise))[0, 1], chen[0, 1]

    rng, count = np.random.default_rng(0), 400_000
    draws = (rng.standard_normal((count, 2, n)) for n in (motions, *Areas().normals(sde)))
    coarse, chen = np.divide(jax.jit(jax.vmap(areas))(*draws), (1 - 0.6**2) ** 0.5)
    assert (coarse.var(), chen.var()) == pytest.approx((1, 1), abs=0.013)
    assert np.var(coarse - chen) < 0.012 * motions  # and it is 1/2 with no areas


def test_the_coarsest_levels_of_clark_cameron_telescope(either_precision):
    """Without the scaling or the spare bridge, these are off by many standard errors."""
    parts = {
        "wave": european(lambda x: jnp.cos(3 * x[1])),
        "barrier": barrier(european(lambda x: x[0] * x[1]), lower=-0.3, underlying=jnp.sum),
        "lookback": lookback(lambda low, last: low * last, underlying=jnp.sum),
    }
    assert_telescopes(uniform(CLARK_CAMERON, book(parts), areas=True), samples=4_000_000)


def test_the_characteristic_function_of_clark_cameron():
    sampler = uniform(CLARK_CAMERON, european(lambda x: jnp.cos(x[1])), areas=True, noise="sobol")
    assert_meets(sampler, np.cosh(1) ** -0.5, 3e-4)


def heston(rho=-0.6):
    return jm.models.heston(100, 0.04, 0, 3, 0.04, 0.3, rho, 1)


@slow
def test_a_barrier_and_a_lookback_under_heston_have_beta_above_three_halves():
    for payoff in (
        barrier(call, lower=88, underlying=first),
        lookback(jnp.subtract, underlying=first),
    ):
        sampler = uniform(heston(), payoff, steps=2, areas=True)
        assert assert_telescopes(sampler, levels=7, samples=200_000).rates.beta >= 1.5


@slow
@pytest.mark.parametrize(("xi", "rho"), [(0.3, -0.6), (-0.3, 0.5), (0.3, 0.0)])
def test_under_heston_they_couple_the_levels_and_add_no_variance(xi, rho):
    sde = jm.models.heston(100, 0.04, 0, 3, 0.04, xi, rho, 1)
    moments = european(lambda x: jnp.log(x[0] / 100) ** np.array([1, 2]))
    plain, found = (
        assert_telescopes(uniform(sde, moments, scheme="quadratic", areas=areas), levels=6).levels
        for areas in (False, True)
    )
    assert found.variance[-1, 0] < 0.2 * plain.variance[-1, 0]
    errors = np.sqrt((found.fine_variance + plain.fine_variance) / found.samples[0])
    assert np.all(np.abs(found.fine_mean - plain.fine_mean) < 4 * errors)


@slow
def test_hestons_own_areas_telescope_with_bridges_where_fellers_condition_fails():
    sde = jm.models.heston(100, 0.09, 0.02, 1, 0.05, 0.9, 0.4, 2)
    parts = {
        "barrier": barrier(jnp.ones_like, lower=80, underlying=first),
        "lookback": lookback(lambda low, last: low, underlying=first),
    }
    assert_telescopes(uniform(sde, book(parts), scheme="quadratic", areas=True), samples=4_000_000)


@slow
def test_auto_takes_areas_for_a_long_run():
    vanilla = lambda k: closed_forms.heston_call(k, 0.04, 3, 0.04, 0.3, 0, rate=0)
    sampler = jm.samplers.auto(heston(0), barrier(call, lower=88, underlying=first))
    assert "areas=True" in str(
        assert_meets(sampler, model_truths.reflected_call(vanilla, 100, 88), 0.002)
    )


class Exact(Scheme):
    """Clark and Cameron's step, which is exact given the area."""

    areas: Noise

    def noise(self, sde):
        return self.areas

    def step(self, sde, t, x, h, dw, noise):
        area = Areas.matrix(sde, h, dw, noise)[0, 1]
        return x + jnp.stack([dw[0], (x[0] + dw[0] / 2) * dw[1] + area])


class Checked(Areas):
    """A subclass with its own `coarsen` is put to the test of its law."""

    def coarsen(self, brownian, fine):
        return super().coarsen(brownian, fine)


class Chen(Areas):
    """It has the right covariances, but the wrong law."""

    def coarsen(self, brownian, fine):
        middle, gap = (brownian[0] - brownian[1]) / 2, fine[0] - fine[1]
        rest = fine[:, 2].sum() + gap[0] * middle[1] - gap[1] * middle[0]
        return jnp.append(Areas().coarsen(brownian, fine)[:2], rest / 2)


class Averaged(Areas):
    def coarsen(self, brownian, fine):
        return fine.mean(axis=0)


def test_a_users_scheme_may_ask_for_them():
    parts = {
        "asian": asian(jnp.multiply, underlying=second),
        "digital": digital(0.3, underlying=second),
    }
    assert_telescopes(uniform(CLARK_CAMERON, book(parts), scheme=Exact(Checked())), levels=3)


@pytest.mark.parametrize("noise", [Chen(), Averaged()], ids=["Chen", "averaged"])
def test_a_coarsen_with_the_wrong_law_is_refused(noise):
    with pytest.raises(ValueError, match="would not add up"):
        uniform(CLARK_CAMERON, european(second), scheme=Exact(noise))


@pytest.mark.parametrize(
    ("sde", "options", "words"),
    [
        (CLARK_CAMERON, {"scheme": "euler"}, "needs Milstein"),
        (CLARK_CAMERON, {"refinement": 3}, "a refinement of 2, 4"),
        (jm.models.bates(1, 0.04, 0, 1, 0.04, 0.3, 0, 1, 0, 0.1, 1), {}, "no jumps"),
    ],
)
def test_what_areas_cannot_do_is_refused(sde, options, words):
    with pytest.raises(ValueError, match=words):
        uniform(sde, european(second), areas=True, **options)
