import json

import pytest

from jaxmlmc.__main__ import main
from jaxmlmc.problems import PROBLEMS


@pytest.mark.slow
def test_the_default_prices_four_baskets_beside_their_references(capsys):
    assert main(["--json"]) == 0
    records = json.loads(capsys.readouterr().out)
    assert [record["problem"][:6] for record in records] == ["basket"] * 4
    assert all(abs(record["value"] - record["reference"]) < 0.03 for record in records)


def test_one_problem_with_its_table_and_figure(capsys, tmp_path):
    assert main(["call", "--tol", "0.1", "--seed", "3", "--plot", str(tmp_path / "call.png")]) == 0
    *_, header, row = capsys.readouterr().out.splitlines()
    assert "tol" in header and "95% interval" in header and "10.450584" in row and " to " in row
    assert (tmp_path / "call.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_benchmark_names_the_device_and_its_speed(capsys):
    assert main(["call", "--benchmark"]) == 0
    title, _, header, row = capsys.readouterr().out.splitlines()
    assert "x cpu" in title and header.endswith("steps a second") and float(row.split()[-1]) > 0


def test_the_list(capsys):
    assert main(["--list"]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == list(PROBLEMS)


def test_an_unconverged_run_fails():
    with pytest.warns(UserWarning, match="projected cost"):
        assert main(["call", "--tol", "1e-12"]) == 1


@pytest.mark.parametrize(
    "arguments",
    [["put"], ["--tol", "nan"], ["--seed", "-1"], ["--plot", "missing/a.png"], ["--plot", "a.txt"]],
)
def test_bad_arguments(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert arguments[0] in capsys.readouterr().err.splitlines()[-1]
