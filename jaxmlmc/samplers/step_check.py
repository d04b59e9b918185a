"""Whether `simulate`'s steps are short enough, judged against finer ones on the same noise."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc.noise.sources import Pseudorandom
from jaxmlmc.samplers.stepping import Paths
from jaxmlmc.support.compiling import tuned, unseen
from jaxmlmc.support.lanes import across
from jaxmlmc.support.progress import Progress

FINER = 8  # the ratio of the steps that are compared
_KEY: Any = np.array([0, 2**32 - 5], np.uint32)
_PATHS, _MOST_TIMES = 256, 64
_SHARE = 0.03  # of a component's spread, by which its mean or its spread may be wrong
_LEAST_SPREAD = 0.2  # of a component's range over time, that stands in if it has little noise
_MOST_CALLS = 256  # of compiled code of the usual length: a few seconds
_MOST_STEPS = 2**22


def _both_states(paths: Paths, split: Array, lanes: int) -> tuple[Array, Array]:
    """At some of the times, on the fine and on the coarse steps: each (times, ..., lanes)."""
    state = paths.walked(Pseudorandom(_KEY, paths.draws(), lanes), lanes, split, FINER)[1]
    pair, payoff = getattr(state, "pair", state), paths.payoff
    fine, coarse = (across(lanes, payoff.states, x[0].folds[0]) for x in pair)  # type: ignore[attr-defined]
    chosen = np.unique(np.linspace(len(fine) - 1, 0, _MOST_TIMES).astype(int))
    return fine[chosen], coarse[chosen]


def _agree(fine: np.ndarray, coarse: np.ndarray, start: np.ndarray) -> bool:
    """Whether no mean and no spread differs by more than chance and a small share explain."""
    if not np.isfinite(coarse).all() or not np.isfinite(fine).all():
        return False
    mean, spread = fine.mean(axis=-1, keepdims=True), fine.std(axis=-1)
    extent = np.abs(mean[..., 0] - start).max(axis=0)
    rounding = 64 * np.finfo(jnp.result_type(float)).eps * np.abs(fine).max(axis=-1)
    allowed = _SHARE * np.maximum(spread, _LEAST_SPREAD * extent) + rounding
    gaps = np.stack([fine - coarse, np.abs(fine - mean) - np.abs(coarse - mean)])
    errors = gaps.std(axis=-1) / gaps.shape[-1] ** 0.5
    return bool(np.all(np.abs(gaps.mean(axis=-1)) - 4 * errors <= allowed))


def needed_split(paths: Paths, bar: Progress) -> tuple[int, bool]:
    """Into how many each step of the mesh must be split, and whether that was shown to be enough.

    If the finest steps that are tried give states that are not finite, no split helps.
    """
    batching, split = paths.batching(()), 1
    lanes = min(_PATHS, batching.size())
    most = min(_MOST_CALLS * batching.work / lanes, _MOST_STEPS)
    while True:
        bar.update(lanes * (steps := FINER * split * paths.mesh.steps), 0, "checking the steps")
        found = tuned(_both_states, "lanes")(unseen(paths), np.array(split, np.int32), lanes)
        fine, coarse = (np.asarray(x, float) for x in found)
        if _agree(fine, coarse, paths.sde.x0):
            return split, True
        if 4 * steps > most or not bar.seconds_left:
            return (FINER * split, False) if np.isfinite(fine).all() else (1, True)
        split *= 4
