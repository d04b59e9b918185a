"""Whole processes: what a script that prices once waits for."""

import re
import tempfile
from pathlib import Path

import common
import numpy as np
from timing import in_new_process

README = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
EXAMPLE = re.findall(r"```python\n(.*?)```", README, re.DOTALL)[0]
CACHE = "import os; os.environ['JAXMLMC_CACHE'] = {folder!r}\n"


def run(quick: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        scripts = {
            "import JAX and jit an addition": "import jax\njax.jit(lambda x: x + 1)(1.0)",
            "import JAX": "import jax",
            "import jaxmlmc": "import jaxmlmc",
            "the README's example": EXAMPLE,
            "the same, with a warm persistent cache": CACHE.format(folder=folder) + EXAMPLE,
        }
        scripts = dict([*scripts.items()][:1]) if quick else scripts
        turn = lambda: [in_new_process(script)[:2] for script in scripts.values()]
        found = np.median([turn() for _ in range(1 if quick else 5)], axis=0)
    rows = ((name, s, s / found[0, 0], gb) for name, (s, gb) in zip(scripts, found.tolist()))
    common.table("Whole processes", ["script", "seconds", "over the first", "peak GB"], rows)
