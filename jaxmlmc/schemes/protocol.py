"""What the path loop asks of a scheme, and of the noise that drives it."""

from dataclasses import dataclass
from typing import ClassVar, Literal, Self

from jax import Array

from jaxmlmc._support.tree import Node, Spec, Static
from jaxmlmc._support.types import PyTree, Scalar, Shape
from jaxmlmc.equations.mesh import Mesh
from jaxmlmc.equations.sde import SDE


@dataclass(frozen=True)
class Traits(Static):
    """What a scheme is good for. The defaults claim nothing, and so are always safe.

    Attributes:
        exact_bridges: between mesh points the state is exactly a Brownian bridge. If the steps are
            exact too, a barrier or an average then needs only one level.
        needs_pilot: long steps may be unstable or useless, so `auto` must look for level 0.
        is_stable: no step is so long that it blows up.
        componentwise: the next state is a smooth function of `x` and `dw` alone, and each component
            sees only itself if the SDE's do. Greeks may then use Malliavin weights.
        monotone: on a step of any length, each component also moves strictly with its own `dw`. If
            the steps are exact, those weights then serve payoffs with dates.
        gaussian: "state" if the next state is affine in `x` and the Brownian normals, or
            "logarithm" if its logarithm moves by an amount that is affine in those normals alone.
            If the steps are exact, Malliavin weights then cost next to nothing.
        is_smooth: the step has a continuous derivative, even where the coefficients have none.
        reads_slope: it differentiates the diffusion, and so jumps where that has a kink.
        shapes_bridges: the path inside a step is nothing like a Brownian bridge, so payoffs that
            follow the path are refused.
        is_the_model: the SDE that it is given to only describes it roughly, so no other scheme may
            take the steps. A sampler's default scheme is then this one.
        jump_order: for a model that moves by infinitely many jumps, and so has no bridges. Payoffs
            see each step as one jump at its end, and this is the power of h like which their bias
            then falls. Two steps from the same t must have the law of one that is twice as long,
            because a coarse step is taken as its fine ones.
        stabiliser: "tamed", "implicit" or "midpoint", if like that scheme it is stable but wrong on
            long steps. A run then goes on until its steps resolve the drift.
        drift_evaluations, diffusion_evaluations: roughly how many of each one step is worth.
        operations: roughly how many arithmetic operations a step takes besides those. Calls and
            the safeguards' looks are sized by the total.

    Example:
        `Traits(needs_pilot=False, is_stable=True, componentwise=True, monotone=True)` describes the
        exact step of geometric Brownian motion.
    """

    exact_bridges: bool = False
    needs_pilot: bool = True
    is_stable: bool = False
    componentwise: bool = False
    monotone: bool = False
    is_smooth: bool = False
    reads_slope: bool = False
    shapes_bridges: bool = False
    stabiliser: str | None = None
    drift_evaluations: float = 1
    diffusion_evaluations: float = 2
    operations: float = 0
    gaussian: Literal["state", "logarithm"] | None = None
    is_the_model: bool = False
    jump_order: float | None = None


class Noise(Node):
    """What a step is given besides `dw`, and how the steps of two levels share it.

    This class itself gives the independent standard normals behind `dw`. Subclass it for more, such
    as the area under the Brownian path. docs/extending.md has an example.
    """

    def reads_the_bridge(self) -> bool:
        """Whether `coarsen` may tell more of the Brownian path than its end. Tracing finds out."""
        return False

    def normals(self, sde: SDE) -> Shape | None:
        """The shape of the further standard normals that each fine step draws, or None."""
        return None

    def sample(self, brownian: Array, normals: Array | None) -> Array:
        """The noise of one fine step.

        Args:
            brownian: the independent standard normals behind the step's `dw`.
            normals: the further ones, if any.

        Returns:
            An array. By default it is `normals`, or `brownian` if there are none.
        """
        return brownian if normals is None else normals

    def coarsen(self, brownian: Array, fine: Array) -> Array:
        """The noise of a coarse step, from that of the fine steps that it spans.

        Args:
            brownian: the normals behind each fine step's `dw`, along the first axis.
            fine: what `sample` gave for each, likewise.

        Returns:
            An array like one of `fine`. Jointly with the coarse `dw`, it must have the law that
            `sample` gives, or the levels will not add up. The default suits independent normals.
        """
        return fine.sum(axis=0) / len(fine) ** 0.5


class Scheme(Node):
    """One step of one path. Only `step` must be defined.

    Annotated fields become the arguments of the constructor. Pass an instance as `scheme=` to a
    sampler, or to an `SDE` so that `auto` takes it. docs/extending.md has an example.
    """

    def init(self, sde: SDE) -> "Scheme":
        """Prepare for an SDE, once, when a sampler is made.

        Returns:
            The scheme that will take the steps. By default it is this one.

        Raises:
            ValueError: if the scheme does not suit the SDE.
        """
        return self

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: PyTree) -> Array:
        """Advance one path.

        Args:
            sde: `sde.a(t, x)` is its drift, `sde.b(t, x)` its diffusion, and `sde.apply(b, dw)`
                their product for any shape of noise.
            t, x: the time and the state at the start of the step.
            h: the length of the step.
            dw: the increment of the Brownian motions, already correlated.
            noise: what the scheme's `Noise` gives for this step, or None if it has none.

        Returns:
            The state at `t + h`, shaped like `x`.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define step(sde, t, x, h, dw, noise)"
        )

    def weak_order(self, sde: SDE) -> float:
        """The power of h like which the bias falls. It is infinite if the steps are exact."""
        return 1.0

    def noise(self, sde: SDE) -> Noise | None:
        """The noise that `step` needs besides `dw`, if any."""
        return None

    def traits(self, sde: SDE) -> Traits:
        """What the scheme is good for on this SDE."""
        return Traits()


class TracedScheme(Scheme):
    """A scheme as samplers hold it. A user's own is wrapped in one.

    These members serve a scheme that prepares a table for each length of step.
    """

    def equation(self, sde: SDE) -> SDE:
        """The same SDE, in the form that the steps need."""
        return sde

    def on(self, sde: SDE, mesh: Mesh) -> Self:
        """The scheme, made ready for this mesh and for the halves of its steps."""
        return self

    def finest_split(self) -> int | None:
        """The most steps that it can then take in each of the mesh's, if it has a limit."""
        return None


class NamedScheme(TracedScheme):
    """One of ours. A checkpoint knows it by its name."""

    name: ClassVar[str]

    def spec(self) -> Spec:
        return {"kind": self.name}
