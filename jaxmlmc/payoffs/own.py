"""A user's own subclass of `Payoff`, traced method by method."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc.payoffs.fold import Fold, traced_underlying
from jaxmlmc.payoffs.protocol import Needs, Payoff, Point, Segment, Step
from jaxmlmc.sde import SDE
from jaxmlmc.tracing.calls import check_result, explained, of_floats
from jaxmlmc.tracing.traced import Traced


class Own(Fold):
    """Its state is the leaves of the user's, so no class of theirs reaches compiled code."""

    first: Traced  # (normals) -> state
    later: Traced  # (state, segment) -> state
    last: Traced  # (state, x) -> (value, whether it is running)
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
        needs, name = payoff.needs(sde), type(payoff).__name__
        per_path = None if needs.per_path is None else tuple(map(int, needs.per_path))
        normals = None if per_path is None else np.zeros(per_path)
        with explained(f"payoff {name}"):
            first = Traced(partial(_init, payoff, sde), normals)
            state = [_blank(kind) for kind in first.structure.results]
            later = Traced(
                partial(_update, payoff, sde, normals), state, _blank_segment(sde, needs)
            )
            last = Traced(partial(_finish, payoff, sde, normals), state, np.zeros(sde.x0.shape))
        check_result("payoff", last)
        return cls(
            first,
            later,
            last,
            (bool(needs.normal), bool(needs.uniform), per_path),
            repr(float(payoff.weak_order())),
            payoff.jump_remedy,
            type(payoff).settled is not Payoff.settled and payoff.settled(sde),
            type(payoff).update is not Payoff.update,
            payoff,
            underlying=of_floats(payoff.monitor, sde.x0.shape),
        )

    def traced(self, sde: SDE) -> "Own":
        return self

    def init(self, sde: SDE, normals: Any) -> list[Array]:
        return self.first(normals)

    def update(self, state: list[Array], segment: Segment) -> list[Array]:
        # A book's other parts may have drawn more.
        unwanted: Any = {
            x: None for x, wanted in zip(("normal", "uniform"), self.wanted) if not wanted
        }
        return self.later(state, segment._replace(**unwanted))

    def finish(self, sde: SDE, state: list[Array], x: Array) -> Array:
        value, running = self.last(state, x)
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


def _init(payoff: Payoff, sde: SDE, normals: Any) -> list[Any]:
    return jax.tree.leaves(payoff.init(sde, normals))


def _unflattened(payoff: Payoff, sde: SDE, normals: Any, leaves: list[Array]) -> Any:
    state = jax.eval_shape(partial(payoff.init, sde), normals)
    return jax.tree.unflatten(jax.tree.structure(state), leaves)


def _update(payoff: Payoff, sde: SDE, normals: Any, leaves: Any, segment: Segment) -> list[Array]:
    import chex

    before = _unflattened(payoff, sde, normals, leaves)
    after = jax.tree.map(jnp.asarray, payoff.update(before, segment))
    try:
        chex.assert_trees_all_equal_shapes(before, after)
    except AssertionError as error:
        raise ValueError(f"update must return a state shaped like that of init. {error}") from None
    return jax.tree.leaves(after)


def _finish(payoff: Payoff, sde: SDE, normals: Any, leaves: Any, x: Array) -> tuple[Array, Array]:
    state = _unflattened(payoff, sde, normals, leaves)
    value = jnp.asarray(payoff.finish(sde, state, x))
    return value if jnp.iscomplexobj(value) else value.astype(float), payoff.running(state)
