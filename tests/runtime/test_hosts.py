"""Two local processes under `jax.distributed`, and arrays that the user has placed."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.helpers import python

pytestmark = pytest.mark.slow

RUNS = """
import json, sys, warnings, jax, jax.numpy as jnp
if len(sys.argv) > 1:
    jax.distributed.initialize(f"127.0.0.1:{sys.argv[1]}", 2, int(sys.argv[2]),
                               coordinator_bind_address=f"127.0.0.1:{sys.argv[1]}")
import jaxmlmc as jm
from jaxmlmc.samplers.kernel import Kernel

payoff = jm.payoffs.european(lambda s: jnp.maximum(s - 100, 0))
build = lambda spot: jm.samplers.uniform(jm.models.gbm(spot, 0.05, 0.2, 1), payoff)
key, me, found = jax.random.key(0), jax.process_index(), {}
# Each compiles on a call of its own, which the other never makes.
found["own"] = jm.estimate(build(100.0), key=jax.random.key(1 + me), tol=0.1).value.hex()
if me == 1:
    jm.estimate(build(90.0), key=key, tol=0.1)
if jax.process_count() > 1:
    from jax._src.distributed import global_state
    global_state.client.wait_at_barrier("compiled", 300_000)

done, run = [], Kernel.run
def recorded(kernel, key, level, batches, size):
    done.append([key.tolist(), batches.start, len(batches) * size * 2**level])
    return run(kernel, key, level, batches, size)
Kernel.run = recorded
result = jm.estimate(build(100.0), key=key, tol=0.001, safeguards=False)
Kernel.run = run
found |= {"value": result.value.hex(), "error": result.std_error.hex(), "done": done}
found["delta"] = jm.greeks(build, 100.0, key=key, tol=0.02).grad.hex()
warnings.simplefilter("ignore")
found["timed"] = jm.estimate(build(100.0), key=key, tol=1e-4, max_time=1, max_cost=1e13).value.hex()
print(json.dumps(found))
"""


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


def test_two_processes_share_the_batches_and_return_the_bits_of_one():
    start = lambda *given: python("-c", RUNS, *given, timeout=600).stdout.splitlines()[-1]
    with ThreadPoolExecutor(2) as pool:
        first, second = map(json.loads, pool.map(start, [free_port()] * 2, [0, 1]))
    alone = json.loads(start())
    for name in ("value", "error", "delta"):
        assert first[name] == second[name] == alone[name]
    assert sorted(first["done"] + second["done"]) == sorted(alone["done"])
    work = lambda found: sum(task[-1] for task in found["done"])
    assert min(work(first), work(second)) > work(alone) / 10
    assert first["own"] == alone["own"] != second["own"] and first["timed"] == second["timed"]


def test_a_failed_or_forgotten_task_is_free_to_be_done_again():
    script = """
import sys, jax, pytest
address = f"127.0.0.1:{sys.argv[1]}"
jax.distributed.initialize(address, 1, 0, coordinator_bind_address=address)
from jax._src.distributed import global_state
from jaxmlmc._backend import board as boards
from jaxmlmc.runtime.hosts import _from_anyone

boards._KEPT_ENTRIES, board = 2, boards.Board(global_state.client)
get = lambda name, value: _from_anyone(board, name, lambda: 1 / value, lambda: None)
with pytest.raises(ZeroDivisionError):
    get("a", 0)
assert [get("a", 1), get("a", 2), get("b", 4), get("c", 5), get("a", 2)] == [1, 1, 0.25, 0.2, 0.5]
assert board.claim("d") and board.read("d", 0.01) is None
"""
    python("-c", script, free_port(), timeout=120)


def test_placed_arrays_do_not_draw_the_work_to_their_device():
    script = """
import jax, jax.numpy as jnp, jaxmlmc as jm
from jaxmlmc._backend.compiling import cached_jit
jax.config.update("jax_num_cpu_devices", 3)
used, call = set(), cached_jit.__call__
def recorded(*arguments):
    found = call(*arguments)
    used.update(jax.tree.leaves(found)[0].devices())
    return found
cached_jit.__call__ = recorded

def value(place):
    strike, table = place(jnp.array(100.0), 1), place(jnp.ones(5000), 2)
    sde = jm.SDE(lambda t, x: 0.05 * x * table[7], lambda t, x: 0.2 * x, 100, 1)
    payoff = jm.payoffs.european(lambda s: jnp.maximum(s - strike, 0))
    used.clear()
    return jm.estimate(jm.samplers.uniform(sde, payoff), key=jax.random.key(0), tol=0.005).value

free = value(lambda x, n: x)
assert value(lambda x, n: jax.device_put(x, jax.devices()[n])) == free
print(len(used))
"""
    assert python("-c", script).stdout.strip() == "3"
