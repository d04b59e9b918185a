"""A traced function without its numbers, and what can be proved about it from that alone."""

import functools
import itertools
import math
import operator
import threading
import weakref
from collections.abc import Hashable

from jaxmlmc._support.digests import digest, without_addresses
from jaxmlmc._support.primitives import Is, is_a
from jaxmlmc._support.types import PyTree
from jaxmlmc._tracing import dependence
from jaxmlmc._tracing.dependence import Dependence
from jaxmlmc._tracing.program import Equation, Number, Operation, Program, Type, parts

_TURNS_OF_A_LOOP = 10  # a guess, where the trace does not say
_DEAR = 8  # arithmetic operations in a function such as exp
_CALLBACK = 1e5  # the same in a call to Python
_FUSED_MULTIPLICATIONS = 4  # of a matrix product, that take as long as one other operation

_existing: weakref.WeakValueDictionary[Hashable, "Structure"] = weakref.WeakValueDictionary()
_lock = threading.Lock()


class Structure:
    """Equal structures are one object, so JAX's caches compare them at no cost."""

    program: Program
    results: tuple[Type, ...]
    trees: tuple[PyTree, PyTree]  # of the arguments and of the result
    name: str  # the same in any process with this release of JAX

    def __new__(cls, program: Program, results: tuple[Type, ...], trees: PyTree) -> "Structure":
        name = digest(without_addresses(repr((program, results, trees))))
        # A callback's text says nothing of what it computes.
        opaque = tuple(map(_comparable, filter(_is_opaque, parts(program))))
        key = name, trees, opaque, tuple(equation.shapes for equation in program.all_equations())
        with _lock:
            if (self := _existing.get(key)) is None:
                self = _existing[key] = super().__new__(cls)
                self.program, self.results, self.trees, self.name = program, results, trees, name
        return self

    def __reduce__(self) -> tuple[object, ...]:
        return Structure, (self.program, self.results, self.trees)

    def __repr__(self) -> str:
        return self.name

    @functools.cached_property
    def _equations(self) -> list[Equation]:
        return list(self.program.all_equations())

    @property
    def _operations(self) -> list[Operation]:
        return [equation.operation for equation in self._equations]

    def uses(self, name: str) -> bool:
        """Whether the name of any of its operations contains this one."""
        return any(name in operation.name for operation in self._operations)

    @property
    def has_a_root(self) -> bool:
        """Whether it takes a root or a power, whose slope may be infinite at zero."""
        return any(operation.name in ("sqrt", "rsqrt", "pow") for operation in self._operations)

    @functools.cached_property
    def can_jump(self) -> bool:
        """Whether anything in it compares, rounds, or makes an integer."""
        jumps = Is.STEPPED | Is.BROKEN
        return any(op.makes_integers or is_a(op.name, jumps) for op in self._operations)

    @property
    def has_a_domain(self) -> bool:
        """False proves that only overflow can make finite arguments give NaN."""
        divides = lambda operation: (operation.param("y") or 0) < 0  # the exponent of integer_pow
        return any(divides(op) or not is_a(op.name, Is.TOTAL) for op in self._operations)

    @property
    def reads_raw_bits(self) -> bool:
        """Whether it uses `jax.random.bits` itself, whose width and meaning change with x64."""
        readers = set()

        def is_raw(equation: Equation, marks: list[bool]) -> bool:
            readers.update([equation.operation.name] * any(marks))
            return equation.operation.name == "random_bits"

        for program in parts(self.program):
            if isinstance(program, Program):
                program.follow(is_raw, [False] * len(program.inputs))
        return bool(readers - {"rem", "shift_right_logical"})  # as JAX's own distributions do

    @functools.cached_property
    def thresholds(self) -> frozenset[int]:
        """The numbers that are only compared with other values, by their places among all."""
        equations, arguments = self.program.equations, self.trees[0].num_leaves
        compares = lambda equation: equation.operation.name in ("ge", "gt", "le", "lt")
        compared = {x for each in equations if compares(each) for x in each.operands}
        used = {x for each in equations if not compares(each) for x in each.operands + each.numbers}
        # The numbers that a `Partial` binds are the last inputs, and the lifted ones follow.
        bound = range(arguments, len(self.program.inputs))
        only = compared - used - set(self.program.outputs)
        lifted = (len(bound) + atom.place for atom in only if isinstance(atom, Number))
        return frozenset([*lifted, *(n for n, atom in enumerate(bound) if atom in only)])

    @functools.cached_property
    def work(self) -> float:
        """Roughly how many arithmetic operations one call takes. A CPU does billions a second."""
        return _work(self.program)

    def work_of_each_result(self) -> list[float]:
        """The same for each result, if it alone were wanted."""
        equations, numbers = self.program.equations, itertools.count()
        works = list(map(_work_of_equation, equations))
        # A value's mark has a bit for each equation that it needs.
        needs = lambda _, marks: functools.reduce(operator.or_, marks, 1 << next(numbers))
        read = self.program.follow(needs, [0] * len(self.program.inputs))
        total = lambda bits: sum(works[n] for n in range(bits.bit_length()) if bits >> n & 1)
        return [total(read(atom)) for atom in self.program.outputs]

    @property
    def multiplications(self) -> int:
        """Roughly how many multiplications its matrix products take."""
        products = (eq for eq in self._equations if eq.operation.name == "dot_general")
        return sum(max(map(math.prod, equation.shapes[:2])) for equation in products)

    def dependence(self, argument: int, result: int = 0) -> Dependence:
        """The most that can be proved of how a result's entries depend on an argument's."""
        return dependence.follow(self.program, dependence.entry_by_entry, argument, result)

    def reads(self, argument: int, result: int = 0) -> bool:
        """False proves that the result ignores this argument."""
        return bool(self.dependence(argument, result))

    def is_elementwise(self, argument: int, result: int = 0) -> bool:
        """True proves that entry i of the result sees only entry i of the argument."""
        return self.dependence(argument, result) <= Dependence.OWN

    def keeps_rows_apart(self, argument: int) -> bool:
        """The same for a vector argument and result, between which values may be wider."""
        return dependence.follow(self.program, dependence.row_by_row, argument) <= Dependence.OWN

    def is_piecewise_constant(self, argument: int) -> bool:
        """True proves that the result sees the argument, but only by comparisons and rounding."""
        moves = dependence.follow(self.program, dependence.between_jumps, argument)
        return self.reads(argument) and not moves

    def is_affine(self, argument: int) -> bool:
        """True proves that the result is affine in the argument, as a weighted mean is."""
        return dependence.follow(self.program, dependence.affine, argument) <= Dependence.LINEAR

    def may_outgrow(self, argument: int) -> bool:
        """Whether it multiplies or raises what depends on the argument, and so may grow fast."""
        return dependence.follow(self.program, dependence.growth, argument) == Dependence.MIXED


def _work(program: Program) -> float:
    return sum(map(_work_of_equation, program.equations))


def _work_of_equation(equation: Equation) -> float:
    operation, name = equation.operation, equation.operation.name
    if inner := operation.programs():
        turns = _TURNS_OF_A_LOOP if name == "while" else getattr(operation, "length", 1)
        return turns * sum(map(_work, inner))
    size = max(map(math.prod, equation.shapes[len(equation.operands) :]), default=0)
    if name == "dot_general":
        summed = (equation.shapes[0][n] for n in operation.param("dimension_numbers")[0][0])
        return size * math.prod(summed) / _FUSED_MULTIPLICATIONS
    if "callback" in name:
        return _CALLBACK
    return size * (1 if is_a(name, Is.CHEAP) else 0 if is_a(name, Is.FREE) else _DEAR)


def _is_opaque(part: object) -> bool:
    """An object whose text may not tell it from another, and that must compare itself."""
    plain = tuple | Operation | Equation | int | float | str | bytes
    return not isinstance(part, plain) and part is not None and type(part).__hash__ is not None


def _comparable(part: PyTree) -> object:
    """A high-level primitive holds types, which the text has too and a pickle makes unequal."""
    return (type(part), *part.params.items()) if hasattr(part, "in_avals_flat") else part
