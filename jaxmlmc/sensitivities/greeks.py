"""The value and its derivatives, each to its own tolerance."""

import functools
import math
import os
from collections.abc import Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc.drivers.estimate import (
    DEFAULT_MAX_COST,
    DEFAULT_MAX_LEVEL,
    Driver,
    Options,
    checked_tolerance,
    for_each_entry,
)
from jaxmlmc.drivers.run import concrete_key
from jaxmlmc.report.greeks import Greeks
from jaxmlmc.report.results import Result, presented, shaped
from jaxmlmc.samplers.kernel import kernel_of
from jaxmlmc.samplers.protocol import Traits, check_sampler
from jaxmlmc.sensitivities.derivatives import Derivatives
from jaxmlmc.sensitivities.guard import refuse_jumps
from jaxmlmc.sensitivities.parameters import Layout
from jaxmlmc.support import books, checks
from jaxmlmc.support.checks import Function
from jaxmlmc.support.settings import lenient

MAX_FORWARD = 12  # parameters for each entry of the payoff, and for a Hessian in all


def differentiated(build: Function, params: Any, mode: str | None = None) -> Derivatives:
    """The sampler of derivatives, after checking `build` on concrete and on traced parameters."""
    build, (layout, flat) = checks.function("build", build), Layout.of(params)
    try:
        given = build(layout.unflatten(jnp.asarray(flat)))
        check_sampler("the result of build(params)", given)
        kernel_of(given, 0)
        sampler = Derivatives.of(build, layout, flat, given)
    except (TypeError, ValueError) as error:
        if layout.hint:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{error} ({layout.hint})") from error
        raise
    many = len(flat) > MAX_FORWARD * math.prod(given.traits().shape)
    checks.choice("mode", mode, (None, "forward", "reverse"))
    return sampler.replace(reverse=mode == "reverse" if mode else many or sampler.is_reverse_only())


def _first_tolerances(layout: Layout, name: str, tree: Any, front: tuple[int, ...]) -> np.ndarray:
    """(*front, P), from a pytree whose leaves broadcast to (*front, *leaf's shape)."""
    leaves = zip(layout.per_leaf(name, tree), layout.shapes)
    blocks = [checked_tolerance(name, tol, front + shape) for tol, shape in leaves]
    return np.concatenate([block.reshape(*front, -1) for block in blocks], axis=-1)


def _second_tolerances(layout: Layout, name: str, tree: Any, front: tuple[int, ...]) -> np.ndarray:
    rows = zip(layout.per_leaf(name, tree), layout.shapes)
    blocks = [_first_tolerances(layout, name, row, front + leaf) for row, leaf in rows]
    return np.concatenate([block.reshape(*front, -1) for block in blocks], axis=-1)


def _tolerances(traits: Traits, layout: Layout, name: str, tree: Any, order: Any) -> np.ndarray:
    """(entries, derivatives). For a book, `tree` may be a dict of its parts' trees."""
    names = {keys[0] for keys, _ in traits.book}
    if isinstance(tree, Mapping) and names and not names & set(tree):
        return for_each_entry(traits, name, None, lambda *part: order(layout, name, tree, part[2]))
    return for_each_entry(traits, name, tree, functools.partial(order, layout))


@lenient
def greeks(
    build: Function,
    params: Any,
    *,
    key: Any,
    tol: Any,
    grad_tol: Any = None,
    hessian_tol: Any = None,
    mode: str | None = None,
    max_level: int = DEFAULT_MAX_LEVEL,
    max_cost: float = DEFAULT_MAX_COST,
    batch_size: int | None = None,
    progress: bool | None = None,
    resume: Greeks | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Any = None,
) -> Greeks:
    """The expectation of `build(params)` and its derivatives, each within its own tolerance.

    First derivatives are pathwise. A pilot run looks for jumps, which those would miss, and raises
    an error if it finds any that matter.

    Args:
        build: maps a pytree like `params` to a sampler. It is traced by JAX.
        tol: the value's root-mean-square error.
        grad_tol: the same for first derivatives: a number or a pytree like `params`. By default
            it is `tol`.
        hessian_tol: asks for second derivatives, of at most 12 parameters: a number, or a pytree
            nested like the Hessian.
        mode: "forward" or "reverse". The default is forward up to 12 parameters for each entry
            of the payoff. Reverse mode compiles each level separately.

    The other arguments are those of `estimate`.
    """
    sampler = differentiated(build, params, mode)
    layout, traits, count = sampler.layout, sampler.base.traits(), len(sampler.params)
    words = concrete_key(sampler, key)
    value_tol = for_each_entry(traits, "tol", tol, checked_tolerance)[:, None]
    first = value_tol.repeat(count, axis=1)
    if grad_tol is not None:
        first = _tolerances(traits, layout, "grad_tol", grad_tol, _first_tolerances)
    blocks = [value_tol, first]
    if hessian_tol is not None:
        if count > MAX_FORWARD or mode == "reverse":
            raise ValueError(
                f"hessian_tol needs forward mode and at most {MAX_FORWARD} parameters, got {count}"
            )
        blocks.append(_tolerances(traits, layout, "hessian_tol", hessian_tol, _second_tolerances))
        sampler = sampler.replace(bumps=np.zeros(count))
    earlier = getattr(resume, "_result", resume)
    options = Options(max_level, max_cost, batch_size, progress, earlier, checkpoint, executor)
    driver = Driver(sampler, words, np.hstack(blocks).ravel(), options)
    sampler = cast(Derivatives, driver.sampler)  # with the choices of any earlier run

    # The pilot has a key of its own, so that a resumed run finds the same bumps.
    bumps = refuse_jumps(sampler, np.zeros(2, np.uint32), first)
    if hessian_tol is not None:
        for name, bump in zip(layout.entry_names(), bumps):
            if bump is None:
                raise ValueError(
                    f"{name} is at the edge of its range or of a barrier, where there is no second "
                    "derivative. Leave it out of params, or leave out hessian_tol."
                )
        sampler = sampler.replace(bumps=np.sum(bumps, axis=0))  # type: ignore[arg-type]
    return _unpacked(driver.finish(sampler), layout, traits, count)


def _unpacked(result: Result, layout: Layout, traits: Traits, count: int) -> Greeks:
    scalars = lambda tree: jax.tree.map(lambda leaf: shaped(leaf, leaf.shape), tree)

    def second(columns: np.ndarray) -> Any:
        front = columns.shape[:-1]
        square = columns.reshape(*front, count, count)
        parts = zip(layout.slices(), layout.shapes)
        rows = (square[..., at, :].reshape(*front, *leaf, count) for at, leaf in parts)
        return scalars(layout.filled(map(layout.alone, rows)))

    def split(flat: np.ndarray) -> tuple[Any, Any, Any]:
        value, slopes, rest = np.split(flat.reshape(*traits.shape, -1), [1, 1 + count], axis=-1)
        return (
            presented(value[..., 0], traits.book),
            books.unpacked(traits.book, slopes, lambda part: scalars(layout.alone(part))),
            books.unpacked(traits.book, rest, second) if rest.size else None,
        )

    value, grad, hessian = split(result.value)
    errors, biases = split(result.std_error), split(result.bias)
    return Greeks(
        value=value,
        std_error=errors[0],
        bias=biases[0],
        grad=grad,
        grad_std_error=errors[1],
        grad_bias=biases[1],
        hessian=hessian,
        hessian_std_error=errors[2],
        hessian_bias=biases[2],
        converged=result.converged,
        message=result.message,
        cost=result.cost,
        samples=result.levels.samples,
        _result=result,
        _names=tuple(layout.entry_names()),
        _entries=tuple(books.labels(traits.book, traits.shape)),
    )
