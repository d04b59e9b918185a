"""Whether `simulate`'s steps are short enough, judged against finer ones on the same noise."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._backend import map_over_paths
from jaxmlmc._backend.compiling import tuned_jit
from jaxmlmc._support.progress import Progress
from jaxmlmc._support.types import ArrayLike
from jaxmlmc.noise.sources import Pseudorandom, Source
from jaxmlmc.paths.loop import Batch, walk
from jaxmlmc.paths.problem import Paths
from jaxmlmc.paths.steps import Path
from jaxmlmc.payoffs.observed import Pinned
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.paths import batching_of

_KEY = np.array([0, 2**32 - 5], np.uint32)


def states_at_the_dates(paths: Paths, source: Source, batch: Batch) -> tuple[Array, ...]:
    """The states of the fine path, and of the coarse one if there is one: each (dates, ..., paths).

    The payoff must be an `observed` on mesh points.
    """
    assert isinstance(paths.payoff, Pinned)
    ends = walk(Path(paths), source, batch)
    read = lambda pair, states=paths.payoff.states: [states(path.folds[0]) for path in pair.all]
    found = map_over_paths(batch.size, read, ends.pair)
    # A path that had too many jumps in a step has a ratio of NaN.
    signs: list[ArrayLike] = [jnp.sign(lax.stop_gradient(ratio)) for ratio in ends.ratios] or [1, 1]
    return tuple(map(jnp.multiply, found, signs))


def _both_states(paths: Paths, split: Array, size: int) -> tuple[Array, Array]:
    """The states at some of the times, on the finer steps and on those that are being checked."""
    source = Pseudorandom(_KEY, paths.requests(), size)
    fine, coarse = states_at_the_dates(paths, source, Batch(size, split, POLICY.simulate.finer))
    chosen = np.unique(np.linspace(len(fine) - 1, 0, POLICY.simulate.times).astype(int))
    return fine[chosen], coarse[chosen]


def _agree(fine: np.ndarray, coarse: np.ndarray, start: np.ndarray) -> bool:
    """Whether no mean and no spread differs by more than chance and a small share explain."""
    if not np.isfinite(coarse).all() or not np.isfinite(fine).all():
        return False
    policy, mean, spread = POLICY.simulate, fine.mean(axis=-1, keepdims=True), fine.std(axis=-1)
    extent = np.abs(mean[..., 0] - start).max(axis=0)
    rounding = policy.roundings * np.finfo(jnp.result_type(float)).eps * np.abs(fine).max(axis=-1)
    allowed = policy.share * np.maximum(spread, policy.least_spread * extent) + rounding
    gaps = np.stack([fine - coarse, np.abs(fine - mean) - np.abs(coarse - mean)])
    errors = gaps.std(axis=-1) / gaps.shape[-1] ** 0.5
    return bool(np.all(np.abs(gaps.mean(axis=-1)) - policy.errors * errors <= allowed))


def needed_split(paths: Paths, bar: Progress) -> tuple[int, bool]:
    """Into how many each step of the mesh must be split, and whether that was shown to be enough.

    If the finest steps that are tried give states that are not finite, no split helps.
    """
    policy, batching, split = POLICY.simulate, batching_of(paths, ()), 1
    size = min(policy.paths, batching.size())
    most = min(policy.most_calls * batching.work / size, policy.most_steps)
    while True:
        steps = policy.finer * split * paths.mesh.steps
        bar.update(size * steps, 0, "checking the steps")
        found = tuned_jit(_both_states, "size")(paths, np.array(split, np.int32), size)
        fine, coarse = (np.asarray(x, float) for x in found)
        if _agree(fine, coarse, paths.sde.x0):
            return split, True
        if policy.growth * steps > most or not bar.seconds_left:
            return (policy.finer * split, False) if np.isfinite(fine).all() else (1, True)
        split *= policy.growth
