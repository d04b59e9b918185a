"""The persistent cache belongs to a process, so each case has its own."""

import os
import subprocess
import sys

import pytest

SOLVE = """
import collections, jax
jax.jit(lambda x: x + 1)(1.0)
events = collections.Counter()
jax.monitoring.register_event_listener(lambda event, **_: events.update([event.split("/")[-1]]))
import jaxmlmc as jm
{before}
sde = jm.models.gbm(100, 0.05, {sigma}, 1)
for payoff in [jm.payoffs.barrier(lambda s: s, lower=85), jm.payoffs.european(abs)][:{problems}]:
    jm.estimate(sde, payoff, key=jax.random.key(0), tol=0.1)
print(events["cache_hits"], events["cache_misses"])
"""


def run(home, *arguments, **variables):
    clean = {name: x for name, x in os.environ.items() if "CACHE" not in name}
    environment = clean | {"XDG_CACHE_HOME": str(home)} | variables
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


@pytest.mark.slow
def test_a_second_process_compiles_nothing_even_with_other_floats(tmp_path):
    def hits_and_misses(sigma):
        script = SOLVE.format(before="", sigma=sigma, problems=1)
        found = run(tmp_path, "-c", script, JAXMLMC_CACHE=str(tmp_path / "new" / "folder"))
        return [int(count) for count in found.stdout.split()]

    first, second = hits_and_misses(0.2), hits_and_misses(0.3)
    assert first[0] == 0 < first[1] and second == first[::-1]
    assert not (tmp_path / "jaxmlmc").exists()


@pytest.mark.slow
def test_the_command_line_keeps_its_code_unless_told_not_to(tmp_path):
    command = "-m", "jaxmlmc", "call", "--tol", "0.1"
    run(tmp_path, *command, JAXMLMC_CACHE="0")
    assert not (tmp_path / "jaxmlmc").exists()
    run(tmp_path, *command)
    assert any((tmp_path / "jaxmlmc").iterdir())


@pytest.mark.slow
def test_long_compiling_gets_one_note_and_writes_nothing(tmp_path):
    script = SOLVE.format(before="jm._backend.cache._WORTH_A_MENTION = 0", sigma=0.2, problems=2)
    assert run(tmp_path, "-W", "error::UserWarning", "-c", script).stderr.count("CACHE=1") == 1
    assert not any(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_gets_a_warning(tmp_path):
    (tmp_path / "file").touch()
    found = run(tmp_path, "-c", "import jaxmlmc", JAXMLMC_CACHE=str(tmp_path / "file" / "folder"))
    assert "JAXMLMC_CACHE cannot be used" in found.stderr and "Not a directory" in found.stderr
