"""Working inside `jax.shard_map`, where each value's type says along which axes it varies.

There every primitive wants operands of one such type, and every loop a carry whose type stays the
same. Our kernels never communicate, so we hide those types from them.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmlmc._support.types import Function, PyTree


def _is_in_a_shard() -> bool:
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
    return _made_varying(operands, _varying(operands)) if _is_in_a_shard() else operands


def on_each_shard(function: Function, *arguments: PyTree) -> PyTree:
    """`function(*arguments)`, whose results vary wherever an argument does.

    Inside it nothing seems to vary. It must not communicate, or close over anything that varies.
    """
    if not (axes := _varying(arguments)):
        return function(*arguments)
    plain = jnp.zeros(())
    varying = _made_varying(plain, axes)
    cast = lambda tree, new, old: jax.tree.map(lambda x: _cast().bind(x, new, old), tree)
    return cast(function(*cast(_made_varying(arguments, axes), plain, varying)), varying, plain)


@functools.cache
def _cast() -> Primitive:
    """The identity on an x that varies like the scalar `old`. Its result varies like `new`."""
    cast = Primitive("jaxmlmc_cast")
    cast.def_abstract_eval(
        lambda x, new, old: new.update(shape=x.shape, dtype=x.dtype, sharding=x.sharding)
    )
    mlir.register_lowering(cast, lambda context, x, new, old: [x])
    batching.primitive_batchers[cast] = lambda given, axes: (cast.bind(*given), axes[0])
    ad.defjvp(cast, lambda tangent, x, new, old: cast.bind(tangent, new, old), None, None)

    def transposed(pull: PyTree, x: PyTree, new: PyTree, old: PyTree) -> list[PyTree]:
        return [None if type(pull) is ad.Zero else cast.bind(pull, old, new), None, None]

    ad.primitive_transposes[cast] = transposed
    return cast
