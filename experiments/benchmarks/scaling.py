"""Growth of time and memory with the samples, the steps and the assets."""

import common
from timing import in_new_process

SCRIPT = """
import jax, jax.numpy as jnp, jaxmlmc as jm
from timing import seconds
basket = jm.models.gbm([100] * {assets}, 0.05, 0.3, 1, correlation=0.25)
option = jm.payoffs.barrier(lambda s: jnp.maximum(s - 100, 0), lower=85, underlying=jnp.mean)
sampler = jm.samplers.uniform(basket, option, steps={steps})
work = lambda n: lambda: jm.diagnose(sampler, key=jax.random.key(0), levels=1, samples=n)
work({samples})()
found = min(seconds(work({samples})) for _ in range(3))
"""


def run(quick: bool) -> None:
    base = {"assets": 5, "steps": 16, "samples": 2**13 if quick else 2**18}
    changes = [{}, {"samples": 10 * base["samples"]}, {"steps": 160}]
    changes += [{"assets": n, "samples": base["samples"] * 5 // n} for n in (50, 500)]

    def rows():
        first = None
        for change in changes[:2] if quick else changes:
            sizes = base | change
            _, memory, seconds = in_new_process(SCRIPT.format(**sizes))
            first = first or seconds
            yield *sizes.values(), seconds, seconds / first, memory

    common.table("Basket barrier, levels 0 and 1", [*base, "seconds", "ratio", "peak GB"], rows())
