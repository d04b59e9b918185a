"""All that a driver asks of a sampler."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxmlmc.samplers.batching import Batching
from jaxmlmc.support import books, checks
from jaxmlmc.support.books import Contents
from jaxmlmc.support.tree import Node
from jaxmlmc.tracing.structure import Structure

if TYPE_CHECKING:
    from jaxmlmc.samplers.uniform import Uniform

MAX_LEVEL = 30

Choices = tuple[tuple[str, Any], ...]  # options by name, as plain values
METHODS = "gradient", "hessian", "diffusion"  # the choices that `greeks` adds to a sampler's


class Missed(NamedTuple):
    """A bound on the bias from detail in time that a mesh steps over, for each entry or for all.

    It is infinite if the mesh has not seen the detail at all.
    """

    spread: Any = 0.0  # as a share of the payoff's standard deviation
    size: Any = 0.0  # and a further share of its root mean square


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
    unit: float = 1.0  # the cost of a path of one step, or of the cheapest sample if there are none
    always_x64: bool = False
    columns: int = 1  # entries for each of the payoff's: its value, and then any derivatives

    @property
    def is_exact(self) -> bool:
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

    def following(self, choices: Choices) -> "Sampler":
        """The same problem under other choices, if this is a sampler that makes such choices."""
        return self

    def uniform(self) -> "Uniform | None":
        """The same paths on uniform steps, with no branches or derivatives; None without paths."""
        return None

    def missed(self, level: int) -> Missed:
        """What a level misses that no correction would show."""
        return Missed()

    # For messages.

    def functions(self) -> dict[str, Structure]:
        """The user's, by argument name."""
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


def check_sampler(name: str, value: Any) -> None:
    checks.instance(name, value, Sampler, "jaxmlmc.samplers, such as uniform(sde, payoff)")
