import ast
import dataclasses

import pytest

import jaxmlmc as jm
from tests.helpers import ROOT, python

LAYERS = """_support _backend _tracing policy noise equations schemes models payoffs paths samplers
statistics results report runtime safeguards estimators sensitivities pure calibration
stopping problems __main__ __init__"""
LAYERS = LAYERS.split()


def test_the_public_names():
    assert set(dir(jm)) == {
        *(
            "SDE",
            "Jumps",
            "Reactions",
            "Event",
            "stationary",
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
            "evaluate",
            "Evaluation",
            "unbiased",
            "expectation",
            "greeks",
            "calibrate",
            "squared_error",
            "Result",
            "Status",
            "Diagnosis",
            "Greeks",
            "Calibration",
            "exercise",
            "Exercise",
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


@pytest.mark.parametrize("kind", [jm.Result, jm.Diagnosis, jm.Greeks, jm.Calibration])
def test_help_on_a_result_names_every_field(kind):
    public = [field.name for field in dataclasses.fields(kind) if field.name[0] != "_"]
    assert [name for name in public if name not in kind.__doc__] == []
