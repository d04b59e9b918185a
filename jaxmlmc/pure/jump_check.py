"""Whether the samples of a kernel jump, found inside the compiled program.

The traces cannot tell `where(s > K, s - K, 0)`, which is continuous, from `where(s > K, s, 0)`. So
each sample of one batch is moved along a line. Its stretch of the line is cut in three, again and
again, keeping the third whose change is least like the others'. Only a jump survives that.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._support.types import PyTree, Scalar
from jaxmlmc._tracing.calls import structure_of
from jaxmlmc.payoffs.traced import TracedPayoff
from jaxmlmc.policy import POLICY
from jaxmlmc.pure.schedule import Kernels
from jaxmlmc.samplers.custom import Pairs
from jaxmlmc.samplers.kernel import Kernel
from jaxmlmc.samplers.paths import PathSampler
from jaxmlmc.samplers.uniform import Uniform
from jaxmlmc.schemes.euler import Euler
from jaxmlmc.schemes.milstein import FrozenDiffusion

_KEY = np.array([0, 2**32 - 6], np.uint32)
_POLICY = POLICY.pure


class Line(NamedTuple):
    """A line along which each sample of a batch can move."""

    values: Callable[[Array], Array]  # from a place for each sample, to (..., samples)
    starts: np.ndarray  # those places
    coarseness: Scalar  # the size of what moves, over its move along a unit of the line


def plain_form(kernel: Kernel) -> Uniform:
    """The same paths on uniform steps, for any kernel but a custom one."""
    assert isinstance(kernel, PathSampler)
    plain = kernel.uniform()
    assert plain is not None
    return plain


def _with_a_fixed_gradient(x0: Array, part: TracedPayoff) -> TracedPayoff:
    """A bridge's variance jumps with the gradient of a monitored scalar such as a minimum."""
    if part.underlying is None:
        return part
    gradient = part.monitor_gradient(x0)

    def underlying(x: Array) -> Array:
        fixed = lax.stop_gradient(x)
        return part.monitor(fixed) + jnp.sum(gradient * (x - fixed))

    return part.replace(underlying=underlying)


def _by_scaling_the_noise(kernel: Kernel) -> Line:
    """A factor on the Brownian increments takes a path through every region that it can reach.

    What jumps only because of the method is left out: Milstein's term, the thinning of jumps, and
    the zeros of a root in the diffusion, which such wild paths would meet too often.
    """
    plain = plain_form(kernel)
    paths, sde = plain.paths, plain.paths.sde
    x0, scheme, traits = jnp.asarray(sde.x0), paths.scheme, paths.scheme.traits(sde)
    b = sde.b(jnp.zeros(()), x0)
    if structure_of(sde.diffusion).has_a_root:
        sde, scheme = (
            sde.replace(diffusion=lambda t, x: b),
            scheme if traits.stabiliser else Euler(),
        )
    elif traits.reads_slope:
        scheme = FrozenDiffusion(scheme)
    if sde.jumps is not None and sde.jumps.is_thinned:
        sde = sde.replace(jumps=None)
    payoff = paths.payoff.with_parts(functools.partial(_with_a_fixed_gradient, x0))
    paths = paths.replace(sde=sde, scheme=scheme, payoff=payoff)
    simple = plain.replace(paths=paths, noise="fast", tilt=None)
    simple = simple.replace(first=plain.first_with(_POLICY.checked_steps))
    values = lambda factor: simple.replace(inflation=factor).sample(_KEY, 0, 0, len(factor))[0]
    spread = jnp.abs(sde.apply(b, jnp.ones(sde.noise_shape))) * jnp.sqrt(sde.t1)
    coarseness = 1 + jnp.max(jnp.where(spread > 0, jnp.abs(x0) / spread, 0))
    return Line(
        values, np.linspace(-1, 1, _POLICY.checked_paths) * _POLICY.widest_noise, coarseness
    )


def _by_scaling_the_numbers(kernel: Kernel, marked: Kernel) -> Line:
    """A custom sampler has no noise that we know of, so its moving numbers change instead."""
    leaves, tree = jax.tree.flatten(kernel)
    # Their shares are uneven, so that a ratio of two of them moves too.
    shares = np.random.default_rng(0).uniform(-1, 1, len(leaves)) * _POLICY.widest_numbers

    def one(place: Array, batch: Array) -> Array:
        moved = lambda x, share: x + place * share * (jnp.abs(x) + (x == 0))
        own = (
            moved(*x) if moves else x[0]
            for *x, moves in zip(leaves, shares, jax.tree.leaves(marked))
        )
        return jax.tree.unflatten(tree, own).sample(_KEY, 0, batch, 1)[0][..., 0]

    values = lambda places: jax.vmap(one, out_axes=-1)(places, jnp.arange(len(places)))
    return Line(values, np.linspace(-1, 1, _POLICY.checked_paths), 1 / _POLICY.widest_numbers)


def finds_a_jump(kernels: Kernels, marked: Kernels) -> Array:
    """Whether a sample of level 0 jumps. `marked` has True in place of each number that moves."""
    if isinstance(kernel := kernels[0], Pairs):
        line = _by_scaling_the_numbers(kernel, marked[0])
    else:
        line = _by_scaling_the_noise(kernel)
    search, eps = POLICY.jump_search, jnp.finfo(jnp.result_type(float)).eps

    def narrow(carry: tuple[Array, Array], width: Array) -> tuple[PyTree, Array]:
        start, steepest = carry
        places = start + width * np.arange(4)[:, None] / 3
        values = lax.map(lambda x: line.values(x).reshape(-1, len(x)), places)
        values = jnp.where(jnp.isfinite(values).all(axis=0), values, 0)
        changes = jnp.diff(values, axis=0)  # (thirds, entries, samples)
        median = jnp.median(changes, axis=0)
        steepest = jnp.maximum(steepest, jnp.abs(median).max(axis=-1) * 3 / width)
        # Rounding makes steps too, both in the value and in the state that it depends on.
        rounding = search.roundings * jnp.abs(values).max(axis=(0, 2))
        rounding += _POLICY.state_roundings * line.coarseness * steepest
        floor = search.smallest * values[0].std(axis=-1) + eps * rounding
        excess = jnp.abs(changes - median) / jnp.where(floor > 0, floor, 1)[:, None]
        worst = excess.max(axis=1)
        return (start + width / 3 * worst.argmax(axis=0), steepest), worst.max(axis=0)

    widths = _POLICY.first_stretch / 3.0 ** np.arange(_POLICY.trisections)
    first = jnp.asarray(line.starts), jnp.zeros(math.prod(kernel.shape))
    excess = lax.scan(narrow, first, jnp.asarray(widths))[1]
    # A root of the state shrinks slowly, but only a jump keeps its size.
    keeps_its_size = excess[-3:].min(axis=0) > _POLICY.persistence * excess[-3:].max(axis=0)
    return jnp.any((excess[-1] > 1) & keeps_its_size)
