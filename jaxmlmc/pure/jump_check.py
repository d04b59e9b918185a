"""Whether the samples of a kernel jump, found inside the compiled program.

The traces cannot tell `where(s > K, s - K, 0)`, which is continuous, from `where(s > K, s, 0)`. So
each sample of one batch is moved along a line. Its stretch of the line is cut in three, again and
again, keeping the third whose change is least like the others'. Only a jump survives that.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._support.types import PyTree
from jaxmlmc._tracing.calls import structure_of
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

Line = Callable[[Array], Array]  # from a place for each sample to their values, (entries, samples)


def plain_form(kernel: Kernel) -> Uniform:
    """The same paths on uniform steps, for any kernel but a custom one."""
    assert isinstance(kernel, PathSampler)
    plain = kernel.uniform()
    assert plain is not None
    return plain


def _by_scaling_the_noise(kernel: Kernel) -> tuple[Line, np.ndarray]:
    """A factor on the Brownian increments takes a path through every region that it can reach.

    What jumps only because of the method is left out: Milstein's term, the thinning of jumps, and
    the zeros of a root in the diffusion, which such wild paths would meet too often.
    """
    plain = plain_form(kernel)
    paths, sde = plain.paths, plain.paths.sde
    traits = paths.scheme.traits(sde)
    if structure_of(sde.diffusion).has_a_root:
        b = sde.b(jnp.zeros(()), sde.x0)
        sde = sde.replace(diffusion=lambda t, x: b)
        paths = paths.replace(sde=sde, scheme=paths.scheme if traits.stabiliser else Euler())
    elif traits.reads_slope:
        paths = paths.replace(scheme=FrozenDiffusion(paths.scheme))
    if sde.jumps is not None and sde.jumps.is_thinned:
        paths = paths.replace(sde=sde.replace(jumps=None))
    first = plain.first_with(_POLICY.checked_steps)
    simple = plain.replace(paths=paths, noise="fast", tilt=None, first=first)
    line = lambda factor: simple.replace(inflation=factor).sample(_KEY, 0, 0, len(factor))[0]
    return line, np.linspace(-1, 1, _POLICY.checked_paths) * _POLICY.widest_noise


def _by_scaling_the_numbers(kernel: Kernel, marked: Kernel) -> tuple[Line, np.ndarray]:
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

    line = lambda places: jax.vmap(one, out_axes=-1)(places, jnp.arange(len(places)))
    return line, np.linspace(-1, 1, _POLICY.checked_paths)


def finds_a_jump(kernels: Kernels, marked: Kernels) -> Array:
    """Whether a sample of level 0 jumps. `marked` has True in place of each number that moves."""
    if isinstance(kernel := kernels[0], Pairs):
        line, starts = _by_scaling_the_numbers(kernel, marked[0])
    else:
        line, starts = _by_scaling_the_noise(kernel)

    def narrow(start: Array, width: Array) -> tuple[Array, PyTree]:
        places = start + width * np.arange(4)[:, None] / 3
        values = lax.map(lambda x: line(x).reshape(-1, len(x)), places)
        values = jnp.where(jnp.isfinite(values).all(axis=0), values, 0)
        changes, spread = jnp.diff(values, axis=0), values[0].std(axis=-1, keepdims=True)
        median = changes.sum(axis=0) - changes.max(axis=0) - changes.min(axis=0)
        size = jnp.abs(values).max(axis=(0, 2))[:, None]
        rounding = POLICY.jump_search.roundings * jnp.finfo(size.dtype).eps * size
        floor = POLICY.jump_search.smallest * spread + rounding + jnp.finfo(size.dtype).tiny
        excess = (jnp.abs(changes - median) / floor).max(axis=1)
        return start + width / 3 * excess.argmax(axis=0), excess.max(axis=0)

    widths = _POLICY.first_stretch / 3.0 ** np.arange(_POLICY.trisections)
    excess = lax.scan(narrow, jnp.asarray(starts), jnp.asarray(widths))[1]
    # A root of the state shrinks slowly, but only a jump keeps its size.
    keeps_its_size = excess[-3:].min(axis=0) > _POLICY.persistence * excess[-3:].max(axis=0)
    return jnp.any((excess[-1] > 1) & keeps_its_size)
