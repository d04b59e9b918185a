"""What comes between a sampler and its driver: control variates, and a function of the means."""

import math
from functools import partial

import numpy as np

from jaxmlmc._support.types import Function, Words
from jaxmlmc.estimators.combine import Combination, Linearisation
from jaxmlmc.estimators.controls import (
    can_be_controlled,
    fitted_coefficients,
    known_means,
    levels_to_skip,
)
from jaxmlmc.estimators.driver import Driver
from jaxmlmc.estimators.options import Options
from jaxmlmc.estimators.planning import Guards
from jaxmlmc.estimators.tolerances import LOOSE, Tolerance
from jaxmlmc.policy import POLICY
from jaxmlmc.safeguards.protocol import Safeguard
from jaxmlmc.samplers.mapped import Mapped
from jaxmlmc.samplers.maps import Controls, Map, Tangent
from jaxmlmc.samplers.pilot import columns_of
from jaxmlmc.samplers.protocol import Changes, Sampler, View
from jaxmlmc.samplers.uniform import Uniform


class Shaping:
    """The plan for one run, from the user's sampler and `combine`.

    Attributes:
        has_controls: whether the sampler given to `driver` must be an `exposed` one.
        answer: traits with the shape and the book of what the user is to get.
    """

    def __init__(self, sampler: Sampler, combine: Function | None, options: Options) -> None:
        self.payoff, self.options = sampler.traits(), options
        self.has_controls = can_be_controlled(sampler) and options.maps.get("controls") != []
        self.combination = None if combine is None else Combination(combine, self.payoff)
        output = self.combination or self.payoff
        self.answer = self.payoff._replace(shape=output.shape, book=output.book)

    @property
    def is_plain(self) -> bool:
        return not (self.has_controls or self.combination)

    def driver(
        self, sampler: Sampler, key: Words, tolerance: Tolerance, more: tuple[Safeguard, ...] = ()
    ) -> Driver:
        """The run. `tolerance` is the answer's, and `more` are safeguards as in `Guards`."""
        if self.is_plain:
            return Driver(sampler, key, tolerance, self.options, Guards(more=more))
        columns, entries = sampler.traits().columns, math.prod(sampler.traits().shape)
        own = math.prod(self.payoff.shape) * columns  # the entries before those of the controls
        view = View(entries if self.combination else 0, self.answer.shape, self.answer.book)
        if columns > 1:  # Greeks get their names later
            view = view._replace(shape=tolerance.absolute.shape, book=())
        mapped, numbers = self._mapped(sampler, view, own)

        # The entries that the user does not see may have any error.
        ends = view.start, mapped.traits().shape[0] - view.entries.stop
        absolute, relative = tolerance.checked()
        padded = Tolerance(np.pad(absolute, ends, constant_values=LOOSE), np.pad(relative, ends))
        deepest = max(0, self.options.max_level - numbers["skipped"])
        options = self.options._replace(maps=numbers, asked=tolerance.asked(), max_level=deepest)
        if self.has_controls:  # a new tilt would have a number for each of the hidden entries too
            options = options._replace(changeable=tuple({*options.changeable} - {"tilt"}))
            more = (partial(known_means, entries=slice(own, entries)), *more)
        return Driver(mapped, key, padded, options, self._guards(mapped, more))

    def _guards(self, mapped: Mapped, more: tuple[Safeguard, ...]) -> Guards:
        if self.combination is None:
            return Guards(more=more)
        assert isinstance(plane := mapped.maps[-1], Tangent)
        linear = Linearisation(self.combination, plane)
        return Guards(more=(*more, linear.at_the_end), early=(linear,), reading=linear.reading)

    def _mapped(self, sampler: Sampler, view: View, own: int) -> tuple[Mapped, Changes]:
        """The sampler with its maps, and their numbers. A stored run keeps those that it has."""
        traits, stored, function = sampler.traits(), self.options.maps, self.combination
        controls = (math.prod(traits.shape) - own) // traits.columns
        shape = POLICY.maps.levels, own // traits.columns, controls
        deepest = min(traits.deepest, self.options.max_level)
        may_skip = controls and type(sampler) is Uniform and deepest >= 2 * POLICY.maps.levels

        def made() -> Mapped:
            maps: list[Map] = [Controls(np.array(numbers["controls"]))] if controls else []
            maps += [function.plane(np.array(numbers["anchor"]))] if function else []
            is_later = may_skip or numbers["skipped"]
            inner = sampler.replace(first=numbers["skipped"]) if is_later else sampler
            return Mapped(inner, tuple(maps), view, function.traced if function else None)

        def fit() -> None:
            numbers["controls"] = np.zeros(shape)
            numbers["controls"] = fitted_coefficients(made(), *shape[1:])

        # The pilots take the run's own kernel.
        numbers: Changes = {"controls": [], "skipped": 0, "anchor": np.zeros(own)}
        if self.options.earlier is not None and np.shape(stored.get("controls", [])) == shape:
            numbers |= {name: stored[name] for name in ("controls", "skipped")}
        elif controls:
            fit()
            if may_skip and not traits.is_exact and (skipped := levels_to_skip(made(), own)):
                numbers["skipped"] = skipped
                fit()
        if function:
            is_stored = np.shape(stored.get("anchor", [])) == (own,)
            numbers["anchor"] = stored["anchor"] if is_stored else _first_means(made())[:own]
        return made(), {name: np.asarray(x).tolist() for name, x in numbers.items()}


def _first_means(sampler: Sampler) -> np.ndarray:
    """A rough estimate, on samples that are always the same."""
    traits, policy = sampler.traits(), POLICY.maps
    if traits.is_external:  # whose samples may be dear
        return columns_of(sampler, 0, POLICY.external.pilot_samples)[0].mean(axis=-1)
    levels = range(1 if traits.is_exact else min(policy.levels, 1 + traits.deepest))
    corrections = (columns_of(sampler, level, policy.samples)[0] for level in levels)
    return np.nan_to_num(sum(x.mean(axis=-1) for x in corrections), posinf=0, neginf=0)
