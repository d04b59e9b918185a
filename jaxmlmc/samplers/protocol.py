"""All that a driver asks of a sampler."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmlmc._support import books, checks
from jaxmlmc._support.books import Contents
from jaxmlmc._support.tree import Node, Spec
from jaxmlmc._support.types import Words
from jaxmlmc._tracing.structure import Structure
from jaxmlmc.samplers.batching import Batching
from jaxmlmc.samplers.maps import Map

if TYPE_CHECKING:
    from jaxmlmc.samplers.uniform import Uniform

MAX_LEVEL = 30

Choices = tuple[tuple[str, Any], ...]  # options by name, as plain values
Changes = dict[str, Any]  # the same while they are being made
METHODS = "gradient", "hessian", "diffusion", "weights"  # the choices that `greeks` adds


class Missed(NamedTuple):
    """A bound on the bias from detail in time that a mesh steps over, for each entry or for all.

    It is infinite if the mesh has not seen the detail at all.
    """

    spread: float | np.ndarray = 0.0  # as a share of the payoff's standard deviation
    size: float | np.ndarray = 0.0  # and a further share of its root mean square


class View(NamedTuple):
    """The entries of a sample that make the user's answer, and their shape and names."""

    start: int
    shape: tuple[int, ...]
    book: Contents

    @property
    def entries(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))


class Traits(NamedTuple):
    """What a driver must know of a sampler before it asks for any samples."""

    shape: tuple[int, ...]  # of one sample
    batching: Batching
    refinement: int = 2  # the step's ratio between levels
    weak_order: float = 1.0  # what theory expects of alpha; infinite if no level has any bias
    deepest: int = MAX_LEVEL
    replicates: int = 0  # independent randomisations in a batch; 0 if the samples are independent
    static_level: bool = False  # whether each level is compiled separately
    book: Contents = ()  # the names of a sample's parts
    choices: Choices = ()  # that `auto` made
    unit: float = 1.0  # the cost of a path of one step, or of the cheapest sample if there are none
    always_x64: bool = False
    columns: int = 1  # entries for each of the payoff's: its value, and then any derivatives
    view: View | None = None  # unless it is all of them
    is_external: bool = False  # whether its samples come from code outside JAX
    may_jump: bool = False  # whether a sample may be a discontinuous function of its path

    @property
    def is_exact(self) -> bool:
        """Whether level 0 has no bias."""
        return self.weak_order == np.inf

    @property
    def is_automatic(self) -> bool:
        """Whether `auto` or `tilted` chose the hierarchy, so that a run may choose another."""
        return "sampler" in dict(self.choices)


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


def powers(deviation: np.ndarray) -> np.ndarray:
    """Powers 1 to 4, on a new first axis."""
    square = deviation * deviation
    return np.stack([deviation, square, deviation * square, square * square])


def pivot_and_powers(fine: np.ndarray, coarse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first two fields of `Sums`, for samples of shape (entries, paths) on the host."""
    with np.errstate(invalid="ignore", over="ignore"):
        values = np.stack([fine - coarse, fine])
        pivot = np.median(values[..., :3], axis=-1)
        return pivot, powers(values - pivot[..., None])


class Level(Node):
    """What a thread or a worker needs in order to sample. It pickles without the user's code."""

    def run(self, key: Words, level: int, batches: range, size: int) -> Sums:
        """Sample some consecutive batches. They depend on nothing but the arguments.

        Args:
            key: the level's.
            batches: their numbers.
            size: the samples in each.

        Returns:
            The sums over all their samples.
        """
        raise NotImplementedError

    def with_fine_values(self) -> "Level | None":
        """A variant whose corrections are the fine values, if its own sums lack some of those."""
        return None

    def through(self, maps: tuple[Map, ...]) -> "Level":
        """The same level, whose `run` puts every sample through these maps."""
        raise TypeError("samplers.adaptive does not take combine. Use samplers.auto.")


class Sampler(Node):
    """A hierarchy of coupled (fine, coarse) values.

    The coarse values are zero on level 0, and elsewhere have the mean of the fine values below.
    """

    def traits(self) -> Traits:
        """What is true of all its levels."""
        raise NotImplementedError

    def cost(self, level: int) -> float:
        """The fine steps that one sample of this level takes."""
        raise NotImplementedError

    def on(self, level: int) -> Level:
        """What samples this level. One object may serve them all."""
        raise NotImplementedError

    def spec_of(self, level: int) -> Spec:
        """All that decides the law of this level's samples. Checkpoints know a sampler by it."""
        return self.on(level).spec()

    def following(self, choices: Choices) -> "Sampler":
        """The same problem under other choices, if this is a sampler that makes such choices."""
        return self

    def uniform(self) -> "Uniform | None":
        """The same paths on uniform steps, with no branches or derivatives; None without paths."""
        return None

    def missed(self, level: int) -> Missed:
        """What a level misses that no correction would show."""
        return Missed()

    def tolerated(self, errors: np.ndarray) -> np.ndarray:
        """The errors that the paths' own entries may have, if the sampler's may have these."""
        return errors

    def observe(self, level: int, cost: float) -> None:
        """Hear what a sample of a level has cost so far."""

    # For messages.

    def functions(self) -> dict[str, Structure]:
        """The traces of the user's functions, by the name of their argument."""
        plain = self.uniform()
        return {} if plain is None else plain.paths.functions()

    def name_entry(self, entry: int) -> str:
        """An entry of the flattened output, in the user's terms."""
        traits = self.traits()
        label = books.labels(traits.book, traits.shape)[entry if traits.shape else 0]
        return f"entry {label}" if label else "the value"

    def jump_remedy(self) -> str | None:
        """What to use instead if the samples turn out to jump, or None if they may."""
        return None


def check_sampler(name: str, value: object) -> None:
    checks.instance(name, value, Sampler, "jaxmlmc.samplers, such as uniform(sde, payoff)")
