import multiprocessing
import os
import pickle
import signal
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster

import jaxmlmc as jm
from jaxmlmc._backend import compiling
from jaxmlmc.statistics.moments import Moments
from tests.helpers import GBM, KEY, assert_identical, python

PAYOFF = jm.payoffs.european(lambda s: jnp.maximum(s - 100, 0))
SAMPLER = jm.samplers.uniform(GBM, PAYOFF)
run = lambda tol=0.005, **options: jm.estimate(SAMPLER, key=KEY, tol=tol, **options)


def compiled():
    return compiling._for_one_structure.cache_info().misses


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("threads", [1, 7])
def test_threads_do_not_change_a_bit(threads, either_precision):
    with ThreadPoolExecutor(threads) as pool:
        assert_identical(run(executor=pool), run())


@pytest.mark.slow
def test_several_devices_all_work_and_do_not_change_a_bit():
    script = """
import jax, jax.numpy as jnp, jaxmlmc as jm
jax.config.update("jax_num_cpu_devices", 3)
payoff = jm.payoffs.european(lambda s: jnp.maximum(s - 100, 0))
sampler = jm.samplers.uniform(jm.models.gbm(100, 0.05, 0.2, 1), payoff)
used, run = set(), type(sampler).run
type(sampler).run = lambda *arguments: used.update(jnp.zeros(1).devices()) or run(*arguments)
result = jm.estimate(sampler, key=jax.random.key(0), tol=0.005)
print(len(used), result.value.hex(), result.std_error.hex())
used.clear()
with jax.default_device(jax.devices()[2]):
    jm.estimate(sampler, key=jax.random.key(0), tol=0.05)
assert used == {jax.devices()[2]}
"""
    result = run()
    assert python("-c", script).stdout.split() == ["3", result.value.hex(), result.std_error.hex()]


@pytest.mark.slow
def test_dask_does_not_change_a_bit_even_when_it_loses_a_worker(client, monkeypatch):
    before = client.run(compiled)
    with jax.enable_x64(True):
        assert_identical(run(executor=client), run())

    assert max(count - before[name] for name, count in client.run(compiled).items()) == 1
    expected, victims, merge = run(1e-3), list(client.run(os.getpid).values())[:1], Moments.merge

    def killing(self, other):
        if self.samples > 2e7 and victims:
            os.kill(victims.pop(), signal.SIGKILL)
        return merge(self, other)

    monkeypatch.setattr(Moments, "merge", killing)
    assert_identical(run(1e-3, executor=client), expected)
    assert not victims


@pytest.mark.slow
def test_greeks_and_adaptive_runs_on_dask(client):
    build = lambda spot: jm.samplers.uniform(jm.models.gbm(spot, 0.05, 0.2, 1), PAYOFF)
    remote, local = (jm.greeks(build, 100.0, key=KEY, tol=0.05, executor=e) for e in (client, None))
    assert (remote.value, remote.grad) == (local.value, local.grad)
    problem = jm.problems.PROBLEMS["first-passage"]
    assert_identical(
        *(
            jm.estimate_adaptive(problem.sde, problem.payoff, key=KEY, tol=0.03, executor=e)
            for e in (client, None)
        )
    )


@pytest.mark.slow
def test_a_process_pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_identical(run(executor=pool), run())


TABLE = np.linspace(0, 1, 2**20, dtype=np.float32)


def with_table(strike):
    f = lambda s: jax.nn.relu(s - strike) + jnp.asarray(TABLE)[s.astype(int)]
    return jm.samplers.uniform(jm.models.gbm(strike, 0.05, 0.2, 1), jm.payoffs.european(f))


class Counting(Executor):
    """One worker, behind a pickle."""

    sent = 0

    def submit(self, *call):
        self.sent += len(data := pickle.dumps(call))
        function, *arguments = pickle.loads(data)
        (future := Future()).set_result(function(*arguments))
        return future


def test_a_large_array_is_sent_once():
    executor = Counting()
    for strike in (90.0, 100.0):
        solve = partial(jm.estimate, with_table(strike), key=KEY, tol=0.02)
        assert_identical(solve(executor=executor), solve())
    assert 1 < executor.sent / TABLE.nbytes < 1.2


@pytest.mark.slow
def test_a_sweep_on_dask_compiles_and_uploads_once(client, monkeypatch):
    sizes, submit = [], client.submit
    record = lambda *a, **k: sizes.extend(len(x) for x in a if type(x) is bytes) or submit(*a, **k)
    monkeypatch.setattr(client, "submit", record)
    before = client.run(compiled)
    for strike in (90.0, 100.0, 110.0, 120.0):
        solve = partial(jm.estimate, with_table(strike), key=KEY, tol=0.01)
        assert_identical(solve(executor=client), solve())
    assert max(count - before[name] for name, count in client.run(compiled).items()) == 1
    assert 1 < sum(sizes) / TABLE.nbytes < 1.01


@pytest.mark.parametrize("where", ["threads", pytest.param("dask", marks=pytest.mark.slow)])
def test_the_callers_settings_hold(where, request):
    sampler = jm.samplers.uniform(GBM, PAYOFF, noise="jax")
    solve = partial(jm.estimate, sampler, key=KEY, tol=0.5)
    with jax.threefry_partitionable(False):
        found = solve(executor=request.getfixturevalue("client") if where == "dask" else None)
    assert found.value != solve().value


def test_the_precision_of_products_is_the_callers():
    sampler = jm.samplers.uniform(
        GBM, jm.payoffs.european(lambda s: (s * jnp.ones(2)) @ jnp.ones(2))
    )
    text = lambda: jax.jit(lambda: jm.expectation(sampler, KEY, [8])).lower().as_text()
    with jax.default_matmul_precision("highest"):
        assert "HIGHEST" in text()
    assert "HIGHEST" not in text()


def test_a_forking_pool_is_refused():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(ValueError, match="spawn"),
    ):
        run(executor=pool)
