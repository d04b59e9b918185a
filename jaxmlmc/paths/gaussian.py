"""Malliavin weights for exact Gaussian steps, which need no derivative of the path.

Let z be the state, or its logarithm. A step is z' = m + G z + R xi, with standard normals xi. If
the parameters move and the states stay put, the log-density of the path is a sum over its steps of

    -|L^-1 (z' - m - G z)|^2 / 2 - log det L,    where L L^T = R R^T.

That is a quadratic form in what the path has drawn. Only its coefficients depend on the parameters,
and they are the same for all paths. So each derivative, of any order, costs one inner product. It
is the likelihood ratio method of Broadie and Glasserman, *Estimating security price derivatives
using simulation*.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmlmc._backend.compiling import cached_jit
from jaxmlmc._support.loops import put
from jaxmlmc._support.types import Index, PyTree, Scalar
from jaxmlmc._tracing.calls import structure_of
from jaxmlmc.equations.mesh import Mesh
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise.sources import Draws, Source, Wrapper
from jaxmlmc.paths import loop
from jaxmlmc.paths.malliavin import Held, value_at_the_start, weighted
from jaxmlmc.paths.problem import Density, Paths
from jaxmlmc.paths.steps import Path
from jaxmlmc.schemes.protocol import Scheme

# A contract often starts on a threshold. Just beside it, no rounding decides its value.
_OFF_CENTRE = 1.0017


def _is_logarithmic(sde: SDE, scheme: Scheme) -> bool:
    return scheme.traits(sde).gaussian == "logarithm"


def _reverts(sde: SDE, scheme: Scheme) -> bool:
    """Whether G may be other than the identity."""
    return not _is_logarithmic(sde, scheme) and structure_of(sde.drift).reads(1)


def terms(sde: SDE, scheme: Scheme) -> int:
    """How many terms the quadratic form has in each step."""
    factors = 1 + sde.motions + sde.x0.size * _reverts(sde, scheme)
    return factors * (factors + 1) // 2


def _law(sde: SDE, scheme: Scheme, t: Scalar, h: Scalar) -> tuple[Array, Array, Array]:
    """m, G and R of one step. The step is affine, so they are its value and its derivatives."""
    to_z, to_x = (jnp.log, jnp.exp) if _is_logarithmic(sde, scheme) else (jnp.asarray,) * 2

    def step(z: Array, normals: Array) -> Array:
        normals = normals.reshape(sde.noise_shape)
        dw, noise = jnp.sqrt(h) * sde.correlation.mix(normals), scheme.noise(sde) and normals
        return to_z(scheme.step(sde, t, to_x(z.reshape(sde.x0.shape)), h, dw, noise)).ravel()

    zeros = jnp.zeros(sde.x0.size), jnp.zeros(sde.motions)
    growth = jax.jacfwd(step, 0)(*zeros) if _reverts(sde, scheme) else jnp.eye(sde.x0.size)
    return step(*zeros), growth, jax.jacfwd(step, 1)(*zeros)


def _density(sde: SDE, scheme: Scheme, mesh: Mesh) -> Density:
    numbers, fixed = jnp.arange(mesh.steps), lax.stop_gradient
    times, lengths = mesh.time(numbers, 1), mesh.lengths(1)(numbers) + jnp.zeros(mesh.steps)
    shift, growth, root = jax.vmap(lambda t, h: _law(sde, scheme, t, h))(times, lengths)

    # The mean of each next state, given that the state before is where it is expected to be.
    def expect(z: Array, law: tuple[Array, Array]) -> tuple[Array, Array]:
        mean = law[0] + jnp.sum(law[1] * z, axis=1)
        return fixed(mean), mean

    start = jnp.ravel(jnp.log(jnp.abs(sde.x0)) if _is_logarithmic(sde, scheme) else sde.x0)
    means = lax.scan(expect, start, (shift, growth))[1]

    # z' - m - G z is this matrix times (1, xi, the state's distance from where it is expected).
    blocks = [(fixed(means) - means)[..., None], fixed(root)]
    residual = jnp.concatenate(blocks + [fixed(growth) - growth] * _reverts(sde, scheme), axis=2)
    lower = jnp.linalg.cholesky(jnp.einsum("nik,njk->nij", root, root, precision="highest"))
    standard = lax.linalg.triangular_solve(lower, residual, left_side=True, lower=True)
    form = -jnp.einsum("nki,nkj->nij", standard, standard, precision="highest")
    rows, columns = np.triu_indices(residual.shape[2])
    coefficients = form[:, rows, columns] * np.where(rows == columns, 1 / 2, 1)
    log_det = jnp.log(jnp.diagonal(lower, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
    memory = fixed((growth, root)) if _reverts(sde, scheme) else None
    return Density(coefficients - log_det * (columns == 0), memory)


def density_of(paths: Paths) -> Density:
    """The log-density of paths whose scheme is exact and has the trait `gaussian`."""
    return cached_jit(_density)(paths.sde, paths.scheme, paths.mesh)


@dataclass(frozen=True)
class _Recording(Wrapper):
    """A source whose state also keeps the normals of every step."""

    blank: Array  # (steps, *noise, paths)

    def start(self) -> tuple[PyTree, Draws]:
        state, once = self.source.start()
        return (state, self.blank), once

    def sample(
        self, state: PyTree, index: Index, steps: int, counter: Index | None = None
    ) -> tuple[PyTree, Draws]:
        inner, draws = self.source.sample(state[0], index, steps, counter)
        return (inner, put(state[1], index, draws["brownian"][0])), draws


def _log_density(density: Density, normals: Array) -> Array:
    """For each path. `normals` is (steps, motions, paths)."""
    factors = [jnp.ones_like(normals[:, :1]), normals]
    if density.memory is not None:

        def advance(distance: Array, step: PyTree) -> tuple[Array, Array]:
            (growth, root), drawn = step
            times = lambda matrix, vectors: jnp.sum(matrix[..., None] * vectors, axis=1)
            return times(growth, distance) + times(root, drawn), distance

        start = jnp.zeros((density.memory[0].shape[1], normals.shape[-1]))
        factors.append(lax.scan(advance, start, (density.memory, normals))[1])
    joined = jnp.concatenate(factors, axis=1)
    products = [joined[:, n, None] * joined[:, n:] for n in range(joined.shape[1])]
    return jnp.tensordot(density.coefficients, jnp.concatenate(products, 1), precision="highest")


def holding_every_state(paths: Paths, source: Source, batch: loop.Batch) -> loop.Ends:
    """A valued batch, whose derivatives of every order are right."""
    assert paths.weights is not None and paths.weights.density is not None
    held = paths.replace(scheme=Held(lax.stop_gradient(paths.scheme)))
    if not any(part.reads_steps for part in paths.payoff.parts()):
        held = lax.stop_gradient(held)  # so that the loop carries no tangents at all
    value = lambda ends: loop.valued(Path(paths), ends, batch.size)
    if batch.refinement > 1:  # a correction has mean zero whatever the parameters are
        return value(loop.walk(Path(held), source, batch))

    blank = jnp.zeros((paths.mesh.steps, *paths.sde.noise_shape, batch.size))
    ends = value(loop.walk(Path(held), _Recording(source, blank), batch))
    drawn, normals = ends.drawn
    normals = lax.stop_gradient(normals).reshape(paths.mesh.steps, -1, batch.size)
    log_density = _log_density(paths.weights.density, normals)
    usual = value_at_the_start(paths.replace(sde=paths.sde.replace(x0=paths.sde.x0 * _OFF_CENTRE)))
    pair = ends.pair.mapped(lambda values: weighted(values, usual[..., None], log_density))
    return ends._replace(pair=pair, drawn=drawn)
