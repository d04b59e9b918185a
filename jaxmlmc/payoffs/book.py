"""Several payoffs on the same paths."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping
from typing import Any

from jax import Array

from jaxmlmc.payoffs.combined import Combined
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.support import checks
from jaxmlmc.support.settings import lenient


class Book(Combined):
    names: tuple[str, ...]

    def unnamed(self) -> "Book":
        return super().unnamed().replace(names=tuple(map(str, range(len(self.names)))))

    def combine(self, values: Iterator[Array]) -> Any:
        return OrderedDict((name, x.combine(values)) for name, x in zip(self.names, self.members))


@lenient
def book(payoffs: Mapping[str, Payoff]) -> Payoff:
    """Several payoffs by name, priced on the same paths. Each keeps its own `underlying`.

    A result's `value`, `std_error` and `bias` are dicts with these names, and `tol` may be one.
    Books may hold books.
    """
    if not isinstance(payoffs, Mapping):
        raise TypeError(f"a book takes a dict of payoffs, got {type(payoffs).__name__}")
    if not payoffs:
        raise ValueError("the book is empty: give it at least one payoff")
    for name, payoff in payoffs.items():
        if not isinstance(name, str):
            raise TypeError(f"a book's keys must be strings, got {name!r}")
        checks.instance(f"the book's {name!r}", payoff, Payoff, "jaxmlmc.payoffs")
    return Book(tuple(payoffs.values()), tuple(payoffs))
