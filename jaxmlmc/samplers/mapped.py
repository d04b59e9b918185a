"""A sampler whose samples go through maps, for control variates and for functions of means."""

import math

import numpy as np

from jaxmlmc._support import books
from jaxmlmc._support.tree import Spec
from jaxmlmc._tracing.structure import Structure
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.samplers.maps import Map, Tangent
from jaxmlmc.samplers.protocol import Choices, Level, Missed, Sampler, Traits, View
from jaxmlmc.samplers.uniform import Uniform


class Mapped(Sampler):
    """Its entries are those of `inner`, and then those of any tangent plane."""

    inner: Sampler
    maps: tuple[Map, ...]
    view: View
    combine: Traced | None = None  # the function whose tangent that is

    def traits(self) -> Traits:
        traits = self.inner.traits()
        entries = math.prod(traits.shape) + sum(each.added() for each in self.maps)
        return traits._replace(shape=(entries,), book=(), view=self.view)

    def cost(self, level: int) -> float:
        return self.inner.cost(level)

    def on(self, level: int) -> Level:
        return self.inner.on(level).through(self.maps)

    def spec_of(self, level: int) -> Spec:
        return self.inner.spec_of(level) | {"maps": list(self.maps), "combine": self.combine}

    def following(self, choices: Choices) -> "Mapped":
        return self.replace(inner=self.inner.following(choices))

    def uniform(self) -> Uniform | None:
        return self.inner.uniform()

    def missed(self, level: int) -> Missed:
        """An output misses the largest share that any entry in its column does."""
        traits = self.traits()
        count, columns = traits.shape[0], traits.columns

        def extended(shares: float | np.ndarray) -> float | np.ndarray:
            if not np.ndim(shares):
                return shares
            worst = np.reshape(shares, (-1, columns)).max(axis=0)
            return np.append(shares, np.resize(worst, count - np.size(shares)))

        return Missed(*map(extended, self.inner.missed(level)))

    def tolerated(self, errors: np.ndarray) -> np.ndarray:
        own = errors[: math.prod(self.inner.traits().shape)].copy()
        if isinstance(plane := self.maps[-1], Tangent):
            with np.errstate(divide="ignore"):
                implied = np.min(errors[len(own) :, None] / np.abs(plane.slopes), axis=0)
            own[: len(implied)] = np.minimum(own[: len(implied)], implied)
        return own

    def observe(self, level: int, cost: float) -> None:
        self.inner.observe(level, cost)

    def functions(self) -> dict[str, Structure]:
        return self.inner.functions()

    def name_entry(self, entry: int) -> str:
        if self.combine is None or entry < self.view.start:
            return self.inner.name_entry(entry)
        label = books.labels(self.view.book, self.view.shape)[entry - self.view.start]
        return f"entry {label} of combine" if label else "the result of combine"

    def jump_remedy(self) -> str | None:
        return self.inner.jump_remedy()
