"""Indices that are out of range whatever the arguments. JAX would silently take the last entry."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import lax

from jaxmlmc._support.types import Function
from jaxmlmc._tracing.program import Equation, Program, Value

# What JAX does to an index before it uses it, in NumPy. Each takes the params, then the operands.
_FOLDS: dict[str, Function] = {
    "add": lambda _, a, b: a + b,
    "sub": lambda _, a, b: a - b,
    "mul": lambda _, a, b: a * b,
    "lt": lambda _, a, b: a < b,
    "select_n": lambda _, which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": lambda params, a: a.astype(params["new_dtype"]),
    "concatenate": lambda params, *parts: np.concatenate(parts, params["dimension"]),
    "squeeze": lambda params, a: a.squeeze(params["dimensions"]),
    "reshape": lambda params, a: a.reshape(params["new_sizes"]),
    "iota": lambda params: np.indices(params["shape"], params["dtype"])[params["dimension"]],
    "broadcast_in_dim": lambda params, a: _broadcast(
        a, params["shape"], params["broadcast_dimensions"]
    ),
}


def _broadcast(array: np.ndarray, shape: tuple[int, ...], kept: tuple[int, ...]) -> np.ndarray:
    added = tuple(axis for axis in range(len(shape)) if axis not in kept)
    return np.broadcast_to(np.expand_dims(array, added), shape)


def _known(value: Value) -> np.ndarray | None:
    """The value in NumPy, if it is a concrete array of integers or booleans."""
    is_whole = getattr(getattr(value, "dtype", None), "kind", "f") in "iub"
    return np.asarray(value) if is_whole and not isinstance(value, jax.core.Tracer) else None


def _check(starts: np.ndarray, size: int, length: int, *, each: bool = True) -> None:
    """Check slices along one axis. Negative indices have been wrapped once by now."""
    outside = (starts < 0) | (starts + size > length)
    if outside.any() if each else outside.size and outside.all():
        index = int(starts[outside].ravel()[0])
        raise IndexError(
            f"index {index - length * (index < 0)} is out of range for an axis of size {length}"
        )


def _rule(equation: Equation, numbers: list[Value], operands: list[Value]) -> list[Value]:
    operation, known, shapes = equation.operation, list(map(_known, operands)), equation.shapes
    name, params = operation.name, dict(getattr(operation, "params", ()))
    if name in _FOLDS and all(x is not None for x in known):
        return [np.asarray(_FOLDS[name](params, *known))]
    if name == "dynamic_slice":
        for start, size, length in zip(known[1:], params["slice_sizes"], shapes[0]):
            if start is not None and size == 1:
                _check(start, size, length)
    elif name == "gather" and known[1] is not None:
        # The other modes say what is to happen out of range.
        if params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
            for n, axis in enumerate(params["dimension_numbers"].start_index_map):
                _check(known[1][..., n], params["slice_sizes"][axis], shapes[0][axis])
    elif name.startswith("scatter") and known[1] is not None:
        # Dropping some updates is an idiom. Dropping all of them is a slip.
        for n, axis in enumerate(params["dimension_numbers"].scatter_dims_to_operand_dims):
            if params["mode"] != lax.GatherScatterMode.CLIP:
                _check(known[1][..., n], 1, shapes[0][axis], each=False)
    for inner in operation.programs():
        check_indices(inner, [None] * len(inner.inputs), numbers)
    return [None] * equation.results


def check_indices(program: Program, inputs: Sequence[Value], numbers: Sequence[Value]) -> None:
    """Raise an `IndexError` if the program has such an index. Unknown `inputs` are None."""
    program.interpret(_rule, inputs, numbers)
