"""An accelerator's shape, on a CPU: against the same truths, and as it is lowered."""

import re
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as jm
from experiments import closed_forms, round_trips
from jaxmlmc._backend import compiler_options
from jaxmlmc._support import settings
from jaxmlmc._support.loops import counted
from jaxmlmc._support.settings import like_an_accelerator
from jaxmlmc.problems import PROBLEMS
from jaxmlmc.samplers import batching
from jaxmlmc.samplers.kernel import Kernel
from jaxmlmc.statistics.moments import Moments
from tests.helpers import CALL, GBM, KEY, assert_meets, call, python

slow, P = pytest.mark.slow, jm.payoffs
WORDS = np.array([1, 2], np.uint32)


@pytest.fixture
def accelerator():
    with like_an_accelerator(True):
        yield


@pytest.mark.parametrize("count", [0, 1, 7, 8, 64, 73, 200])
def test_blocks_take_each_turn_once_and_in_order(count, accelerator):
    loop = jax.jit(lambda n: counted(n, lambda i, x: (x[0] + (i == x[0]), x[1] + 1), (0, 0)))
    assert loop(count) == (count, count)


@pytest.mark.parametrize("noise", ["fast", pytest.param("sobol", marks=slow)])
def test_batches_side_by_side_give_the_moments_of_a_cpu(noise, either_precision):
    sampler = jm.samplers.uniform(GBM, P.european(lambda s: s * np.array([1, -2])), noise=noise)
    run = lambda: sampler.run(WORDS, 5, range(3, 22), 256)
    expected = run()
    with like_an_accelerator(True):
        found = run()
    assert found.powers.shape == (4, 2, 2, 32) and expected.powers.shape[-1] == 256
    found, expected = (Moments.from_sums(x, 32 * (noise == "sobol")) for x in (found, expected))
    for name in ("mean", "variance", "kurtosis", "error_variance"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=5e-3)


@slow
@pytest.mark.parametrize(
    "name", ["call", "basket-barrier", "lookback", "probability-1d", "first-passage"]
)
def test_it_meets_the_references(name, accelerator):
    problem = PROBLEMS[name]
    assert_meets(problem.sampler(), problem.reference, problem.tol)


@slow
def test_auto_jumps_greeks_and_adaptive_steps(accelerator):
    assert_meets(
        jm.samplers.auto(GBM, P.barrier(call, lower=85)), closed_forms.down_and_out(), 0.01
    )
    merton = jm.models.merton(100, 0.05, 0.2, 1, -0.1, 0.1, 1)
    assert_meets(jm.samplers.uniform(merton, P.european(lambda s: s)), 100 * np.exp(0.05), 0.1)
    build = lambda spot: jm.samplers.uniform(jm.models.gbm(spot, 0.05, 0.2, 1), P.european(call))
    delta = closed_forms.derivative(closed_forms.call, "spot", 100.0)
    for mode in ("forward", "reverse"):
        found = jm.greeks(build, 100.0, key=KEY, tol=0.1, grad_tol=0.003, mode=mode)
        assert found.converged and found.grad == pytest.approx(delta, abs=0.009)
    found = jm.estimate_adaptive(GBM, P.european(lambda s: s), key=KEY, tol=1)
    assert found.converged and found.value == pytest.approx(100 * np.exp(0.05), abs=2)


@slow
def test_evaluate_takes_the_paths_of_the_run_side_by_side(accelerator):
    result = jm.estimate(CALL, key=KEY, tol=0.01)
    found = jm.evaluate(CALL, KEY, result.samples)
    assert (found.value, found.std_error) == pytest.approx((result.value, result.std_error), 1e-3)


class Device:
    def __init__(self, gigabytes):
        self.platform, self.memory_stats = "gpu", lambda: {"bytes_limit": gigabytes * 2**30}


def test_the_device_decides_the_shape_and_its_memory_the_width(monkeypatch):
    def paths(gigabytes, memory):
        for module in (settings, batching):
            monkeypatch.setattr(module, "working_device", lambda: Device(gigabytes))
        return 2**15 * batching.side_by_side(2**15, memory)

    assert not settings.is_for_an_accelerator()
    assert [paths(16, 2**22), paths(16, 2**28), paths(4, 2**28)] == [2**22, 2**18, 2**16]
    assert settings.is_for_an_accelerator() and compiler_options() == {}


def test_the_next_call_starts_before_the_last_is_read(accelerator, monkeypatch):
    both, run, met = threading.Barrier(2, timeout=60), Kernel.run, []

    def meeting(*arguments):
        if len(met) < 2:
            met.append(None)
            both.wait()
        return run(*arguments)

    monkeypatch.setattr(Kernel, "run", meeting)
    assert jm.estimate(CALL, key=KEY, tol=0.5, safeguards=False).converged and not both.broken


@slow
def test_the_environment_selects_it():
    script = "from jaxmlmc._support.settings import *; print(is_for_an_accelerator())"
    env = settings.os.environ | {"JAXMLMC_ACCELERATOR": "1"}
    assert python("-c", script, env=env).stdout.strip() == "True"


@slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    ("name", "options", "level"),
    [("basket-barrier", {}, 10), ("lookback", {"noise": "sobol"}, 10), ("probability-1d", {}, 7)],
)
def test_the_lowered_kernel_seldom_waits_for_the_host(platform, name, options, level):
    sampler = PROBLEMS[name].sampler(**options)
    program = round_trips.lowered(sampler, platform)
    assert round_trips.per_thousand_steps(sampler, level, program) < 25
    assert "small_call" not in program.as_text()


def test_the_count_sees_a_loop_that_waits_at_every_step():
    program = round_trips.lowered(CALL, "cuda", tuned=False)
    assert 500 <= round_trips.per_thousand_steps(CALL, 8, program) < 2000


@slow
@pytest.mark.parametrize("scheme", ["milstein", "implicit"])
def test_our_own_products_keep_full_precision(scheme):
    """An accelerator would otherwise round the factors of a correlation to 10 bits, or to 7."""
    apart = np.abs(np.subtract.outer(*[np.arange(12)] * 2))
    sde = jm.models.gbm(np.full(12, 100.0), 0, 0.2, 1, correlation=0.9**apart)
    sampler = jm.samplers.uniform(
        sde, P.barrier(jnp.mean, lower=85, underlying=jnp.mean), scheme=scheme, noise="sobol"
    )
    with jax.default_matmul_precision("bfloat16"):
        text = round_trips.lowered(sampler, "cuda").as_text()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)
