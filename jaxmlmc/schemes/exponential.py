"""Steps that take a linear part exactly, in any dimension, under additive noise.

The linear part A is the drift's Jacobian at the start. If it is all of the drift the steps are
exact. Otherwise the remainder is frozen over each step. That is the exponential Euler scheme of
Jentzen and Kloeden, *Overcoming the order barrier in the numerical approximation of stochastic
partial differential equations with additive space-time noise*, and it has weak order 1 however
stiff A is.

A matrix exponential is far dearer than a step, so a scheme holds those of every level's steps.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmlmc._backend.compiling import cached_jit
from jaxmlmc._support import checks
from jaxmlmc._support.loops import get, unrolled
from jaxmlmc._support.settings import has_float64
from jaxmlmc._support.types import Numbers, PyTree, Scalar
from jaxmlmc._tracing.calls import of_floats, structure_of
from jaxmlmc.equations.correlation import Correlation, product
from jaxmlmc.equations.mesh import Even, Mesh
from jaxmlmc.equations.sde import SDE
from jaxmlmc.schemes.flows import Flow, flows
from jaxmlmc.schemes.protocol import NamedScheme, Noise, Traits

MAX_COMPONENTS = 1024
_MOST_FLOATS = 2**24  # in the tables
_MOST_DEPTH = 17  # levels. A step as short as those of the last needs no exponential.
ADDITIVE = (
    f"at most {MAX_COMPONENTS:,} components, a diffusion that depends on neither t nor x, and no "
    "jumps, walls or events at levels"
)


def suits(sde: SDE) -> bool:
    """Whether a traced SDE has all that `ADDITIVE` says."""
    diffusion = structure_of(sde.diffusion)
    is_additive = not (diffusion.reads(0) or diffusion.reads(1))
    is_plain = sde.has_free_steps and not (sde.jumps or sde.is_its_scheme)
    return is_additive and is_plain and sde.x0.size <= MAX_COMPONENTS


def is_linear(sde: SDE) -> bool:
    """Whether it suits, and its drift has no remainder."""
    return suits(sde) and sde.has_a_linear_drift and sde.is_autonomous


def depth_for(sde: SDE, lengths: int) -> int:
    """How many levels the tables can hold, for a mesh whose steps have so many lengths."""
    return min(_MOST_DEPTH, _MOST_FLOATS // (len(Flow._fields) * lengths * sde.x0.size**2))


class LinearPart(NamedTuple):
    """An SDE at its start, on a vector: dX = (drift + matrix (X - x0)) dt + loadings dZ."""

    drift: Numbers
    matrix: Numbers
    loadings: Numbers  # on independent Brownian motions

    @classmethod
    def of(cls, sde: SDE) -> "LinearPart":
        """In float64 if it can be, since a stiff matrix loses its slow modes to rounding."""
        if checks.is_traced(sde) or checks.is_under_jit():
            return _linear_part(sde)
        with jax.enable_x64(has_float64()):
            return cls(*(np.asarray(x, float) for x in cached_jit(_linear_part)(sde)))


def _linear_part(sde: SDE) -> LinearPart:
    t, x0 = jnp.zeros(()), jnp.asarray(sde.x0, float)
    drift = lambda x: sde.a(t, x.reshape(x0.shape)).ravel()
    kick = lambda z: sde.apply(sde.b(t, x0), sde.correlation.mix(z)).ravel()
    loadings = jax.vmap(kick, out_axes=1)(jnp.eye(sde.motions).reshape(-1, *sde.noise_shape))
    return LinearPart(drift(x0.ravel()), jax.jacfwd(drift)(x0.ravel()), loadings)


class _EveryPiece(Noise):
    """The normals of all the fine steps in a step, so that the levels couple on stiff modes too."""

    def sample(self, brownian: Array, normals: Array | None) -> Array:
        return brownian.ravel()[None]

    def coarsen(self, brownian: Array, fine: Array) -> Array:
        return fine[:, 0]


class Exponential(NamedScheme):
    """Exponential Euler steps. They can be taken only on the mesh that `on` was given."""

    name = "exponential"

    mesh: PyTree = None
    rows: PyTree = None  # for each step of the mesh, its place in the next two
    lengths: PyTree = None
    tables: PyTree = None  # a `Flow` for each of those, and for each level

    def init(self, sde: SDE) -> Self:
        if not suits(sde):
            raise ValueError(f'scheme="exponential" needs {ADDITIVE}')
        return self

    def equation(self, sde: SDE) -> SDE:
        """The same SDE, with idle Brownian motions added until it has one for each component.

        Over a whole step, noise reaches every component by itself. Drawn as Brownian normals, it
        gets Sobol's points, tilting and the safeguards as any other does.
        """
        if (lacking := sde.x0.size - sde.motions) <= 0:
            return sde
        loadings = LinearPart.of(sde).loadings
        padded = checks.namespace(loadings).pad(loadings, [(0, 0), (0, lacking)])
        return sde.replace(
            diffusion=of_floats(Partial(lambda b, t, x: b, padded), (), sde.x0.shape),
            correlation=Correlation(),
            noise_shape=sde.x0.shape,
            structure="matrix",
            driven=None,
        )

    def on(self, sde: SDE, mesh: Mesh) -> Self:
        return self._tabulated(sde, mesh, LinearPart.of(sde))

    def _tabulated(self, sde: SDE, mesh: Mesh, part: LinearPart) -> Self:
        lengths, rows = _distinct_lengths(mesh)
        if not (depth := depth_for(sde, len(lengths))):
            raise ValueError(
                f"the matrices of {len(lengths):,} different steps of {sde.x0.size:,} components "
                "would take too much memory. Use equal steps, or another scheme."
            )
        tables = flows(part.matrix, part.loadings @ part.loadings.T, lengths, depth)
        return self.replace(mesh=mesh, rows=rows, lengths=lengths, tables=tables)

    @property
    def depth(self) -> int:
        """The number of levels that it has tables for."""
        return self.tables.mean.shape[1]

    def finest_split(self) -> int:
        return 2 ** (self.depth - 1)

    def _flow(self, t: Scalar, h: Scalar) -> Flow:
        """The flow over the step from t. It is NaN for a length that the tables lack."""
        row = get(self.rows, jnp.asarray(self.mesh.place(t + h / 2)).astype(int))
        halvings = jnp.log2(get(self.lengths, row) / h)
        level = jnp.clip(jnp.rint(halvings), 0, self.depth - 1)
        is_held = jnp.where(jnp.abs(halvings - level) < 1 / 8, 1, jnp.nan)
        return Flow(*(x * is_held for x in get(get(self.tables, row), level.astype(int))))

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: PyTree) -> Array:
        flow = self._flow(t, h)
        if noise is None:  # a pilot path's, which need only be near the typical states
            kick = product(flow.mean, sde.apply(sde.b(t, x), dw).ravel())
        else:
            kick = self._kick(t, h / len(noise), noise[:, : x.size])
        return x + (self._move(sde, flow, t, x, h) + kick).reshape(x.shape)

    def _move(self, sde: SDE, flow: Flow, t: Scalar, x: Array, h: Scalar) -> Array:
        return product(flow.mean, sde.a(t, x).ravel() * h)

    def _kick(self, t: Scalar, h: Scalar, normals: Array) -> Array:
        """The noise of some fine steps of length h, with each carried on to the end of the last."""
        flow = self._flow(t, h)
        own = lambda j: product(jnp.sqrt(h) * flow.noise, normals[j])
        carried = lambda j, kick: kick + product(flow.growth, kick) + own(j + 1)
        return unrolled(len(normals) - 1, carried, own(0))

    def noise(self, sde: SDE) -> Noise:
        return _EveryPiece()

    def traits(self, sde: SDE) -> Traits:
        return Traits(shapes_bridges=True, diffusion_evaluations=0, operations=sde.x0.size**2)


class Linear(Exponential):
    """The exact step of a linear SDE."""

    name = "linear"

    start: PyTree = None  # the state at which the drift is the next
    drift: PyTree = None

    def on(self, sde: SDE, mesh: Mesh) -> Self:
        part = LinearPart.of(sde)
        return self._tabulated(sde, mesh, part).replace(start=sde.x0, drift=part.drift)

    def _move(self, sde: SDE, flow: Flow, t: Scalar, x: Array, h: Scalar) -> Array:
        """A stiff drift has a large rounding error, so it is not evaluated on the paths."""
        return product(flow.growth, (x - self.start).ravel()) + product(flow.mean, self.drift * h)

    def weak_order(self, sde: SDE) -> float:
        return math.inf

    def traits(self, sde: SDE) -> Traits:
        work = {"drift_evaluations": 0, "diffusion_evaluations": 0, "operations": sde.x0.size**2}
        return Traits(needs_pilot=False, is_stable=True, shapes_bridges=True, **work)  # type: ignore[arg-type]


def _distinct_lengths(mesh: Mesh) -> tuple[PyTree, np.ndarray]:
    """The lengths of a mesh's steps without repeats, and the place of each step among those."""
    xp = checks.namespace(mesh)
    if isinstance(mesh, Even):
        return xp.reshape(mesh.t1 / mesh.steps, 1), np.zeros(1, np.int32)
    if xp is not np:  # steps that are equal now may have different derivatives
        return mesh.lengths(1)(np.arange(mesh.steps)), np.arange(mesh.steps, dtype=np.int32)
    lengths = np.diff(mesh.points())
    _, first, rows = np.unique(np.log(lengths).round(9), return_index=True, return_inverse=True)
    return lengths[first], rows.astype(np.int32)
