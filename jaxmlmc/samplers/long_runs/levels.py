"""Hierarchies whose horizon grows with the level, so that a finite horizon is part of the bias."""

from jax import Array

from jaxmlmc._support.refusals import refusing_derivatives
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import Index, PyTree
from jaxmlmc.equations.jumps import MAX_JUMPS
from jaxmlmc.equations.mesh import MAX_STEPS
from jaxmlmc.noise.sources import Source
from jaxmlmc.paths import loop
from jaxmlmc.paths.horizons import EndingSooner, StartingLater
from jaxmlmc.paths.problem import Paths
from jaxmlmc.paths.steps import Path
from jaxmlmc.samplers.protocol import Traits
from jaxmlmc.samplers.uniform import Uniform

EXIT_STEPS = 16  # in the mesh of an exit's first horizon, besides its breaks
_without_derivatives = refusing_derivatives(
    ValueError,
    "two paths of this SDE on the same noise drift apart, as in a chaotic system, so their "
    "derivatives grow without bound and the stationary mean has no Greeks by this method. Take "
    "the difference of two runs of stationary.",
)


class LongRun(Uniform):
    """Its `paths` are those of level 0, up to that level's horizon."""

    is_blind: bool = False  # whether no pilot has chosen that horizon
    is_doubted: bool = False  # whether the pilot found none, so that level 0 is only for show

    def horizon(self, level: Index) -> Index:
        """A level's horizon, in steps of the mesh."""
        raise NotImplementedError

    def path(self, paths: Paths, level: Index) -> Path:
        """The path of a level, from that of level 0."""
        raise NotImplementedError

    def coupled(
        self, paths: Paths, source: Source, batch: loop.Batch, level: Index
    ) -> tuple[Array, Array]:
        if self.is_blind:
            raise TypeError(
                "with no t1 a pilot run must choose the horizon, and none can run under jit, vmap "
                "or grad. Run estimate once, and pass its result.samples; or use jaxmlmc.greeks."
            )
        path, batch = self.path(paths, level), batch._replace(steps=self.horizon(level))
        return loop.samples(source, loop.valued(path, loop.walk(path, source, batch), batch.size))

    def _growth(self, level: int) -> float:
        return float(self.horizon(level)) / self.paths.mesh.steps

    def traits(self) -> Traits:
        def fits(level: int) -> PyTree:
            jumps = self.paths.sde.candidates() * self._growth(level)
            return self.horizon(level) * self.split(level) <= MAX_STEPS and jumps <= MAX_JUMPS

        traits = super().traits()
        deepest = 0 if self.is_doubted else sum(map(fits, range(1, traits.deepest + 1)))
        batching = traits.batching.for_paths_of(self.cost(0))
        order = min(traits.weak_order, 1.0)
        return traits._replace(deepest=deepest, weak_order=order, batching=batching)

    def is_static(self) -> bool:
        return False

    def uniform(self) -> Uniform:
        """The paths up to the first horizon, on every level."""
        return Uniform(self.shape, self.paths, self.noise, self.book, self.refinement, self.first)


class UntilExit(LongRun):
    """Each level doubles the horizon. A batch stops once all its paths have left."""

    lingers: bool = False  # whether a batch is likely to have paths that last to the horizon

    def horizon(self, level: Index) -> Index:
        return self.paths.mesh.steps + EXIT_STEPS * (2**level - 1)

    def path(self, paths: Paths, level: Index) -> Path:
        # The horizon must stay a point of the mesh, even when a safeguard nudges their numbers.
        sde = paths.sde.replace(t1=paths.mesh.time(paths.mesh.steps, 1) * 2**level)
        return EndingSooner(paths.replace(sde=sde, mesh=paths.mesh.continued(EXIT_STEPS)))

    def cost(self, level: int) -> float:
        return super().cost(level) * (self._growth(level) if self.lingers else 1)

    def spec(self) -> Spec:
        return super().spec() | {"kind": "until exit"}


class Stationary(LongRun):
    """A path averages over the last two steps of its mesh, and each level begins one step earlier.

    A step of the mesh is several relaxation times long, so that the bias which is left of the start
    falls faster than that of the steps. The idea is that of Fang and Giles, *Multilevel Monte Carlo
    method for ergodic SDEs without contractivity*. A time average needs no spring: it has a small
    variance even where the fine and the coarse path part.
    """

    contracts: bool = True  # whether two paths on the same noise come together

    def horizon(self, level: Index) -> Index:
        return self.paths.mesh.steps + level

    def path(self, paths: Paths, level: Index) -> Path:
        time = lambda steps: paths.mesh.time(steps, 1)
        start, stop = time(self.horizon(level) - 2), time(self.horizon(level))
        payoff = paths.payoff.replace(start=start, stop=stop)
        return StartingLater(paths.replace(sde=paths.sde.replace(t1=stop), payoff=payoff), time(1))

    def coupled(
        self, paths: Paths, source: Source, batch: loop.Batch, level: Index
    ) -> tuple[Array, Array]:
        found = super().coupled(paths, source, batch, level)
        return found if self.contracts else _without_derivatives(found)

    def cost(self, level: int) -> float:
        return super().cost(level) * self._growth(level)

    def spec(self) -> Spec:
        return super().spec() | {"kind": "stationary"}
