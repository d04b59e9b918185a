"""A sampler transformed by autodiff: its samples carry their own derivatives."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmlmc.samplers.batching import Batching
from jaxmlmc.samplers.kernel import kernel_of
from jaxmlmc.samplers.protocol import Sampler, Traits, following
from jaxmlmc.samplers.review import Choices, Missed, Reading, Review
from jaxmlmc.sensitivities.parameters import Layout
from jaxmlmc.sensitivities.tangents import GROUPS, Tangents
from jaxmlmc.support.checks import Function
from jaxmlmc.support.compiling import tuned, unseen
from jaxmlmc.support.tree import describe
from jaxmlmc.tracing.calls import explained
from jaxmlmc.tracing.structure import Structure
from jaxmlmc.tracing.traced import PerLevel, Traced


def _traced(
    build: Function, layout: Layout, params: np.ndarray, choices: Choices, level: int
) -> Traced:
    with explained("build"):
        at = lambda flat: kernel_of(following(build(layout.unflatten(flat)), choices), level)
        return Traced(at, params, tames=False)  # at a parameter's root of zero, no Greek exists


class Derivatives(Sampler):
    """For each entry of `base`: its value, P first derivatives, and P^2 second ones if asked."""

    build: Function
    layout: Layout
    params: Any  # (P,)
    given: Sampler  # `build` at the concrete parameters
    base: Sampler  # `build` as it is differentiated. Traced times can give it more steps.
    levels: PerLevel  # of `params -> base.on(level)`
    reverse: bool = False
    bumps: Any = None  # (P,): the half-widths of level 0's differences, if there is a Hessian

    host_only = ("given", "base")

    @classmethod
    def of(cls, build: Function, layout: Layout, params: Any, given: Sampler) -> "Derivatives":
        levels = PerLevel(
            "build", functools.partial(_traced, build, layout, params, given.traits().choices)
        )
        at = levels[0]
        base = given if given.traits().static_level else at(params)
        return cls(build, layout, params, given, base, levels)

    @property
    def columns(self) -> int:
        count = len(self.params)
        return 1 + count + (0 if self.bumps is None else count**2)

    def following(self, choices: Choices) -> "Derivatives":
        other = Derivatives.of(self.build, self.layout, self.params, following(self.given, choices))
        return other.replace(reverse=self.reverse, bumps=self.bumps)

    def is_reverse_only(self) -> bool:
        return any(f.uses("custom_vjp") for f in self.base.review().functions().values())

    def traits(self) -> Traits:
        base = self.base.traits()
        entries = math.prod(base.shape) * self.columns
        own = Batching.of(
            base.batching.width * (2 if self.reverse else 1 + len(self.params)), entries
        )
        if self.reverse:
            usual, largest = max(1, base.batching.usual // 4), base.batching.largest
            own = own._replace(usual=GROUPS * usual, largest=GROUPS * largest, groups=GROUPS)
        else:
            own = own._replace(
                usual=min(base.batching.usual, 2 * own.usual, own.largest),
                groups=base.batching.groups,
            )
        return base._replace(
            shape=(entries,),
            batching=own._replace(binary=base.batching.binary),
            static_level=self.reverse or base.static_level,
            # The differences' windows have a bias even where the paths have none.
            weak_order=1.0 if base.is_exact and self.bumps is not None else base.weak_order,
            book=(),
            choices=self.given.traits().choices,
        )

    def cost(self, level: int) -> float:
        return self.base.cost(level) * (1 if self.bumps is None else 1 + 4 * len(self.params))

    def on(self, level: int) -> Tangents:
        base = self.base.traits()
        return Tangents(
            self.traits().shape,
            self.levels[level if base.static_level else 0],
            f"{describe(self.base.on(0))} in {self.layout}",
            base.refinement,
            self.params,
            self.reverse,
            self.traits().is_exact,
            self.bumps,
        )

    def review(self) -> "DerivativesReview":
        return DerivativesReview(self)


def _slope(at: Traced, params: Array, direction: Array, where: Any, reading: Reading) -> Array:
    """The derivative of a reading along a direction in the parameters."""
    return jax.jvp(lambda params: reading(at(params), where), (params,), (direction,))[1]


class DerivativesReview(Review):
    def __init__(self, sampler: Derivatives) -> None:
        super().__init__(sampler.traits().shape)
        self.sampler, self.base = sampler, sampler.base.review()
        self.unit = self.base.unit * sampler.cost(0) / sampler.base.cost(0)
        self.following = sampler.following

    def missed(self, level: int) -> Missed:
        """A derivative misses what the value does, and what its own coefficients' slopes do.

        Those can have knots that the coefficients lack, as when two pieces of a curve are equal.
        """
        params, value = self.sampler.params, self.base.missed(level)
        groups = np.arange(len(params)) % self.base.directions()
        # Random signs keep the slopes within a group from adding up to a constant.
        weights = np.random.default_rng(0).choice([-1, 1], len(groups)) * (1 + np.abs(params))
        directions = (groups == np.unique(groups)[:, None]) * weights

        def slopes(reading: Reading, where: Any) -> Iterator[np.ndarray]:
            for direction in directions:
                arguments = unseen((self.sampler.levels[0], params, direction, where))
                found = tuned(_slope, "reading")(*arguments, reading)
                yield np.nan_to_num(np.asarray(found, float), posinf=0, neginf=0)

        first = np.broadcast_to(self.base.missed_by_slopes(level, slopes), len(directions))[groups]
        second = [] if self.sampler.bumps is None else np.add.outer(first, first).ravel()
        shares = np.tile(np.r_[0, first, second], math.prod(self.base.shape))
        return value._replace(size=value.size + shares)

    def is_certain(self) -> bool:
        return self.base.is_certain()

    def remark(self) -> str:
        return self.base.remark()

    def functions(self) -> dict[str, Structure]:
        return self.base.functions()

    def name_entry(self, entry: int) -> str:
        (own, column), names = (
            divmod(entry, self.sampler.columns),
            self.sampler.layout.entry_names(),
        )
        if column > len(names):
            first, second = divmod(column - 1 - len(names), len(names))
            return f"the second derivative in {names[first]} and {names[second]}"
        return f"the derivative in {names[column - 1]}" if column else self.base.name_entry(own)
