"""A user's own scheme, traced so that none of their Python reaches compiled code or a worker."""

from functools import partial

import jax
import numpy as np
from jax import Array

from jaxmlmc._support import checks
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import Function, PyTree, Scalar, Shape
from jaxmlmc._tracing.calls import Call
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.equations import clock
from jaxmlmc.equations.sde import SDE
from jaxmlmc.schemes.areas import Areas
from jaxmlmc.schemes.law_check import check_the_law
from jaxmlmc.schemes.protocol import Noise, Scheme, TracedScheme, Traits


class UserNoise(Noise):
    traced_sample: Traced
    traced_coarsen: Traced
    shape: Shape | None

    @classmethod
    def of(cls, noise: PyTree, sde: SDE, refinement: int) -> "UserNoise":
        """`noise` has the methods of `Noise`, though `sample` may be left out."""
        if sde.jumps is not None:
            raise ValueError("a jump cuts a step short, so it cannot serve a scheme with coarsen")
        shape = None if (wanted := noise.normals(sde)) is None else np.empty(wanted).shape
        given = getattr(noise, "sample", Noise().sample)
        one = lambda brownian, normals=None: given(brownian, normals)
        shapes = (sde.noise_shape,) if shape is None else (sde.noise_shape, shape)
        sample = Call("sample", one, shapes, "sample(brownian, normals)").traced()
        fine = (refinement, *sde.noise_shape), (refinement, *sample.shape)
        coarsen = Call("coarsen", noise.coarsen, fine, "coarsen(brownian, fine)").traced()
        if coarsen.shape != sample.shape:
            raise ValueError(
                f"coarsen must return the shape of one step's noise, {sample.shape}; got "
                f"{coarsen.shape}"
            )
        found = cls(sample, coarsen, shape)
        if not _is_known_to_telescope(noise):
            check_the_law(found, sde.noise_shape, refinement)
        return found

    def reads_the_bridge(self) -> bool:
        return self.traced_sample.structure.reads(0) or self.traced_coarsen.structure.reads(0)

    def normals(self, sde: SDE) -> Shape | None:
        return self.shape

    def sample(self, brownian: Array, normals: Array | None) -> Array:
        return self.traced_sample(brownian, *jax.tree.leaves(normals))

    def coarsen(self, brownian: Array, fine: Array) -> Array:
        return self.traced_coarsen(brownian, fine)

    def spec(self) -> Spec:
        return {"sample": self.traced_sample, "coarsen": self.traced_coarsen}


def _is_known_to_telescope(noise: PyTree) -> bool:
    methods = [getattr(type(noise), name, None) for name in ("sample", "coarsen")]
    return any(methods == [kind.sample, kind.coarsen] for kind in (Noise, Areas))


class UserScheme(TracedScheme):
    advance: Traced  # of (t, x, h, dw), and of the noise if there is any. It holds the SDE.
    own_noise: Noise | None
    order: str  # the weak order's repr, since a float would be a number of the compiled code
    declared: Traits
    given: PyTree = None  # the user's own object

    host_only = ("given",)

    @classmethod
    def of(cls, given: Scheme | Function, sde: SDE, refinement: int) -> "UserScheme":
        """Trace a subclass of `Scheme`, or a function that may have `normals` and `coarsen`."""
        equation, step = sde.on_its_clock(), given
        noise: PyTree = None
        if isinstance(given, Scheme):
            scheme = given.init(equation)
            noise, usage = scheme.noise(equation), "step(sde, t, x, h, dw, noise)"
            step = lambda sde, t, x, h, dw, noise=None: scheme.step(sde, t, x, h, dw, noise)
        elif hasattr(given, "coarsen") and hasattr(given, "normals"):
            scheme, noise, usage = Scheme(), given, "scheme(sde, t, x, h, dw, normals)"
        else:
            scheme, usage = Scheme(), "scheme(sde, t, x, h, dw)"
        traits, shapes = scheme.traits(equation), [(), sde.x0.shape, (), sde.noise_shape]
        checks.instance("the result of traits", traits, Traits, "jaxmlmc.schemes.Traits")
        checks.choice("stabiliser", traits.stabiliser, (None, "tamed", "implicit", "midpoint"))
        if traits.jump_order is not None:
            checks.positive("jump_order", traits.jump_order)
        if type(noise) is Noise:
            shapes.append(sde.noise_shape)
        elif noise is not None:
            noise = UserNoise.of(noise, sde, refinement)
            shapes.append(noise.traced_sample.shape)
        step = partial(checks.function("scheme", step), equation)
        advance = Call("scheme", step, tuple(shapes), usage).traced()
        if advance.shape != sde.x0.shape:
            raise ValueError(
                f"scheme must return the shape of x0, {sde.x0.shape}; got {advance.shape}"
            )
        order = checks.positive("weak_order", scheme.weak_order(equation), allow_infinite=True)
        return cls(advance, noise, repr(order), traits, given)

    def step(self, sde: SDE, t: Scalar, x: Array, h: Scalar, dw: Array, noise: PyTree) -> Array:
        return self.advance(clock.on(sde.clock, t), x, h, dw, *jax.tree.leaves(noise))

    def weak_order(self, sde: SDE) -> float:
        return float(self.order)

    def noise(self, sde: SDE) -> Noise | None:
        return self.own_noise

    def traits(self, sde: SDE) -> Traits:
        return self.declared

    def spec(self) -> Spec:
        noise = self.own_noise if isinstance(self.own_noise, UserNoise) else None
        return {"kind": "user", "step": self.advance, "noise": noise, "weak_order": self.order}
