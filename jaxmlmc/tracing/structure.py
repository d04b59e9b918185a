"""A program with the shape of its arguments and results, and what can be proved about it."""

import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from jaxmlmc.support.digests import digest, without_addresses
from jaxmlmc.support.jaxprs import ELEMENTWISE
from jaxmlmc.tracing.program import Operation, Primitive, Program, Type, parts

_JUMPS = frozenset(
    "argmax argmin atan2 ceil eq floor ge gt le lt ne pure_callback rem round sign".split()  # noqa: SIM905
)
_TOTAL = frozenset(
    """abs add broadcast_in_dim concatenate convert_element_type cos dot_general exp integer_pow max
    min mul neg reduce_sum reshape sin slice square squeeze stack sub tanh""".split()  # noqa: SIM905
)
_NONE, _OWN, _MIXED = range(3)  # on which entries of one input an entry of a value depends

_existing: weakref.WeakValueDictionary[Any, "Structure"] = weakref.WeakValueDictionary()
_lock = threading.Lock()


class Structure:
    """Equal structures are one object, so JAX's caches compare them at no cost."""

    program: Program
    results: tuple[Type, ...]
    trees: tuple[Any, Any]  # of the arguments and of the result
    name: str  # the same in any process with this release of JAX

    def __new__(cls, program: Program, results: tuple[Type, ...], trees: Any) -> "Structure":
        name = digest(without_addresses(repr((program, results, trees))))
        # A callback's text says nothing of what it computes.
        key = name, trees, tuple(filter(_is_opaque, parts(program)))
        with _lock:
            if (self := _existing.get(key)) is None:
                self = _existing[key] = super().__new__(cls)
                self.program, self.results, self.trees, self.name = program, results, trees, name
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Structure, (self.program, self.results, self.trees)

    def __repr__(self) -> str:
        return self.name

    @functools.cached_property
    def _operations(self) -> list[Operation]:
        """At any depth, but not those of custom derivatives."""
        return list(_operations(self.program))

    def uses(self, name: str) -> bool:
        return any(name in operation.name for operation in self._operations)

    def _params(self, name: str) -> list[Any]:
        found = (dict(op.params) for op in self._operations if isinstance(op, Primitive))
        return [params[name] for params in found if name in params]

    @property
    def can_jump(self) -> bool:
        """False proves it continuous: nothing compares, rounds, or makes an integer."""
        whole = not all(jnp.issubdtype(dtype, jnp.inexact) for dtype in self._params("new_dtype"))
        return whole or any(operation.name in _JUMPS for operation in self._operations)

    @property
    def has_a_domain(self) -> bool:
        """False proves that only overflow can make finite arguments give NaN."""
        divides = min(self._params("y"), default=0) < 0  # the exponent of integer_pow
        return divides or any(operation.name not in _TOTAL for operation in self._operations)

    def reads(self, argument: int) -> bool:
        """False proves that the result ignores this argument."""
        return self._dependence(argument) != _NONE

    def is_elementwise(self, argument: int) -> bool:
        """True proves that entry i of the result depends on entry i alone of this argument."""
        return self._dependence(argument) != _MIXED

    def _dependence(self, argument: int) -> int:
        marks = [_OWN if i == argument else _NONE for i in range(len(self.program.inputs))]
        worst: Callable[[Any], int] = lambda atoms: max(
            (marks[atom] for atom in atoms if isinstance(atom, int)), default=_NONE
        )
        for operation, operands, _, results in self.program.equations:
            mark = worst(operands)
            marks += [mark if not mark or operation.name in ELEMENTWISE else _MIXED] * results
        return worst(self.program.outputs)


def _operations(program: Program) -> Any:
    for equation in program.equations:
        yield equation.operation
        fields = (value for name, value in vars(equation.operation).items() if name != "rule")
        for inner in _outermost_programs(tuple(fields)):
            yield from _operations(inner)


def _outermost_programs(value: Any) -> Any:
    if isinstance(value, Program):
        yield value
    elif isinstance(value, tuple):
        for item in value:
            yield from _outermost_programs(item)


def _is_opaque(part: Any) -> bool:
    """An object whose text may not tell it from another, and that must compare itself."""
    plain = tuple | Operation | int | float | str | bytes
    return not isinstance(part, plain) and part is not None and type(part).__hash__ is not None
