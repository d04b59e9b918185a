"""The reflecting walls of an SDE."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._support import checks
from jaxmlmc._support.tree import Node, Spec
from jaxmlmc._support.types import ArrayLike, Numbers, PyTree, Shape
from jaxmlmc._tracing.states import States, is_array


class Walls(Node):
    """A box. Each array is shaped like the flat state, and is infinite where there is no wall."""

    lower: Numbers
    upper: Numbers

    @classmethod
    def of(cls, reflect: PyTree, state: Shape | States) -> "Walls":
        """Check the user's `reflect`."""
        if type(reflect) not in (tuple, list) or len(reflect) != 2:
            raise TypeError(
                f"reflect must be a pair (lower, upper), such as (0, jnp.inf); got {reflect!r}"
            )
        lower, upper = (
            _flat(f"reflect[{n}]", given, state, far)
            for n, (given, far) in enumerate(zip(reflect, (-np.inf, np.inf)))
        )
        if not checks.is_traced(lower, upper) and not np.all(lower < upper):
            raise ValueError(f"each lower wall must be below its upper one, got {reflect!r}")
        return cls(lower, upper)

    def spec(self) -> Spec:
        return {"lower": self.lower, "upper": self.upper}

    def check_starts(self, starts: Numbers) -> None:
        """Raise if any of these flat states is outside. A start on a wall is inside."""
        if checks.is_traced(self, starts):
            return
        x, lower, upper = np.broadcast_arrays(starts, self.lower, self.upper)
        rounding = np.finfo(np.float32).eps * np.abs(x)
        if (outside := (x + rounding < lower) | (x - rounding > upper)).any():
            raise ValueError(
                f"x0 must lie between the walls of reflect, but {x[outside][0]:g} is outside "
                f"[{lower[outside][0]:g}, {upper[outside][0]:g}]"
            )

    def clip(self, x: Array) -> Array:
        """The nearest state in the box. One that is on a wall keeps its own derivative."""
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))


def _flat(name: str, given: PyTree, state: Shape | States, far: float) -> Numbers:
    """One side's walls. None, and a leaf that is left out, stand for no wall."""

    def walls(name: str, value: ArrayLike, shape: Shape) -> Numbers:
        array = checks.floats(name, far if value is None else value, allow_infinite=True)
        try:
            return checks.namespace(array).broadcast_to(array, shape) + 0.0
        except ValueError:
            raise ValueError(
                f"{name} must be a number or have the state's shape {shape}, got {array.shape}"
            ) from None

    if not isinstance(state, States):
        return walls(name, given, state)
    tree = state.tree
    if tree.complex_leaves:
        raise ValueError("reflect needs a real state, and x0 is complex")
    is_for_all = given is None or is_array(given)
    leaves = dict.fromkeys(tree.shapes, given) if is_for_all else tree.some_leaves_of(name, given)
    return tree.joined([walls(name + key, leaves.get(key), x) for key, x in tree.shapes.items()])
