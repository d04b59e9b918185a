"""Working inside `jax.shard_map`, where each value's type says along which axes it varies.

There every primitive wants operands of one such type, and every loop a carry whose type stays the
same. Our kernels never communicate, so they run with those checks off.
"""

from collections.abc import Sequence

import jax

from jaxmlmc._support.types import Function, PyTree


def is_in_a_shard() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _varying(tree: PyTree) -> set[str]:
    """The axes of the mesh along which any leaf varies."""
    kinds = (getattr(leaf, "aval", None) for leaf in jax.tree.leaves(tree))
    axes = lambda kind: getattr(getattr(kind, "manual_axis_type", None), "varying", None)
    return {axis for kind in kinds for axis in axes(kind) or getattr(kind, "vma", ())}


def _made_varying(tree: PyTree, axes: set[str]) -> PyTree:
    def cast(leaf: PyTree) -> PyTree:
        missing = tuple(sorted(axes - _varying(leaf)))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def alike(operands: Sequence[PyTree]) -> Sequence[PyTree]:
    """The same values, all varying along the same axes."""
    return _made_varying(operands, _varying(operands)) if is_in_a_shard() else operands


def on_each_shard(function: Function, *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, whose results vary wherever an argument does.

    It may close over nothing traced. Inside a shard, reverse mode cannot pass through it.
    """
    if not is_in_a_shard():
        return function(*arguments)
    whole = jax.sharding.PartitionSpec()
    unchecked = jax.shard_map(
        function, in_specs=whole, out_specs=whole, axis_names=frozenset(), check_vma=False
    )
    return _made_varying(unchecked(*arguments), _varying(arguments))
