"""The persistent cache belongs to a process, so each case has its own."""

import os
import subprocess
import sys

import pytest

SOLVE = """
import jax
jax.jit(lambda x: x + 1)(1.0)
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
import jaxmlmc as jm
{before}
for f in (lambda x: x, lambda x: x**2)[:{problems}]:
    jm.estimate(jm.models.abm(0, 0, 1, 1), jm.payoffs.european(f), key=jax.random.key(0), tol=0.1)
print(any(hits))
"""


def run(home, *arguments, **variables):
    clean = {name: x for name, x in os.environ.items() if "CACHE" not in name}
    environment = clean | {"XDG_CACHE_HOME": str(home)} | variables
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


@pytest.mark.slow
def test_a_second_process_finds_the_code_of_the_first(tmp_path):
    script, folder = SOLVE.format(before="", problems=1), tmp_path / "new" / "folder"
    found = [run(tmp_path, "-c", script, JAXMLMC_CACHE=str(folder)).stdout for _ in range(2)]
    assert found == ["False\n", "True\n"] and not (tmp_path / "jaxmlmc").exists()


@pytest.mark.slow
def test_the_command_line_keeps_its_code_unless_told_not_to(tmp_path):
    command = "-m", "jaxmlmc", "call", "--tol", "0.1"
    run(tmp_path, *command, JAXMLMC_CACHE="0")
    assert not (tmp_path / "jaxmlmc").exists()
    run(tmp_path, *command)
    assert any((tmp_path / "jaxmlmc").iterdir())


@pytest.mark.slow
def test_long_compiling_gets_one_note_and_writes_nothing(tmp_path):
    script = SOLVE.format(before="jm._backend.cache._WORTH_A_MENTION = 0", problems=2)
    assert run(tmp_path, "-W", "error::UserWarning", "-c", script).stderr.count("CACHE=1") == 1
    assert not any(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_gets_a_warning(tmp_path):
    (tmp_path / "file").touch()
    found = run(tmp_path, "-c", "import jaxmlmc", JAXMLMC_CACHE=str(tmp_path / "file" / "folder"))
    assert "JAXMLMC_CACHE cannot be used" in found.stderr and "Not a directory" in found.stderr
