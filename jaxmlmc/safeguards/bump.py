"""Bump: does a finite difference agree with the derivatives?

On fixed noise, all parameters move a little along one direction. Simpson's rule integrates each
sample's derivative along the way, and what the sample moves beyond that is lost to the derivative.
At a kink the losses average out. At a jump, or at a step too steep for any sample to land on, they
do not, whatever the operation that causes it.

A window is a finite difference itself, so it is not checked.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxmlmc.results.status import Status
from jaxmlmc.safeguards.looks import Looks, sure
from jaxmlmc.safeguards.protocol import Evidence, Objection

_SHARE = 1 / 8  # of the run's cost
_MOVE = 0.3  # of the samples' spread, that a bump should cause
_WIDEST = 0.2  # bump, as a share of its parameter
_MOST_BATCHES, _MOST_SHRINKINGS = 16, 8


@dataclasses.dataclass(frozen=True, eq=False)
class Bump:
    """The safeguard for a sampler whose kernel has `params`, and whose entries are each a value
    followed by its derivatives in them."""

    params: np.ndarray
    sizes: np.ndarray  # the magnitude of each
    remedy: dict[str, Any] | None  # the choices of a method that allows for jumps

    def __call__(self, evidence: Evidence) -> Objection | None:
        if (looks := evidence.looks) is None:
            return None
        bump = looks.once("bump", lambda: self._bump(evidence, looks))
        # A jump may stand still along one direction, but hardly along two.
        for signs in (1, (-1) ** np.arange(len(bump)))[: len(bump)]:
            if (failing := self._failing(evidence, looks, signs * bump)).any():
                name = evidence.sampler.name_entry(
                    int(failing.argmax()) * evidence.run.traits.columns
                )
                message = (
                    f"A finite difference of {name} disagrees with its derivatives, so the samples "
                    "jump when params move, or a function has a derivative that is not its own."
                )
                changes = self.remedy if evidence.may("gradient") else None
                return Objection(Status.DISCONTINUOUS, message, changes)
        return None

    def _failing(self, evidence: Evidence, looks: Looks, bump: np.ndarray) -> np.ndarray:
        """For each of the payoff's entries, whether its derivatives surely lose too much."""
        columns = evidence.run.traits.columns
        tolerated = evidence.bias.reshape(-1, columns)[:, 1 : 1 + len(bump)]
        rounding = 8 * np.finfo(np.float32).eps * np.abs(evidence.value[::columns])
        lost, error = self._mean_loss(evidence, looks, bump)
        allowed = np.linalg.norm(tolerated * bump, axis=1) + rounding
        failing = np.abs(lost) - sure(len(lost)) * error > allowed
        # A jump loses in proportion to the bump, on both sides. The error of Simpson's rule falls
        # far faster, and the edge of a parameter's range has only one side.
        for factor in (0.5, -0.5):
            if failing.any():
                other, _ = self._mean_loss(evidence, looks, factor * bump)
                failing &= ~(np.sign(lost) * other / factor < np.abs(lost) / 4)
        return failing

    def _samples(self, looks: Looks, level: int, batch: int, shift: np.ndarray) -> np.ndarray:
        """The corrections at other parameters: (payoff's entries, value or derivative, columns)."""
        kernel = looks.sampler.on(level).replace(params=self.params + shift)
        draw = lambda: looks.samples(kernel, level, batch)[0]
        found = looks.once(("bumped", level, batch, (shift + 0.0).tobytes()), draw)
        return found.reshape(-1, looks.sampler.traits().columns, found.shape[-1])[
            :, : 1 + len(shift)
        ]

    def _bump(self, evidence: Evidence, looks: Looks) -> np.ndarray:
        """Towards zero, or up from it, where a parameter's range is least likely to end.

        Each parameter moves the samples about as much as the others do. Their shares are uneven,
        so that two jumps cannot cancel.
        """
        count, columns = len(self.params), evidence.run.traits.columns
        spread = np.sqrt(evidence.table.fine_variance[-1].reshape(-1, columns)[:, :1])
        usual = self._samples(looks, 0, 0, np.zeros(count))
        slopes = np.quantile(
            np.abs(usual[:, 1:]), 0.9, axis=-1
        )  # one on a steep step must not count
        with np.errstate(all="ignore"):
            fitting = _MOVE * spread / (count**0.5 * slopes)
        widths = np.minimum(
            np.where(fitting > 0, fitting, np.inf).min(axis=0), _WIDEST * self.sizes
        )
        bump = (
            np.where(self.params > 0, -1, 1)
            * widths
            * np.random.default_rng(0).uniform(0.4, 1, count)
        )
        for _ in range(_MOST_SHRINKINGS):
            move = np.abs(self._samples(looks, 0, 0, bump)[:, 0] - usual[:, 0]).mean(axis=-1)
            if np.all((move <= 2 * _MOVE * spread[:, 0]) | (spread[:, 0] == 0) & np.isfinite(move)):
                break
            bump = bump / 8
        return bump

    def _mean_loss(self, evidence: Evidence, looks: Looks, bump: np.ndarray) -> tuple[Any, Any]:
        """Summed over the first few levels, and its standard error. NaN if out of range."""
        budget = looks.budget(evidence.run, _SHARE) / 5
        levels = range(1 + min(looks.deepest(evidence.run, budget / 4), 3))
        cost = sum(looks.size * evidence.sampler.cost(level) for level in levels)
        batches = range(int(np.clip(budget // cost, 1, _MOST_BATCHES // len(levels))))
        mean, variance = 0.0, 0.0
        for level in levels:
            losses = [self._losses(looks, level, batch, bump) for batch in batches]
            lost = np.concatenate(losses, axis=-1)
            mean, variance = (
                mean + lost.mean(axis=-1),
                variance + lost.var(axis=-1) / lost.shape[-1],
            )
        return mean, np.sqrt(variance)

    def _losses(self, looks: Looks, level: int, batch: int, bump: np.ndarray) -> np.ndarray:
        """What each sample moves along the bump, less the integral of its derivative."""
        start, middle, end = (
            self._samples(looks, level, batch, share * bump) for share in (0, 0.5, 1)
        )
        slopes = (start + 4 * middle + end)[:, 1:] / 6
        return end[:, 0] - start[:, 0] - np.einsum("epc,p->ec", slopes, bump)
