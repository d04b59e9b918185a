"""Each look on problems that need it. Where it can be, the look is turned off to show that."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmlmc as jm
from experiments.misleading import PROBLEMS, chain, last
from jaxmlmc.safeguards.look_wide import Tail
from tests.helpers import (
    BROWNIAN,
    CALL,
    GBM,
    KEY,
    assert_identical,
    assert_meets,
    backward_equation,
)

P, S, M, Status, slow = jm.payoffs, jm.samplers, jm.models, jm.Status, pytest.mark.slow
QUICK = ("offset state", "moving date", "moving end", "isnan")


def ends_with(status, solve, words=""):
    with pytest.warns(UserWarning, match=words):
        result = solve()
    assert result.status is status and not result.converged
    return result


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else slow) for n in PROBLEMS]
)
def test_problems_whose_level_tables_mislead(name):
    solve, truth, tol = PROBLEMS[name]
    result = solve(key=KEY, tol=tol)
    assert result.status is Status.CONVERGED and result.converged
    np.testing.assert_allclose(result.value, truth, rtol=0, atol=3 * tol)


def test_a_look_deep_finds_what_takes_many_steps_to_arrive():
    """Fourteen links, so the mass in the last is a gamma variable's chance to be below 1."""
    sampler, truth = S.uniform(chain(13.0, 14), P.european(last)), stats.gamma(13).cdf(13)
    assert abs(jm.estimate(sampler, key=KEY, tol=0.01, safeguards=False).value) < 0.03
    limited = lambda: jm.estimate(sampler, key=KEY, tol=0.01, max_level=3)
    ends_with(Status.MAX_LEVEL, limited, "A look at level .* Raise max_level")
    assert_meets(sampler, truth, 0.01)


def test_a_look_deep_serves_a_custom_hierarchy_and_stops_where_that_does():
    table = np.array([0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1.0])

    def pair(key, level):
        noise = jax.random.normal(key)
        return noise + table[level], noise + table[level - 1]

    assert_meets(S.custom(pair, lambda level: 2**level), 1, 0.05)
    table = table[:4]
    assert_meets(S.custom(pair, lambda level: 2**level), 0, 0.05)


@slow
def test_quantiles_and_adaptive_meshes_are_looked_at_too():
    sde, payoff, mean = chain(40.0, 41), P.european(last), stats.gamma(40).cdf(40)
    median = jm.quantile(sde, payoff, 0.5, key=KEY, tol=0.02)
    assert median.converged and median.value == pytest.approx(mean, abs=0.06)
    tail = lambda: jm.estimate_adaptive(
        BROWNIAN, P.european(lambda x: x + 1e9 * (x > 5.8)), key=KEY, tol=0.1
    )
    ends_with(Status.HEAVY_TAIL, tail, "too rare")


def test_the_part_of_a_normal_tail_that_samples_miss():
    """Against the expected excess of one more normal over the largest of n, by simulation."""
    sizes = np.linspace(8, 0, 4000)
    tail = Tail(sizes[None], stats.norm.sf(sizes)[None])
    largest = stats.norm.isf(np.random.default_rng(0).beta(1, 1e4, 10_000))
    beyond = stats.norm.pdf(largest) - stats.norm.isf(16 / 1e4) * stats.norm.sf(largest)
    assert tail.missed(1e4)[0] == pytest.approx(beyond.mean(), rel=0.04)


@slow
@pytest.mark.parametrize("side", [1, -1])
def test_a_look_wide_finds_a_payout_that_no_sample_meets(side):
    payoff = P.european(lambda x: x + side * 1e10 * (side * x > 6.2))
    truth = side * 1e10 * stats.norm.sf(6.2)
    blind = jm.estimate(BROWNIAN, payoff, key=KEY, tol=0.05, safeguards=False)
    assert blind.converged and abs(blind.value) < 0.15
    assert "tilted chose" in str(assert_meets(S.auto(BROWNIAN, payoff), truth, 0.05))
    plain = lambda: jm.estimate(S.uniform(BROWNIAN, payoff), key=KEY, tol=0.05)
    ends_with(Status.HEAVY_TAIL, plain, "heavy tail .* samplers.tilted")


@slow
def test_greeks_follow_the_mean_into_the_tail():
    build = lambda s0: S.auto(M.gbm(s0, 0, 7, 1), P.european(lambda s: jnp.maximum(s - 100, 0)))
    found = jm.greeks(build, 100.0, key=KEY, tol=1, grad_tol=0.01)
    assert found.converged and found.grad == pytest.approx(stats.norm.cdf(3.5), abs=0.03)


@pytest.mark.parametrize(
    ("sde", "f", "truth", "tol"),
    [
        (M.abm(1e6, 0.3, 1, 1), lambda x: x, 1e6 + 0.3, 0.01),
        (BROWNIAN, lambda x: ((x + 1e7) - 1e7) ** 2, 1, 0.005),
        pytest.param(M.abm(0, 0, 1e-4, 1), lambda x: (1 - jnp.cos(x)) * 2e8, 1, 0.005, marks=slow),
        pytest.param(M.abm(0, 0, 1e-25, 1), lambda x: x * x * 1e25 * 1e25, 1, 0.005, marks=slow),
    ],
)
def test_a_run_goes_on_in_float64_where_rounding_matters(sde, f, truth, tol):
    result = assert_meets(S.uniform(sde, P.european(f), scheme="exact"), truth, tol)
    assert "float64" in str(result) and not jax.config.jax_enable_x64


@slow
@pytest.mark.parametrize("mode", ["forward", "reverse"])
@pytest.mark.parametrize(("offset", "needs_float64"), [(1.0, False), (1e8, True)])
def test_greeks_go_on_in_float64_only_if_their_rare_paths_need_it(mode, offset, needs_float64):
    """One path in 160 pays, and the large offset rounds its payout to 0."""
    pays = P.european(lambda x: 100 * ((jnp.maximum(x - 2.5, 0) + offset) - offset))
    build = lambda start: S.uniform(M.abm(start, 0, 1, 1), pays)
    found = jm.greeks(build, 0.0, key=KEY, tol=0.004, grad_tol=0.02, mode=mode)
    chance = stats.norm.sf(2.5)
    assert found.converged and ("float64" in str(found)) == needs_float64
    assert found.value == pytest.approx(100 * (stats.norm.pdf(2.5) - 2.5 * chance), abs=0.016)
    assert found.grad == pytest.approx(100 * chance, abs=0.08)


def test_a_checkpoint_in_float64_continues_under_the_same_call(tmp_path):
    sampler, path = S.uniform(M.abm(1e6, 0.3, 1, 1), P.european(lambda x: x)), tmp_path / "run"
    first = jm.estimate(sampler, key=KEY, tol=0.01, checkpoint=path)
    assert_identical(jm.estimate(sampler, key=KEY, tol=0.01, checkpoint=path), first)
    assert assert_meets(sampler, 1e6 + 0.3, 0.003, checkpoint=path).cost > first.cost


def test_samples_that_were_kept_in_float32_are_not_thrown_away():
    sampler = S.uniform(M.abm(1e6, 0.3, 1, 1), P.european(lambda x: x))
    rough = jm.estimate(sampler, key=KEY, tol=0.1, safeguards=False)
    tighter = lambda: jm.estimate(sampler, key=KEY, tol=0.01, resume=rough)
    assert ends_with(Status.ROUNDING, tighter, "float32.*x64").cost >= rough.cost


def test_a_quantile_finer_than_float32_is_no_atom():
    found = jm.quantile(M.abm(1e6, 0, 1, 1), P.european(lambda x: x), 0.8, key=KEY, tol=0.005)
    assert found.converged and found.value == pytest.approx(1e6 + stats.norm.ppf(0.8), abs=0.015)


def test_an_ordinary_run_is_unchanged_by_its_looks_and_they_compile_nothing(compilations):
    unchecked = jm.estimate(CALL, key=KEY, tol=0.02, safeguards=False)
    compilations.clear()
    assert_identical(jm.estimate(CALL, key=KEY, tol=0.02), unchecked)
    assert not compilations


@pytest.mark.parametrize("mode", ["forward", pytest.param("reverse", marks=slow)])
def test_a_bump_finds_a_step_too_steep_for_any_sample(mode):
    build = lambda p: S.uniform(M.abm(p, 0, 1, 1), P.european(lambda x: x + jnp.tanh(1e9 * x)))
    options = {"key": KEY, "tol": 0.03, "mode": mode}
    assert jm.greeks(build, 0.5, safeguards=False, **options).grad == pytest.approx(1)
    found = jm.greeks(build, 0.5, **options)
    assert found.converged and found.method == "by parts"
    assert found.grad == pytest.approx(1 + 2 * stats.norm.pdf(0.5), abs=0.09)


@slow
def test_a_bump_finds_a_wrong_custom_derivative():
    double = jax.custom_jvp(lambda x: 2 * x)
    double.defjvp(lambda primals, tangents: (2 * primals[0], tangents[0]))
    build = lambda p: S.auto(BROWNIAN, P.european(lambda x: (x + double(p)) ** 2))
    found = jm.greeks(build, 1.0, key=KEY, tol=0.02)
    assert found.converged and found.grad == pytest.approx(8, abs=0.06)


@slow
def test_a_bump_passes_a_parameter_at_the_edge_of_its_range():
    """The mean of S1 S2 is exp(rho sigma^2), and that of S3 ignores its volatility."""

    def build(p):
        sde = M.gbm(1.0, 0, jnp.stack([0.3, 0.3, p["vol"]]), 1, correlation=p["rho"])
        return S.auto(sde, P.european(lambda x: x[0] * x[1] + x[2]))

    found = jm.greeks(build, {"rho": 0.99, "vol": 0.0}, key=KEY, tol=0.002)
    assert found.converged and found.method == "pathwise"
    assert found.grad == pytest.approx({"rho": 0.09 * np.exp(0.0891), "vol": 0}, abs=0.006)


@slow
@pytest.mark.parametrize("make", [S.auto, S.uniform])
def test_a_jump_of_the_scheme_alone_leads_to_another_scheme(make, tmp_path):
    """Milstein's term jumps at the nodes. The weighted vegas add up to that of a factor."""
    spots = np.linspace(-3, 3, 70)
    vols = 1 + 0.2 * (-1) ** np.arange(70)

    def problem(vols):
        sde = jm.SDE(lambda t, x: 0.0, lambda t, x: jnp.interp(x, spots, vols), 0, 0.01)
        return make(sde, P.european(lambda x: 100 * x**2))

    found = jm.greeks(problem, vols, key=KEY, tol=0.02, checkpoint=tmp_path / "run")
    assert found.converged and found.method == "pathwise"
    up, down = (jm.estimate(problem(vols * f), key=KEY, tol=0.003).value for f in (1.1, 0.9))
    assert found.grad @ vols == pytest.approx((up - down) / 0.2, abs=0.15)
    again = jm.greeks(problem, vols, key=KEY, tol=0.02, checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(again.grad, found.grad)


def test_auto_chooses_again_when_a_level_blows_up():
    """The rare paths that go far are unstable on steps that suit all the pilot's."""
    sde = jm.SDE(lambda t, x: -x, lambda t, x: 1.0, 0, 1)
    stiff = jm.SDE(lambda t, x: -x - 300 * (x - 2.5) * (x > 2.5) * x**8, sde.diffusion, 0, 1)
    sampler = S.auto(stiff, P.european(jnp.square))
    coarse = sampler.following((("sampler", "uniform"), ("scheme", "milstein"), ("split", 4)))
    result = assert_meets(coarse, (1 - np.exp(-2)) / 2, 0.001)
    assert result._choices != coarse.traits().choices


@slow
def test_auto_chooses_again_when_a_linear_drift_blows_up_on_every_level(x64):
    """An undamped spring, whose position is a centred normal of variance 1/2."""
    spring = jm.SDE(
        lambda t, x: 150 * x[::-1] * np.array([1, -1]), lambda t, x: 0.5**0.5, [0, 0], 1
    )
    sampler = S.auto(spring, P.european(lambda x: jnp.maximum(x[0], 0)))
    coarse = sampler.following((("sampler", "uniform"), ("scheme", "milstein"), ("split", 16)))
    assert_meets(coarse, (4 * np.pi) ** -0.5, 0.02)


def test_the_statuses_name_the_limit_that_was_met():
    solve = lambda **options: lambda: jm.estimate(CALL, key=KEY, **options)
    ends_with(Status.MAX_LEVEL, solve(tol=0.005, max_level=2), "Raise max_level")
    costly = ends_with(Status.MAX_COST, solve(rtol=1e-6), "of rtol = 1e-06 .* Raise rtol or")
    assert " tol" not in costly.message and costly.to_dict()["status"] == "max_cost"
    never = lambda: jm.estimate(GBM, P.european(lambda s: s < 0), key=KEY, tol=0.01, max_cost=1e6)
    ends_with(Status.RARE_EVENT, never, "same value")


def test_no_message_advises_what_was_done_already(x64):
    explosive = jm.SDE(lambda t, x: jnp.log(x), lambda t, x: 1.0, 1, 1)
    with pytest.raises(FloatingPointError, match="domain") as caught:
        jm.estimate(explosive, P.european(lambda x: x), key=KEY, tol=0.1)
    assert not any(words in str(caught.value) for words in ("auto", "x64", "Raise steps"))


@slow
def test_greeks_report_coarse_steps_as_estimate_does():
    build = lambda k: S.uniform(M.ornstein_uhlenbeck(1, k, 0, 1, 1), P.european(jnp.square))
    found = ends_with(
        Status.UNSTABLE, lambda: jm.greeks(build, 50.0, key=KEY, tol=1e-3), "Raise steps"
    )
    assert str(found).startswith("no estimate")


@slow
def test_a_start_made_of_raw_bits_is_not_traced_again_under_x64():
    start = lambda key: 1e6 + 1.0 * (jax.random.bits(key) < np.uint32(2**31))
    solve = lambda start: jm.estimate(
        jm.SDE(BROWNIAN.drift, BROWNIAN.diffusion, start, 1),
        P.european(lambda x: x),
        key=KEY,
        tol=0.01,
    )
    ends_with(Status.ROUNDING, lambda: solve(start), "x64")
    fair = solve(
        lambda key: 1e6 + jax.random.bernoulli(key) + 0 * jax.random.randint(key, (), 0, 3)
    )
    assert fair.value == pytest.approx(1e6 + 0.5, abs=0.03)


@slow
def test_heston_given_its_variance_runs_in_float64(x64):
    problem = jm.problems.PROBLEMS["heston"]
    assert_meets(S.auto(problem.sde, problem.payoff), problem.reference, 0.01)


@slow
def test_auto_drops_milsteins_term_where_it_has_no_bound():
    """The state is a martingale, so its mean is its start. The diffusion has a cusp at 0.1."""
    sde = jm.SDE(lambda t, x: 0.0, lambda t, x: 0.5 + jnp.sqrt(jnp.abs(x - 0.1)), 0, 1)
    sampler = S.auto(sde, P.european(lambda x: jnp.stack([x, x * x])))
    truth = backward_equation(
        np.zeros_like,
        0.5 + np.abs(np.linspace(-15, 15, 3001) - 0.1) ** 0.5,
        -15,
        15,
        np.square,
        225,
        points=3001,
    )(0)
    # A run may end before it meets a huge sample, so it takes several to be sure of the remedy.
    results = [jm.estimate(sampler, key=jax.random.key(seed), tol=0.01) for seed in range(3)]
    for result in results:
        assert result.converged and result.cost < 1e9
        np.testing.assert_allclose(result.value, [0, truth], atol=0.03)
    assert any("'euler'" in str(result) for result in results)
