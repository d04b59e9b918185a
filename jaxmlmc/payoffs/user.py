"""A user's own subclass of `Payoff`, traced method by method.

The wrapper's state is the leaves of the user's, so none of their classes reaches compiled code or a
worker. Their methods see their own times and pytrees.
"""

import dataclasses
import typing
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmlmc._support import checks
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import Function, Numbers, PyTree, Scalar, Shape
from jaxmlmc._tracing.calls import check_result, explained, of_floats
from jaxmlmc._tracing.program import Type
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.equations import clock
from jaxmlmc.equations.sde import SDE
from jaxmlmc.payoffs.boundaries import Bounded, boundaries_of
from jaxmlmc.payoffs.protocol import Needs, Payoff, Point, Reads, Segment, Step, Traits
from jaxmlmc.payoffs.traced import TracedPayoff, traced_underlying


def traced(payoff: Payoff, sde: SDE) -> TracedPayoff:
    """Any payoff as samplers hold it."""
    if isinstance(payoff, TracedPayoff):
        return payoff.traced(sde)
    return UserPayoff.of(Partial(lambda: payoff), sde)


class UserPayoff(Bounded):
    first: Traced  # (start) -> state
    later: Traced  # (state, segment) -> state
    last: Traced  # (a random x0, state, x) -> (value, whether it is running)
    jumped: Traced | None  # (a random x0, state, t, x) -> state
    f: Traced | None  # (x) -> value, if that is all there is to it
    g: Traced | None  # the traits' `exit_value`
    dates: Numbers | None
    wanted: tuple[bool, bool, Shape | None]  # the fields of its `Needs`
    declared: Traits  # without the numbers and the functions, which are in the fields above
    is_settled: bool
    given: Payoff | None = None

    host_only = ("given",)

    @classmethod
    def of(cls, make: Partial, sde: SDE) -> "UserPayoff":
        """Trace the payoff `make()`. Numbers that `make` binds come first in each trace."""
        payoff = make()
        traced_underlying(payoff, sde)
        view, traits = _View(payoff, sde), _checked_traits(payoff)
        needs = payoff.needs(view.equation(None))
        per_path = None if needs.per_path is None else tuple(map(int, needs.per_path))
        t, x = np.zeros(()), np.zeros(sde.x0.shape)
        start = _Start(None if per_path is None else np.zeros(per_path), sde.start and x)

        def trace(method: Function, *arguments: PyTree, fixed: tuple[PyTree, ...] = ()) -> Traced:
            call = lambda make, *given: method(_View(make(), sde), *fixed, *given)
            return Traced(Partial(call, make), *arguments)

        has_jumps = sde.may_jump and type(payoff).at_jump is not Payoff.at_jump
        is_final = traits.reads == "final" and not jax.tree.leaves(start)
        with explained(f"payoff {type(payoff).__name__}"):
            first = trace(_View.init, start)
            state = [_blank(kind) for kind in first.structure.results]
            normals = (start.normals,)
            methods = (
                first,
                trace(_View.update, state, _blank_segment(sde, needs), fixed=(start,)),
                trace(_View.finish, start.x0, state, x, fixed=normals),
                trace(_View.at_jump, start.x0, state, t, x, fixed=normals) if has_jumps else None,
                trace(_View.final, x) if is_final else None,
                traits.exit_value and trace(_View.exit_value, t, x),
            )
        check_result("payoff", methods[2], may_be_complex=True)
        reads_the_state = payoff.underlying is None and type(payoff).monitor is Payoff.monitor
        declared = dataclasses.replace(
            traits,
            dates=None,
            lower=None,
            upper=None,
            exit_value=None,
            exact_on_bridges=traits.exact_on_bridges and reads_the_state,
        )
        found = cls(
            boundaries_of(traits.lower, traits.upper) if _watches_a_barrier(traits) else (),
            *methods,
            None if traits.dates is None else sde.elapsed("dates", traits.dates),
            (bool(needs.normal), bool(needs.uniform), per_path),
            declared,
            sde.start is None and payoff.settled(view.equation(None)),
            payoff,
            underlying=of_floats(view.monitor, x.shape),
        )
        return found.with_traced_boundaries(sde)

    def traced(self, sde: SDE) -> "UserPayoff":
        return self

    def init(self, sde: SDE, normals: PyTree) -> tuple[PyTree, list[Array]]:
        x0 = None if sde.start is None else sde.x0
        return x0, self.first(_Start(normals, x0))

    def update(self, state: PyTree, segment: Segment) -> tuple[PyTree, list[Array]]:
        # A book's other parts may have drawn more.
        own = segment._replace(
            normal=segment.normal if self.wanted[0] else None,
            uniform=segment.uniform if self.wanted[1] else None,
        )
        return state[0], self.later(state[1], own)

    def at_jump(self, state: PyTree, sde: SDE, t: Array, x: Array) -> PyTree:
        return state if self.jumped is None else (state[0], self.jumped(*state, t, x))

    def finish(self, sde: SDE, state: PyTree, x: Array) -> Array:
        return self.last(*state, x)[0]

    def running(self, state: PyTree) -> Array:
        return self.last(*state, jnp.zeros(self.last.argument_shapes[-1]))[1]

    def needs(self, sde: SDE) -> Needs:
        return Needs(*self.wanted)

    def settled(self, sde: SDE) -> bool:
        return self.is_settled

    def traits(self) -> Traits:
        return dataclasses.replace(self.declared, dates=self.dates, exit_value=self.g, **self.sides)

    def final_function(self) -> Traced | None:
        return self.f

    def unsmoothed(self, sde: SDE) -> TracedPayoff:
        if self.declared.reads != "last step":
            return self
        assert self.given is not None
        return traced(self.given.unsmoothed(_View(self.given, sde).equation(None)), sde)

    def paying(self, transform: Partial, sde: SDE) -> tuple[TracedPayoff, list[Traced]]:
        given, name = self.given, self.declared.pays
        assert given is not None and name is not None

        def make(transform: Function) -> Payoff:
            paid = lambda *arguments: transform(
                jnp.asarray(getattr(given, name)(*arguments), float)
            )
            return given.replace(**{name: paid})

        found = UserPayoff.of(Partial(make, transform), sde)
        traces = found.first, found.later, found.last, found.jumped, found.f, found.g
        return found, [trace for trace in traces if trace is not None]

    def spec(self) -> Spec:
        return {
            "kind": "user",
            "init": self.first,
            "update": self.later,
            "at_jump": self.jumped,
            "finish": self.last,
            "underlying": self.underlying,
            "needs": self.wanted,
        }


def _watches_a_barrier(traits: Traits) -> bool:
    return traits.lower is not None or traits.upper is not None


def _checked_traits(payoff: Payoff) -> Traits:
    # A payoff from before there were traits may have a field of that name.
    traits = payoff.traits() if callable(payoff.traits) else Payoff.traits(payoff)
    checks.instance("the result of traits", traits, Traits, "jaxmlmc.payoffs.Traits")
    checks.choice("reads", traits.reads, typing.get_args(Reads))
    checks.positive("weak_order", traits.weak_order)
    kind, faults = type(payoff), {}
    faults["no update"] = traits.reads == "final" and kind.update is not Payoff.update
    faults["dates"] = traits.reads == "dates" and traits.dates is None
    faults["unsmoothed"] = traits.reads == "last step" and kind.unsmoothed is Payoff.unsmoothed
    faults["exit_value"] = traits.reads == "exit" and traits.exit_value is None
    faults["lower or upper"] = traits.reads == "exit" and not _watches_a_barrier(traits)
    for lacking in filter(faults.get, faults):
        raise ValueError(f"a payoff that reads {traits.reads!r} must have {lacking}")
    if traits.pays is not None and not callable(getattr(payoff, traits.pays, None)):
        raise ValueError(f"pays must name a field that holds a function, got {traits.pays!r}")
    return traits


def _blank(kind: Type) -> np.ndarray:
    """Zeros of this type. Floats are wide, so that they take whatever precision is in force."""
    return np.zeros(kind.shape, float if jnp.issubdtype(kind.dtype, jnp.floating) else kind.dtype)


def _blank_segment(sde: SDE, needs: Needs) -> Segment:
    zeros: Function = np.zeros
    scalar, x, dw = zeros(()), zeros(sde.x0.shape), zeros(sde.noise_shape)
    b = zeros(x.shape + dw.shape) if sde.structure == "matrix" else x
    point, own = Point(scalar, x, scalar), (scalar if wanted else None for wanted in needs[:2])
    step = Step(point, point, b, scalar, x, dw)
    return Segment(point, point, scalar, scalar, step, (scalar, scalar), dw, *own)


class _Start(NamedTuple):
    normals: PyTree
    x0: PyTree  # None unless it is random


class _View(NamedTuple):
    """The user's methods as functions of our flat arrays and our times."""

    payoff: Payoff
    sde: SDE

    def _state(self, x: Numbers) -> PyTree:
        return x if self.sde.tree is None else self.sde.tree.unflatten(x)

    def _ends(self, piece: PyTree) -> PyTree:
        """A step or a segment, with its two ends in the user's terms."""
        given = lambda p: Point(clock.on(self.sde.clock, p.t), self._state(p.x), p.y)
        return piece._replace(start=given(piece.start), end=given(piece.end))

    def equation(self, x0: Array | None) -> SDE:
        return self.sde.on_its_clock().replace(x0=self._state(self.sde.x0 if x0 is None else x0))

    def monitor(self, x: Array) -> Array:
        return self.payoff.monitor(self._state(x))

    def _first(self, start: _Start) -> PyTree:
        return self.payoff.init(self.equation(start.x0), start.normals)

    def _unflattened(self, start: _Start, leaves: list[Array]) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(jax.eval_shape(self._first, start)), leaves)

    def init(self, start: _Start) -> list[Array]:
        return jax.tree.leaves(self._first(start))

    def update(self, start: _Start, leaves: list[Array], segment: Segment) -> list[Array]:
        before = self._unflattened(start, leaves)
        segment = self._ends(segment._replace(step=self._ends(segment.step)))
        return _leaves_like(before, self.payoff.update(before, segment), "update")

    def at_jump(
        self, normals: PyTree, x0: PyTree, leaves: list[Array], t: Array, x: Array
    ) -> list[Array]:
        before, time = self._unflattened(_Start(normals, x0), leaves), clock.on(self.sde.clock, t)
        after = self.payoff.at_jump(before, self.equation(x0), time, self._state(x))
        return _leaves_like(before, after, "at_jump")

    def finish(self, normals: PyTree, x0: PyTree, leaves: list[Array], x: Array) -> PyTree:
        state = self._unflattened(_Start(normals, x0), leaves)
        value = jnp.asarray(self.payoff.finish(self.equation(x0), state, self._state(x)))
        return value if jnp.iscomplexobj(value) else value.astype(float), self.payoff.running(state)

    def final(self, x: Array) -> Array:
        return self.finish(None, None, self.init(_Start(None, None)), x)[0]

    def exit_value(self, t: Scalar, x: Array) -> Array:
        g = self.payoff.traits().exit_value
        assert g is not None
        return jnp.asarray(g(t, self._state(x)), float)


def _leaves_like(before: PyTree, after: PyTree, method: str) -> list[Array]:
    import chex

    after = jax.tree.map(jnp.asarray, after)
    try:
        chex.assert_trees_all_equal_shapes(before, after)
    except AssertionError as error:
        raise ValueError(
            f"{method} must return a state shaped like that of init. {error}"
        ) from None
    return jax.tree.leaves(after)
