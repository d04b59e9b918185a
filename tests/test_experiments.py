import pytest

from tests.helpers import python

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "name", ["milstein", "first_passage", "branching", "adaptive", "calibration"]
)
def test_quick_mode_prints_tables_and_draws(name, tmp_path):
    assert "|---|" in python(f"experiments/{name}.py", "--quick", "--out", tmp_path).stdout
    assert list(tmp_path.glob("*.png"))


def test_the_greeks_experiment():
    assert "| call | d / d spot | 0.63" in python("experiments/greeks.py", "--quick").stdout


def test_the_short_audit_passes(tmp_path):
    """Its exit status is its verdict."""
    printed = python("experiments/accuracy.py", "--quick", "--out", tmp_path).stdout
    assert "Feller" in printed and "one-touches" in printed and list(tmp_path.glob("*.png"))


def test_the_stopping_rule_on_simulated_hierarchies():
    assert "coverage" in python("experiments/hierarchies.py", "--quick").stdout


def test_the_quicker_benchmarks_run(tmp_path):
    for peer in ("numba", "diffrax"):
        pytest.importorskip(peer, reason="needs the bench extra")
    parts = "throughput", "precision", "startup", "adaptive", "growth", "choices", "safeguards"
    parts += "sweep", "trips"
    printed = python(
        "experiments/benchmarks", "--quick", "--out", tmp_path, "--only", *parts
    ).stdout
    assert "x64" in printed and "TOL" in printed and list(tmp_path.glob("*.png"))
