"""A user's own subclass of `Payoff`, traced method by method."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc import clock
from jaxmlmc.payoffs.fold import Fold, traced_underlying
from jaxmlmc.payoffs.protocol import Needs, Payoff, Point, Segment, Step
from jaxmlmc.sde import SDE
from jaxmlmc.tracing.calls import check_result, explained, of_floats
from jaxmlmc.tracing.traced import Traced


class Own(Fold):
    """Its state is the leaves of the user's, so no class of theirs reaches compiled code."""

    first: Traced  # (start) -> state
    later: Traced  # (state, segment) -> state
    last: Traced  # (a random x0, state, x) -> (value, whether it is running)
    wanted: tuple[Any, ...]  # the fields of its `Needs`
    order: str  # the weak order's repr
    remedy: str | None
    is_settled: bool
    updates: bool
    given: Payoff | None = None

    host_only = ("given",)

    @classmethod
    def of(cls, payoff: Payoff, sde: SDE) -> "Own":
        traced_underlying(payoff, sde)
        view, name = _View(payoff, sde), type(payoff).__name__
        needs = payoff.needs(view.equation(None))
        per_path = None if needs.per_path is None else tuple(map(int, needs.per_path))
        x = np.zeros(sde.x0.shape)
        start = _Start(None if per_path is None else np.zeros(per_path), sde.start and x)
        with explained(f"payoff {name}"):
            first = Traced(view.init, start)
            state = [_blank(kind) for kind in first.structure.results]
            later = Traced(partial(view.update, start), state, _blank_segment(sde, needs))
            last = Traced(partial(view.finish, start.normals), start.x0, state, x)
        check_result("payoff", last)
        return cls(
            first,
            later,
            last,
            (bool(needs.normal), bool(needs.uniform), per_path),
            repr(float(payoff.weak_order())),
            payoff.jump_remedy,
            sde.start is None and payoff.settled(view.equation(None)),
            type(payoff).update is not Payoff.update,
            payoff,
            underlying=of_floats(view.monitor, x.shape),
        )

    def traced(self, sde: SDE) -> "Own":
        return self

    def init(self, sde: SDE, normals: Any) -> tuple[Any, list[Array]]:
        x0 = None if sde.start is None else sde.x0
        return x0, self.first(_Start(normals, x0))

    def update(self, state: Any, segment: Segment) -> tuple[Any, list[Array]]:
        # A book's other parts may have drawn more.
        unwanted: Any = {
            x: None for x, wanted in zip(("normal", "uniform"), self.wanted) if not wanted
        }
        return state[0], self.later(state[1], segment._replace(**unwanted))

    def finish(self, sde: SDE, state: Any, x: Array) -> Array:
        value, running = self.last(*state, x)
        return jnp.where(running & ~jnp.isfinite(jnp.sum(x)), jnp.nan, value)

    def running(self, state: Any) -> bool:
        return False  # `finish` has seen to it

    def needs(self, sde: SDE) -> Needs:
        return Needs(*self.wanted)

    def settled(self, sde: SDE) -> bool:
        return self.is_settled

    def weak_order(self) -> float:
        return float(self.order)

    def follows_path(self) -> bool:
        return self.updates

    @property
    def jump_remedy(self) -> str | None:  # type: ignore[override]
        return self.remedy


def _blank(kind: Any) -> np.ndarray:
    """Floats are wide, so that they take whatever precision is in force."""
    return np.zeros(kind.shape, float if jnp.issubdtype(kind.dtype, jnp.floating) else kind.dtype)


def _blank_segment(sde: SDE, needs: Needs) -> Segment:
    zeros: Any = np.zeros
    scalar, x, dw = zeros(()), zeros(sde.x0.shape), zeros(sde.noise_shape)
    b = zeros(x.shape + dw.shape) if sde.structure == "matrix" else x
    point, own = Point(scalar, x, scalar), (scalar if wanted else None for wanted in needs[:2])
    step = Step(point, point, b, scalar, x, dw)
    return Segment(point, point, scalar, scalar, step, (scalar, scalar), dw, *own)


class _Start(NamedTuple):
    normals: Any
    x0: Any  # None unless it is random


class _View(NamedTuple):
    """The user's methods on our arrays. They see the user's own times and pytrees."""

    payoff: Payoff
    sde: SDE

    def _state(self, x: Any) -> Any:
        return x if self.sde.tree is None else self.sde.tree.unflatten(x)

    def _ends(self, piece: Any) -> Any:
        given = lambda p: Point(clock.on(self.sde.clock, p.t), self._state(p.x), p.y)
        return piece._replace(start=given(piece.start), end=given(piece.end))

    def equation(self, x0: Any) -> SDE:
        return self.sde.on_its_clock().replace(x0=self._state(self.sde.x0 if x0 is None else x0))

    def monitor(self, x: Array) -> Array:
        return self.payoff.monitor(self._state(x))

    def _first(self, start: _Start) -> Any:
        return self.payoff.init(self.equation(start.x0), start.normals)

    def _unflattened(self, start: _Start, leaves: list[Array]) -> Any:
        return jax.tree.unflatten(jax.tree.structure(jax.eval_shape(self._first, start)), leaves)

    def init(self, start: _Start) -> list[Any]:
        return jax.tree.leaves(self._first(start))

    def update(self, start: _Start, leaves: Any, segment: Segment) -> list[Array]:
        import chex

        before = self._unflattened(start, leaves)
        segment = self._ends(segment._replace(step=self._ends(segment.step)))
        after = jax.tree.map(jnp.asarray, self.payoff.update(before, segment))
        try:
            chex.assert_trees_all_equal_shapes(before, after)
        except AssertionError as error:
            message = f"update must return a state shaped like that of init. {error}"
            raise ValueError(message) from None
        return jax.tree.leaves(after)

    def finish(self, normals: Any, x0: Any, leaves: Any, x: Array) -> tuple[Array, Array]:
        state = self._unflattened(_Start(normals, x0), leaves)
        value = jnp.asarray(self.payoff.finish(self.equation(x0), state, self._state(x)))
        return value if jnp.iscomplexobj(value) else value.astype(float), self.payoff.running(state)
