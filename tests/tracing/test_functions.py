"""A sampler is what its functions computed when it was made, and nothing else."""

import contextlib
import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import jaxmlmc as jm
from tests.helpers import BROWNIAN, CALL, GBM, KEY, assert_identical, assert_meets, call
from tests.tracing.test_traced import pulled

uniform, P, slow = jm.samplers.uniform, jm.payoffs, pytest.mark.slow
price = lambda sampler, **options: jm.estimate(sampler, key=KEY, tol=0.1, **options).value


def own_payoff(settings):
    class Shifted(P.Payoff):
        def finish(self, sde, state, x):
            return x + settings["shift"]

    return uniform(BROWNIAN, Shifted())


def deep_table(settings):
    value = lambda level: settings["shift"] * (level >= 2)
    fn = lambda key, n: jax.random.normal(key) + jnp.array([value(n), value(n - 1)])
    return jm.samplers.custom(lambda key, n: tuple(fn(key, n)), lambda n: 2**n)


# Each has the value settings["shift"].
READERS = {
    "f": lambda s: uniform(BROWNIAN, P.european(lambda x: x + s["shift"])),
    "drift": lambda s: uniform(
        jm.SDE(lambda t, x: s["shift"], lambda t, x: 1.0, 0, 1), P.european(lambda x: x)
    ),
    "complex": lambda s: uniform(
        BROWNIAN, P.european(lambda x: jnp.sum(jnp.imag(x * 1j + np.array([1j * s["shift"]]))))
    ),
    "scheme": lambda s: uniform(
        BROWNIAN, P.european(lambda x: x), scheme=lambda sde, t, x, h, dw: x + dw + h * s["shift"]
    ),
    "payoff": own_payoff,
    "custom": deep_table,
}


@pytest.mark.parametrize(
    "name", [n if n != "custom" else pytest.param(n, marks=slow) for n in READERS]
)
def test_a_sampler_keeps_its_globals_and_a_sweep_compiles_nothing(name, compilations, tmp_path):
    settings, path = {"shift": 1.0}, tmp_path / "run.json"
    early = READERS[name](settings)
    settings["shift"] = 1.5
    assert price(early, checkpoint=path) == pytest.approx(1, abs=0.15)
    compilations.clear()
    assert price(READERS[name](settings)) == pytest.approx(1.5, abs=0.15)
    assert not compilations or name == "custom"  # which may go a level deeper
    with pytest.raises(ValueError, match="another problem"):
        price(READERS[name](settings), checkpoint=path)
    settings["shift"] = 1.0
    assert_identical(jm.estimate(READERS[name](settings), key=KEY, tol=0.1), jm.load(path))


def test_a_custom_level_is_never_traced_from_a_changed_function():
    sampler = deep_table(settings := {"shift": 1.0})
    settings["shift"] = 2.0
    with pytest.raises(ValueError, match="fn has changed since its sampler was made"):
        sampler.on(20)


def test_a_sweep_keeps_nothing():
    def make(strike):
        table = np.full(5000, strike)
        f = lambda s: jnp.maximum(s - jnp.mean(table), 0)
        price(uniform(GBM, P.european(f)))
        return weakref.ref(f)

    make(90.0)
    before, functions = len(jax.live_arrays()), [make(strike) for strike in (95.0, 100.0, 105.0)]
    gc.collect()
    assert not any(f() for f in functions) and len(jax.live_arrays()) <= before


def test_a_callback_is_told_apart_by_its_values():
    def make(shift):
        add = lambda x: np.asarray(x) + np.float32(shift)
        f = lambda x: jax.pure_callback(add, jax.typeof(x), x, vmap_method="expand_dims")
        return uniform(BROWNIAN, P.european(f))

    first = jm.estimate(make(0), key=KEY, tol=0.1)
    assert price(make(3)) == pytest.approx(first.value + 3, abs=1e-4)
    with pytest.raises(ValueError, match="another problem"):
        price(make(3), resume=first)


class Reverting(eqx.Module):
    layer: eqx.nn.Linear
    activation: object = jnp.positive
    repeats: int = 1
    label: str = "drift"

    def __call__(self, t, x):
        return self.activation(self.layer(x)) * len(range(self.repeats))

    def rate(self, t, x):
        return self(t, x)


class FlaxReverting(nnx.Module):
    def __init__(self):
        self.layer = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
        self.noise = nnx.Dropout(0.5, deterministic=True, rngs=nnx.Rngs(1))  # it holds a key

    def __call__(self, t, x):
        return self.noise(self.layer(x))

    def rate(self, t, x):
        return self(t, x)


def equinox_net(bias):
    arrays = jnp.zeros((1, 1)), jnp.array([bias])
    return Reverting(
        eqx.tree_at(lambda m: (m.weight, m.bias), eqx.nn.Linear(1, 1, key=KEY), arrays)
    )


def flax_net(bias):
    net = FlaxReverting()
    net.layer.kernel[...], net.layer.bias[...] = jnp.zeros((1, 1)), jnp.array([bias])
    return net


def final(drift, steps=1):
    """With no weight, E[X] is the bias, and its derivative in the weight is half of that."""
    return uniform(jm.SDE(drift, lambda t, x: 0.1, [0.0], 1), P.european(jnp.sum), steps=steps)


NETS = pytest.mark.parametrize("net", [equinox_net, flax_net])


@NETS
def test_modules_and_their_methods_compile_once(net, compilations):
    samplers = final(net(1.0)), final(net(2.0)), final(net(3.0).rate)
    assert price(samplers[0]) == pytest.approx(1, abs=0.02)
    compilations.clear()
    assert list(map(price, samplers[1:])) == pytest.approx([2, 3], abs=0.02)
    assert not compilations


@NETS
def test_modules_as_parameters(net):
    found = jm.greeks(final, net(2.0), key=KEY, tol=0.02)
    assert sorted(map(np.sum, jax.tree.leaves(found.grad))) == pytest.approx([1, 1], abs=0.06)
    assert found.grad.layer.bias[0] == pytest.approx(1, abs=0.06) and "layer" in str(found)


@slow
@NETS
def test_calibrating_a_module_leaves_the_rest_alone(net):
    start, optimizer = net(2.0), optax.adam(optax.cosine_decay_schedule(0.1, 100))
    build = lambda drift: final(drift, steps=16)
    fit = jm.calibrate(build, start, 1.0, key=KEY, optimizer=optimizer, steps=100, samples=[256])
    assert price(final(fit.params)) == pytest.approx(1, abs=0.1) and "layer" in str(fit)
    assert jax.tree.structure(fit.params) == jax.tree.structure(start)
    assert getattr(fit.params, "repeats", 1) == 1


def test_a_mapped_tree_keeps_its_structure():
    for tree in (GBM, P.barrier(call, lower=90), CALL):
        for leaf in (0, "text", len):
            mapped = jax.tree.map(lambda _, leaf=leaf: leaf, tree)
            assert jax.tree.structure(mapped) == jax.tree.structure(tree)


@contextlib.contextmanager
def strictest():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.transfer_guard("disallow"),
        jax.checking_leaks(),
        jax.default_prng_impl("rbg"),
    ):
        yield


STRICT = {"dtypes": lambda: jax.numpy_dtype_promotion("strict"), "the rest": strictest}


@slow
@pytest.mark.parametrize("name", STRICT)
def test_strict_settings_are_no_obstacle(name):
    def build(spot, **options):
        sde = jm.models.gbm(spot, 0.05, [0.2, 0.2], 1, correlation=1.0)
        return uniform(sde, P.barrier(call, lower=85, underlying=jnp.mean), **options)

    jax.clear_caches() if name != "dtypes" else None
    with STRICT[name]():
        with jax.transfer_guard("allow"):
            key, spot = jax.random.key(0), jnp.array(100.0)
        results = [jm.estimate(build(100.0), key=key, tol=0.1)]
        if name != "dtypes":
            results.append(jm.estimate(build(100.0, noise="sobol"), key=key, tol=0.1))
            results.append(jm.estimate(build(100.0, noise="jax"), key=key, tol=0.1))
            results.append(jm.greeks(build, 100.0, key=key, tol=0.1))
        delta = jax.jit(jax.grad(lambda s: jm.expectation(build(s), key, [20_000, 2000])))(spot)
    assert [result.value for result in results] == pytest.approx([9.94927] * len(results), abs=0.3)
    assert delta == pytest.approx(0.7016, abs=0.05)


def test_a_while_loop_in_underlying():
    twice = lambda x: jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, 2 * c[1]), (0, x))[1]
    payoff = P.barrier(lambda y: call(y / 2), lower=170, underlying=twice)
    assert_meets(uniform(GBM, payoff), 9.94927, 0.1)


@pytest.mark.parametrize(
    ("limit", "mode"),
    [(np.inf, "forward"), *(pytest.param(x, "reverse", marks=slow) for x in (np.inf, 9.0))],
)
def test_a_custom_vjp_in_a_payoff(limit, mode):
    """E[sin(x0 + W)] is sin(x0) / sqrt(e)."""
    build = lambda x0: uniform(jm.models.abm(x0, 0, 1, 1), P.european(pulled(1.0, limit)))
    found = jm.greeks(build, 0.3, key=KEY, tol=0.01, mode=mode)
    assert found.grad == pytest.approx(np.cos(0.3) / np.e**0.5, abs=0.03)
