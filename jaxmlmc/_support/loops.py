"""Loops that suit the compiler and every mode of differentiation."""

import contextlib
import contextvars
import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxmlmc._support.reversal import bounded_loop
from jaxmlmc._support.settings import is_for_an_accelerator, setting
from jaxmlmc._support.types import ArrayLike, Function, Index, Numbers, PyTree, Scalar

Carry = TypeVar("Carry")
Tree = TypeVar("Tree")
Body = Callable[[Index, Carry], Carry]

# Reverse mode stores one carry per iteration up to this length, and 2 sqrt(n) of them beyond.
STORED = 64
UNROLLED = 4

_TURNS = 16
MAX_TURNS = _TURNS**2

_BLOCKS = 64, 8, 1  # iterations in the blocks of a loop on an accelerator
_MOST_TIERS = 3  # of nested loops. Each is compiled, and computes the body once more.

_bound = contextvars.ContextVar("bound", default=(0, False))
_forward = contextvars.ContextVar("forward", default=False)


def tiers_for(most: float) -> int:
    """How many nested loops, each of `STORED` turns, it takes to count so far."""
    return max(1, math.ceil(math.log2(most) / math.log2(STORED)))


def bounded(most: int, *, reverse_only: bool = False) -> contextlib.AbstractContextManager[None]:
    """A context in which a traced count is at most this, and so allows reverse mode.

    It allows forward mode too, unless it is `reverse_only`, which is much faster for low counts.
    """
    return setting(_bound, (most, reverse_only))


def forward_only() -> contextlib.AbstractContextManager[None]:
    """A context in which `until_idle` has no limit and is faster, but has no reverse mode."""
    return setting(_forward, True)


def _nested(count: Index, body: Body, carry: Carry, most: int, reverse_only: bool) -> Carry:
    """Loops within loops, so that reverse mode keeps few carries."""
    tiers = min(tiers_for(most), _MOST_TIERS)
    length = math.ceil(most ** (1 / tiers))

    def block(start: Index, carry: Carry, span: int) -> Carry:
        if span == 1:
            return body(start, carry)
        part = span // length
        parts = jnp.minimum((count - start + part - 1) // part, length)
        plain = counted if part == 1 else partial(lax.fori_loop, 0)
        loop = partial(bounded_loop, plain) if reverse_only else _padded
        return loop(parts, length, lambda i, carry: block(start + i * part, carry, part), carry)

    return block(0, carry, length**tiers)


def _padded(count: Index, most: int, body: Body, carry: Carry) -> Carry:
    """A loop of fixed length that skips the turns beyond `count`. JAX can differentiate that."""
    turn = lambda i, carry: lax.cond(i < count, body, lambda _, same: same, i, carry)
    return lax.fori_loop(0, most, jax.checkpoint(turn, prevent_cse=False), carry)


def counted(count: Index, body: Body, carry: Carry) -> Carry:
    """`lax.fori_loop(0, count, body, carry)`, which allows only forward mode if `count` is traced.

    An accelerator asks the host after each turn of a loop whose length it does not know. So there
    most of the turns go in blocks of fixed length.
    """
    if isinstance(count, int) or not is_for_an_accelerator():
        return lax.fori_loop(0, count, body, carry)
    once, done = jax.jit(lambda i, carry: body(i, carry)), 0 * count  # traced only once
    for length in _BLOCKS:

        def block(n: Index, carry: Carry, start: Index = done, length: int = length) -> Carry:
            first = start + n * length
            return unrolled(length, lambda i, x: once(first + i, x), carry)

        carry = lax.fori_loop(0, (count - done) // length, block, carry)
        done = count // length * length
    return carry


def repeat(count: Index, body: Body, carry: Carry) -> Carry:
    """`carry = body(i, carry)` for i in range(count).

    A traced count serves every level with one compilation, but allows reverse mode only if it is
    `bounded`. Reverse mode recomputes the body instead of storing its parts.
    """
    if not isinstance(count, int):
        most, reverse_only = _bound.get()
        if not most:
            return counted(count, body, carry)
        return _nested(count, body, carry, most, reverse_only)
    if count == 1:
        return body(0, carry)
    body = jax.checkpoint(body, prevent_cse=False)
    if count <= STORED:
        return lax.fori_loop(0, count, body, carry)
    inner = next(n for n in range(math.isqrt(count), 0, -1) if count % n == 0)
    if inner * inner * 16 < count:  # no useful divisor: pad the last block with idle iterations
        inner, step = math.isqrt(count), body
        body = lambda i, carry: lax.cond(i < count, step, lambda _, same: same, i, carry)

    def block(outer: Index, carry: Carry) -> Carry:
        return lax.fori_loop(0, inner, lambda i, carry: body(outer * inner + i, carry), carry)

    return lax.fori_loop(0, -(-count // inner), jax.checkpoint(block, prevent_cse=False), carry)


def repeat_while(is_busy: Function, count: Index, body: Body, carry: Carry) -> Carry:
    """`repeat`, until the carry is no longer busy. Where reverse mode may follow, it idles on."""
    if isinstance(count, int) or _bound.get()[0]:
        turn = lambda i, carry: lax.cond(is_busy(carry), body, lambda _, same: same, i, carry)
        return repeat(count, turn, carry)
    goes_on = lambda now: (now[0] < count) & is_busy(now[1])
    return lax.while_loop(goes_on, lambda now: (now[0] + 1, body(*now)), (0 * count, carry))[1]


def either(condition: ArrayLike, yes: Function, no: Function, *operands: PyTree) -> PyTree:
    """`lax.cond` inside a step. An accelerator computes both sides, rather than ask the host."""
    if is_for_an_accelerator():
        return choose(condition, yes(*operands), no(*operands))
    return lax.cond(condition, yes, no, *operands)


@jax.custom_batching.custom_vmap
def anywhere(flags: Numbers) -> ArrayLike:
    """`jnp.any`, even over the user's `vmap`, under which a condition would take both branches."""
    return jnp.any(flags)


anywhere.def_vmap(lambda _, __, flags: (anywhere(flags), False))


def until_idle(body: Callable[[Carry], tuple[jax.Array, Carry]], carry: Carry) -> Carry:
    """`busy, carry = body(carry)`, until it is not busy. A further turn must change nothing.

    Reverse mode needs a bound, so when it is differentiated it stops after `MAX_TURNS`.
    """
    traced, tree = jax.make_jaxpr(body)(carry), jax.tree.structure(carry)

    def turn(constants: PyTree, state: PyTree) -> PyTree:
        busy, *leaves = jax.core.eval_jaxpr(traced.jaxpr, constants, *state[1])
        return busy, leaves

    def unbounded(constants: PyTree, state: PyTree) -> PyTree:
        return lax.while_loop(lambda state: state[0], partial(turn, constants), state)

    def limited(constants: PyTree, state: PyTree) -> PyTree:
        def often(step: Function) -> PyTree:
            once = jax.checkpoint(lambda s: lax.cond(s[0], step, lambda s: s, s), prevent_cse=False)
            return lambda state: lax.fori_loop(0, _TURNS, lambda _, s: once(s), state)

        return often(often(partial(turn, constants)))(state)

    loop: Function = unbounded
    if not _forward.get():
        loop = jax.custom_jvp(unbounded)
        loop.defjvp(partial(jax.jvp, limited))
    _, leaves = loop(list(traced.consts), (jnp.array(True), jax.tree.leaves(carry)))
    return jax.tree.unflatten(tree, leaves)


def unrolled(count: int, body: Callable[[Index, Carry], Carry], carry: Carry) -> Carry:
    """`repeat` for the fine steps of one coarse step, written out when they are few."""
    if count > UNROLLED:
        return lax.fori_loop(0, count, body, carry)
    for i in range(count):
        carry = body(i, carry)
    return carry


def scanned(
    body: Callable[[Carry, PyTree], tuple[Carry, PyTree]], carry: Carry, rows: PyTree
) -> PyTree:
    """`lax.scan`, likewise. What reads a row of the result then reads the body's own array."""
    if (count := len(jax.tree.leaves(rows)[0])) > UNROLLED:
        return lax.scan(body, carry, rows)
    found = []
    for i in range(count):
        carry, result = body(carry, get(rows, i))
        found.append(result)
    return carry, jax.tree.map(lambda *results: jnp.stack(results), *found)


def choose(condition: Scalar, yes: Tree, no: Tree) -> Tree:
    """`jnp.where` for two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)


def get(tree: Tree, n: Index) -> Tree:
    """Row n of each leaf, or the last if n is too large."""
    take = lambda x: lax.dynamic_index_in_dim(x, n, 0, False, allow_negative_indices=False)
    return jax.tree.map(take, tree)


def put(tree: Tree, n: Index, new: Tree) -> Tree:
    return jax.tree.map(lambda x, y: lax.dynamic_update_index_in_dim(x, y, n, 0), tree, new)
