"""All that a driver asks of a sampler."""

from typing import Any, NamedTuple

import numpy as np

from jaxmlmc.samplers.batching import Batching
from jaxmlmc.samplers.review import Choices, Review
from jaxmlmc.support import checks
from jaxmlmc.support.books import Contents
from jaxmlmc.support.tree import Node

MAX_LEVEL = 30


class Traits(NamedTuple):
    shape: tuple[int, ...]  # of one sample
    batching: Batching
    refinement: int = 2  # the step's ratio between levels
    weak_order: float = 1.0  # what theory expects of alpha; infinite if no level has any bias
    deepest: int = MAX_LEVEL
    replicates: int = 0  # independent randomisations in a batch; 0 if the samples are independent
    static_level: bool = False  # whether each level is compiled separately
    book: Contents = ()  # the names of a sample's parts
    choices: Choices = ()  # that `auto` made

    @property
    def is_exact(self) -> bool:
        return self.weak_order == np.inf


class Sums(NamedTuple):
    """Sums over batches of the first four powers of (value - pivot).

    The values are the correction, fine - coarse, and the fine value.
    """

    pivot: np.ndarray  # (2, entries)
    powers: np.ndarray  # (4, 2, entries, columns); a column is one path or the mean of a group
    batches: int
    samples: int
    cost: float | None = None  # if it was measured
    unfinished: int = 0  # samples that hit a limit of the sampler
    grazed: int = 0  # samples whose exit the shortest step left in doubt
    shared: int = 1  # columns that were added together in each of those here


class Level(Node):
    """What a thread or a worker needs in order to sample. It pickles without the user's code."""

    def run(self, key: Any, level: int, batches: range, size: int) -> Sums:
        """Of some consecutive batches. They depend on nothing but the arguments."""
        raise NotImplementedError


class Sampler(Node):
    """A hierarchy of coupled (fine, coarse) values.

    The coarse values are zero on level 0, and elsewhere have the mean of the fine values below.
    """

    def traits(self) -> Traits:
        raise NotImplementedError

    def cost(self, level: int) -> float:
        """Fine steps for one sample."""
        raise NotImplementedError

    def on(self, level: int) -> Level:
        """What samples this level. One object may serve them all."""
        raise NotImplementedError

    def review(self) -> Review:
        """What the sampler knows that its samples cannot show."""
        return Review(self.traits().shape)


def check_sampler(name: str, value: Any) -> None:
    checks.instance(name, value, Sampler, "jaxmlmc.samplers, such as uniform(sde, payoff)")


def following(sampler: Sampler, choices: Choices) -> Sampler:
    """With the choices of an earlier run, if it is a sampler that makes such choices."""
    differ = choices and dict(choices) != dict(sampler.traits().choices)
    change = sampler.review().following if differ else None
    return change(choices) if change else sampler
