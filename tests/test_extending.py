"""A payoff or a scheme that is written outside the package gets what a built-in one gets."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmlmc as jm
from tests.helpers import (
    BROWNIAN,
    DISCOUNT,
    GBM,
    KEY,
    assert_meets,
    assert_telescopes,
    call,
)

P, S, M, slow = jm.payoffs, jm.samplers, jm.models, pytest.mark.slow


class DownAndOut(P.Payoff):
    f: Callable
    level: float

    def init(self, sde, normals):
        return jnp.ones(())

    def update(self, alive, segment):
        start, end = (jnp.maximum(p.y - self.level, 0) for p in (segment.start, segment.end))
        return alive * -jnp.expm1(-2 * start * end / segment.variance)

    def finish(self, sde, alive, x):
        return alive * self.f(x)

    def traits(self):
        return P.Traits(lower=self.level, exact_on_bridges=True, pays="f", may_pay_nothing=True)


class Final(P.Payoff):
    f: Callable

    def finish(self, sde, state, x):
        return self.f(x)


class OnDate(P.Payoff):
    f: Callable
    date: float

    def init(self, sde, normals):
        return jnp.zeros(())

    def update(self, seen, segment):
        return jnp.where(segment.start.t < self.date - 1e-6, segment.end.y, seen)

    def finish(self, sde, seen, x):
        return self.f(seen)

    def traits(self):
        return P.Traits("dates", dates=[self.date])


class FirstExit(P.Payoff):
    """`g(t, x)` on first rising to a level, or at the end."""

    g: Callable
    level: float

    def init(self, sde, normals):
        return jnp.ones(()), jnp.zeros(())

    def update(self, state, segment):
        alive, paid = state
        start, end = (jnp.maximum(self.level - p.y, 0) for p in (segment.start, segment.end))
        leaving = alive * jnp.exp(-2 * start * end / segment.variance)
        middle = (segment.step.start.t + segment.step.end.t) / 2
        return alive - leaving, paid + leaving * self.g(middle, self.level)

    def finish(self, sde, state, x):
        return state[1] + state[0] * self.g(sde.t1, x)

    def running(self, state):
        return state[0] > 0

    def traits(self):
        return P.Traits("exit", upper=self.level, exit_value=self.g, pays="g")


class Lognormal(jm.schemes.Scheme):
    sigma: float

    def step(self, sde, t, x, h, dw, noise):
        return x * jnp.exp((0.05 - self.sigma**2 / 2) * h + self.sigma * dw)

    def weak_order(self, sde):
        return math.inf

    def traits(self, sde):
        return jm.schemes.Traits(
            needs_pilot=False, is_stable=True, componentwise=True, monotone=True
        )


def asset(spot=100.0, sigma=0.2):
    """Geometric Brownian motion in a disguise that the package cannot see through."""
    same = lambda x: jnp.exp(jnp.log(x))
    coefficients = lambda t, x: 0.05 * same(x), lambda t, x: sigma * same(x)
    return jm.SDE(*coefficients, spot, 1, scheme=Lognormal(sigma))


def above(s):
    return DISCOUNT * 100 * (s > 100)


TWINS = {
    "barrier": (DownAndOut(call, 85.0), P.barrier(call, lower=85.0)),
    "call": (Final(call), P.european(call)),
    "indicator": (Final(above), P.european(above)),
    "date": (OnDate(above, 0.4), P.observed(lambda xs: above(xs[0]), [0.4])),
}


def test_a_scheme_without_bridges_steps_to_every_date():
    class Opaque(Lognormal):
        def traits(self, sde):
            return jm.schemes.Traits(shapes_bridges=True)

    sampler = S.uniform(GBM, P.observed(lambda xs: xs[:], [0.3, 0.7]), scheme=Opaque(0.2))
    assert_meets(sampler, 100 * np.exp([0.015, 0.035]), 0.03)
    with pytest.raises(ValueError, match="no plain bridge"):
        S.uniform(GBM, P.barrier(call, lower=85), scheme=Opaque(0.2))


def outline(sampler):
    traits = sampler.traits()
    return traits.choices, traits.weak_order, sampler.cost(3)


@pytest.mark.parametrize("name", TWINS)
def test_auto_makes_the_same_choices(name):
    own, built_in = TWINS[name]
    assert outline(S.auto(asset(), own)) == outline(S.auto(GBM, built_in))
    assert outline(S.auto(BROWNIAN, own)) == outline(S.auto(BROWNIAN, built_in))


@slow
def test_auto_branches_and_conditions_for_an_own_indicator():
    local = M.cev(100, 0.05, 2, 0.5, 1)
    assert outline(S.auto(local, Final(above))) == outline(S.auto(local, P.european(above)))
    problem = jm.problems.PROBLEMS["heston"]
    sampler = S.auto(problem.sde, Final(lambda x: call(x[0]), underlying=jnp.sum))
    assert "given='variance'" in str(assert_meets(sampler, problem.reference, 0.01))


def test_the_rates_are_the_same():
    own, built_in = (
        assert_telescopes(S.auto(sde, payoff), levels=5, samples=2**15)
        for sde, payoff in zip((asset(), GBM), TWINS["barrier"])
    )
    np.testing.assert_allclose(own.levels.variance, built_in.levels.variance, rtol=0.01)
    assert own.rates.beta == pytest.approx(built_in.rates.beta, abs=0.01) and own.rates.beta > 1


@slow
@pytest.mark.parametrize(
    ("f", "methods"), [(call, ("pathwise", "window")), (above, ("by parts", None))]
)
def test_a_barriers_greeks_are_the_same(f, methods):
    tols = {"tol": 0.1, "grad_tol": {"spot": 0.01, "sigma": 0.5}, "hessian_tol": {"spot": 0.004}}
    if f is above:
        tols = {"tol": 0.1, "grad_tol": {"spot": 0.2, "sigma": 8.0}}
    solve = lambda build: jm.greeks(build, {"spot": 100.0, "sigma": 0.2}, key=KEY, **tols)
    own = solve(lambda p: S.auto(asset(**p), DownAndOut(f, 85.0)))
    built_in = solve(
        lambda p: S.auto(M.gbm(p["spot"], 0.05, p["sigma"], 1), P.barrier(f, lower=85))
    )
    for found in (own, built_in):
        assert found.converged and (found.method, found.hessian_method) == methods
    for name, tol in tols["grad_tol"].items():
        assert own.grad[name] == pytest.approx(built_in.grad[name], abs=tol)
    if f is call:
        assert own.grad["spot"] == pytest.approx(0.701605, abs=0.03)
        assert own.grad["sigma"] == pytest.approx(25.46943, abs=1.5)


@pytest.mark.parametrize(("name", "t"), [("indicator", 1), pytest.param("date", 0.4, marks=slow)])
def test_an_indicators_greeks_are_by_parts_on_one_level(name, t):
    build = lambda spot: S.auto(asset(spot), TWINS[name][0])
    found = jm.greeks(build, 100.0, key=KEY, tol=0.1, grad_tol=0.005, hessian_tol=5e-4)
    assert found.converged and found.method == found.hessian_method == "by parts"
    assert len(found.samples) == 1
    spread = 0.2 * t**0.5
    delta = DISCOUNT * stats.norm.pdf(score := 0.03 * t / spread) / spread
    assert found.grad == pytest.approx(delta, abs=0.015)
    assert found.hessian == pytest.approx(-delta * (1 + score / spread) / 100, abs=1.5e-3)


def test_a_barrier_on_brownian_motion_is_exact_and_a_mixed_up_side_is_named():
    survival = DownAndOut(jnp.ones_like, -1.0)
    result = assert_meets(S.auto(BROWNIAN, survival), 1 - 2 * stats.norm.cdf(-1), 1e-3)
    assert len(result.levels.samples) == 1 and result.bias == 0

    class Settled(DownAndOut):
        def settled(self, sde):
            return bool(sde.x0 <= self.level)

    outside = jm.estimate(BROWNIAN, Settled(jnp.ones_like, 1.0), key=KEY, tol=0.1)
    assert outside.converged and "on or beyond the barrier lower = 1" in outside.message


@slow
def test_quantiles_are_those_of_the_contract():
    """By reflection, a surviving Brownian motion ends above y with the chance below."""
    beyond = lambda y: stats.norm.sf(y) - stats.norm.sf(y + 2)
    payoff = DownAndOut(lambda x: x + 1, -1.0)
    found = jm.quantile(BROWNIAN, payoff, [0.2, 1 - beyond(0.1)], key=KEY, tol=0.01)
    assert found.converged and found.value == pytest.approx([0, 1.1], abs=0.03)
    median = jm.quantile(asset(), Final(jnp.log), 0.5, key=KEY, tol=0.002)
    assert median.value == pytest.approx(np.log(100) + 0.03, abs=0.006)


@slow
def test_an_own_payoff_can_be_knocked_out_and_stepped_adaptively():
    assert_meets(S.auto(GBM, P.barrier(Final(call), lower=85)), 9.949270, 0.02)
    found = jm.estimate_adaptive(GBM, Final(call), key=KEY, tol=0.3)
    assert found.converged and found.value == pytest.approx(10.450584, abs=0.6)


@slow
def test_an_own_stopped_payoff_is_stepped_adaptively():
    """W^2 - t is a martingale, so its mean at the exit is its value at the start, -t0."""
    sde, g = jm.SDE(BROWNIAN.drift, BROWNIAN.diffusion, 0, 3, t0=1), lambda t, x: x**2 - t
    own, built_in = (
        jm.estimate_adaptive(sde, payoff, key=KEY, tol=0.1)
        for payoff in (FirstExit(g, 0.7), P.stopped(g, upper=0.7))
    )
    assert own.converged and own.value == pytest.approx(-1, abs=0.1)
    assert own.value == pytest.approx(built_in.value, abs=0.01)
    assert own.cost == pytest.approx(built_in.cost, rel=0.1)
    assert_meets(S.auto(sde, FirstExit(g, 0.7)), -1, 0.01)


def test_an_own_stopped_payoff_telescopes_though_its_batches_end_early():
    """At a drift of 1, the mean time to rise by 1 is 1."""
    sampler = S.uniform(jm.models.abm(0, 1, 0.5, 20), FirstExit(lambda t, x: t, 1), steps=80)
    found = assert_telescopes(sampler, samples=2**15).levels
    assert found.fine_mean[-1] == pytest.approx(1, abs=4 * 0.5 / 2**7.5)


@slow
def test_an_own_payoff_hears_of_each_jump():
    class Count(P.Payoff):
        def init(self, sde, normals):
            return jnp.zeros(())

        def at_jump(self, count, sde, t, x):
            return count + t

        def finish(self, sde, count, x):
            return count

    jumps = jm.Jumps(3.0, lambda key, t, x: 1.0)
    sde = jm.SDE(BROWNIAN.drift, BROWNIAN.diffusion, 0, 2, t0=1, jumps=jumps)
    assert_meets(S.uniform(sde, Count()), 3 * 1.5, 0.02)


class Area(jm.schemes.Noise):
    """The standard normal behind the area between W and its chord."""

    def normals(self, sde):
        return ()

    def coarsen(self, brownian, fine):
        m = len(fine)
        return (fine.sum() + 12**0.5 * ((m - 1) / 2 - jnp.arange(m)) @ brownian[:, 0]) / m**1.5


class Particle(jm.schemes.Scheme):
    def noise(self, sde):
        return Area()

    def step(self, sde, t, x, h, dw, noise):
        return x + jnp.stack([dw[0], h * (x[0] + dw[0] / 2 + jnp.sqrt(h / 12) * noise)])


@pytest.mark.parametrize("refinement", [2, 3])
def test_a_preferred_scheme_with_its_own_noise_has_no_corrections(refinement):
    coefficients = lambda t, x: jnp.stack([0, x[0]]), lambda t, x: jnp.eye(2, 1)
    sde, payoff = (
        jm.SDE(*coefficients, [0, 0], 1, scheme=Particle()),
        P.european(lambda x: x[1] ** 2),
    )
    sampler = S.uniform(sde, payoff, scheme="preferred", refinement=refinement)
    assert assert_meets(sampler, 1 / 3, 0.003).levels.variance[1:].max() < 1e-10
    product = P.asian(jnp.multiply, underlying=jnp.sum)  # its bridge must not see that noise
    assert_telescopes(S.uniform(sde, product, scheme="preferred", refinement=refinement))


@pytest.mark.parametrize(
    ("traits", "words"),
    [
        (P.Traits("sometimes"), "reads must be one of"),
        (P.Traits("final"), "must have no update"),
        (P.Traits("dates"), "must have dates"),
        (P.Traits("dates", dates=[2.0]), "dates must lie in"),
        (P.Traits("last step"), "must have unsmoothed"),
        (P.Traits("exit", lower=1.0), "must have exit_value"),
        (P.Traits("exit", exit_value=jnp.add), "must have lower or upper"),
        (P.Traits(pays="level"), "holds a function"),
        (P.Traits(lower=2.0, upper=1.0), "lower must be below upper"),
    ],
)
def test_traits_that_cannot_be_true_are_refused(traits, words):
    class Wrong(DownAndOut):
        def traits(self):
            return traits

    with pytest.raises(ValueError, match=words):
        S.auto(GBM, Wrong(call, 85.0))


def test_names_that_the_first_releases_left_free_still_serve():
    class Older(P.Payoff):
        traits: float

        def finish(self, sde, state, x):
            return self.traits * x

    assert_meets(S.auto(GBM, Older(DISCOUNT)), 100, 0.01)
    from jaxmlmc.report.path import AdaptivePath

    assert AdaptivePath is jm.report.path.AdaptivePath and jm.__version__ == "0.2.0"
