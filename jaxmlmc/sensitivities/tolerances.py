"""The user's tolerances for derivatives, as arrays with a row for each entry of the payoff."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmlmc._support.types import ArrayLike, Function, PyTree
from jaxmlmc.estimators.tolerances import checked_tolerance, for_each_entry
from jaxmlmc.samplers.protocol import Traits
from jaxmlmc.sensitivities.finite_differences import Pairs
from jaxmlmc.sensitivities.parameters import Layout

MAX_PAIRS = 144
_ANY = 1e100  # for a second derivative that only another entry of the payoff needs

Shape = tuple[int, ...]


def _rows(traits: Traits, name: str, tree: PyTree, each: Function) -> np.ndarray:
    """A row for each entry of the payoff. For a book, `tree` may be a dict of its parts' trees."""
    names = {keys[0] for keys, _ in traits.book}
    if isinstance(tree, Mapping) and names and not names & set(tree):
        return for_each_entry(traits, name, None, lambda *part: each(name, tree, part[2]))
    return for_each_entry(traits, name, tree, each)


def _of_a_gradient(layout: Layout, name: str, tree: PyTree, front: Shape) -> np.ndarray:
    leaves = zip(layout.per_leaf(name, tree), layout.shapes)
    blocks = [checked_tolerance(name, tol, front + shape) for tol, shape in leaves]
    return np.concatenate([block.reshape(*front, -1) for block in blocks], axis=-1)


def first_order(traits: Traits, layout: Layout, name: str, tree: PyTree) -> np.ndarray:
    """Tolerances of shape (entries, P), from leaves that broadcast to (*payoff, *parameter)."""
    return _rows(traits, name, tree, functools.partial(_of_a_gradient, layout))


def _of_a_hessian(layout: Layout, name: str, tree: PyTree, front: Shape) -> dict[Any, np.ndarray]:
    """By pair of parameters. One value for a row covers the parameters that have rows."""
    rows, leaves, found = layout.per_leaf(name, tree, whole=False), range(len(layout.shapes)), {}
    for a, b in itertools.product(leaves, leaves):
        tol = layout.per_leaf(name, rows[a], whole=False)[b]
        if tol is None or (tol is rows[a] and rows[b] is None):
            continue
        tol = np.minimum(tol, _ANY, dtype=float) if _is_numeric(tol) else tol
        block = checked_tolerance(name, tol, front + layout.shapes[a] + layout.shapes[b])
        (down, across) = (layout.slices()[n] for n in (a, b))
        block = block.reshape(-1, down.stop - down.start, across.stop - across.start)
        for i, j in np.argwhere((block < _ANY).any(axis=0))[: MAX_PAIRS + 1].tolist():
            found[down.start + i, across.start + j] = block[:, i, j].reshape(front)
    return found


def _is_numeric(value: ArrayLike) -> bool:
    return np.asarray(value).dtype.kind in "fiu"


def second_order(traits: Traits, layout: Layout, tree: PyTree) -> tuple[Pairs, np.ndarray]:
    """The pairs of parameters that have a finite tolerance, and (entries, pairs)."""
    wanted: set[tuple[int, int]] = set()

    def gather(name: str, tree: PyTree, front: Shape) -> np.ndarray:
        found = _of_a_hessian(layout, name, tree, front)
        wanted.update(found)
        columns = [found.get(pair, np.full(front, _ANY)) for pair in pairs]
        return np.stack(columns or [np.zeros(front)], axis=-1)

    pairs: Pairs = ()
    _rows(traits, "hessian_tol", tree, gather)
    if not 0 < len(wanted) <= MAX_PAIRS:
        raise ValueError(
            f"hessian_tol must ask for 1 to {MAX_PAIRS} second derivatives, as many as 12 "
            'parameters have. Name those that you need: hessian_tol={"spot": 1e-4}.'
        )
    pairs = tuple(sorted(wanted))
    return pairs, _rows(traits, "hessian_tol", tree, gather)
