"""The mean of a function of the state over a window of time, which estimates a stationary mean."""

import jax.numpy as jnp
from jax import Array

from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import Function, PyTree, Scalar
from jaxmlmc._tracing.calls import Call, call_safely
from jaxmlmc.equations.sde import SDE
from jaxmlmc.payoffs.protocol import Segment, Traits
from jaxmlmc.payoffs.traced import TracedPayoff


class TimeAverage(TracedPayoff):
    """Each step counts with its start, which at stationarity has the right law on any step."""

    f: Function
    start: Scalar = 0.0  # Both ends of the window must be points of the mesh.
    stop: Scalar = 1.0
    scatters: bool = True  # whether the pilot of a long run is to try other starts

    monitors = False

    def init(self, sde: SDE, normals: PyTree) -> Array:
        return jnp.zeros_like(call_safely(self.f, sde.x0))

    def update(self, mean: Array, segment: Segment) -> Array:
        step = segment.step
        middle = (step.start.t + step.end.t) / 2
        share = segment.duration / (self.stop - self.start)
        is_inside = (self.start < middle) & (middle < self.stop)
        return mean + jnp.where(is_inside, share * call_safely(self.f, step.start.x), 0)

    def finish(self, sde: SDE, mean: Array, x: Array) -> Array:
        return mean

    def _reads_bridges(self) -> bool:
        return False

    def calls(self, sde: SDE) -> list[Call]:
        return [Call("f", self.f, (sde.state(),), "f(x)")]

    def traits(self) -> Traits:
        return Traits()

    def spec(self) -> Spec:
        return {"kind": "time average", "f": self.f, "start": self.start, "stop": self.stop}
