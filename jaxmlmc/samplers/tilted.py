"""Importance sampling for a rare payoff: the pilot that finds the drifts, and the sampler."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxmlmc._backend.compiling import tuned_jit
from jaxmlmc._support import checks
from jaxmlmc._support.progress import Progress, with_progress
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import ArrayLike
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise.sources import Inflated, Pseudorandom
from jaxmlmc.paths import loop
from jaxmlmc.paths.problem import Paths, traced_problem
from jaxmlmc.paths.steps import Path
from jaxmlmc.paths.tilting import Drifting
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.payoffs.traced import TracedPayoff
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.auto import Auto, by_pilot, by_structure, has_pilots, on_trial
from jaxmlmc.samplers.drift_search import Mixture, Search
from jaxmlmc.samplers.pilot import first_level
from jaxmlmc.samplers.protocol import Changes, Sampler
from jaxmlmc.samplers.uniform import Uniform


def _plain_choices(sde: SDE, payoff: TracedPayoff, family: str) -> tuple[TracedPayoff, Changes]:
    """The choices of `auto`, less those that hide some of the noise from a drift."""
    plain = payoff.unsmoothed(sde)
    payoff = plain if by_structure(sde, plain)[0]["scheme"] == "exact" else payoff
    choices, needs_pilot = by_structure(sde, payoff)
    unwanted = ("given", "averaged") if family == "branching" else ("given",)
    choices = {name: value for name, value in choices.items() if name not in unwanted}
    choices |= {"sampler": "uniform", "noise": "fast"}
    if payoff.on_mesh_points().mesh_points() is not None:
        choices["mesh"] = "dates"
    if needs_pilot and choices["scheme"] not in ("exact", "quadratic"):
        choices = by_pilot(on_trial(sde, payoff, choices), choices)
    paths = on_trial(sde, payoff, choices).chosen.paths
    lacking = 1 if paths.is_exact() else POLICY.tilting.fewest_steps / paths.mesh.steps
    split = max(choices.get("split", 1), 2 ** math.ceil(math.log2(lacking)))
    return payoff, choices | {"split": split}


def _explored(
    paths: Paths, split: Array, key: Array, shifts: Array, scale: Array
) -> tuple[Array, Array]:
    """The values of uncoupled paths that each have their own shifts, and their blocks' normals."""
    path, size = Path(paths), shifts.shape[-1]
    source = Inflated(Pseudorandom(key, paths.requests(), size), scale)
    drifting = Drifting(source, shifts, paths.mesh.steps * split, 1)
    ends = loop.valued(path, loop.walk(path, drifting, loop.Batch(size, split)), size)
    return loop.samples(drifting, ends)[0].reshape(-1, size), ends.drawn[1]


class Explorer:
    """Pilot paths of a sampler's level 0, whose noise may be shifted and scaled."""

    def __init__(self, plain: Uniform, waiting: Callable[[], None] = lambda: None) -> None:
        self.plain, self.waiting, self.calls = plain, waiting, itertools.count()
        self.motions, steps = plain.paths.sde.motions, plain.paths.mesh.steps * plain.split(0)
        self.blocks = min(steps, max(1, POLICY.tilting.dimensions // self.motions))

    def values(self, shifts: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
        """The payoff's entries and the blocks' normals, with a row for each path."""
        self.waiting()
        paths, split = self.plain.unnamed().paths, np.array(self.plain.split(0), np.int32)
        key = np.array([call := next(self.calls), 2**32 - 3], np.uint32)
        size = POLICY.drift_search.paths
        Progress.current().update(call * size * self.plain.cost(0), 0, "finding the drifts")
        shifts = shifts.T.reshape(self.blocks, self.motions, size).astype(float)
        found, normals = tuned_jit(_explored)(paths, split, key, shifts, float(scale))
        return np.asarray(found, float).T, np.asarray(normals).reshape(-1, size).T

    def ordinary(self) -> np.ndarray:
        """The payoff's entries on paths with no shift."""
        return self.values(np.zeros((POLICY.drift_search.paths, self.blocks * self.motions)), 1)[0]

    def search(self, size_of: Callable[[np.ndarray], np.ndarray], plain_share: float) -> Mixture:
        """The drifts that lead to where `size_of(values)` has its mean."""

        def sizes(shifts: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
            found, normals = self.values(shifts, scale)  # inflated noise may overflow
            return np.nan_to_num(size_of(found), posinf=0), normals

        return Search(sizes, self.blocks, self.motions, plain_share).mixture()

    def tilt(self, mixture: Mixture, usual: np.ndarray, unsteered: np.ndarray) -> ArrayLike:
        """The fields of a `Tilt`, as plain values that a checkpoint can hold."""
        return (
            mixture.shifts.reshape(-1, self.blocks, self.motions).tolist(),
            mixture.shares.tolist(),
            *(x.reshape(self.plain.shape).tolist() for x in (usual, unsteered)),
        )


def _tilt_for(sampler: Sampler) -> ArrayLike:
    plain, policy = sampler.uniform(), POLICY.tilting
    assert plain is not None
    explorer = Explorer(plain)
    middle = np.median(ordinary := explorer.ordinary(), axis=0)
    usual = np.where(np.mean(ordinary == middle, axis=0) > 0.5, middle, 0)
    size_of = lambda values: np.abs(values - usual)
    if not (plain.paths.sde.jumps or plain.paths.sde.reactions or plain.paths.sde.start):
        return explorer.tilt(
            explorer.search(size_of, policy.plain_share), usual, np.zeros_like(usual)
        )
    mixture = explorer.search(size_of, policy.cautious_plain_share)
    shifts = mixture.shifts[np.arange(POLICY.drift_search.paths) % len(mixture.shifts)]
    met = np.nan_to_num(size_of(explorer.values(shifts, 1)[0]), posinf=0)
    return explorer.tilt(
        mixture, usual, met.sum(axis=0) / np.maximum(np.count_nonzero(met, axis=0), 1)
    )


@entry_point
@with_progress
def tilted(sde: SDE, payoff: Payoff, *, noise: str = "fast", branching: bool = False) -> Sampler:
    """Importance sampling for a payoff that is rarely other than zero, or another constant.

    The Brownian motions get a drift that makes the event common, and Girsanov's weight, which the
    fine and the coarse path share, undoes it. A pilot run finds the drift, and one for each side of
    an event that has several. Give `estimate` an `rtol`. The rest is chosen as in `auto`.

    A drift cannot help an event that needs a path to keep still. Nor can it steer jumps or a random
    start, so with those a chance takes at least 6 / tol paths.

    Args:
        sde, payoff: the problem.
        noise: as in `uniform`.
        branching: whether the paths also branch, as in `samplers.branching`.

    Returns:
        A sampler.

    Raises:
        TypeError: under `jit`, `vmap` or `grad`, where no pilot can run.

    Example:
        `tilted(jm.models.abm(0, 0, 1, 1), jm.payoffs.european(lambda x: x > 6))`
    """
    sde, payoff = traced_problem(sde, payoff)
    if has_pilots() and checks.is_traced(sde, payoff):
        raise TypeError(
            "samplers.tilted runs a pilot, so it cannot be made under jit, vmap or grad. Make it "
            "outside, or use jaxmlmc.greeks for derivatives."
        )
    family = "branching" if checks.choice("branching", branching, (False, True)) else "uniform"
    payoff, choices = _plain_choices(sde, payoff, family)
    choices |= {"sampler": family, "noise": noise}
    sampler = Auto.of(sde, payoff, choices)
    for _ in range(POLICY.tilting.tries if has_pilots() else 0):
        tilt = _tilt_for(Auto.of(sde, payoff, choices))
        sampler = Auto.of(sde, payoff, choices | {"tilt": tilt})
        # The drift suits level 0. It suits the rest only if they are much like it.
        if sampler.chosen.paths.is_exact():
            break
        if not (finer := first_level(sampler, POLICY.tilting.most_steps).result()):
            break
        choices["split"] *= 2**finer
    return sampler
