"""Importance sampling for a rare payoff."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmlmc.payoffs.fold import Fold
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.samplers import tilting
from jaxmlmc.samplers.arguments import traced_problem
from jaxmlmc.samplers.auto import Auto, by_pilot, by_structure, has_pilots
from jaxmlmc.samplers.pilot import first_level
from jaxmlmc.samplers.protocol import Sampler
from jaxmlmc.samplers.search import PATHS, Mixture, Search
from jaxmlmc.samplers.uniform import Uniform
from jaxmlmc.sde import SDE
from jaxmlmc.support import checks
from jaxmlmc.support.compiling import tuned, unseen
from jaxmlmc.support.progress import Progress, with_progress
from jaxmlmc.support.settings import lenient

# On fewer steps, the tails of a scheme are not those of its SDE.
FEWEST_STEPS, _MOST_STEPS = 32, 2**14
_MOST_DIMENSIONS = 128
_TRIES = 3
_PLAIN_SHARE, _UNSTEERED_PLAIN_SHARE = 0.1, 0.5  # of the paths, that take no drift


def _plain_choices(sde: SDE, payoff: Fold) -> tuple[Fold, dict[str, Any]]:
    """`auto`'s, less those that hide some of the noise from a shift."""
    plain = payoff.unsmoothed(sde)
    payoff = plain if by_structure(sde, plain)[0]["scheme"] == "exact" else payoff
    choices, needs_pilot = by_structure(sde, payoff)
    choices = {name: value for name, value in choices.items() if name != "given"}
    choices |= {"sampler": "uniform", "noise": "fast"}
    if payoff.on_mesh_points().mesh_points() is not None:
        choices["mesh"] = "dates"
    if needs_pilot and not sde.model and choices["scheme"] != "exact":
        choices = by_pilot(sde, payoff, choices)
    sampler = Auto.of(sde, payoff, tuple((choices | {"split": 1}).items()))
    lacking = 1 if sampler.traits().is_exact else FEWEST_STEPS / sampler.chosen.paths.mesh.steps
    split = max(choices.get("split", 1), 2 ** math.ceil(math.log2(lacking)))
    return payoff, choices | {"split": split}


class Explorer:
    """Pilot paths of a sampler's level 0, whose noise may be shifted and scaled."""

    def __init__(self, plain: Uniform, waiting: Callable[[], None] = lambda: None) -> None:
        self.plain, self.waiting, self.calls = plain, waiting, itertools.count()
        self.motions = math.prod(plain.paths.sde.noise_shape)
        steps = plain.paths.mesh.steps * plain.split(0)
        self.blocks = min(steps, max(1, _MOST_DIMENSIONS // self.motions))

    def values(self, shifts: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
        """The payoff's entries and the blocks' normals, with a row for each path."""
        self.waiting()
        kernel = unseen(self.plain.replace(first=np.array(self.plain.first or 0, np.int32)))
        key = np.array([call := next(self.calls), 2**32 - 3], np.uint32)
        Progress.current().update(call * PATHS * self.plain.cost(0), 0, "finding the drifts")
        shifts = shifts.T.reshape(self.blocks, self.motions, PATHS).astype(float)
        found, normals = tuned(tilting.explore)(kernel.unnamed(), key, shifts, float(scale))
        return np.asarray(found, float).T, np.asarray(normals).reshape(-1, PATHS).T

    def ordinary(self) -> np.ndarray:
        return self.values(np.zeros((PATHS, self.blocks * self.motions)), 1)[0]

    def search(self, size_of: Callable[[np.ndarray], np.ndarray], plain_share: float) -> Mixture:
        """The drifts that lead to where `size_of(values)` has its mean."""

        def sizes(shifts: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
            found, normals = self.values(shifts, scale)  # inflated noise may overflow
            return np.nan_to_num(size_of(found), posinf=0), normals

        return Search(sizes, self.blocks, self.motions, plain_share).mixture()

    def tilt(self, mixture: Mixture, usual: np.ndarray, unsteered: np.ndarray) -> tuple[Any, ...]:
        """The fields of a `Tilt`, as plain values that a checkpoint can hold."""
        return (
            mixture.shifts.reshape(-1, self.blocks, self.motions).tolist(),
            mixture.shares.tolist(),
            *(x.reshape(self.plain.shape).tolist() for x in (usual, unsteered)),
        )


def _tilt_for(plain: Uniform) -> tuple[Any, ...]:
    explorer = Explorer(plain)
    middle = np.median(ordinary := explorer.ordinary(), axis=0)
    usual = np.where(np.mean(ordinary == middle, axis=0) > 0.5, middle, 0)
    size_of = lambda values: np.abs(values - usual)
    is_steered = plain.paths.sde.jumps is None and plain.paths.sde.start is None
    mixture = explorer.search(size_of, _PLAIN_SHARE if is_steered else _UNSTEERED_PLAIN_SHARE)
    unsteered = np.zeros_like(usual)
    if not is_steered:
        shifts = mixture.shifts[np.arange(PATHS) % len(mixture.shifts)]
        met = np.nan_to_num(size_of(explorer.values(shifts, 1)[0]), posinf=0)
        unsteered = met.sum(axis=0) / np.maximum(np.count_nonzero(met, axis=0), 1)
    return explorer.tilt(mixture, usual, unsteered)


@lenient
@with_progress
def tilted(sde: SDE, payoff: Payoff) -> Sampler:
    """Importance sampling for a payoff that is rarely other than zero, or another constant.

    The Brownian motions get a drift that makes the event common, and Girsanov's weight, which the
    fine and the coarse path share, undoes it. A pilot run finds the drift, and one for each side of
    an event that has several. Give `estimate` an `rtol`. The rest is chosen as in `auto`.

    A drift cannot help an event that needs a path to keep still. Nor can it steer jumps or a random
    start, so with those a chance takes at least 6 / tol paths.
    """
    sde, payoff = traced_problem(sde, payoff)
    if has_pilots() and checks.is_traced(sde, payoff):
        raise TypeError(
            "samplers.tilted runs a pilot, so it cannot be made under jit, vmap or grad. Make it "
            "outside, or use jaxmlmc.greeks for derivatives."
        )
    payoff, choices = _plain_choices(sde, payoff)
    made = lambda **more: Auto.of(sde, payoff, tuple((choices | more).items()))
    if not has_pilots():  # it is about to follow another's choices
        return made()
    for _ in range(_TRIES):
        sampler = made(tilt=_tilt_for(made().chosen))
        # The drift suits level 0. It suits the rest only if they are much like it.
        if sampler.traits().is_exact or not (finer := first_level(sampler, _MOST_STEPS).result()):
            break
        choices["split"] *= 2**finer
    return sampler
