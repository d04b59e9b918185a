"""Count how often a kernel, lowered for an accelerator, must wait for the host.

The host decides each turn of a loop whose length is not a constant, and each conditional. So this
follows the small integers of the lowered StableHLO through its loops, and counts those decisions.
"""

import operator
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


def _computed(name: str, operation: Any, values: list[np.ndarray]) -> np.ndarray | None:
    """The result of the few operations that decide a loop's length."""
    shape, attributes = operation.results[0].type.shape, operation.attributes
    if name == "constant":
        given = ir.DenseElementsAttr(attributes["value"])
        return np.broadcast_to(given.get_splat_value().value if given.is_splat else given, shape)
    if name == "compare":
        direction = str(attributes["comparison_direction"])[-3:-1].lower()
        return getattr(operator, direction)(*values)
    if name == "reshape":
        return values[0].reshape(shape)
    if name in ("slice", "dynamic_slice") and len(shape) == 1:
        start = values[1] if name == "dynamic_slice" else attributes["start_indices"][0]
        return values[0][start : start + shape[0]]
    return _BINARY[name](*values) if name in _BINARY else None


class Counter:
    """It runs a module on what is known of its arguments. Anything else is None."""

    def __init__(self, module: Any) -> None:
        self.functions = {function.name.value: function for function in module.body.operations}
        self.trips, self.found = 0, {}

    def run(self, region: Any, arguments: list[Known | None]) -> list[Known | None]:
        *operations, end = region.blocks[0].operations
        self.found.update(zip(region.blocks[0].arguments, arguments))
        for operation in (x.operation for x in operations):
            results = self.results(operation, [self.found.get(x) for x in operation.operands])
            self.found.update(zip(operation.results, results or [None] * len(operation.results)))
        return [self.found.get(x) for x in end.operands]

    def results(self, operation: Any, operands: list[Any]) -> list[Known | None] | None:
        name = operation.name.split(".")[1]
        if name == "call":
            return self.run(self.functions[operation.attributes["callee"].value].body, operands)
        if name == "while":
            return self.loop(*operation.regions, operands)
        if name == "case":
            self.trips += 1
            return self.run(operation.regions[int(operands[0].value) if operands[0] else -1], [])
        if None in operands or not _is_small_and_whole(operation.results[0].type):
            return None
        value = _computed(name, operation, [x.value for x in operands])
        is_constant = all(x.is_constant for x in operands)
        return None if value is None else [Known(np.asarray(value), is_constant)]

    def loop(self, test: Any, body: Any, carry: list[Known | None]) -> list[Known | None]:
        while True:
            (goes_on,) = self.run(test, carry)
            if goes_on is None:  # the paths decide, so count the least: one turn, and two tests
                self.trips += 2
                return [None] * len(self.run(body, [None] * len(carry)))
            self.trips += not goes_on.is_constant
            if not goes_on.value:
                return carry
            carry = self.run(body, carry)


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
    counter.run(counter.functions["main"].body, [Known(np.array([level, 0, 1]), False), None])
    return 1000 * counter.trips / sampler.cost(level)
