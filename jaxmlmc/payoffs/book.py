"""Several payoffs on the same paths."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping

from jax import Array

from jaxmlmc._support import checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import PyTree
from jaxmlmc.payoffs.combined import Combined
from jaxmlmc.payoffs.protocol import Payoff


class Book(Combined):
    names: tuple[str, ...]

    def unnamed(self) -> "Book":
        return super().unnamed().replace(names=tuple(map(str, range(len(self.names)))))

    def spec(self) -> Spec:
        return {"kind": "book", "names": self.names, "members": list(self.members)}

    def combine(self, values: Iterator[Array]) -> PyTree:
        return OrderedDict((name, x.combine(values)) for name, x in zip(self.names, self.members))


@entry_point
def book(payoffs: Mapping[str, Payoff]) -> Payoff:
    """Several payoffs by name, priced on the same paths. Each keeps its own `underlying`.

    Args:
        payoffs: a dict from names to payoffs. Books may hold books.

    Returns:
        A payoff. A result's `value`, `std_error` and `bias` are then dicts with these names, and
        `tol` may be one.

    Raises:
        TypeError: if a name is no string, or a value no payoff.
        ValueError: if the book is empty.

    Example:
        `book({"call": european(call), "digital": digital(100)})`
    """
    if not isinstance(payoffs, Mapping):
        raise TypeError(f"a book takes a dict of payoffs, got {type(payoffs).__name__}")
    if not payoffs:
        raise ValueError("the book is empty: give it at least one payoff")
    for name, payoff in payoffs.items():
        if not isinstance(name, str):
            raise TypeError(f"a book's keys must be strings, got {name!r}")
        checks.instance(f"the book's {name!r}", payoff, Payoff, "jaxmlmc.payoffs")
    members: PyTree = tuple(payoffs.values())
    return Book(members, tuple(payoffs))
