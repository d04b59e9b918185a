"""What a sampler knows that its samples cannot show. By default it claims nothing."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxmlmc.support import books
from jaxmlmc.tracing.roughness import Roughness
from jaxmlmc.tracing.structure import Structure


class Missed(NamedTuple):
    """A bound on the bias from detail in time that a mesh steps over, for each entry or for all.

    It is infinite if the mesh has not seen the detail at all.
    """

    spread: Any = 0.0  # as a share of the payoff's standard deviation
    size: Any = 0.0  # and a further share of its root mean square


# A JAX function of (sampler, where). It must have a hash that is the same for equal readings.
Reading = Callable[[Any, Any], Array]
# The derivatives of a reading at `where`, in each of some directions in the parameters.
Slopes = Callable[[Reading, Any], Iterable[np.ndarray]]
Choices = tuple[tuple[str, Any], ...]  # options by name, as plain values
METHODS = "gradient", "hessian"  # the choices that name the methods of derivatives


class Review:
    unit = 1.0  # the cost of a path of one step, or of the cheapest sample if there are no paths
    always_x64 = False
    is_stable = False  # on steps of any length
    is_tilted = False
    jump_remedy: str | None = None  # what to use instead, if the samples turn out to jump
    following: Callable[[Choices], Any] | None = None  # the same sampler with other choices
    # A sampler of the same value, whose derivatives up to some order are by parts. All orders, 0
    # included, have the same levels.
    held: Callable[[int], Any]

    def __init__(self, shape: tuple[int, ...], book: books.Contents = ()) -> None:
        self.shape, self.book = shape, book

    # Of the error.

    def missed(self, level: int) -> Missed:
        """What a level misses that no correction would show."""
        return Missed()

    def is_too_coarse(self, level: int, cost: float, bias: float) -> bool:
        """Whether this level may have more than `bias`, however small its corrections are.

        `cost` is the measured work of one of its samples.
        """
        return False

    def fewest_samples(self, value: np.ndarray, tol: np.ndarray) -> float:
        """That level 0 needs to meet any event that matters, however small its variance looks."""
        return 0.0

    def underflows(self) -> bool:
        """Whether the units are so small that float32 loses a step's variance."""
        return False

    def is_settled(self) -> bool:
        """Whether the start alone decides the value."""
        return False

    def is_certain(self) -> bool:
        """Whether every sample is known to be the same, so that no rare event can be hiding."""
        return self.is_settled()

    # For messages.

    def remark(self) -> str:
        """Why the samples are all the same, if it may be the user's slip."""
        return ""

    def functions(self) -> dict[str, Structure]:
        """The user's, by argument name."""
        return {}

    def name_entry(self, entry: int) -> str:
        """An entry of the flattened output, in the user's terms."""
        label = books.labels(self.book, self.shape)[entry if self.shape else 0]
        return f"entry {label}" if label else "the value"

    # Of derivatives.

    def directions(self) -> int:
        """In how many directions of the parameters `missed_by_slopes` can afford to look."""
        return 1

    def missed_by_slopes(self, level: int, slopes: Slopes) -> Any:
        """For each direction or for all, a bound on the share of its effect that a level misses."""
        return 0.0

    def roughness(self, marked: Any, moves: Callable[[Reading], bool]) -> Roughness:
        """Of the samples in the parameters. `marked` is the kernel, with True where they reach."""
        return Roughness.UNSURE

    def has_wild_slopes(self, moves: Callable[[Reading], bool]) -> bool:
        """Whether pathwise derivatives, though right, have no variance on fine levels."""
        return False

    def can_hold(self) -> bool:
        """Whether `held` may be used."""
        return False
