"""Functions of means, control variates, and what the driver adds to a solver outside JAX."""

import runpy
from functools import partial
from pathlib import Path

import closed_forms
import common
import jax
import jax.numpy as jnp
import numpy as np
from timing import seconds

import jaxmlmc as jm
from jaxmlmc.payoffs import asian, controlled, european

KEY, GBM = jax.random.key(0), jm.models.gbm(100, 0.05, 0.2, 1)
call = lambda s: jnp.exp(-0.05) * jnp.maximum(s - 100, 0)


def _warm(payoff, **options):
    solve = partial(jm.estimate, jm.samplers.uniform(GBM, payoff), key=KEY, **options)
    return solve().cost, seconds(solve)


def run(quick: bool) -> None:
    tol, plain = 0.02 if quick else 0.001, asian(lambda mean, _: call(mean))
    twin = asian(lambda mean, _: call(jnp.exp(mean)), underlying=jnp.log)
    rows = [
        ["an Asian call", *_warm(plain, tol=tol)],
        [
            "with its geometric twin",
            *_warm(controlled(plain, twin, closed_forms.geometric_asian()), tol=tol),
        ],
    ]
    for count in (100, 1000):
        calls = european(lambda s, count=count: call(s - np.linspace(-20, 20, count)))
        norm = lambda means: jnp.sqrt(jnp.mean(means**2))
        rows.append([f"a function of {count} means", *_warm(calls, tol=20 * tol, combine=norm)])
    common.table("To a tolerance, warm", ["problem", "steps", "seconds"], rows)

    example = Path(__file__).parents[2] / "docs" / "examples" / "13_elliptic_pde.py"
    solver, inside = runpy.run_path(str(example))["solver"], []

    def timed(*arguments):
        found = []
        inside.append(seconds(lambda: found.append(solver(*arguments))))
        return found[0]

    sampler = jm.samplers.external(timed, lambda level: 3**level, shape=(), weak_order=2)
    whole = seconds(partial(jm.estimate, sampler, key=KEY, tol=2 * tol))
    row = len(inside), whole, 1 - sum(inside) / whole
    common.table(
        "The elliptic PDE, in one process", ["calls", "seconds", "the driver's share"], [row]
    )
