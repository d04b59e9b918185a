"""What a function does, as plain data. Unlike a jaxpr it has no floats, and can be pickled."""

import collections
import contextlib
import contextvars
import functools
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from jaxmlmc._support.roots import safe_power, safe_sqrt
from jaxmlmc._support.settings import setting
from jaxmlmc._support.shards import alike
from jaxmlmc._support.types import Function, PyTree, Shape

Value = Any  # an array, or whatever stands for one in an analysis
Values = Sequence[Value]

_stops = contextvars.ContextVar("stops", default=True)


def true_derivatives() -> contextlib.AbstractContextManager[None]:
    """Make programs ignore `stop_gradient`, for derivatives that are part of a value."""
    return setting(_stops, False)


class Type(NamedTuple):
    shape: Shape
    dtype: np.dtype
    weak: bool = False

    @classmethod
    def of(cls, aval: Any) -> "Type":
        return cls(aval.shape, aval.dtype, aval.weak_type)

    def blank(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype, weak_type=self.weak)

    @property
    def is_smooth(self) -> bool:
        return jax.dtypes.issubdtype(self.dtype, jnp.inexact)


class Number(NamedTuple):
    """One of the numbers that the program is run with."""

    place: int


class Constant(NamedTuple):
    """A value that is part of the structure, such as an index."""

    type: Type
    data: bytes

    @property
    def value(self) -> np.ndarray:
        return np.frombuffer(self.data, self.type.dtype).reshape(self.type.shape)


Atom = int | Number | Constant  # an int counts the inputs, then each equation's results


@dataclass(frozen=True)
class Equation:
    """One operation of a program, with where its operands come from."""

    operation: "Operation"
    operands: tuple[Atom, ...]
    numbers: tuple[Atom, ...]  # for the programs inside the operation
    results: int
    shapes: tuple[Shape, ...] = field(repr=False)  # of the operands, and then of the results


# What an equation gives for its results, from (the equation, its numbers, its operands).
Rule = Callable[[Equation, list[Value], list[Value]], Sequence[Value]]


class Program(NamedTuple):
    """A list of equations. Its `repr` is hashed into checkpoints, so the names here must stay."""

    inputs: tuple[Type, ...]
    equations: tuple[Equation, ...]
    outputs: tuple[Atom, ...]

    def interpret(
        self,
        rule: Rule,
        inputs: Iterable[Value],
        numbers: Values | Mapping[int, Value],
        constant: Callable[[Constant], Value] = lambda atom: atom.value,
    ) -> Callable[[Atom], Value]:
        """Apply `rule` to each equation in turn, and return a function that reads any value.

        This is the only interpreter. It runs a program if the values are arrays, and answers a
        question about it if they are marks such as "depends on the time".
        """
        values = list(inputs)

        def read(atom: Atom) -> Value:
            if isinstance(atom, int):
                return values[atom]
            return numbers[atom.place] if isinstance(atom, Number) else constant(atom)

        for equation in self.equations:
            values += rule(
                equation, [*map(read, equation.numbers)], [*map(read, equation.operands)]
            )
        return read

    def __call__(self, numbers: Values, *inputs: Value) -> list[Value]:
        run = lambda equation, numbers, operands: equation.operation(numbers, *operands)
        return list(map(self.interpret(run, inputs, numbers), self.outputs))

    def follow(
        self, rule: Callable[[Equation, list[Value]], Value], inputs: Values, numbers: Values = ()
    ) -> Callable[[Atom], Value]:
        """`interpret` for a rule that gives all of an equation's results one mark.

        Constants have the mark 0, and so have the numbers if none are given.
        """
        each = lambda equation, own, operands: [rule(equation, operands + own)] * equation.results
        return self.interpret(each, inputs, numbers or collections.defaultdict(int), lambda _: 0)

    def all_equations(self) -> Iterator[Equation]:
        """Its equations at any depth, but not those of custom derivatives."""
        for equation in self.equations:
            yield equation
            for inner in equation.operation.programs():
                yield from inner.all_equations()


def parts(value: object, stop: type | tuple[()] = ()) -> Iterator[object]:
    """A value and everything inside it, at any depth. It does not look inside a `stop`."""
    yield value
    if isinstance(value, Operation | Equation):
        value = tuple(vars(value).values())
    if isinstance(value, tuple) and not isinstance(value, stop):
        for item in value:
            yield from parts(item, stop)


class Operation:
    """What an equation does. It is called on (the numbers of its programs, *its operands)."""

    name = ""

    def __call__(self, numbers: Values, *operands: Value) -> list[Value]:
        raise NotImplementedError

    def param(self, name: str) -> Any:
        """A primitive's parameter of this name, or None."""
        return dict(getattr(self, "params", ())).get(name)

    def programs(self) -> list[Program]:
        """The programs that it holds, but not those of a custom derivative."""
        fields = tuple(value for name, value in vars(self).items() if name != "rule")
        return [part for part in parts(fields, Program) if isinstance(part, Program)]

    @property
    def makes_integers(self) -> bool:
        """Whether it converts its operand to integers or booleans."""
        dtype = self.param("new_dtype")
        return dtype is not None and not jnp.issubdtype(dtype, jnp.inexact)


class Body(NamedTuple):
    """A jaxpr among a primitive's parameters. Its numbers stay in it, as constants."""

    program: Program
    closed: bool


def _thawed(value: Any) -> Any:
    if isinstance(value, Body):
        run = functools.partial(value.program.__call__, ())
        closed = jax.make_jaxpr(run)(*(kind.blank() for kind in value.program.inputs))
        return closed if value.closed else closed.jaxpr
    return map_tuple(_thawed, value) if any(isinstance(x, Body) for x in parts(value)) else value


def map_tuple(function: Function, items: tuple[Any, ...]) -> Any:
    """Map over a tuple, and keep its class if it is a named one."""
    return getattr(type(items), "_make", tuple)(map(function, items))


@dataclass(frozen=True)
class Primitive(Operation):
    primitive: Any
    params: tuple[tuple[str, PyTree], ...]

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.primitive.name

    def __call__(self, numbers: Values, *operands: Value) -> list[Value]:
        if self.name == "stop_gradient" and not _stops.get():
            return list(operands)
        params = self.primitive.get_bind_params({k: _thawed(v) for k, v in self.params})
        result = self.primitive.bind(*alike(operands), **params)
        return list(result) if self.primitive.multiple_results else [result]

    def __reduce__(self) -> tuple[object, ...]:
        """A copy of a primitive would have no rules, so it goes by its name in a module."""
        return _imported, (*_home(self.primitive), self.params)


@functools.cache
def _home(primitive: Any) -> tuple[str, str]:
    for module in sorted(sys.modules, key=lambda name: (not name.startswith("jax."), name)):
        for name, value in list(getattr(sys.modules[module], "__dict__", {}).items()):
            if value is primitive:
                return module, name
    raise TypeError(f"the primitive {primitive} is in no module, so workers cannot import it")


def _imported(module: str, name: str, params: PyTree) -> Primitive:
    return Primitive(getattr(__import__(module, fromlist=[name]), name), params)


@dataclass(frozen=True)
class Root(Operation):
    """A root or a power whose derivative is finite at zero."""

    name: str  # "sqrt" or "pow"

    def __call__(self, numbers: Values, *operands: Value) -> list[Value]:
        return [(safe_sqrt if self.name == "sqrt" else safe_power)(*operands)]


@dataclass(frozen=True)
class Call(Operation):
    body: Program
    name = "call"

    def __call__(self, numbers: Values, *operands: Value) -> list[Value]:
        return self.body(numbers, *operands)


@dataclass(frozen=True)
class Switch(Operation):
    branches: tuple[Program, ...]
    name = "cond"

    def __call__(self, numbers: Values, index: Value, *operands: Value) -> list[Value]:
        branches = [functools.partial(branch.__call__, numbers) for branch in self.branches]
        return lax.switch(index, branches, *operands)


@dataclass(frozen=True)
class While(Operation):
    """A while loop. Its operands are the test's constants, the body's, and the carry."""

    test: Program
    body: Program
    name = "while"

    def __call__(self, numbers: Values, *operands: Value) -> list[Value]:
        carried = len(self.body.outputs)
        first, second = len(self.test.inputs) - carried, len(operands) - carried
        return lax.while_loop(
            lambda carry: self.test(numbers, *operands[:first], *carry)[0],
            lambda carry: self.body(numbers, *operands[first:second], *carry),
            list(operands[second:]),
        )


@dataclass(frozen=True)
class Scan(Operation):
    """A scan. Its operands are the constants, the carry, and the arrays that it runs along."""

    body: Program
    constants: int
    carried: int
    length: int
    reverse: bool
    unroll: int
    name = "scan"

    def __call__(self, numbers: Values, *operands: Value) -> list[Value]:
        def step(carry: list[Value], row: list[Value]) -> tuple[list[Value], list[Value]]:
            results = self.body(numbers, *operands[: self.constants], *carry, *row)
            return results[: self.carried], results[self.carried :]

        rest, options = list(operands[self.constants :]), (self.length, self.reverse, self.unroll)
        carry, rows = lax.scan(step, rest[: self.carried], rest[self.carried :], *options)
        return [*carry, *rows]


@dataclass(frozen=True)
class Pushforward(Operation):
    """A function with its own derivative, as `jax.custom_jvp` makes."""

    primal: Program
    moving: tuple[int, ...]  # the operands that may have tangents
    rule: Program | str  # (*operands, *those tangents) -> (*results, *their tangents); or why not
    name = "custom_jvp"

    def __call__(self, numbers: Values, *operands: Value) -> list[Value]:
        function = jax.custom_jvp(lambda numbers, operands: self.primal(numbers, *operands))
        function.defjvp(self._push, symbolic_zeros=True)
        return function(numbers, operands)

    def _push(self, primals: Values, tangents: Values) -> tuple[list[Value], list[Value]]:
        if isinstance(self.rule, str):
            raise TypeError(f"a function with a custom derivative failed: {self.rule}")
        still = [isinstance(tangent, SymbolicZero) for tangent in tangents[1]]
        if not all(still[i] or i in self.moving for i in range(len(still))):
            raise TypeError(
                "a function with a custom derivative closes over a parameter, and its rule does "
                "not cover that. Pass the parameter to it as an argument."
            )
        given = [jnp.zeros_like(primals[1][i]) if still[i] else tangents[1][i] for i in self.moving]
        found, count = self.rule(primals[0], *primals[1], *given), len(self.primal.outputs)
        results, slopes = list(map(jnp.asarray, found[:count])), iter(found[count:])
        none = lambda result: np.zeros(result.shape, jax.dtypes.float0)
        return results, [next(slopes) if Type.of(x).is_smooth else none(x) for x in results]


@dataclass(frozen=True)
class Pullback(Operation):
    """A `jax.custom_vjp` whose rule cannot be turned into a forward one, as a clipped gradient."""

    primal: Program
    moving: tuple[int, ...]
    rule: Program  # (*operands, *cotangents of the smooth results) -> those of the moving operands
    name = "custom_vjp"

    def __call__(self, numbers: Values, *operands: Value) -> list[Value]:
        def backward(saved: Values, cotangents: Values) -> tuple[None, tuple[Value, ...]]:
            smooth = (c for c in cotangents if c.dtype != jax.dtypes.float0)
            found = dict(zip(self.moving, self.rule(saved[0], *saved[1], *smooth)))
            return None, tuple(map(found.get, range(len(saved[1]))))

        primal = lambda numbers, operands: self.primal(numbers, *operands)
        function = jax.custom_vjp(primal)
        function.defvjp(lambda *inputs: (primal(*inputs), inputs), backward)
        return function(numbers, operands)
