"""Slips that JAX would let pass, and ordinary JAX code that must work."""

import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmlmc as jm
from jaxmlmc._backend import compiling
from jaxmlmc.estimators import driver
from tests.helpers import BROWNIAN, CALL, GBM, KEY, assert_meets, call, python

P, S, M, slow = jm.payoffs, jm.samplers, jm.models, pytest.mark.slow
FINAL, PAIR = P.european(lambda x: x), M.gbm(np.ones(2), 0, 0.2, 1)


@given(st.integers(1, 12), st.integers(-14, 14), st.sampled_from(["number", "array", "set"]))
def test_an_index_is_refused_exactly_when_numpy_refuses_it(dates, index, how):
    read = {
        "number": lambda xs: xs[index],
        "array": lambda xs: xs[np.array([0, index])].sum(),
        "set": lambda xs: xs.at[index].set(0).sum(),
    }[how]
    make = lambda: P.observed(read, np.linspace(0.1, 1, dates)).traced(GBM.traced())
    if -dates <= index < dates:
        assert make().f.shape == ()
    else:
        with pytest.raises(ValueError, match=f"index {index} is out of range .* size {dates}"):
            make()


def test_an_index_is_checked_in_any_function_but_not_if_a_mode_allows_it():
    with pytest.raises(ValueError, match="drift failed .* index 2 is out of range"):
        jm.SDE(jax.jit(lambda t, x: x * x[2]), lambda t, x: x, np.ones(2), 1)
    clipped = P.european(lambda x: x.at[2].get(mode="clip") + x[1:5].sum())
    assert_meets(S.auto(PAIR, clipped), 2, 0.01)


def test_close_dates_stay_apart_under_x64_and_are_refused_in_float32():
    sde = M.abm(0, 0, 1, 3e7)
    payoff = P.observed(lambda xs: (xs[1] - xs[0]) ** 2, [3e7 - 20, 3e7])
    with pytest.raises(ValueError, match="too close for float32.*x64"):
        S.auto(sde, payoff)
    with jax.enable_x64(True):
        assert_meets(S.auto(sde, payoff), 20, 0.1)


def test_early_breaks_of_a_long_horizon_stay_apart():
    pulse = lambda t, x: 1.0 * ((t >= 10) & (t < 20))
    assert_meets(S.auto(jm.SDE(pulse, lambda t, x: 1e-4, 0, 3e7, breaks=[10, 20]), FINAL), 10, 0.1)


@slow
def test_theta_when_all_dates_draw_nearer_and_t1_stays():
    """E[W(s) W(t)^3] = 3 s t, for s before t."""
    f = lambda xs: xs[0] * xs[1] ** 3
    build = lambda a: S.auto(BROWNIAN, P.observed(f, jnp.array([0.5, 1]) - a))
    assert jm.greeks(build, 0.0, key=KEY, tol=0.02).grad == pytest.approx(-4.5, abs=0.06)


@slow
def test_a_date_that_parts_from_t1_is_not_credited_to_it():
    def build(a):
        dated = P.observed(lambda xs: call(xs[0]), jnp.stack([1 - a]))
        return S.auto(GBM, P.book({"dated": dated, "final": P.european(call)}))

    with pytest.raises(ValueError, match="edge of its range"):
        jm.greeks(build, 0.0, key=KEY, tol=0.1)


def test_stop_gradient_does_not_change_a_stratonovich_equation():
    diffusion = lambda t, x: jax.lax.stop_gradient(x) / 2
    sde = jm.SDE(lambda t, x: 0.0, diffusion, 1, 1, calculus="stratonovich")
    assert_meets(S.auto(sde, FINAL), np.exp(1 / 8), 0.01)


def test_a_complex_hierarchy_has_its_complex_mean(tmp_path):
    """The characteristic function of a normal with mean 1, less a bias that halves."""

    def pair(key, level):
        value = jnp.exp(1j * (1 + jax.random.normal(key)))
        return value + 0.1j / 2**level, value + 0.2j / 2**level

    sampler, truth = S.custom(pair, lambda level: 2**level), np.exp(1j - 0.5)
    result = assert_meets(sampler, truth, 0.02, checkpoint=tmp_path / "run")
    assert jm.load(tmp_path / "run").value == result.value and ".imag" in str(result)
    assert result.to_dict()["value"] == {"real": result.value.real, "imag": result.value.imag}
    assert jm.expectation(sampler, KEY, [10_000]) == pytest.approx(truth + 0.1j, abs=0.04)


def _by_a_root(t, x):
    import optimistix as optx

    cubic = lambda y, target: y + y**3 - target
    return -optx.root_find(cubic, optx.Newton(1e-5, 1e-5), 0 * x, x + x**3).value


def _by_an_ode(t, x):
    import diffrax

    term = diffrax.ODETerm(lambda t, y, _: x)
    return -diffrax.diffeqsolve(term, diffrax.Euler(), 0.0, 1.0, 0.5, 0 * x).ys[0]


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: -eqx.error_if(x, x > 1e3, "too far"),
        lambda t, x: -(((x + 9 + 0j) ** 1.5) ** (2 / 3)).real + 9,
        pytest.param(_by_a_root, marks=slow),
        pytest.param(_by_an_ode, marks=slow),
    ],
)
def test_ordinary_jax_code_works_in_a_drift(drift):
    """Each is -x in disguise."""
    assert_meets(S.auto(jm.SDE(drift, lambda t, x: 0.3, 1, 1), FINAL), np.exp(-1), 0.005)


def test_a_true_error_in_a_drift_is_still_raised():
    sde = jm.SDE(lambda t, x: -eqx.error_if(x, x > 0.5, "too far"), lambda t, x: 0.3, 1, 1)
    with pytest.raises(Exception, match="too far"):
        jm.estimate(S.uniform(sde, FINAL), key=KEY, tol=0.1)


def test_a_written_zero_drift_has_exact_steps_but_a_parameter_keeps_its_derivative():
    asset = lambda drift: jm.SDE(lambda t, s: drift, lambda t, s: 0.2 * s, 100, 1)
    result = assert_meets(S.auto(asset(0.0), P.european(call)), 7.577082, 0.005)
    assert result.cost < 1e5 and result.bias == 0
    found = jm.greeks(lambda drift: S.auto(asset(drift), FINAL), 0.0, key=KEY, tol=0.02)
    assert found.grad == pytest.approx(1, abs=0.06)


def test_levels_agree_with_their_keys_and_still_unpack():
    levels = jm.estimate(CALL, key=KEY, tol=0.1).levels
    assert list(levels) == list(levels.keys())
    assert all(levels[name] is column for name, column in zip(levels, levels.values()))
    samples, mean, *_ = levels
    assert type(2 * mean) is type(mean[1:]) is np.ndarray and samples.sum() > 1000


def test_a_new_name_in_a_book_compiles_nothing(compilations):
    solve = lambda name: jm.estimate(GBM, P.book({name: P.european(call)}), key=KEY, tol=0.1)
    first = solve("one")
    compilations.clear()
    assert solve("another").value == {"another": first.value["one"]} and not compilations


def test_old_compilations_are_let_go():
    class Setting:
        pass

    def constant(setting):
        return 1.0

    alive = weakref.WeakSet()
    for _ in range(compiling.KEPT + 10):
        alive.add(setting := Setting())
        assert compiling.cached_jit(constant, "setting")(setting) == 1
    gc.collect()
    assert len(alive) <= compiling.KEPT


def test_expectation_refuses_endless_work():
    with pytest.raises(ValueError, match="1e[+]12 steps.*max_cost"):
        jm.expectation(CALL, KEY, [10**12])


def test_ctrl_c_before_any_samples_still_has_a_result(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    earlier = jm.estimate(CALL, key=KEY, tol=0.1)
    monkeypatch.setattr(driver.Driver, "_identify", interrupt)
    for resume in (None, earlier):
        with pytest.raises(KeyboardInterrupt) as caught:
            jm.estimate(CALL, key=KEY, tol=0.01, resume=resume)
        assert getattr(caught.value.result, "value", None) == getattr(resume, "value", None)


@slow
def test_simulate_refines_steps_that_are_too_long():
    """A forced Duffing oscillator. On 512 steps its mean is 0.96."""
    drift = lambda t, x: jnp.stack(
        [x[1], 100 * (0.42 * jnp.cos(t) - 0.1 * x[1] + x[0] - x[0] ** 3)]
    )
    sde = jm.SDE(drift, lambda t, x: np.array([0, 0.123]), [1, 0], 8 * np.pi)
    ends = np.asarray(jm.simulate(sde, [8 * np.pi], key=KEY, paths=4096))[:, 0, 0]
    assert ends.mean() == pytest.approx(0.12, abs=4 * float(ends.std()) / 64 + 0.04)


def test_simulate_keeps_the_energy_of_a_fast_rotation():
    sde = jm.SDE(lambda t, x: 30 * jnp.stack([x[1], -x[0]]), lambda t, x: 0.1, [1, 0], 1)
    energy = lambda **options: (
        (jm.simulate(sde, [1], key=KEY, paths=1024, **options) ** 2).sum() / 1024
    )
    assert energy(steps=512) > 5 and energy() == pytest.approx(1.02, abs=0.05)


def test_simulate_warns_of_states_that_are_not_finite():
    sde = jm.SDE(lambda t, x: jnp.sqrt(x), lambda t, x: 1.0, 0.1, 1)
    with pytest.warns(UserWarning, match="NaN or infinite"):
        assert np.isnan(jm.simulate(sde, [1], key=KEY, paths=100)).any()


@slow
def test_simulate_says_when_memory_runs_out():
    script = """
import resource, jax, numpy as np, jaxmlmc as jm
resource.setrlimit(resource.RLIMIT_DATA, (5 * 10**9,) * 2)
jm.simulate(jm.models.gbm(1, 0, 0.2, 1), np.linspace(0, 1, 250), key=jax.random.key(0), paths=8e6)
"""
    assert (
        "MemoryError: 8,000,000 paths at 250 times take 8 GB"
        in python("-c", script, check=False).stderr
    )


def test_the_harmonic_step_at_one_interface(either_precision):
    """The diffusion is 2 above the start and 1 below, so a third of the paths end above."""
    sde = jm.SDE(lambda t, x: 0.0, lambda t, x: jnp.where(x > 0, 2.0, 1.0), 0, 1)
    truth = 2 / 3 * stats.norm.pdf(0) * 2
    assert_meets(S.uniform(sde, P.european(jax.nn.relu), scheme="harmonic", steps=4), truth, 0.003)
    with pytest.raises(ValueError, match="own component"):
        S.uniform(M.heston(100, 0.04, 0, 1, 0.04, 0.3, 0, 1), FINAL, scheme="harmonic")
