import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlmc as jm
from jaxmlmc.runtime import checkpoint
from jaxmlmc.runtime.compat import adaptive_pilots, version2
from jaxmlmc.runtime.identity import Identity
from jaxmlmc.statistics.moments import Moments
from tests.fixtures.calls import CALLS, LATER_CALLS, STOPPED
from tests.fixtures.calls import call as stored_call
from tests.fixtures.samplers import SAMPLERS
from tests.helpers import CALL, GBM, KEY, ROOT, assert_identical, call

uniform, european = jm.samplers.uniform, jm.payoffs.european
FIXTURE = ROOT / "tests" / "fixtures" / "checkpoint-v1.json"


def test_resuming_pays_only_for_new_samples(monkeypatch):
    ran, run = [], type(CALL).run
    monkeypatch.setattr(
        type(CALL), "run", lambda self, *a: ran.extend((a[1], b) for b in a[2]) or run(self, *a)
    )
    loose = jm.estimate(CALL, key=KEY, tol=0.05, safeguards=False)
    tight = jm.estimate(CALL, key=KEY, tol=0.01, resume=loose, safeguards=False)
    assert len(ran) == len(set(ran)) == tight.levels.samples.sum() // CALL.traits().batching.size()
    assert tight.converged and tight.value == pytest.approx(10.450584, abs=0.03)
    assert_identical(jm.estimate(CALL, key=KEY, tol=0.01, resume=loose), tight)
    assert_identical(jm.estimate(CALL, key=KEY, tol=0.05, resume=tight), tight)
    with pytest.raises(ValueError, match="another problem"):
        jm.estimate(uniform(GBM, european(lambda s: s)), key=KEY, tol=0.01, resume=loose)


@pytest.mark.parametrize("noise", ["fast", "sobol"])
def test_ctrl_c_keeps_the_batches_and_the_same_call_goes_on(noise, tmp_path, monkeypatch):
    sampler, path = uniform(GBM, european(call), noise=noise), tmp_path / "run.json"
    whole, merge, merged = jm.estimate(sampler, key=KEY, tol=0.002), Moments.merge, []

    def interrupting(self, other):
        merged.append(other)
        if len(merged) == 2:
            raise KeyboardInterrupt
        return merge(self, other)

    monkeypatch.setattr(Moments, "merge", interrupting)
    with pytest.raises(KeyboardInterrupt) as caught:
        jm.estimate(sampler, key=KEY, tol=0.002, checkpoint=path)
    partial = jm.load(path)
    assert not partial.converged and 0 < partial.cost < whole.cost
    assert_identical(partial, caught.value.result)
    assert_identical(jm.estimate(sampler, key=KEY, tol=0.002, checkpoint=str(path)), whole)
    assert str(jm.load(path)) == str(whole) and jm.load(path).interval() == whole.interval()
    assert list(tmp_path.iterdir()) == [path]


@pytest.fixture(scope="module")
def uninterrupted():
    return jm.estimate(jm.problems.PROBLEMS["call"].sampler(), key=KEY, tol=7e-4)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.slow
def test_a_killed_process_restarts_to_the_same_result(stop, tmp_path, uninterrupted):
    path, sampler = tmp_path / "run.json", jm.problems.PROBLEMS["call"].sampler()
    script = f"""
import signal, time, jax, jaxmlmc as jm
from jaxmlmc.estimators import driver
from jaxmlmc.runtime import checkpoint
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
# Saving slowly and often makes the run outlast any wait for the signal.
driver._SECONDS_BETWEEN_SAVES, save = 0, checkpoint.save
checkpoint.save = lambda *arguments: time.sleep(0.05) or save(*arguments)
sampler = jm.problems.PROBLEMS["call"].sampler()
jm.estimate(sampler, key=jax.random.key(0), tol=7e-4, checkpoint={str(path)!r})
"""
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=ROOT, stderr=subprocess.DEVNULL
    ) as process:
        while process.poll() is None and not (path.exists() and jm.load(path).cost > 5e7):
            time.sleep(0.01)
        process.send_signal(stop)
    assert not jm.load(path).converged
    assert_identical(jm.estimate(sampler, key=KEY, tol=7e-4, checkpoint=path), uninterrupted)


@pytest.fixture
def stored(tmp_path):
    jm.estimate(CALL, key=KEY, tol=0.1, checkpoint=tmp_path / "run.json")
    return tmp_path / "run.json"


def assert_refused_and_untouched(path, words, sampler=CALL, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        jm.estimate(sampler, **{"key": KEY, "tol": 0.1, "checkpoint": path, **options})
    assert path.read_bytes() == before


def test_a_file_from_another_run_is_refused(stored):
    assert_refused_and_untouched(stored, "another key", key=jax.random.key(1))
    assert_refused_and_untouched(stored, "batch_size", batch_size=100)
    assert_refused_and_untouched(
        stored, "other parameters", uniform(jm.models.gbm(101, 0.05, 0.2, 1), european(call))
    )
    assert_refused_and_untouched(
        stored, "another problem", uniform(GBM, european(lambda s: call(s - 1)))
    )
    assert_refused_and_untouched(stored, "other settings", uniform(GBM, european(call), steps=2))
    with jax.enable_x64(True):
        assert_refused_and_untouched(stored, "x64")


def test_another_release_of_jax_is_checked_by_its_numbers(stored):
    run = checkpoint.read(stored)
    run.identity = run.identity._replace(jax="0.0.1", functions=["traced differently"])
    checkpoint.save(stored, run)
    assert_refused_and_untouched(
        stored, "another problem", uniform(GBM, european(lambda s: call(s - 0.01)))
    )
    assert jm.estimate(CALL, key=KEY, tol=0.05, checkpoint=stored).converged


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[:-40], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[]", "damaged"),
        (lambda text: text.replace('"unfinished": 0', '"unfinished": 1'), "checksum"),
        (lambda text: text.replace('"version": 3', '"version": 4', 1), "newer"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(stored, damage, words):
    stored.write_text(damage(stored.read_text()))
    assert_refused_and_untouched(stored, words)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_an_editor_still_loads(stored, encoding):
    before = jm.load(stored)
    stored.write_text(
        json.dumps(json.loads(stored.read_text()), indent=2), encoding, newline="\r\n"
    )
    assert_identical(jm.load(stored), before)


@pytest.mark.parametrize("name", ["missing/run.json", "."])
def test_an_unwritable_path_fails_at_the_start(name, tmp_path, compilations):
    with pytest.raises(OSError, match="checkpoint cannot be written"):
        jm.estimate(
            uniform(GBM, european(lambda s: s)), key=KEY, tol=0.1, checkpoint=tmp_path / name
        )
    assert not compilations


def test_a_version_1_file_opens_whole_and_continues(tmp_path):
    result, levels = jm.load(FIXTURE), json.loads(FIXTURE.read_text())["state"]["levels"]
    assert result.converged and result.tol == 0.05
    assert result.value == pytest.approx(sum(level["mean"][0][0] for level in levels), rel=1e-14)
    np.testing.assert_array_equal(result.levels.samples, [level["samples"] for level in levels])
    tighter = jm.estimate(CALL, key=KEY, tol=0.01, checkpoint=shutil.copy(FIXTURE, tmp_path))
    assert tighter.cost > result.cost and tighter.value == pytest.approx(10.450584, abs=0.03)


STORED = [f"v1/{name}" for name in CALLS] + [f"v2/{name}" for name in CALLS | LATER_CALLS]


@pytest.mark.parametrize("name", STORED)
def test_every_kind_of_stored_file_opens_whole(name):
    path = FIXTURE.parent / f"{name}.json"
    result, levels = jm.load(path), json.loads(path.read_text())["state"]["levels"]
    assert result.converged and result.cost == sum(level["cost"] for level in levels)
    np.testing.assert_allclose(result.value, np.sum([level["mean"][0] for level in levels], 0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in STORED if name != "v1/adaptive-stopped"]
)  # which is next
def test_every_kind_of_stored_file_continues(name, tmp_path):
    call, truth, tol = (CALLS | LATER_CALLS)[name[3:]]
    path = shutil.copy(FIXTURE.parent / f"{name}.json", tmp_path)
    before, result = jm.load(path), call(key=KEY, tol=tol, checkpoint=path)
    assert result.converged and result.value == pytest.approx(truth, abs=3 * tol)
    after = jm.load(path).levels.samples[: len(before.levels.samples)]
    assert np.all(after >= before.levels.samples)
    assert dict(before._choices).items() <= dict(jm.load(path)._choices).items() or name.endswith(
        "tilted"
    )


@pytest.mark.slow
def test_an_adaptive_file_of_version_1_keeps_its_hierarchy(tmp_path, monkeypatch):
    """The figures are from that release. Under another JAX, the probe must agree too."""
    monkeypatch.setattr(jax, "__version__", "another")
    path = shutil.copy(FIXTURE.parent / "v1" / "adaptive-stopped.json", tmp_path)
    call, truth, tol = CALLS["adaptive-stopped"]
    result = call(key=KEY, tol=tol, checkpoint=path)
    assert result.converged and result.value == pytest.approx(truth, abs=3 * tol)
    fresh = jm.samplers.adaptive(STOPPED.sde, STOPPED.payoff)
    sampler = adaptive_pilots.continuing(fresh, jm.load(path)._choices)
    assert sampler.tolerance(0) == pytest.approx(0.46201919966609833, rel=1e-6)
    steps = [3.089904785, 7.774861293, 15.634145002, 22.526852245, 40.710000152]
    assert sampler.steps_up_to(4) == pytest.approx(steps, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["v1/observed", "v2/greeks"])
def test_a_probe_that_was_drawn_with_more_rounds_still_names_its_problem(
    name, tmp_path, monkeypatch
):
    monkeypatch.setattr(jax, "__version__", "another")
    call, truth, tol = CALLS[name[3:]]
    path = shutil.copy(FIXTURE.parent / f"{name}.json", tmp_path)
    for _ in range(2):  # the second time it is a file of today's version
        assert call(key=KEY, tol=tol, checkpoint=path).value == pytest.approx(truth, abs=3 * tol)


@pytest.mark.parametrize("name", SAMPLERS)
def test_samplers_keep_the_identities_that_version_2_gave_them(name):
    stored = json.loads((FIXTURE.parent / "v2" / "identities.json").read_text())[name]
    found = version2.identity(SAMPLERS[name]())
    assert (found.settings, found.parameters) == (stored["settings"], stored["parameters"])
    assert found.functions == stored["functions"] or found.jax != stored["jax"]


def test_a_spec_does_not_depend_on_the_names_of_classes(stored):
    class Renamed(type(CALL.paths.payoff)):
        pass

    assert jm.estimate(uniform(GBM, Renamed(call)), key=KEY, tol=0.05, checkpoint=stored).converged
    settings = json.loads(stored.read_text())["state"]["problem"]["settings"]
    assert settings["scheme.kind"] == "milstein" and settings["payoff.f"] == "function"
    assert_refused_and_untouched(
        stored, "its mesh.steps is 1, not 2", uniform(GBM, european(call), steps=2)
    )


def ladder(strikes):
    return uniform(GBM, european(jax.jit(lambda s: jnp.maximum(s - np.array(strikes), 0))))


def test_numbers_inside_a_jitted_function_count(tmp_path):
    jm.estimate(ladder([90, 100]), key=KEY, tol=0.1, checkpoint=tmp_path / "run.json")
    assert_refused_and_untouched(tmp_path / "run.json", "another problem", ladder([120, 130]))


@pytest.mark.parametrize("name", ["ladder", "on-a-terminal"])
def test_version_1_files_tell_problems_apart_wherever_they_were_written(name, tmp_path):
    """The first is of `ladder([90, 100])`. The second is of `CALL`, and hashed coloured text."""
    path = Path(shutil.copy(FIXTURE.parent / "v1" / f"{name}.json", tmp_path))
    other = uniform(GBM, european(lambda s: call(s - 0.01)))
    wrong, right = (ladder([120, 130]), ladder([90, 100])) if name == "ladder" else (other, CALL)
    assert_refused_and_untouched(path, "another problem", wrong)
    assert jm.estimate(right, key=KEY, tol=0.05, checkpoint=path).converged
    assert json.loads(path.read_text())["version"] == 3
    assert jm.estimate(right, key=KEY, tol=0.03, checkpoint=path).converged


@pytest.mark.parametrize("failures", [2, 1000])
def test_a_failed_save_is_tried_again_and_then_only_warns(failures, tmp_path, monkeypatch, recwarn):
    left, replace = [failures], os.replace

    def failing(*paths):
        left[0] -= 1
        if left[0] >= 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        replace(*paths)

    monkeypatch.setattr(os, "replace", failing)
    result = jm.estimate(CALL, key=KEY, tol=0.1, checkpoint=tmp_path / "run.json")
    assert_identical(result, jm.estimate(CALL, key=KEY, tol=0.1))
    warned = [w for w in recwarn if "could not be saved: [Errno 28]" in str(w.message)]
    assert (len(warned), len(list(tmp_path.iterdir()))) == ((0, 1) if failures == 2 else (1, 0))


def test_every_change_of_problem_changes_its_identity():
    P, pair = jm.payoffs, jm.models.gbm([100, 100], 0.05, 0.2, 1)
    payoffs = [
        *(
            european(call),
            european(lambda s: -s),
            P.observed(jnp.sum, [1]),
            P.observed(jnp.sum, [0.5]),
        ),
        *(P.asian(jnp.add), P.lookback(jnp.add), P.lookback(jnp.add, extreme="max")),
        *(
            P.barrier(call, lower=90),
            P.barrier(call, upper=90),
            P.barrier(call, lower=90, knock="in"),
        ),
        *(P.barrier(call, lower=lambda t: t), P.barrier(call, lower=lambda t: 2 * t)),
        *(P.digital(1), P.digital(1, side="below"), P.digital(1, underlying=jnp.log)),
        *(P.stopped(jnp.add, lower=90), P.stopped(jnp.add, lower=90, method="simple")),
    ]
    options = [
        {"scheme": jm.schemes.euler},
        {"noise": "jax"},
        {"antithetic": True},
        {"refinement": 3},
    ]
    sdes = [
        jm.models.abm(100, 0.05, 0.2, 1),
        pair,
        jm.models.gbm([100, 100], 0.05, 0.2, 1, correlation=0.5),
    ]
    samplers = [uniform(GBM, payoff) for payoff in payoffs]
    samplers += [uniform(GBM, payoffs[0], **option) for option in options]
    samplers += [uniform(sde, payoffs[0]) for sde in sdes]
    samplers += [jm.samplers.branching(GBM, payoffs[0], eta=eta) for eta in (1, 2)]
    samplers += [jm.samplers.adaptive(GBM, payoffs[0], c_stop=c) for c in (4, 5)]
    assert len({repr(Identity.of(sampler)) for sampler in samplers}) == len(samplers)


@pytest.mark.slow
def test_stored_greeks_of_an_earlier_release_still_refuse_another_problem(tmp_path):
    path = Path(shutil.copy(FIXTURE.parent / "v2" / "greeks.json", tmp_path))
    build = lambda s0: uniform(jm.models.gbm(s0, 0.05, 0.2001, 1), european(stored_call))
    with pytest.raises(ValueError, match="another problem"):
        jm.greeks(build, 100.0, key=KEY, tol=0.05, checkpoint=path)
