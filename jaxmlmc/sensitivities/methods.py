"""Which method serves the first derivatives, and which the second.

Pathwise, if the traces or a pilot show that samples are continuous. Otherwise Malliavin weights,
if the paths can carry them. Otherwise finite differences.
"""

import functools
from collections.abc import Iterable, Iterator

import numpy as np

from jaxmlmc._tracing.roughness import Roughness
from jaxmlmc.policy import POLICY
from jaxmlmc.runtime.compat import gradient_differences
from jaxmlmc.sensitivities import malliavin, smoothness
from jaxmlmc.sensitivities.derivatives import (
    BY_PARTS,
    DIFFERENCES,
    FROZEN,
    GRADIENTS,
    PATHWISE,
    SECANT,
    Derivatives,
)
from jaxmlmc.sensitivities.finite_differences import REACH, Pairs
from jaxmlmc.sensitivities.pilot import LOCAL, Fit, Pilot

MAX_DIFFERENCES = 64  # parameters, each of which costs four more paths
_WIDE = Fit(POLICY.greeks.difference_move, POLICY.greeks.difference_margin * REACH, 0.5)
_REMEDY = (
    "Use payoffs.digital for an indicator, payoffs.barrier for a threshold on the path, or a "
    "continuous f such as a call spread."
)


class Chooser:
    """The choice of methods.

    It starts from the pathwise sampler, and runs a pilot only if it must.
    """

    def __init__(self, sampler: Derivatives) -> None:
        self.sampler, self.count = sampler, len(sampler.params)

    @functools.cached_property
    def pilot(self) -> Pilot:
        return Pilot(self.sampler)

    @functools.cached_property
    def _roughness(self) -> Roughness:
        return smoothness.roughness(self.sampler)

    @functools.cached_property
    def _can_weigh(self) -> bool:
        if (plain := self.sampler.uniform()) is None:
            return False
        held = self.sampler.held_by(plain)
        return malliavin.has_the_form(plain, held) and bool(malliavin.is_regular(plain, held))

    @functools.cached_property
    def _is_wild(self) -> bool:
        return smoothness.has_wild_slopes(self.sampler)

    def _has_weights(self, order: int) -> bool:
        if not self._can_weigh or self.sampler.is_reverse_only():
            return False
        smooth_enough = Roughness.KINKED if order == 1 else Roughness.SMOOTH
        return smoothness.roughness(self.sampler, order) <= smooth_enough

    def is_surely_pathwise(self) -> bool:
        """Whether the traces alone settle the method of the gradient."""
        return self._roughness <= Roughness.KINKED and not self._is_wild

    def jumps(self, tolerance: np.ndarray | None, *, wary: bool) -> bool:
        """Whether the samples jump. If `wary` an indicator is enough, which a pilot might miss."""
        if self._roughness >= (Roughness.STEPPED if wary else Roughness.BROKEN):
            return True
        return self._roughness >= Roughness.UNSURE and self.pilot.finds_jumps(tolerance)

    def first(
        self, tolerance: np.ndarray | None, *, differences: bool = True, twice: bool = False
    ) -> str:
        """The method of the gradient, which is differentiated again if `twice`.

        It may change `sampler` for one whose scheme does not jump.
        """
        if differences and self.count <= MAX_DIFFERENCES and self._is_wild:
            return DIFFERENCES
        likely = self._roughness == Roughness.STEPPED
        can_difference = differences and self.count <= POLICY.greeks.few_parameters
        wary = likely and (self._has_weights(1) or can_difference)
        for chooser in [self] if wary else self._steps_to_try(twice):
            if not chooser.jumps(tolerance, wary=wary):
                if chooser is not self:
                    vars(self).clear()  # what is known of the steps that are given up
                    vars(self).update(vars(chooser), _can_weigh=False)
                return PATHWISE
        return self.for_jumps(differences=differences)

    def _steps_to_try(self, twice: bool) -> Iterator["Chooser"]:
        """Milstein's term jumps at a kink of the diffusion, so other steps may do better.

        Secants converge faster there even if it happens not to jump, but carry no weights.
        """
        is_rough = smoothness.has_a_rough_scheme(self.sampler)
        if is_rough and not twice and smoothness.suits_secants(self.sampler):
            yield Chooser(self.sampler.without_slopes(SECANT))
        yield self
        if is_rough:
            yield Chooser(self.sampler.without_slopes(FROZEN))

    def for_jumps(self, *, differences: bool = True) -> str:
        """The method of the first derivatives, if the samples jump."""
        if self._has_weights(1):
            return BY_PARTS
        if differences and self.count <= MAX_DIFFERENCES:
            return DIFFERENCES
        limit = (
            f"finite differences take at most {MAX_DIFFERENCES} parameters"
            if differences
            else "there are no finite differences"
        )
        raise ValueError(
            "The samples jump when params move, so the payoff or the SDE is discontinuous. "
            "Integration by parts needs a function of the final state whose jumps stay put, under "
            f"smooth coefficients, and {limit} here. {_REMEDY}"
        )

    def second(self) -> str:
        """The method of the second derivatives."""
        return BY_PARTS if not self._is_wild and self._has_weights(2) else DIFFERENCES

    def with_methods(self, first: str, second: str | None, pairs: Pairs) -> Derivatives:
        """The sampler of derivatives by these methods, with the widths that they need."""
        sampler = self.sampler.by(first, second, pairs)
        if second == GRADIENTS:
            pilot = Pilot(
                self.sampler, gradient_differences.pilot_batch_size(self.sampler.base.traits())
            )
            widths = self._widths(pilot, range(self.count), gradient_differences.WIDEST, LOCAL)
            return sampler.replace(widths=widths)
        if DIFFERENCES not in (first, second):
            return sampler
        moved = range(self.count) if first == DIFFERENCES else {n for pair in pairs for n in pair}
        return sampler.replace(
            widths=self._widths(self.pilot, moved, POLICY.greeks.widest_difference, _WIDE)
        )

    def _widths(self, pilot: Pilot, moved: Iterable[int], widest: float, fit: Fit) -> np.ndarray:
        widths = np.zeros(self.count)
        for n in moved:
            unit, size = widest * (np.arange(self.count) == n), pilot.sizes[n]
            # A parameter that happens to be near zero says nothing of its scale.
            idle = fit is _WIDE and size < 1 and pilot.is_idle(size * unit)
            bump = pilot.bump(unit if idle else size * unit, fit)
            if bump is None:
                raise ValueError(
                    f"{self.sampler.layout.entry_names()[n]} is at the edge of its range or of a "
                    "barrier, so no finite difference fits around it. Leave it out of params or "
                    "hessian_tol."
                )
            widths += bump
        return widths
