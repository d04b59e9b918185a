"""Loops that suit the compiler and every mode of differentiation."""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxmlmc.support.reversal import bounded_loop

Carry = TypeVar("Carry")

# Reverse mode stores one carry per iteration up to this length, and 2 sqrt(n) of them beyond.
_STORED = 64
_UNROLLED = 4

_tiers = contextvars.ContextVar("tiers", default=0)


def tiers_for(count: float) -> int:
    """Of nested loops, that reverse mode needs for a traced count up to this one."""
    return max(1, math.ceil(math.log2(count) / math.log2(_STORED)))


@contextlib.contextmanager
def reversible(tiers: int) -> Iterator[None]:
    """Inside, a traced count allows reverse mode instead of forward mode, if `tiers` is not 0."""
    token = _tiers.set(tiers)
    try:
        yield
    finally:
        _tiers.reset(token)


def _tiered(count: Any, body: Callable[[Any, Carry], Carry], carry: Carry, tiers: int) -> Carry:
    if tiers == 1:
        return bounded_loop(count, _STORED, body, carry)
    span = _STORED ** (tiers - 1)

    def block(outer: Any, carry: Carry) -> Carry:
        inner = lambda i, carry: body(outer * span + i, carry)
        return _tiered(jnp.minimum(span, count - outer * span), inner, carry, tiers - 1)

    return bounded_loop((count + span - 1) // span, _STORED, block, carry)


def repeat(count: Any, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """`carry = body(i, carry)` for i in range(count).

    A traced count serves every level with one compilation and allows forward mode. A Python
    int allows reverse mode too, which then recomputes the body instead of storing its parts.
    """
    if not isinstance(count, int):
        tiers = _tiers.get()
        return _tiered(count, body, carry, tiers) if tiers else lax.fori_loop(0, count, body, carry)
    if count == 1:
        return body(0, carry)
    body = jax.checkpoint(body, prevent_cse=False)
    if count <= _STORED:
        return lax.fori_loop(0, count, body, carry)
    inner = next(n for n in range(math.isqrt(count), 0, -1) if count % n == 0)
    if inner * inner * 16 < count:  # no useful divisor: pad the last block with idle iterations
        inner, step = math.isqrt(count), body
        body = lambda i, carry: lax.cond(i < count, step, lambda _, same: same, i, carry)

    def block(outer: Any, carry: Carry) -> Carry:
        return lax.fori_loop(0, inner, lambda i, carry: body(outer * inner + i, carry), carry)

    return lax.fori_loop(0, -(-count // inner), jax.checkpoint(block, prevent_cse=False), carry)


def unrolled(count: int, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """`repeat` for the fine steps of one coarse step, written out when they are few."""
    if count > _UNROLLED:
        return lax.fori_loop(0, count, body, carry)
    for i in range(count):
        carry = body(i, carry)
    return carry
