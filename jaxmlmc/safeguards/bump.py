"""Bump: does a finite difference agree with the derivatives?

On fixed noise, all parameters move a little along one direction. Simpson's rule integrates each
sample's derivative along the way, and what the sample moves beyond that is lost to the derivative.
At a kink the losses average out. At a jump, or at a step too steep for any sample to land on, they
do not, whatever the operation that causes it.

A gradient that is itself a finite difference is not checked.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxmlmc._support.types import PyTree
from jaxmlmc.results.status import Status
from jaxmlmc.safeguards.looks import Looks
from jaxmlmc.safeguards.protocol import Evidence, Objection
from jaxmlmc.samplers.protocol import Changes, Level


@dataclasses.dataclass(frozen=True, eq=False)
class Bump:
    """The safeguard for Greeks, whose entries are each a value followed by its derivatives."""

    on: Callable[[int, np.ndarray], Level]  # what samples a level at other parameters
    params: np.ndarray
    sizes: np.ndarray  # the magnitude of each
    remedy: Changes | None  # the choices of a method that allows for jumps

    def __call__(self, evidence: Evidence) -> Objection | None:
        if (looks := evidence.looks) is None:
            return None
        bump = looks.once("bump", lambda: self._bump(evidence, looks))
        # A jump may stand still along one direction, but hardly along two.
        for signs in (1, (-1) ** np.arange(len(bump)))[: len(bump)]:
            if (failing := self._failing(evidence, looks, signs * bump)).any():
                entry = int(failing.argmax()) * evidence.run.traits.columns
                name = evidence.sampler.name_entry(entry)
                message = (
                    f"A finite difference of {name} disagrees with its derivatives, so the samples "
                    "jump when params move, or a function has a derivative that is not its own."
                )
                changes = self.remedy if evidence.may("gradient") else None
                return Objection(Status.DISCONTINUOUS, message, changes)
        return None

    def _failing(self, evidence: Evidence, looks: Looks, bump: np.ndarray) -> np.ndarray:
        """For each of the payoff's entries, whether its derivatives surely lose too much."""
        columns, policy = evidence.run.traits.columns, evidence.policy.bump
        tolerated = evidence.sampler.tolerated(evidence.bias).reshape(-1, columns)
        tolerated, values = tolerated[:, 1 : 1 + len(bump)], evidence.value[::columns]
        rounding = policy.roundings * np.finfo(np.float32).eps * np.abs(values[: len(tolerated)])
        lost, error = self._mean_loss(evidence, looks, bump)
        allowed = np.linalg.norm(tolerated * bump, axis=1) + rounding
        failing = np.abs(lost) - looks.sure(len(lost)) * error > allowed
        # A jump loses in proportion to the bump, on both sides. The error of Simpson's rule falls
        # far faster, and the edge of a parameter's range has only one side.
        for factor in (0.5, -0.5):
            if failing.any():
                other, _ = self._mean_loss(evidence, looks, factor * bump)
                vanishes = np.sign(lost) * other / factor < policy.persistence * np.abs(lost)
                failing &= ~vanishes
        return failing

    def _samples(self, looks: Looks, level: int, batch: int, shift: np.ndarray) -> np.ndarray:
        """The corrections at other parameters: (payoff's entries, value or derivative, columns)."""
        # With the run's own maps it needs no other code, but a tangent plane has no slope to check.
        kernel = lambda: self.on(level, self.params + shift).through(looks.sampler.on(level).maps)  # type: ignore[attr-defined]
        own = len(looks.sampler.tolerated(np.ones(looks.sampler.traits().shape)))
        draw = lambda: looks.samples(kernel(), level, batch)[0, :own]
        found = looks.once(("bumped", level, batch, (shift + 0.0).tobytes()), draw)
        by_entry = found.reshape(-1, looks.sampler.traits().columns, found.shape[-1])
        return by_entry[:, : 1 + len(shift)]

    def _bump(self, evidence: Evidence, looks: Looks) -> np.ndarray:
        """A move of each parameter towards zero, or up from it, so as to stay within its range.

        Each parameter moves the samples about as much as the others do. Their shares are uneven,
        so that two jumps cannot cancel.
        """
        policy, count, columns = evidence.policy.bump, len(self.params), evidence.run.traits.columns
        spread = np.sqrt(evidence.table.fine_variance[-1].reshape(-1, columns)[:, 0])
        usual = self._samples(looks, 0, 0, np.zeros(count))
        spread = spread[: len(usual)]
        slopes = np.quantile(np.abs(usual[:, 1:]), policy.typical, axis=-1)
        with np.errstate(all="ignore"):
            fitting = policy.move * spread[:, None] / (count**0.5 * slopes)
        widths = np.where(fitting > 0, fitting, np.inf).min(axis=0)
        shares = np.random.default_rng(0).uniform(policy.least_weight, 1, count)
        bump = (
            np.where(self.params > 0, -1, 1)
            * np.minimum(widths, policy.widest * self.sizes)
            * shares
        )
        for _ in range(policy.shrinkings):
            move = np.abs(self._samples(looks, 0, 0, bump)[:, 0] - usual[:, 0]).mean(axis=-1)
            if np.all((move <= 2 * policy.move * spread) | (spread == 0) & np.isfinite(move)):
                break
            bump = bump / policy.shrinking
        return bump

    def _mean_loss(
        self, evidence: Evidence, looks: Looks, bump: np.ndarray
    ) -> tuple[PyTree, PyTree]:
        """The loss summed over the first few levels, and its standard error.

        NaN if out of range.
        """
        policy = evidence.policy.bump
        budget = looks.budget(evidence.run, policy.share) / 5  # points along the two directions
        levels = range(min(1 + looks.deepest(evidence.run, budget / policy.levels), policy.levels))
        cost = sum(looks.size * evidence.sampler.cost(level) for level in levels)
        batches = range(int(np.clip(budget // cost, 1, policy.batches // len(levels))))
        mean, variance = 0.0, 0.0
        for level in levels:
            losses = [self._losses(looks, level, batch, bump) for batch in batches]
            lost = np.concatenate(losses, axis=-1)
            mean = mean + lost.mean(axis=-1)
            variance = variance + lost.var(axis=-1) / lost.shape[-1]
        return mean, np.sqrt(variance)

    def _losses(self, looks: Looks, level: int, batch: int, bump: np.ndarray) -> np.ndarray:
        """What each sample moves along the bump, less the integral of its derivative."""
        start, middle, end = (
            self._samples(looks, level, batch, share * bump) for share in (0, 0.5, 1)
        )
        slopes = (start + 4 * middle + end)[:, 1:] / 6
        return end[:, 0] - start[:, 0] - np.einsum("epc,p->ec", slopes, bump)
