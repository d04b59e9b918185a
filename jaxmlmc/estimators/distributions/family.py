"""The means of functions of a payoff's true value, whose numbers change from stage to stage."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmlmc._support.types import (
    Function,
    Scalar,
)
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.equations.sde import SDE
from jaxmlmc.paths.problem import checked_paths, traced_problem
from jaxmlmc.paths.steps import outline
from jaxmlmc.payoffs.european import European
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.payoffs.traced import TracedPayoff
from jaxmlmc.policy import POLICY
from jaxmlmc.runtime.failures import non_finite
from jaxmlmc.samplers.auto import Auto, by_pilot, by_structure, graded, on_trial, without_pilots
from jaxmlmc.samplers.pilot import look
from jaxmlmc.samplers.protocol import Changes, Choices, Sampler
from jaxmlmc.schemes.milstein import milstein

_PILOT_KEY = np.array([0, 2**32 - 4], np.uint32)


class Contract:
    """A traced problem with one value, or one array of them, on each path.

    The sample of a barrier or a stopped path is a mean over what its bridges might have done. So
    a function of the value must act inside that mean: on the user's own `f` or `g`.
    """

    def __init__(self, sde: SDE, payoff: Payoff) -> None:
        self.sde, traced = traced_problem(sde, payoff)
        self.payoff = traced.unsmoothed(self.sde)
        if (f := self.payoff.final_function()) is not None:
            self.payoff = European(f)
        shape, book = outline(checked_paths(self.sde, self.payoff, milstein, 1, False))
        if book:
            raise ValueError(
                "this needs a payoff with a real number or array on each path, not a book"
            )
        self.shape = shape if math.prod(shape) > 1 else ()
        if self.payoff.traits().pays is None:
            raise ValueError(
                "the samples of your own Payoff may be means over bridges, whose distribution is "
                "not the contract's. Name the function that it pays in its traits, or add what it "
                "tracks to the state and use payoffs.european."
            )
        self.is_knocked = self.payoff.traits().may_pay_nothing

    def through(self, function: Function, numbers: np.ndarray) -> tuple[TracedPayoff, list[Traced]]:
        """The contract that pays `function(numbers, value)`, and the traces that bind `numbers`.

        The second axis of `numbers` runs over the points, and within each over the value's entries.
        If a path may be knocked out, what the function gives for its zero is taken off.
        """

        def transform(numbers: Array, value: Array) -> Array:
            rows = jnp.resize(value, numbers.shape[1:2]) if self.shape else value.reshape(())
            found = function(numbers, value := rows.reshape(-1, *[1] * (numbers.ndim - 2)))
            found = found - function(numbers, 0.0) if self.is_knocked else found
            return jnp.where(value == value, found, jnp.nan).ravel()

        return self.payoff.paying(Partial(transform, numbers), self.sde)


class Family:
    """Samplers of `function(numbers, value)`. They share one compilation, and `auto`'s choices.

    If a safeguard has `revised` those, its scheme and its level 0 are taken.
    """

    def __init__(
        self, contract: Contract, function: Function, numbers: np.ndarray, revised: Choices
    ) -> None:
        self.contract, self.function, sde = contract, function, contract.sde
        payoff, self.traces = contract.through(function, numbers)
        choices, needs_pilot = by_structure(sde, payoff)
        if revised:
            choices |= {name: x for name, x in revised if name in ("scheme", "split", "averaged")}
        elif needs_pilot and choices["scheme"] == "quadratic":
            with without_pilots():  # its step is stable, and slow to compile twice
                choices = by_pilot(on_trial(sde, payoff, choices), choices)
        elif needs_pilot:  # the numbers are not yet known, so the value itself must show the way
            choices = by_pilot(on_trial(sde, contract.payoff, choices), choices)
        self._choose(payoff, choices)

    def _choose(self, payoff: TracedPayoff, choices: Changes) -> None:
        self.choices = tuple(choices.items())
        self._sampler = Auto.of(self.contract.sde, payoff, self.choices)
        policy, traits, cost = POLICY.distributions, self._sampler.traits(), self._sampler.cost
        steps = policy.graded_steps if "graded" in choices else policy.pilot_steps
        self.pilot_level = (
            0
            if traits.is_exact
            else sum(cost(n) < steps for n in range(min(policy.pilot_levels, traits.deepest)))
        )

    def regrade(self, numbers: np.ndarray) -> bool:
        """Whether these numbers call for another mesh, which it then takes."""
        payoff, self.traces = self.contract.through(self.function, numbers)
        if more := graded(self.contract.sde, payoff):
            self._choose(payoff, dict(self.choices) | more)
        return bool(more)

    def sampler(self, numbers: np.ndarray) -> Sampler:
        """The sampler of the function at other numbers."""
        structures = [trace.structure for trace in self.traces]
        is_ours = lambda node: isinstance(node, Traced) and node.structure in structures
        changed = lambda node: node.rebound(numbers) if is_ours(node) else node
        return self._sampler.replace(
            chosen=jax.tree.map(changed, self._sampler.chosen, is_leaf=is_ours)
        )

    def offset(self, numbers: np.ndarray) -> Scalar:
        """What `Contract.through` has taken off."""
        return np.asarray(self.function(numbers, 0.0), float) if self.contract.is_knocked else 0.0

    def pilot(self, numbers: np.ndarray, samples: float) -> np.ndarray:
        """Rough means, on paths that are always the same."""
        sampler, shape = self.sampler(numbers), numbers.shape[1:]
        level, size = self.pilot_level, sampler.traits().batching.size()
        means = look(sampler, level, math.ceil(samples / size), _PILOT_KEY).mean[1]
        if not np.isfinite(means).all():
            raise non_finite(sampler, ["the value"], level)
        return means.reshape(shape) + self.offset(numbers)
