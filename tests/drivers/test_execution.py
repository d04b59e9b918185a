import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import pytest
from distributed import Client, LocalCluster

import jaxmlmc as jm
from jaxmlmc.statistics.moments import Moments
from tests.helpers import GBM, KEY, assert_identical, python

SAMPLER = jm.samplers.uniform(GBM, jm.payoffs.european(lambda s: jnp.maximum(s - 100, 0)))
run = lambda tol=0.005, **options: jm.estimate(SAMPLER, key=KEY, tol=tol, **options)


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
"""
    result = run()
    assert python("-c", script).stdout.split() == ["3", result.value.hex(), result.std_error.hex()]


@pytest.mark.slow
def test_dask_does_not_change_a_bit_even_when_it_loses_a_worker(client, monkeypatch):
    with jax.enable_x64(True):
        assert_identical(run(executor=client), run())

    def compiled():
        from jaxmlmc.samplers.sums import kernel
        from jaxmlmc.support.compiling import tuned

        return tuned(kernel, "size", "level", "signature")._cache_size()

    assert max(client.run(compiled).values()) == 1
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
    build = lambda spot: jm.samplers.uniform(jm.models.gbm(spot, 0.05, 0.2, 1), SAMPLER.payoff)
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


def test_a_forking_pool_is_refused():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(ValueError, match="spawn"),
    ):
        run(executor=pool)
