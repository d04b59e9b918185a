"""Optax's optimisers behind one interface. Some train other parameters than those to evaluate."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmlmc._support.types import PyTree

# An `optax.GradientTransformation`. Importing optax takes a moment, so that waits until it is used.
Optimizer = Any


class Iterate(NamedTuple):
    params: PyTree  # as the optimiser wants them
    state: PyTree


def checked_optimizer(optimizer: Optimizer) -> Optimizer:
    import optax

    if isinstance(optimizer, optax.MultiSteps):
        return optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must come from optax, such as adam(0.01); got {optimizer!r}")
    return optax.with_extra_args_support(optimizer)


def _inside(state: PyTree, kind: type) -> Any:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return next((node for node in nodes if isinstance(node, kind)), None)


def start(optimizer: Optimizer, params: PyTree) -> Iterate:
    import optax

    doubled = optax.LookaheadParams.init_synced(params)
    try:
        looks_ahead = _inside(jax.eval_shape(optimizer.init, doubled), optax.LookaheadState)
    except (TypeError, ValueError, KeyError):  # it has a mask shaped like the plain parameters
        looks_ahead = None
    params = doubled if looks_ahead else params
    return Iterate(params, optimizer.init(params))


def trained(params: PyTree) -> PyTree:
    """Where gradients are taken."""
    import optax

    return params.fast if isinstance(params, optax.LookaheadParams) else params


def evaluated(iterate: Iterate) -> PyTree:
    import optax

    if isinstance(iterate.params, optax.LookaheadParams):
        return iterate.params.slow
    free = _inside(iterate.state, optax.contrib.ScheduleFreeState)
    return optax.contrib.schedule_free_eval_params(free, iterate.params) if free else iterate.params


def strong(iterate: Iterate) -> Iterate:
    """Weakly typed leaves would make the second step compile again."""
    return jax.tree.map(lambda x: np.asarray(x) if getattr(x, "weak_type", False) else x, iterate)
