"""Look wide: does the mean gain from paths that are too rare to have been sampled?

The run's own kernel takes a batch with its Brownian increments inflated by a factor s. If a share
Phi(-z) of that batch exceeds some size, then about Phi(-s z) of ordinary paths do. That is exact
for a payoff that grows along one direction of the noise, and only a first sign for others. So a
suspicion is confirmed with true likelihood ratios, by the pilot of `samplers.tilted`.

A tilted run has made that search already, and a custom sampler has no noise that we could inflate.
Jumps and a random start are not inflated.
"""

import functools
import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxmlmc.policy import POLICY
from jaxmlmc.results.status import Status
from jaxmlmc.safeguards.looks import Looks
from jaxmlmc.safeguards.protocol import Evidence, Objection
from jaxmlmc.samplers.auto import steps_in_the_mesh
from jaxmlmc.samplers.drift_search import Mixture
from jaxmlmc.samplers.kernel import Kernel
from jaxmlmc.samplers.protocol import Level
from jaxmlmc.samplers.tilted import Explorer
from jaxmlmc.samplers.uniform import Uniform

# One over the chance at which float32 normals end: Sobol's, and pseudo-random ones.
_REACH = 3e7, 7e10


class Tail(NamedTuple):
    """The samples on one side of the mean. The arrays are (entries, samples), the largest first."""

    sizes: np.ndarray
    chances: np.ndarray  # that an ordinary path has that size or more

    def met(self, samples: float) -> np.ndarray:
        """The size that so many ordinary samples exceed often enough to know its variance."""
        is_common = self.chances * samples >= POLICY.variance.support
        return np.where(is_common, self.sizes, self.sizes[:, -1:]).max(axis=1)

    def missed(self, samples: float) -> np.ndarray:
        """The expected part of the mean that lies beyond all of them."""
        excess = np.maximum(self.sizes - self.met(samples)[:, None], 0)
        weights = np.diff(self.chances, prepend=0)
        return (weights * excess * np.exp(-samples * self.chances)).sum(axis=1)


def look_wide(evidence: Evidence) -> Objection | None:
    looks, plain, policy = evidence.looks, evidence.sampler.uniform(), evidence.policy.look_wide
    if looks is None or plain is None or plain.tilt is not None:
        return None
    reach = _REACH[0] if evidence.run.traits.replicates else _REACH[1]
    tails, samples = _inflated_tails(evidence, looks, plain), float(evidence.table.samples[0, 0])
    missed = lambda samples: np.max([tail.missed(min(samples, reach)) for tail in tails], axis=0)
    if np.all(missed(samples) <= evidence.bias):
        return None
    entry = int(np.argmax(missed(samples) / evidence.bias))
    message = (
        f"The mean of {evidence.sampler.name_entry(entry)} may gain {missed(samples)[entry]:.2g} "
        f"from paths that are too rare for {samples:,.0f} samples to meet, so it has a heavy tail "
        "or depends on a rare event."
    )
    affordable = min(evidence.run.cost + looks.budget(evidence.run, 1), evidence.max_cost)
    for factor in policy.growth ** np.arange(1, 1 + policy.growths):
        batches = [int(factor) * evidence.batches[0], *evidence.batches[1:]]
        if evidence.cost_of(batches) > affordable:
            break
        if np.all(missed(factor * samples) <= evidence.bias):
            return Objection(Status.HEAVY_TAIL, message, batches=batches)
    return _confirmed(evidence, looks, plain, min(samples, reach), message)


def _inflated_tails(evidence: Evidence, looks: Looks, plain: Uniform) -> list[Tail]:
    """The tails on the finest level that is cheap. Inflated noise makes long steps unstable."""
    policy = evidence.policy.look_wide
    budget = max(policy.free_share * looks.free, policy.share * evidence.run.cost)
    level = max(looks.deepest(evidence.run, budget), min(1, evidence.finest))
    if not isinstance(kernel := evidence.sampler.on(level), Kernel):  # an adaptive one
        kernel = plain
        level = max(1, math.ceil(math.log2(POLICY.tilting.fewest_steps / plain.cost(0))))
    inflated: list[Level] = [kernel.replace(inflation=factor) for factor in policy.inflations]
    batches = looks.once(("wide", level), lambda: looks.side_by_side(inflated, level))
    tails = []
    for factor, batch in zip(policy.inflations, batches):
        correction, fine = np.nan_to_num(batch, nan=np.inf)
        # A path counts only as far as its coarse twin agrees, which one that blew up does not.
        with np.errstate(invalid="ignore"):
            both = np.stack([fine, fine - correction if level else fine]) - evidence.value[:, None]
        both = np.where(np.isfinite(both).all(axis=0), both, 0) * looks.size / fine.shape[-1]
        ranks = min(policy.ranks, looks.size // 2, fine.shape[-1]) or 1
        chances = _ordinary_chances(ranks, looks.size, factor)
        for side in (1, -1):
            sizes = -np.sort(-np.maximum(side * both, 0).min(axis=0))[:, :ranks]
            tails.append(Tail(sizes, chances[None]))
    return tails


@functools.cache
def _ordinary_chances(ranks: int, size: int, factor: float) -> np.ndarray:
    """The chance that an ordinary path reaches each of an inflated batch's largest samples."""
    shares = (np.arange(ranks) + 0.5) / size
    return np.array(
        [math.erfc(-factor * NormalDist().inv_cdf(share) / 2**0.5) / 2 for share in shares]
    )


def _confirmed(
    evidence: Evidence, looks: Looks, plain: Uniform, samples: float, message: str
) -> Objection | None:
    """The objection, if importance sampling confirms it.

    That looks at the payoff's own tails. A derivative's are taken to lie with them.
    """
    columns, sampler = evidence.run.traits.columns, evidence.sampler
    allowed = sampler.tolerated(evidence.bias)
    own = evidence.value[: len(allowed)]
    value = own[::columns]
    steps = max(0 if plain.traits().is_exact else POLICY.tilting.fewest_steps, plain.cost(0))
    first = (plain.first or 0) + math.ceil(math.log(steps / plain.cost(0), plain.refinement))
    explorer = Explorer(plain.replace(first=first), looks.waiting)
    mixture, tails = looks.once("drifts", lambda: _weighted_tails(explorer, value))
    missed = sum(tail.missed(samples) for tail in tails)
    # A derivative may lose the same share of itself as its value does.
    with np.errstate(all="ignore"):
        shares = np.nan_to_num(missed / np.abs(value), posinf=0).repeat(columns)
    lost = np.abs(own) * shares
    lost[::columns] = missed
    if np.all(lost <= allowed):
        return None
    changes = None
    if evidence.may("tilt") and sampler.traits().is_automatic:
        tilt = explorer.tilt(mixture, value, 0 * value)
        split = 2**first * steps_in_the_mesh(sampler.traits().choices)
        changes = {
            "sampler": "uniform",
            "noise": "fast",
            "split": split,
            "tilt": tilt,
            "stratified": True,
        }
    remedy = " Use samplers.tilted, or cap the payoff." if "tilt" in evidence.changeable else ""
    return Objection(Status.HEAVY_TAIL, message + remedy, changes)


def _weighted_tails(explorer: Explorer, mean: np.ndarray) -> tuple[Mixture, list[Tail]]:
    """Drifts towards what lies beyond the ordinary paths, and the tails that they find there."""
    ordinary = np.nan_to_num(np.abs(explorer.ordinary() - mean), posinf=0)
    common = np.quantile(ordinary, 1 - POLICY.variance.support / POLICY.drift_search.paths, axis=0)
    beyond = lambda x: np.maximum(np.abs(x - mean) - common, 0)
    mixture = explorer.search(beyond, POLICY.tilting.cautious_plain_share)
    shape = POLICY.look_wide.confirming_batches, POLICY.drift_search.paths
    chosen = np.random.default_rng(0).choice(len(mixture.shares), shape, p=mixture.shares)
    batches = [explorer.values(mixture.shifts[parts], 1) for parts in chosen]
    values, normals = map(np.concatenate, zip(*batches))
    weights = np.exp(-mixture.responsibilities(normals.astype(float))[1]) / len(values)
    tails = []
    for side in (1, -1):
        sizes = np.maximum(np.nan_to_num(side * (values - mean), posinf=0), 0).T
        order = np.argsort(-sizes)
        tails.append(Tail(np.take_along_axis(sizes, order, 1), weights[order].cumsum(axis=1)))
    return mixture, tails
