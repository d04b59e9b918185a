"""Turning the user's start, drift and diffusion into functions of a flat state."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmlmc._backend.compiling import cached_jit
from jaxmlmc._support.checks import is_traced
from jaxmlmc._support.types import ArrayLike, Function, Numbers, PyTree
from jaxmlmc._tracing.calls import KEY, Call
from jaxmlmc._tracing.states import (
    Mismatch,
    Shape,
    States,
    StateTree,
    as_inexact,
    checked_state,
    is_a_vector,
)
from jaxmlmc._tracing.traced import Traced
from jaxmlmc._tracing.zeros import may_be_nonzero

Runs = tuple[tuple[int, int], ...]  # of consecutive components, each as (start, stop)


class Start(NamedTuple):
    x0: ArrayLike  # flat. If the start is random, this is one draw of it.
    tree: StateTree | None
    draw: Traced | None = None  # a key's words -> x0


def flat_start(x0: ArrayLike) -> Start:
    if not callable(x0):
        return Start(*_flat(x0))
    trees: list[Any] = []

    def flat(state: PyTree) -> ArrayLike:
        found, tree = _flat(checked_state("x0(key)", _on_device(state)))
        trees.append(tree)
        return found

    draw = Call("x0", x0, (KEY,), "x0(key)", flat).traced()
    typical = cached_jit(_first_draw)(draw)
    return Start(
        typical if is_traced(typical) else checked_state("x0(key)", typical), trees[0], draw
    )


def _on_device(state: PyTree) -> PyTree:
    return jax.tree.map(as_inexact, state)


def some_starts(draw: Traced) -> ArrayLike:
    """A thousand draws of a random start, along the first axis."""
    return cached_jit(_draws)(
        draw, np.random.default_rng(0).integers(2**32, size=(1000, 2), dtype=np.uint32)
    )


def _draws(draw: Traced, words: Numbers) -> ArrayLike:
    return jax.vmap(draw)(words)


def _first_draw(draw: Traced) -> ArrayLike:
    return draw(np.array([0x9E3779B9, 0x7F4A7C15], np.uint32))


def _flat(x0: ArrayLike) -> tuple[Numbers, StateTree | None]:
    if is_a_vector(x0):
        return x0, None
    tree = StateTree.of(x0)
    return tree.joined(jax.tree.leaves(x0)), tree


def coefficient(name: str, function: Function, state: Shape | States) -> Traced:
    """The drift or the diffusion, as a function of a flat state."""
    returns = partial(_flattened, name, state.tree) if isinstance(state, States) else None
    return Call(name, function, ((), state), f"{name}(t, x)", returns).traced()


def _flattened(name: str, tree: StateTree, value: PyTree) -> ArrayLike:
    with jax.ensure_compile_time_eval():  # so that a literal zero stays one
        leaves = tree.leaves_of(name, value)
    flat = tree.flatten(name, leaves, columns=name == "diffusion")
    for key, leaf in zip(tree.shapes, leaves):
        if flat.ndim == 2 and not leaf.ndim and (is_traced(leaf) or np.asarray(leaf) != 0):
            raise Mismatch(
                f"diffusion{key} is a scalar, but other leaves have a last axis of "
                f"{flat.shape[1]} Brownian motions. Give it that axis too, or make it 0."
            )
    if name == "diffusion" and flat.ndim == 1 and tree.complex_leaves:
        entries = tree.entries()  # the two parts of an entry share its Brownian motion
        return flat[:, None] * (entries[:, None] == np.unique(entries))
    return flat


def noise_of(state: Shape, drift: Traced, diffusion: Traced) -> tuple[Shape, str]:
    """An SDE's `noise_shape` and `structure`."""
    if drift.shape not in ((), state):
        raise ValueError(f"drift must return the shape of x0, {state}; got shape {drift.shape}")
    shape = diffusion.shape
    if len(shape) == 2 and shape[:1] == state:
        return shape[1:], "matrix"
    if shape in ((), state):
        apart = not state or diffusion.structure.keeps_rows_apart(1)
        return state, "elementwise" if apart else "diagonal"
    expected = f"a scalar, shape {state} or shape ({state[0]}, k)" if state else "a scalar"
    raise ValueError(f"diffusion must return {expected} for x0 of shape {state}; got shape {shape}")


def driven_components(diffusion: Traced, state: Shape) -> np.ndarray:
    """Whether each needs its Brownian motion. One is kept even if none does."""
    driven = np.broadcast_to(may_be_nonzero(diffusion), state).ravel()
    return driven if driven.any() else np.arange(driven.size) == 0


def runs_of(driven: np.ndarray) -> Runs:
    edges = np.flatnonzero(np.diff(driven, prepend=False, append=False)).tolist()
    return tuple(zip(edges[::2], edges[1::2]))


def leaves_are_apart(diffusion: Function, tree: StateTree, driven: np.ndarray) -> bool:
    """Whether each entry's diffusion sees that entry alone, besides leaves that have no noise."""
    blanks = [np.zeros(shape) for shape in tree.shapes.values()]
    on_leaves = lambda t, *x: tree.leaves_of("diffusion", diffusion(t, tree.structure.unflatten(x)))
    structure = Traced(on_leaves, np.zeros(()), *blanks).structure
    noisy = [n for n, leaf in enumerate(jax.tree.leaves(tree.unflatten(driven))) if leaf.any()]
    return all(
        structure.is_elementwise(1 + leaf, result)
        if leaf == result
        else not structure.reads(1 + leaf, result)
        for leaf, result in itertools.product(noisy, noisy)
    )
