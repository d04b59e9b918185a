"""The means of functions of a payoff's true value, whose numbers change from stage to stage."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmlmc.payoffs.barrier import Barrier, Knocked
from jaxmlmc.payoffs.combined import Combined
from jaxmlmc.payoffs.fold import Fold
from jaxmlmc.payoffs.own import Own
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.runtime.failures import non_finite
from jaxmlmc.samplers.arguments import traced_problem
from jaxmlmc.samplers.auto import Auto, by_pilot, by_structure, graded, without_pilots
from jaxmlmc.samplers.protocol import Choices, Sampler
from jaxmlmc.sde import SDE
from jaxmlmc.support.checks import Function
from jaxmlmc.tracing.calls import of_floats
from jaxmlmc.tracing.traced import Traced

_PILOT_KEY = np.array([0, 2**32 - 4], np.uint32)
_PILOT_STEPS = 16


class Contract:
    """A traced problem with one value on each path.

    The sample of a barrier or a stopped path is a mean over what its bridges might have done. So
    a function of the value must act inside that mean: on the user's own `f` or `g`.
    """

    def __init__(self, sde: SDE, payoff: Payoff) -> None:
        self.sde, traced = traced_problem(sde, payoff)
        self.payoff = traced.unsmoothed(self.sde)
        self.is_knocked = isinstance(self.payoff, Barrier | Knocked)
        self.inner: Any = (
            self.payoff.members[1] if isinstance(self.payoff, Knocked) else self.payoff
        )
        if isinstance(self.inner, Own):
            raise ValueError(
                "the samples of your own Payoff may be means over bridges, whose distribution is "
                "not the contract's. Add what it tracks to the state, and use payoffs.european."
            )
        if isinstance(self.inner, Combined):
            raise ValueError("this needs a payoff with one value on each path, not a book")
        self.name = "g" if hasattr(self.inner, "g") else "f"
        if math.prod(shape := getattr(self.inner, self.name).shape) > 1:
            raise ValueError(
                f"this needs a payoff with one value on each path, not an array of shape {shape}"
            )

    def through(self, function: Function, numbers: np.ndarray) -> tuple[Fold, Traced]:
        """`function(numbers, value)`, less what it gives for a knocked-out path's zero."""
        own = getattr(self.inner, self.name)

        def composed(numbers: Array, *arguments: Array) -> Array:
            value = own(*arguments).reshape(())
            found = function(numbers, value)
            found = found - function(numbers, 0.0) if self.is_knocked else found
            return jnp.where(value == value, found, jnp.nan).ravel()

        blanks = own.structure.program.inputs[: own.structure.trees[0].num_leaves]
        traced = of_floats(Partial(composed, numbers), *(x.shape for x in blanks))
        inner = self.inner.replace(**{self.name: traced})
        if isinstance(self.payoff, Knocked):
            return self.payoff.replace(members=(self.payoff.members[0], inner)), traced
        return inner, traced


class Family:
    """Samplers of `function(numbers, value)`. They share one compilation, and `auto`'s choices.

    If a safeguard has `revised` those, its scheme and its level 0 are taken.
    """

    def __init__(
        self, contract: Contract, function: Function, numbers: np.ndarray, revised: Choices
    ) -> None:
        self.contract, self.function, sde = contract, function, contract.sde
        payoff, self.traced = contract.through(function, numbers)
        choices, needs_pilot = by_structure(sde, payoff)
        if revised:
            choices |= {name: x for name, x in revised if name in ("scheme", "split")}
        elif needs_pilot and sde.model:  # its step is stable, and slow to compile twice
            with without_pilots():
                choices = by_pilot(sde, payoff, choices)
        elif needs_pilot:  # the numbers are not yet known, so the value itself must show the way
            choices = by_pilot(sde, contract.payoff, choices)
        self._choose(payoff, choices)

    def _choose(self, payoff: Fold, choices: dict[str, Any]) -> None:
        self.choices = tuple(choices.items())
        self._sampler = Auto.of(self.contract.sde, payoff, self.choices)
        traits, cost = self._sampler.traits(), self._sampler.cost
        steps = _PILOT_STEPS * (4 if "graded" in choices else 1)
        self.pilot_level = (
            0 if traits.is_exact else sum(cost(n) < steps for n in range(min(4, traits.deepest)))
        )

    def regrade(self, numbers: np.ndarray) -> bool:
        """Whether these numbers call for another mesh, which it then takes."""
        payoff, self.traced = self.contract.through(self.function, numbers)
        if more := graded(self.contract.sde, payoff):
            self._choose(payoff, dict(self.choices) | more)
        return bool(more)

    def sampler(self, numbers: np.ndarray) -> Sampler:
        is_ours = lambda node: isinstance(node, Traced) and node.structure is self.traced.structure
        changed = lambda node: node.rebound(numbers) if is_ours(node) else node
        return self._sampler.replace(
            chosen=jax.tree.map(changed, self._sampler.chosen, is_leaf=is_ours)
        )

    def offset(self, numbers: np.ndarray) -> Any:
        """What `Contract.through` has taken off."""
        return np.asarray(self.function(numbers, 0.0), float) if self.contract.is_knocked else 0.0

    def pilot(self, numbers: np.ndarray, samples: float) -> np.ndarray:
        """Rough means, on paths that are always the same."""
        sampler, shape = self.sampler(numbers), numbers.shape[1:]
        level, size = self.pilot_level, sampler.traits().batching.size()
        sums = sampler.on(level).run(_PILOT_KEY, level, range(math.ceil(samples / size)), size)
        means = sums.pivot[1] + sums.powers[0, 1].sum(axis=-1, dtype=float) / sums.samples
        if not np.isfinite(means).all():
            raise non_finite(sampler, ["the value"], level)
        return means.reshape(shape) + self.offset(numbers)
