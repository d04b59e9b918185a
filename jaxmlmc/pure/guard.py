"""Which method gives a pure estimate's derivatives, so that a jump never gives a silent zero.

As in `greeks`, they are pathwise if the samples are continuous, and otherwise come from Malliavin
weights. Here the numbers may be traced, so whatever the traces leave open is checked as the program
runs.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._support.loops import anywhere
from jaxmlmc._support.refusals import refusing_derivatives
from jaxmlmc._support.types import Function, PyTree, Scalar
from jaxmlmc._tracing.calls import structure_of
from jaxmlmc._tracing.roughness import Flow, Roughness, roughness_of
from jaxmlmc._tracing.structure import Structure
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.paths.problem import Holding
from jaxmlmc.pure.jump_check import finds_a_jump, plain_form
from jaxmlmc.pure.schedule import Kernels, Schedule
from jaxmlmc.samplers.custom import Pairs
from jaxmlmc.samplers.kernel import Kernel
from jaxmlmc.sensitivities import continuity, malliavin

_ADVICE = (
    "Use jaxmlmc.greeks, which can also take finite differences. Or smooth the jump: "
    "payoffs.digital does that for an indicator, and payoffs.barrier for a threshold on the path."
)
_JUMPS = (
    "The samples jump as the parameters move, so the payoff or the SDE is discontinuous and "
    f"derivatives along the paths would be wrong. {_ADVICE}"
)
_IRREGULAR = (
    "The payoff jumps, and at these parameters the paths cannot carry the Malliavin weights that "
    f"its derivatives need. {_ADVICE}"
)
_DATES = (
    "A date or t1 moves with the parameters, and a Brownian path has no derivative in time between "
    "the points of its mesh. Use samplers.auto, which steps to every date, or jaxmlmc.greeks."
)
_once_only = refusing_derivatives(
    ValueError,
    "Second derivatives along the paths are wrong at a kink or a jump, and this problem may have "
    "one: a call's gamma would come out as zero. Use jaxmlmc.greeks with hessian_tol.",
)


class Checks(enum.Enum):
    """What is guarded against."""

    NONE = 0  # the caller has chosen the method
    JUMPS = 1
    ALL = 2  # also what is only sometimes wrong: second derivatives, and dates between steps


class Method(NamedTuple):
    """How to differentiate."""

    schedule: Schedule
    is_forward_only: bool
    is_reverse_only: bool
    has_second_order: bool
    has_weights: bool  # of Malliavin's
    kernels: Callable[[Kernels], Kernels] = lambda kernels: kernels  # those to differentiate
    fails: Callable[[Kernels], Scalar] | None = None  # a check that needs the numbers
    message: str = ""  # if it does
    otherwise: "Method | None" = None  # that is then taken, rather than stop

    def second_order(self, moving: PyTree) -> PyTree:
        """The same values, which refuse to be differentiated again if that would be wrong."""
        return moving if self.has_second_order else _once_only(moving)

    def applied(self, slope: Callable[["Method"], Array], kernels: Kernels) -> Array:
        """`slope(method)` for the method that is right at these kernels' numbers.

        If none is, the program stops with the message.
        """
        if self.fails is None:
            return slope(self)
        fails = anywhere(self.fails(kernels))
        if (other := self.otherwise) is not None:
            return lax.cond(fails, lambda: other.applied(slope, kernels), lambda: slope(self))

        def refuse() -> np.ndarray:
            raise ValueError(self.message)

        one = jnp.ones(())
        stop = lambda: jax.pure_callback(refuse, one, vmap_method="sequential")
        return slope(self) * lax.cond(fails, stop, lambda: one)


def method_for(kernels: Kernels, marked: Kernels, schedule: Schedule, checks: Checks) -> Method:
    """The method for these kernels. `marked` has True in place of each number that moves.

    Raises:
        ValueError: if the traces alone show that no method is right.
    """
    kernel, functions = kernels[0], [f for each in kernels for f in _functions(each)]
    has_paths = not isinstance(kernel, Pairs)
    pathwise = Method(
        schedule,
        is_forward_only=any(f.uses("while") for f in functions),
        is_reverse_only=any(f.uses("custom_vjp") for f in functions),
        has_second_order=checks != Checks.ALL or all(map(_is_smooth, kernels)),
        has_weights=has_paths and plain_form(kernel).paths.weights is not None,
    )
    if checks == Checks.ALL and has_paths and _moves_a_date_in_a_step(marked[0]):
        raise ValueError(_DATES)
    if checks == Checks.NONE:
        return pathwise
    if (roughness := max(map(_roughness, kernels, marked))) <= Roughness.KINKED:
        return pathwise
    can_weigh = has_paths and not pathwise.is_reverse_only and _can_weigh(kernel, marked[0])
    by_parts = _by_parts(kernel, pathwise) if can_weigh else None
    if by_parts and roughness >= Roughness.STEPPED:
        return by_parts
    if roughness == Roughness.BROKEN or _has_an_indicator(kernel, roughness):
        raise ValueError(_JUMPS)
    jumps = lambda kernels: finds_a_jump(kernels, marked)
    return pathwise._replace(fails=jumps, message=_JUMPS, otherwise=by_parts)


def _functions(kernel: Kernel) -> list[Structure]:
    if isinstance(kernel, Pairs):
        return [structure_of(kernel.pair)]
    return list(plain_form(kernel).functions().values())


def _roughness(kernel: Kernel, marked: Kernel) -> Roughness:
    if isinstance(marked, Pairs):
        return min(roughness_of(marked.pair, False), Roughness.UNSURE)
    return continuity.of_the_problem(plain_form(kernel).paths, plain_form(marked).paths)


def _moves_a_date_in_a_step(marked: Kernel) -> bool:
    paths = plain_form(marked).paths
    traits = (part.traits() for part in paths.payoff.parts())
    return any(x.interpolates and continuity.any_moves((x.dates, paths.mesh)) for x in traits)


def _is_smooth(kernel: Kernel) -> bool:
    """True proves that the samples have no kink."""
    is_traced = lambda node: isinstance(node, Traced)
    functions: list[Function] = list(filter(is_traced, jax.tree.leaves(kernel, is_leaf=is_traced)))
    moving = lambda f: [kind.is_smooth for kind in structure_of(f).program.inputs]
    if any(Flow(f, moving(f), [True] * len(jax.tree.leaves(f))).roughness for f in functions):
        return False
    if isinstance(kernel, Pairs):
        return True
    paths = plain_form(kernel).paths
    return paths.sde.has_free_steps and paths.payoff.reads_only("final", "dates")


def _has_an_indicator(kernel: Kernel, roughness: Roughness) -> bool:
    """Whether a payoff is constant between its jumps, so that every derivative would be zero."""
    if roughness < Roughness.STEPPED:
        return False
    functions = (getattr(part, "f", None) for part in plain_form(kernel).paths.payoff.parts())
    return any(f and structure_of(f).is_piecewise_constant(0) for f in functions)


def _held(kernel: Kernel) -> Holding:
    return malliavin.what_to_hold(plain_form(kernel).paths, gaussian=False)


def _can_weigh(kernel: Kernel, marked: Kernel) -> bool:
    if not malliavin.has_the_form(plain_form(kernel), _held(kernel)):
        return False
    return malliavin.roughness(plain_form(marked).paths) <= Roughness.KINKED


def _by_parts(kernel: Kernel, pathwise: Method) -> Method:
    """The same samples on each level, of the hierarchy that carries the weights."""
    held = _held(kernel)
    weighted = lambda kernel: malliavin.with_weights(plain_form(kernel), held, 1)
    sampler, schedule = weighted(kernel), pathwise.schedule
    traits = sampler.traits()
    levels = 1 if traits.is_exact else min(len(schedule.counts), traits.deepest + 1)
    schedule = schedule._replace(
        counts=schedule.counts[:levels],
        chances=schedule.chances[:levels],
        costs=tuple(map(sampler.cost, range(levels))),
    )
    return pathwise._replace(
        schedule=schedule,
        has_second_order=False,
        has_weights=True,
        kernels=lambda kernels: [weighted(kernels[0])],
        fails=lambda kernels: ~malliavin.is_regular(plain_form(kernels[0]), held),
        message=_IRREGULAR,
    )
