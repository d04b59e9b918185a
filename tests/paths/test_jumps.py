import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxmlmc as jm
from experiments import closed_forms
from jaxmlmc.safeguards.rounding import has_ordinary_numbers
from tests.helpers import KEY, assert_meets, assert_telescopes

P, M, uniform, slow = jm.payoffs, jm.models, jm.samplers.uniform, pytest.mark.slow
zero, unit = lambda t, x: 0.0, lambda key, t, x: 1.0
call = lambda strike, discount: lambda s: np.exp(-discount) * jnp.maximum(s - strike, 0)
MERTON = M.merton(100, 0.05, 0.2, 1, -0.1, 0.15, 1)


def test_mertons_call():
    sampler = uniform(
        M.merton(100, 0.05, 0.15, 0.1, -0.9, 0.45, 0.25), P.european(call(100, 0.0125))
    )
    assert_meets(sampler, 4.391246, 0.01)
    assert assert_telescopes(sampler, levels=5, samples=100_000).rates.beta > 1.8


@slow
def test_kous_call_takes_one_exact_level(either_precision):
    sampler = jm.samplers.auto(
        M.kou(100, 0.05, 0.16, 1, 0.4, 10, 5, 0.5), P.european(call(98, 0.025))
    )
    assert len(assert_meets(sampler, 9.147317, 0.01).levels.samples) == 1


@slow
def test_a_crash_that_the_first_paths_miss():
    """The drift is compensated, so the mean is the start."""
    crash = uniform(
        M.merton(100, 0, 0.001, 1e-4, -3, 0.1, 1), P.european(lambda s: s), scheme="exact"
    )
    assert_meets(crash, 100, 0.002)
    with pytest.warns(UserWarning, match="Jumps are rare"):
        rarer = M.merton(100, 0, 0.001, 2e-6, -3, 0.1, 1)
        jm.estimate(
            uniform(rarer, P.european(lambda s: s), scheme="exact"),
            key=KEY,
            tol=0.002,
            max_cost=1e4,
        )


@slow
def test_a_crash_whose_rate_is_far_below_its_bound():
    jumps = jm.Jumps(lambda t, x: 1e-4 * x * x, lambda key, t, x: 1e3, max_rate=4e-3)
    sde = jm.SDE(zero, lambda t, x: 1.0, 0.0, 1.0, jumps=jumps)
    payoff = P.stopped(lambda t, x: jnp.minimum(x, 100) + 900 * (x > 100), upper=100)
    assert_meets(uniform(sde, payoff), 1e3 * 1e-4 / 2, 0.01)


@slow
def test_bates_call():
    sde = M.bates(
        100, 0.008836, 0.0319, 3.99, 0.014, 0.27, -0.79, 0.11, np.log(0.88) - 0.01125, 0.15, 5
    )
    payoff = P.european(lambda x: call(100, 0.1595)(x[0]))
    assert_meets(jm.samplers.auto(sde, payoff), 20.16415, 0.03)


@slow
def test_mertons_barrier():
    sampler = uniform(MERTON, P.barrier(call(100, 0.05), lower=85))
    assert_meets(sampler, 11.918, 0.01)
    assert assert_telescopes(sampler, levels=7, samples=100_000).rates.beta > 1.3


@slow
@pytest.mark.filterwarnings("ignore:The corrections have kurtosis")
def test_every_payoff_telescopes():
    """With no drift, every mean of the price is its start, even at an exit."""
    book = {
        "asian": P.asian(lambda mean, last: mean),
        "dated": P.observed(lambda s: s, [0.3, 1]),
        "stopped": P.stopped(lambda t, s: s, lower=0.9, upper=1.3),
        "digital": P.digital(1),
        "lookback": P.lookback(lambda low, last: low <= 0.8),
        "barrier": P.barrier(jnp.ones_like, lower=0.8, knock="in"),
    }
    sampler = uniform(M.merton(1, 0, 0.2, 3, -0.1, 0.15, 1), P.book(book))
    assert_telescopes(sampler, samples=200_000)
    value = jm.estimate(sampler, key=KEY, tol=0.002).value
    assert [value["asian"], *value["dated"], value["stopped"]] == pytest.approx([1] * 4, abs=0.006)
    price = lambda strike: closed_forms.merton_call(1, strike, rate=3)
    assert value["digital"] == pytest.approx(
        -closed_forms.derivative(price, "strike", 1), abs=0.006
    )
    assert value["lookback"] == pytest.approx(value["barrier"], abs=0.006)


def population(birth=1.0, death=0.5, most=8, **options):
    """It is stopped at `most`. Beyond that its rate exceeds the bound, which must not matter."""
    size = lambda key, t, n: jnp.where(jax.random.uniform(key) < birth / (birth + death), 1, -1)
    jumps = jm.Jumps(lambda t, n: (birth + death) * n, size, max_rate=1.5 * most)
    return jm.SDE(zero, zero, 3, 1, jumps=jumps, **options)


@slow
def test_a_birth_death_process():
    n = np.arange(9.0)
    rates = np.diag(n[:-1], 1) + np.diag(0.5 * n[1:] * (n[1:] < 8), -1)
    generator = np.block([[rates - np.diag(rates.sum(axis=1)), (n < 8)[:, None]], [np.zeros(10)]])
    law = linalg.expm(generator)[3]  # and last, the time spent below 8
    payoff = P.stopped(lambda t, n: jnp.stack([n == 0, n == 8, t]), upper=8)
    sampler = uniform(population(), payoff, noise="sobol")
    assert_telescopes(sampler, samples=100_000)
    assert_meets(sampler, law[[0, 8, 9]], 0.002)


def counter(strength=1.0, t0=0.0):
    """A count, whose rate reads the time and a log-normal state."""
    rate = lambda t, s: strength * (t - t0) * jnp.minimum(s["level"], 3)
    jumps = jm.Jumps(rate, lambda key, t, s: {"count": 1, "level": 0}, max_rate=4)
    diffusion = lambda t, s: {"count": 0, "level": 0.2 * s["level"]}
    return jm.SDE(zero, diffusion, {"count": 0, "level": 1}, t0 + 1, t0=t0, jumps=jumps)


COUNT = P.european(lambda s: s["count"])


@slow
def test_thinning_keeps_beta_at_2():
    sampler = uniform(counter(t0=5), COUNT, antithetic=True)
    assert assert_telescopes(sampler, levels=8, samples=20_000).rates.beta > 1.6
    assert_meets(sampler, 0.5, 0.002)
    some = P.european(lambda s: s["count"] > 0)
    plain = jm.estimate(uniform(counter(), some), key=KEY, tol=0.002).value
    assert_meets(jm.samplers.branching(counter(), some), plain, 0.003)


def merton(p):
    return uniform(M.merton(100, 0, 0.2, p[0], p[1], 0.15, p[2]), P.european(call(100, 0)))


SERIES = [
    closed_forms.derivative(closed_forms.merton_call, *at)
    for at in (("rate", 1), ("mean", -0.1), ("t1", 1))
]


@slow
def test_the_derivatives_of_mertons_series():
    found = jm.greeks(merton, [1, -0.1, 1], key=KEY, tol=0.05, grad_tol=[0.03, 0.2, 0.05])
    assert found.converged and found.method == "pathwise"
    assert np.all(np.abs(np.subtract(found.grad, SERIES)) < [0.09, 0.6, 0.15])


@slow
def test_the_derivative_in_a_thinned_rate_under_grad_and_vmap():
    mean = lambda strength: jm.expectation(uniform(counter(strength), COUNT), KEY, [100_000])
    slopes = jax.jit(jax.vmap(jax.grad(mean)))(jnp.array([0.5, 1]))
    assert slopes == pytest.approx(0.5, abs=0.02)


@slow
def test_a_rate_of_zero_has_no_likelihood_ratio():
    build = lambda rate: uniform(
        jm.SDE(zero, lambda t, x: 1, 0, 1, jumps=jm.Jumps(rate, unit)), P.european(abs)
    )
    with pytest.raises(ValueError, match="edge of its range"):
        jm.greeks(build, 0.0, key=KEY, tol=0.1)


@slow
def test_a_rate_beyond_its_bounds_is_an_error():
    for slope, words in ((1.0, "above max_rate = 5"), (-1.0, "was negative")):
        jumps = jm.Jumps(lambda t, n, slope=slope: 1.5 + slope * n, unit, max_rate=5)
        sde = jm.SDE(zero, zero, 0, 1, jumps=jumps)
        with pytest.raises(ValueError, match=words):
            jm.estimate(sde, P.european(lambda n: n > 1), key=KEY, tol=0.01)
        with pytest.raises(ValueError, match=words):
            jm.simulate(sde, 1, key=KEY, paths=1000)


@slow
def test_simulated_counts_are_poisson():
    sde = jm.SDE(zero, zero, 0, 2, jumps=jm.Jumps(300, unit))
    counts = jm.simulate(sde, [0.01, 2], key=KEY, paths=4000)
    chex.assert_shape(counts, (4000, 2))
    assert np.mean(counts[:, 0] <= 2) == pytest.approx(stats.poisson.cdf(2, 3), abs=0.032)
    assert counts[:, 1].mean() == pytest.approx(600, abs=1.6)
    assert counts[:, 1].var() == pytest.approx(600, abs=55)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: jm.Jumps(-1, unit), "rate must not be negative"),
        (lambda: M.merton(1, 0, 1, -1, 0, 1, 1), "rate must not be negative"),
        (lambda: jm.Jumps(zero, unit), "give max_rate"),
        (lambda: jm.Jumps(2, unit, max_rate=1), "above max_rate"),
        (lambda: jm.Jumps(1, 0.1), "size must be a function"),
        (lambda: jm.SDE(zero, zero, 0, 1, jumps=1), "jumps must come from"),
        (lambda: jm.SDE(zero, zero, 0, 1, jumps=jm.Jumps(1, zero)), r"size\(key, t, x\)"),
        (lambda: jm.SDE(zero, zero, 0, 1, jumps=jm.Jumps(1e6, unit)), "the most is 100,000"),
        (
            lambda: jm.SDE(zero, zero, 0, 1, jumps=jm.Jumps(1, lambda k, t, x: k.shape + (1, 2))),
            "size must return",
        ),
        (lambda: M.kou(1, 0, 1, 1, 0.5, 1, 1, 1), "up must be above 1"),
        (lambda: M.kou(1, 0, 1, 1, 2, 3, 1, 1), "p is a probability"),
        (lambda: jm.samplers.adaptive(MERTON, P.european(abs)), "neither jumps"),
    ],
)
def test_bad_input_names_the_cause(build, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build()


def test_a_model_with_jumps_has_no_numbers_that_call_for_float64():
    sde = jm.models.merton(100, 0.05, 0.2, 1, -0.1, 0.15, 1)
    assert has_ordinary_numbers(jm.samplers.auto(sde, jm.payoffs.european(lambda s: s)))


@pytest.mark.slow
def test_paths_that_jump_apart_from_the_rest_give_the_same_samples():
    rate = lambda t, x: 1 + jnp.tanh(x - 1)
    jumps = jm.Jumps(rate, lambda key, t, x: 0.2 * jax.random.normal(key), max_rate=2)
    sde = jm.SDE(lambda t, x: -x, lambda t, x: 0.3 + 0 * x, 1, 1, jumps=jumps)
    dated = jm.payoffs.observed(jnp.sum, [0.3, 0.7])
    book = jm.payoffs.book({"dated": dated, "lowest": jm.payoffs.lookback(lambda x, low: low)})
    together = jm.samplers.uniform(sde, book, steps=4)
    apart = together.replace(paths=together.paths.replace(gathers=True))
    draw = jax.jit(lambda sampler: sampler.sample(np.array([1, 2], np.uint32), 1, 0, 300))
    np.testing.assert_allclose(draw(apart), draw(together), atol=2e-5)
