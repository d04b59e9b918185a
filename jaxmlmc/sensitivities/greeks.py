"""The value and its derivatives, each to its own tolerance."""

import contextlib
import math
import os

import jax
import jax.numpy as jnp
import numpy as np

from jaxmlmc._support import books, checks
from jaxmlmc._support.progress import Progress
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.types import (
    Executor,
    Function,
    Key,
    PyTree,
)
from jaxmlmc.estimators.controls import exposed
from jaxmlmc.estimators.options import DEFAULT_MAX_COST, DEFAULT_MAX_LEVEL, Options
from jaxmlmc.estimators.restarts import with_restarts
from jaxmlmc.estimators.shaping import Shaping
from jaxmlmc.estimators.tolerances import Tolerance, of_the_value
from jaxmlmc.noise.keys import to_words
from jaxmlmc.policy import POLICY
from jaxmlmc.results.greeks import Greeks
from jaxmlmc.results.result import Result, presented, shaped
from jaxmlmc.runtime.run import concrete_key
from jaxmlmc.safeguards.bump import Bump
from jaxmlmc.safeguards.protocol import Safeguard
from jaxmlmc.samplers.auto import with_pilots_put_off, without_pilots
from jaxmlmc.samplers.kernel import kernel_of
from jaxmlmc.samplers.protocol import METHODS, Choices, Traits, check_sampler
from jaxmlmc.sensitivities.derivatives import (
    BY_PARTS,
    DIFFERENCES,
    GRADIENTS,
    PATHWISE,
    Derivatives,
)
from jaxmlmc.sensitivities.finite_differences import Pairs
from jaxmlmc.sensitivities.fixed_policy import check_second_derivatives
from jaxmlmc.sensitivities.methods import MAX_DIFFERENCES, Chooser
from jaxmlmc.sensitivities.parameters import Layout
from jaxmlmc.sensitivities.tolerances import first_order, second_order


def differentiated(
    build: Function, params: PyTree, mode: str | None = None, choices: Choices = ()
) -> Derivatives:
    """The pathwise sampler, after checking `build` on concrete and on traced parameters."""
    build, (layout, flat) = checks.function("build", build), Layout.of(params)
    checks.choice("mode", mode, (None, "forward", "reverse"))
    try:
        with without_pilots() if "sampler" in dict(choices) else contextlib.nullcontext():
            given = build(layout.unflatten(jnp.asarray(flat)))
        check_sampler("the result of build(params)", given)
        kernel_of(given, 0)
        given = given.following(tuple(item for item in choices if item[0] not in METHODS))
        sampler = Derivatives(
            build, layout, flat, given, {}, diffusion=dict(choices).get("diffusion")
        )
        sampler.at(0)
    except (TypeError, ValueError) as error:
        if layout.hint:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{error} ({layout.hint})") from error
        raise
    many = len(flat) > POLICY.greeks.forward_parameters * math.prod(given.traits().shape)
    return sampler.replace(reverse=mode == "reverse" if mode else many or sampler.is_reverse_only())


@entry_point
def greeks(
    build: Function,
    params: PyTree,
    *,
    key: Key,
    tol: PyTree = None,
    grad_tol: PyTree = None,
    hessian_tol: PyTree = None,
    rtol: PyTree = None,
    max_time: float | None = None,
    mode: str | None = None,
    max_level: int = DEFAULT_MAX_LEVEL,
    max_cost: float = DEFAULT_MAX_COST,
    batch_size: int | None = None,
    progress: bool | None = None,
    resume: Greeks | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    safeguards: bool = True,
    combine: Function | None = None,
) -> Greeks:
    """The expectation of `build(params)` and its derivatives, each within its own tolerance.

    First derivatives are pathwise if the samples are continuous. Otherwise, and for second
    derivatives, they come from Malliavin weights ("by parts"), or from a finite difference
    whose step shrinks with the level (a "window"). The result says which.

    Args:
        build: maps a pytree like `params` to a sampler. It is traced by JAX.
        params: a pytree of numbers, or an Equinox or Flax module.
        tol: the value's root-mean-square error.
        grad_tol: the same for first derivatives: a number or a pytree like `params`. By default
            it is `tol`, unless there is an `rtol`.
        hessian_tol: asks for up to 144 second derivatives: a number for all, or a pytree nested
            like the Hessian. Those that it leaves out, or gives None or infinity, are skipped.
        rtol: an error that is allowed too, as a share of each answer: a number, or a pytree like
            `params`, whose least entry then serves the value and second derivatives.
        mode: "forward" or "reverse", for first derivatives. The default is forward up to 12
            parameters for each entry of the payoff.
        key, max_time, max_level, max_cost, batch_size, progress: as in `estimate`.
        resume, checkpoint, executor, safeguards: likewise.
        combine: likewise. The derivatives are then those of its output, and are taken in forward
            mode, as they are with `payoffs.controlled`.

    Returns:
        A `Greeks`, whose `grad` and `hessian` are nested like those of `jax.jacobian` and
        `jax.hessian`.

    Raises:
        ValueError: if the samples jump and no method can allow for that, or for a bad argument.

    Example:
        `jm.greeks(lambda s0: jm.samplers.auto(model(s0), payoff), 100.0, key=key, tol=0.01).grad`
    """
    earlier = getattr(resume, "_result", resume)
    options = Options.checked(
        key=to_words(key),
        max_level=max_level,
        max_cost=max_cost,
        max_time=max_time,
        batch_size=batch_size,
        resume=earlier,
        checkpoint=checkpoint,
        executor=executor,
        safeguards=safeguards,
    )

    def solve(options: Options) -> Greeks:
        with with_pilots_put_off():
            sampler, shaping = _shaped(build, params, mode, combine, options)
        words = concrete_key(sampler, key)
        pairs, tolerance = _tolerance(sampler, shaping.answer, tol, grad_tol, hessian_tol, rtol)
        check_second_derivatives(sampler, pairs)
        first = tolerance.absolute.reshape(-1, sampler.columns + len(pairs))[:, 1 : sampler.columns]
        is_known = rtol is None and shaping.is_plain
        sampler = _with_methods(sampler, pairs, first if is_known else None, options)
        if shaping.combination:
            shaping.combination.with_derivatives(sampler.columns, pairs)
        result = shaping.driver(sampler, words, tolerance, _bump(sampler)).finish(bar)
        return _unpacked(result, sampler, shaping.answer)

    with Progress(progress, options.deadline.end) as bar:
        return with_restarts(options, solve)


def _shaped(
    build: Function, params: PyTree, mode: str | None, combine: Function | None, options: Options
) -> tuple[Derivatives, Shaping]:
    """Reverse mode differentiates only the corrections, and maps need the fine values too."""
    sampler = differentiated(build, params, mode, options.choices)
    shaping = Shaping(sampler.given, combine, options)
    if shaping.is_plain:
        return sampler, shaping
    if mode == "reverse" or sampler.is_reverse_only():
        raise ValueError("combine and payoffs.controlled need derivatives in forward mode")
    if shaping.has_controls:
        sampler = differentiated(
            lambda params: exposed(build(params)), params, mode, options.choices
        )
    return sampler.replace(reverse=False), shaping


def _bump(sampler: Derivatives) -> tuple[Safeguard, ...]:
    """The safeguard for this method. If it refutes the method, the next one is tried."""
    if sampler.first == DIFFERENCES:
        return ()
    remedy = {"gradient": BY_PARTS if sampler.first == PATHWISE else DIFFERENCES}
    has_remedy = len(sampler.params) <= MAX_DIFFERENCES
    sizes = sampler.layout.sizes(sampler.params)
    return (Bump(sampler.on, sampler.params, sizes, remedy if has_remedy else None),)


def _tolerance(
    sampler: Derivatives,
    traits: Traits,
    tol: PyTree,
    grad_tol: PyTree,
    hessian_tol: PyTree,
    rtol: PyTree,
) -> tuple[Pairs, Tolerance]:
    layout = sampler.layout
    value = of_the_value(traits, "tol", tol)[:, None]
    first = value.repeat(len(sampler.params), axis=1) * (rtol is None)
    shares = 0 * first if rtol is None else first_order(traits, layout, "rtol", rtol)
    if grad_tol is not None:
        first = first_order(traits, layout, "grad_tol", grad_tol)
    pairs: Pairs = ()
    second = value[:, :0]
    if hessian_tol is not None:
        pairs, second = second_order(traits, layout, hessian_tol)
    least = shares.min(axis=1, keepdims=True)
    absolute = np.hstack([value, first, second])
    relative = np.hstack([least, shares, least + 0 * second])
    return pairs, Tolerance(absolute.ravel(), relative.ravel()).checked()


def _with_methods(
    sampler: Derivatives, pairs: Pairs, tolerance: np.ndarray | None, options: Options
) -> Derivatives:
    """An earlier run keeps its own. One that names none comes from version 1."""
    stored = dict(options.choices)
    sampler = sampler.replace(gaussian=options.earlier is None or "weights" in stored)
    if getattr(sampler.given, "awaits_pilot", False):
        # If this is the kernel that the run will have, the pilot need compile no other.
        is_final = not (pairs or sampler.reverse) and Chooser(sampler).is_surely_pathwise()
        sampler = sampler.after_a_pilot(on_its_own_kernel=is_final)
    chooser = Chooser(sampler)
    if options.earlier is None:
        least = stored.get("gradient")  # that a safeguard has asked for
        first = chooser.for_jumps() if least == BY_PARTS else least
        first = first or chooser.first(tolerance, twice=bool(pairs))
        return chooser.with_methods(first, chooser.second() if pairs else None, pairs)
    first, second = stored.get("gradient", PATHWISE), stored.get("hessian", GRADIENTS)
    if first == PATHWISE and chooser.jumps(tolerance, wary=False):
        raise ValueError(
            f"{options.source} has pathwise derivatives, but these samples jump by too much for "
            "this tolerance. It was left as it is. Start a new run."
        )
    return chooser.with_methods(first, (second or chooser.second()) if pairs else None, pairs)


def _hessian(layout: Layout, pairs: Pairs, columns: np.ndarray) -> PyTree:
    """`columns` is (*payoff, pairs)."""
    (i, j), front = np.transpose(pairs), columns.shape[:-1]
    leaves = list(zip(layout.slices(), layout.shapes))

    def block(down: slice, shape: tuple[int, ...], across: slice, other: tuple[int, ...]) -> PyTree:
        inside = (down.start <= i) & (i < down.stop) & (across.start <= j) & (j < across.stop)
        if not inside.any():
            return None
        found = np.full((*front, math.prod(shape), math.prod(other)), np.nan)
        found[..., i[inside] - down.start, j[inside] - across.start] = columns[..., inside]
        return shaped(found, front + shape + other)

    rows = ([block(*row, *column) for column in leaves] for row in leaves)
    return layout.filled(
        layout.filled(row) if any(x is not None for x in row) else None for row in rows
    )


def _unpacked(result: Result, sampler: Derivatives, traits: Traits) -> Greeks:
    layout, count = sampler.layout, len(sampler.params)
    scalars = lambda tree: jax.tree.map(lambda leaf: shaped(leaf, leaf.shape), tree)
    second = lambda columns: _hessian(layout, sampler.pairs, columns)

    def split(flat: np.ndarray) -> tuple[PyTree, PyTree, PyTree]:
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
        method=sampler.first,
        hessian_method=sampler.second,
        _result=result,
        _pairs=sampler.pairs,
        _names=tuple(layout.entry_names()),
        _entries=tuple(books.labels(traits.book, traits.shape)),
        _shapes=layout.shapes,
    )
