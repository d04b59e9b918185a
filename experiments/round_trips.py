"""Count how often a kernel, lowered for an accelerator, must wait for the host.

The host decides each turn of a loop whose length is not a constant, and each conditional. So this
follows the small integers of the lowered StableHLO through its loops, and counts those decisions.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxlib.mlir import ir

from jaxmlmc._support.settings import like_an_accelerator
from jaxmlmc.samplers.kernel import sums_of


class Known(NamedTuple):
    value: np.ndarray
    is_constant: bool  # whether the compiler knows it too


_BINARY = {
    **{name: getattr(np, name) for name in ("add", "subtract", "multiply", "maximum", "minimum")},
    "divide": lambda a, b: (a / b).astype(int),
    "remainder": np.fmod,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.logical_not,
    "sign": np.sign,
    "select": np.where,
    "convert": lambda x: x.astype(int),
}


def _is_small_and_whole(kind: Any) -> bool:
    return isinstance(kind.element_type, ir.IntegerType) and np.prod(kind.shape) <= 1024


def _rule(name: str, operation: Any) -> Callable[..., np.ndarray] | None:
    """How to compute it, if it is one of the few operations that decide a loop's length."""
    if not (operation.results and _is_small_and_whole(operation.results[0].type)):
        return None
    shape, attributes = operation.results[0].type.shape, operation.attributes
    if name == "constant":
        given = ir.DenseElementsAttr(attributes["value"])
        value = np.broadcast_to(given.get_splat_value().value if given.is_splat else given, shape)
        return lambda: value
    if name == "compare":
        return getattr(operator, str(attributes["comparison_direction"])[-3:-1].lower())
    if name == "reshape":
        return lambda x: x.reshape(shape)
    if name in ("slice", "dynamic_slice") and len(shape) == 1:
        fixed = attributes["start_indices"][0] if name == "slice" else None
        return lambda x, start=fixed: x[start : start + shape[0]]
    return _BINARY.get(name)


Values = list[Known | None]


class Counter:
    """It runs a module on what is known of its arguments. Anything else is None.

    Each region becomes a Python function once, because reading MLIR at every turn is slow.
    """

    def __init__(self, module: Any) -> None:
        bodies = {function.name.value: function.body for function in module.body.operations}
        self.function = functools.cache(lambda name: self.region(bodies[name]))
        self.trips, self.found, self.numbers = 0, {}, {}

    def numbered(self, values: Iterable[Any]) -> list[int]:
        return [self.numbers.setdefault(value, len(self.numbers)) for value in values]

    def region(self, region: Any) -> Callable[[Values], Values]:
        *operations, end = (x.operation for x in region.blocks[0].operations)
        inputs, outputs = self.numbered(region.blocks[0].arguments), self.numbered(end.operands)
        steps = [
            (step, self.numbered(x.operands), self.numbered(x.results))
            for x in operations
            if (step := self.step(x))
        ]

        def run(arguments: Values) -> Values:
            self.found.update(zip(inputs, arguments))
            for step, operands, results in steps:
                self.found.update(zip(results, step([*map(self.found.get, operands)])))
            return [*map(self.found.get, outputs)]

        return run

    def step(self, operation: Any) -> Callable[[Values], Values] | None:
        name = operation.name.split(".")[1]
        if name == "call":
            return self.function(operation.attributes["callee"].value)
        if name in ("while", "case"):
            method = self.loop if name == "while" else self.case
            return functools.partial(method, [*map(self.region, operation.regions)])
        if (rule := _rule(name, operation)) is None:
            return None

        def computed(operands: Any) -> Values:
            if None in operands:
                return [None]
            value = np.asarray(rule(*(x.value for x in operands)))
            return [Known(value, all(x.is_constant for x in operands))]

        return computed

    def case(self, branches: list[Callable], operands: Values) -> Values:
        self.trips += 1
        return branches[int(operands[0].value) if operands[0] else -1]([])

    def loop(self, regions: list[Callable], carry: Values) -> Values:
        test, body = regions
        while True:
            (goes_on,) = test(carry)
            if goes_on is None:  # the paths decide, so count the least: one turn, and two tests
                self.trips += 2
                return [None] * len(body([None] * len(carry)))
            self.trips += not goes_on.is_constant
            if not goes_on.value:
                return carry
            carry = body(carry)


def lowered(sampler: Any, platform: str, *, tuned: bool = True, width: int = 8) -> Any:
    """One call of a run, with `width` batches side by side if it is `tuned` for the device."""
    with like_an_accelerator(tuned):
        kernel, size = sampler.on(0).unnamed(), sampler.traits().batching.size()
        scale = np.ones((2, int(np.prod(kernel.shape))))
        call = lambda job, key: sums_of(kernel, key, job, scale, size, None, width if tuned else 1)
        traced = jax.jit(call).trace(np.zeros(3, np.uint32), np.zeros(2, np.uint32))
        return traced.lower(lowering_platforms=(platform,))


def per_thousand_steps(sampler: Any, level: int, program: Any) -> float:
    """The round trips of one batch on this level, for each 1,000 of a path's fine steps."""
    counter = Counter(program.compiler_ir())
    counter.function("main")([Known(np.array([level, 0, 1]), False), None])
    return 1000 * counter.trips / sampler.cost(level)
