"""A function as a pytree of its numbers."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmlmc._support.checks import is_traced
from jaxmlmc._support.digests import digest
from jaxmlmc._support.jaxprs import replaced
from jaxmlmc._support.settings import Settings
from jaxmlmc._support.tree import Dynamic, Static
from jaxmlmc._support.types import ArrayLike, Function, Index, Numbers, PyTree
from jaxmlmc._tracing.indices import check_indices
from jaxmlmc._tracing.lifting import Lifter
from jaxmlmc._tracing.program import Type
from jaxmlmc._tracing.structure import Structure

_LARGE = 1024  # entries


@dataclass(eq=False)
class Trace:
    settings: Settings
    structure: Structure
    numbers: tuple[PyTree, ...]

    @functools.cached_property
    def digest(self) -> str:
        return digest(self.structure.name, self.numbers)


def _is_number(leaf: PyTree) -> bool:
    return isinstance(leaf, int | float | complex | np.generic | np.ndarray | jax.Array)


def _trace(function: Function, arguments: Sequence[PyTree], tames: bool) -> Trace:
    """The numbers bound by a `Partial` become inputs, so that even its integers may change."""
    held, layout = jax.tree.flatten(
        function if isinstance(function, Partial) else Partial(function)
    )
    bound = {i: leaf for i, leaf in enumerate(held) if _is_number(leaf)}
    blanks, argument_tree = jax.tree.flatten(tuple(arguments))

    def flat(inputs: list[PyTree], numbers: list[PyTree]) -> PyTree:
        rebuilt = jax.tree.unflatten(layout, replaced(held, bound, numbers))
        return rebuilt(*jax.tree.unflatten(argument_tree, inputs))

    # NumPy arrays go as new views, since JAX remembers the precision in which it first saw one.
    blanks = [x.view() if isinstance(x, np.ndarray) else x for x in blanks]
    numbers = [x if isinstance(x, jax.Array) else _copy(x) for x in bound.values()]
    jaxpr, shapes = jax.make_jaxpr(flat, return_shape=True)(blanks, numbers)
    lifter, results = Lifter(tames), tuple(Type(x.shape, x.dtype) for x in jaxpr.out_avals)
    trees = argument_tree, jax.tree.structure(shapes)
    structure = Structure(lifter.program(jaxpr), results, trees)
    lifted = [known.value for known in lifter.known]
    check_indices(structure.program, [*[None] * len(blanks), *numbers], lifted)
    return Trace(Settings.of_a_trace(), structure, tuple(map(_kept, numbers + lifted)))


def _kept(number: ArrayLike) -> Numbers:
    """A large array waits on the device, so that no call has to copy it."""
    if isinstance(number, jax.Array) or number.size <= _LARGE:
        return number
    with jax.ensure_compile_time_eval():
        return jax.device_put(number)


def _copy(number: Index) -> np.ndarray:
    return np.array(number, jnp.result_type(number))


@jax.tree_util.register_pytree_node_class
class Traced(Dynamic):
    """What `function(*arguments)` computed when this was made, for any arguments of those shapes.

    A trace has its precision built in. Under another, the function is traced again if it still
    computes the same. If it does not, or is no longer at hand, the first trace serves.
    If it `tames`, its roots have the derivatives of `_support.roots`.
    """

    source: tuple[Function, Sequence[Any], bool] | None

    def __init__(self, function: Function, *arguments: PyTree, tames: bool = True) -> None:
        self.source = function, arguments, tames
        self.first = _trace(*self.source)
        self.traces = {self.first.settings: self.first}

    def is_unchanged(self) -> bool:
        """Whether the function is at hand and still computes what it did."""
        if self.source is None or is_traced(self.first.numbers):
            return self.source is not None
        with self.first.settings.applied(), contextlib.suppress(Exception):
            return _trace(*self.source).digest == self.first.digest
        return False

    def current(self) -> Trace:
        if (now := Settings.of_a_trace()) not in self.traces:
            self.traces[now] = (
                _trace(*self.source) if self.source and self.is_unchanged() else self.first
            )
        return self.traces[now]

    @property
    def structure(self) -> Structure:
        return self.current().structure

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result, if that is one array."""
        return self.structure.results[0].shape

    @property
    def argument_shapes(self) -> list[tuple[int, ...]]:
        """The shapes of the arrays in its arguments."""
        count = self.structure.trees[0].num_leaves
        return [kind.shape for kind in self.structure.program.inputs[:count]]

    def __call__(self, *arguments: PyTree) -> PyTree:
        trace = self.current()
        settings, structure, numbers = trace.settings, trace.structure, trace.numbers
        given, types = structure.trees[0].flatten_up_to(arguments), structure.program.inputs
        if any(np.shape(x) != kind.shape for x, kind in zip(given, types)):
            return self._mapped(*arguments)
        is_current = settings == Settings.of_a_trace()
        with contextlib.nullcontext() if is_current else settings.applied():
            bound = len(types) - len(given)
            inputs = map(_cast, (*given, *numbers[:bound]), types)
            found = structure.program(numbers[bound:], *inputs)
        results = (jnp.asarray(x, x.dtype) for x in map(jnp.asarray, found))  # none is weakly typed
        return structure.trees[1].unflatten(
            results if is_current else map(_in_this_precision, results)
        )

    def _mapped(self, *arguments: PyTree) -> PyTree:
        """A user's scheme may ask for a coefficient at several states or times at once."""
        axes = lambda name, kind: f"({','.join(f'{name}{i}' for i in range(len(kind.shape)))})"
        types = self.structure.program.inputs[: len(arguments)]
        trailing = lambda x, kind: np.shape(x)[np.ndim(x) - len(kind.shape) :]
        if any(trailing(x, kind) != kind.shape for x, kind in zip(arguments, types)):
            wanted, got = [kind.shape for kind in types], list(map(np.shape, arguments))
            raise ValueError(f"the function takes arguments of shapes {wanted}, got {got}")
        inputs = ",".join(axes(f"x{n}_", kind) for n, kind in enumerate(types))
        signature = f"{inputs}->{axes('y', self.structure.results[0])}"
        return jnp.vectorize(self.__call__, signature=signature)(*arguments)

    def rebound(self, *numbers: PyTree) -> "Traced":
        """The same function, with other values for the first numbers that its `Partial` binds."""
        old, fixed = self.tree_flatten()
        return self.tree_unflatten(fixed, (*map(_copy, numbers), *old[len(numbers) :]))

    def relabelled(self, change: Function) -> "Traced":
        """The same function in this precision, with `change` made to its result's settings."""
        numbers, (settings, old) = self.tree_flatten()
        result = jax.tree.structure(change(old.trees[1].unflatten([0.0] * len(old.results))))
        new = Structure(old.program, old.results, (old.trees[0], result))
        return self.tree_unflatten((settings, new), numbers)

    def tree_flatten(self) -> tuple[PyTree, PyTree]:
        trace = self.current()
        return trace.numbers, (trace.settings, trace.structure)

    @classmethod
    def tree_unflatten(cls, fixed: PyTree, numbers: PyTree) -> "Traced":
        traced = object.__new__(cls)
        traced.source, traced.first = None, Trace(fixed[0], fixed[1], tuple(numbers))
        traced.traces = {traced.first.settings: traced.first}
        return traced


def _cast(value: PyTree, kind: Type) -> ArrayLike:
    typed = isinstance(value, jax.Array) and value.dtype == kind.dtype
    return value if typed else jnp.asarray(value, kind.dtype)


def _in_this_precision(value: jax.Array) -> jax.Array:
    return value.astype(float) if jnp.issubdtype(value.dtype, jnp.floating) else value


class PerLevel(Static):
    """Traces of a function whose code differs by level. Each is made when it is first needed."""

    def __init__(self, name: str, trace: Callable[[int], Traced]) -> None:
        self.name, self.trace = name, trace
        self.found: dict[int, Traced] = {}

    def __getitem__(self, level: int) -> Traced:
        if level not in self.found:
            if self.found and not self.found[max(self.found)].is_unchanged():
                raise ValueError(
                    f"{self.name} has changed since its sampler was made, so level {level} would "
                    "belong to another problem. Make a new sampler."
                )
            self.found[level] = self.trace(level)
        return self.found[level]
