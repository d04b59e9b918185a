import ast

import jaxmlmc as jm
from tests.helpers import ROOT, python

LAYERS = [
    "support",
    "tracing",
    "noise",
    "mesh",
    "bridge",
    "correlation",
    "clock",
    "coefficients",
    "jumps",
    "sde",
    "models",
    "schemes",
    "steps",
    "payoffs",
    "samplers",
    "statistics",
    "report",
    "drivers",
    "sensitivities",
    "distributions",
    "problems",
    "__main__",
    "__init__",
]


def test_the_public_names():
    assert set(dir(jm)) == {
        *(
            "SDE",
            "Jumps",
            "simulate",
            "models",
            "schemes",
            "payoffs",
            "samplers",
            "problems",
            "load",
        ),
        *(
            "estimate",
            "estimate_adaptive",
            "adaptive_path",
            "diagnose",
            "quantile",
            "shortfall",
            "density",
        ),
        *(
            "expectation",
            "greeks",
            "calibrate",
            "squared_error",
            "Result",
            "Diagnosis",
            "Greeks",
            "Calibration",
        ),
    }
    modules = (jm.models, jm.schemes, jm.payoffs, jm.samplers, jm.problems)
    reference = (ROOT / "docs" / "reference.md").read_text()
    assert [
        name for module in (jm, *modules) for name in module.__all__ if name not in reference
    ] == []


def test_imports_point_one_way():
    for path in (ROOT / "jaxmlmc").rglob("*.py"):
        own = LAYERS.index(path.relative_to(ROOT).parts[1].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxmlmc"):
                for target in node.module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert LAYERS.index(target) <= own, f"{path} imports {target}"


def test_importing_changes_no_setting_and_loads_nothing_slow():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxmlmc
slow = {"matplotlib", "optax", "dask", "scipy.stats", "tqdm"}
print(before == jax.config.values, slow & set(sys.modules))
"""
    assert python("-c", script).stdout.strip() == "True set()"
