"""Whole processes: what a script that prices once waits for."""

import re
import tempfile
from pathlib import Path

import common
import numpy as np
from timing import in_new_process

README = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
EXAMPLE = re.findall(r"```python\n(.*?)```", README, re.DOTALL)[0]
START = """
import jax, jax.numpy as jnp, jaxmlmc as jm
call, key = lambda s: jnp.maximum(s - 100, 0), jax.random.key(0)
heston = {"s0": 100.0, "v0": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.5, "rho": -0.7}
"""
OTHERS = {
    "a lookback under CEV": """
jm.estimate(jm.models.cev(100, 0.05, 2, 0.5, 1), jm.payoffs.lookback(lambda s, low: s - low),
            key=key, tol=0.1)""",
    "a barrier under Heston": """
down = jm.payoffs.barrier(call, lower=85, underlying=lambda x: x[0])
jm.estimate(jm.models.heston(**heston, mu=0.03, t1=1), down, key=key, tol=0.1)""",
    "a barrier under Merton": """
jm.estimate(jm.models.merton(100, 0.05, 0.2, 1, -0.1, 0.15, 1), jm.payoffs.barrier(call, lower=85),
            key=key, tol=0.1)""",
    "six Heston Greeks, to 20%": """
final = jm.payoffs.european(lambda x: call(x[0]))
build = lambda p: jm.samplers.auto(jm.models.heston(**p, mu=0.03, t1=1), final)
jm.greeks(build, heston, key=key, rtol=0.2, tol=0.1, grad_tol=0.05)""",
}
CACHE = "import os; os.environ['JAXMLMC_CACHE'] = {folder!r}\n"


def run(quick: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        scripts = {
            "import JAX and jit an addition": "import jax\njax.jit(lambda x: x + 1)(1.0)",
            "import JAX": "import jax",
            "import jaxmlmc": "import jaxmlmc",
            "the README's example": EXAMPLE,
            "the same, with a warm persistent cache": CACHE.format(folder=folder) + EXAMPLE,
            **{name: START + script for name, script in OTHERS.items()},
        }
        scripts = dict([*scripts.items()][:1]) if quick else scripts
        turn = lambda: [in_new_process(script)[:2] for script in scripts.values()]
        found = np.median([turn() for _ in range(1 if quick else 3)], axis=0)
    rows = ((name, s, s / found[0, 0], gb) for name, (s, gb) in zip(scripts, found.tolist()))
    common.table("Whole processes", ["script", "seconds", "over the first", "peak GB"], rows)
