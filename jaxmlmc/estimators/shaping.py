"""What comes between a sampler and its driver: control variates, and a function of the means."""

import math
from functools import partial

import numpy as np

from jaxmlmc._support.types import Function, Words
from jaxmlmc.estimators.combine import Combination, Linearisation
from jaxmlmc.estimators.controls import can_be_controlled, fitted_coefficients, known_means
from jaxmlmc.estimators.driver import Driver
from jaxmlmc.estimators.options import Options
from jaxmlmc.estimators.planning import Guards
from jaxmlmc.estimators.tolerances import LOOSE, Tolerance
from jaxmlmc.policy import POLICY
from jaxmlmc.safeguards.protocol import Safeguard
from jaxmlmc.samplers.mapped import Mapped
from jaxmlmc.samplers.maps import Controls, Map
from jaxmlmc.samplers.pilot import columns_of
from jaxmlmc.samplers.protocol import Sampler, View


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
        own, early = math.prod(self.payoff.shape) * columns, ()
        shown = (
            (self.answer.shape, self.answer.book) if columns == 1 else ((len(tolerance[0]),), ())
        )
        view = View(entries if self.combination else 0, *shown)
        mapped, numbers = self._mapped(sampler, view, own)
        if self.has_controls:
            more = (partial(known_means, entries=slice(own, entries)), *more)
        linearisation = self.combination and Linearisation(self.combination, mapped.maps[-1])  # type: ignore[arg-type]
        if linearisation:
            early, more = (linearisation,), (*more, linearisation.at_the_end)  # type: ignore[assignment]
        ends = view.start, mapped.traits().shape[0] - view.entries.stop
        absolute, relative = tolerance.checked()
        padded = Tolerance(np.pad(absolute, ends, constant_values=LOOSE), np.pad(relative, ends))
        options = self.options._replace(maps=numbers, asked=tolerance.asked())
        if self.has_controls:  # a new tilt would have a number for each of the hidden entries too
            options = options._replace(changeable=tuple({*options.changeable} - {"tilt"}))
        guards = Guards(more=more, early=early, reading=linearisation and linearisation.reading)  # type: ignore[arg-type]
        return Driver(mapped, key, padded, options, guards)

    def _mapped(self, sampler: Sampler, view: View, own: int) -> tuple[Mapped, dict]:
        """The sampler with its maps, and their numbers. A stored run keeps those that it has."""
        traits, stored, function = sampler.traits(), self.options.maps, self.combination
        controls = (math.prod(traits.shape) - own) // traits.columns
        shape = POLICY.maps.levels, own // traits.columns, controls

        def made(numbers: dict) -> Mapped:
            maps: list[Map] = [Controls(np.array(numbers["controls"]))] if controls else []
            maps += [function.plane(np.array(numbers["anchor"]))] if function else []
            return Mapped(sampler, tuple(maps), view, function and function.traced)  # type: ignore[arg-type]

        # The pilots take the run's own kernel, with numbers that change nothing.
        numbers = {"controls": np.zeros(shape) if controls else [], "anchor": np.zeros(own)}
        if controls:
            is_stored = (
                self.options.earlier is not None and np.shape(stored.get("controls")) == shape
            )
            fit = lambda: fitted_coefficients(made(numbers), *shape[1:])
            numbers["controls"] = stored["controls"] if is_stored else fit()
        if function:
            is_stored = np.shape(stored.get("anchor")) == (own,)
            numbers["anchor"] = stored["anchor"] if is_stored else _first_means(made(numbers))[:own]
        return made(numbers), {name: np.asarray(x).tolist() for name, x in numbers.items()}


def _first_means(sampler: Sampler) -> np.ndarray:
    """A rough estimate, on samples that are always the same."""
    traits, policy = sampler.traits(), POLICY.maps
    if traits.is_external:  # whose samples may be dear
        return columns_of(sampler, 0, POLICY.external.pilot_samples)[0].mean(axis=-1)
    levels = range(1 if traits.is_exact else min(policy.levels, 1 + traits.deepest))
    corrections = (columns_of(sampler, level, policy.samples)[0] for level in levels)
    return np.nan_to_num(sum(x.mean(axis=-1) for x in corrections), posinf=0, neginf=0)
