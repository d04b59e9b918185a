"""A scheme as samplers hold it: a step, with any noise of its own and how that coarsens."""

from functools import partial
from typing import Any

import numpy as np
from jax import Array

from jaxmlmc import clock, schemes
from jaxmlmc.noise.sources import Draw, Draws, Noise
from jaxmlmc.sde import SDE
from jaxmlmc.steps import harmonic, linear, square_root, stable
from jaxmlmc.support import checks
from jaxmlmc.support.checks import Function
from jaxmlmc.support.tree import Node
from jaxmlmc.tracing.calls import Call
from jaxmlmc.tracing.structure import Structure
from jaxmlmc.tracing.traced import Traced


class Scheme(Node):
    def step(self, sde: SDE, t: Any, x: Array, h: Any, dw: Array, noise: Noise) -> Array:
        """The state after a step of length h, which spans all the fine steps of `noise`."""
        raise NotImplementedError

    def draws(self) -> Draws:
        return {}

    def functions(self) -> dict[str, Structure]:
        return {}

    def exact_law(self, sde: SDE) -> str | None:
        """The SDE's, if this scheme's steps have no error."""
        return None

    def stabiliser(self) -> str | None:
        """The name in `steps.stable` of a step that is stable even where it is far too long."""
        return None

    def drift_evaluations(self, sde: SDE) -> float:
        """Roughly how many evaluations of the drift one step is worth."""
        return 1

    def diffusion_evaluations(self) -> float:
        return 2

    def is_stable(self) -> bool:
        """On steps of any length."""
        return False

    def shapes_bridges(self) -> bool:
        """Whether a step tells more of the Brownian path inside it than its two ends do."""
        return False


class Named(Scheme):
    name: str  # in `jaxmlmc.schemes`

    def step(self, sde: SDE, t: Any, x: Array, h: Any, dw: Array, noise: Noise) -> Array:
        return getattr(schemes, self.name)(sde, t, x, h, dw)


_STEPS = {
    "brownian": linear.brownian,
    "lognormal": linear.lognormal,
    "reverting": linear.reverting,
    "log": linear.logarithmic,
    "cir": square_root.cir,
    "heston": square_root.heston,
    "heston given its variance": square_root.heston_given_variance,
    "harmonic": harmonic.harmonic,
    "tamed": stable.tamed,
    "implicit": stable.implicit,
    "midpoint": stable.midpoint,
}
_STABILISED = "tamed", "implicit", "midpoint"


class Special(Scheme):
    name: str  # in `_STEPS`

    @property
    def is_quadratic(self) -> bool:
        return self.name.startswith(("cir", "heston"))

    def step(self, sde: SDE, t: Any, x: Array, h: Any, dw: Array, noise: Noise) -> Array:
        return _STEPS[self.name](sde, t, x, h, dw, noise)

    def draws(self) -> Draws:
        return {"quadrature": Draw(uniform=True)} if self.name == "harmonic" else {}

    def exact_law(self, sde: SDE) -> str | None:
        return self.name if self.name in linear.LAWS and linear.is_autonomous(sde) else None

    def stabiliser(self) -> str | None:
        return self.name if self.name in _STABILISED else None

    def drift_evaluations(self, sde: SDE) -> float:
        return stable.drift_evaluations(self.name, sde) if self.stabiliser() else 1

    def diffusion_evaluations(self) -> float:
        return 2 + sum(harmonic.POINTS) * (self.name == "harmonic")

    def is_stable(self) -> bool:
        return self.name not in ("log", "harmonic")


class FrozenDiffusion(Scheme):
    """Another scheme, which sees the diffusion as it is at the start of each step.

    That drops Milstein's term, which jumps wherever the diffusion has a kink.
    """

    inner: Scheme

    def step(self, sde: SDE, t: Any, x: Array, h: Any, dw: Array, noise: Noise) -> Array:
        b = sde.b(t, x)
        return self.inner.step(sde.replace(diffusion=lambda t, x: b), t, x, h, dw, noise)

    def stabiliser(self) -> str | None:
        return self.inner.stabiliser()

    def drift_evaluations(self, sde: SDE) -> float:
        return self.inner.drift_evaluations(sde)

    def is_stable(self) -> bool:
        return self.inner.is_stable()


def has_milsteins_term(scheme: Scheme) -> bool:
    return isinstance(scheme, Named | Special) and scheme.name in ("milstein", "log", *_STABILISED)


def _by_name(name: str, sde: SDE) -> Scheme:
    checks.choice(
        "scheme", name, (*schemes.__all__, "exact", "log", "quadratic", "harmonic", *_STABILISED)
    )
    if name == "log" and not checks.is_traced(sde.x0) and np.any(sde.x0 <= 0):
        raise ValueError(f'scheme="log" needs a positive state, but x0 is {sde.x0}')
    if name == "exact":
        if (law := linear.law_of(sde)) is None:
            raise ValueError(f'scheme="exact" needs {"; or ".join(linear.LAWS.values())}')
        return Special(law)
    if name == "harmonic" and not harmonic.suits(sde):
        raise ValueError(
            'scheme="harmonic" needs each diffusion to depend on its own component, and no jumps'
        )
    if name == "quadratic":
        if sde.model is None:
            raise ValueError('scheme="quadratic" needs models.cir or models.heston')
        return Special(sde.model)
    return Named(name) if name in schemes.__all__ else Special(name)


class OwnScheme(Scheme):
    """A user's. Its trace holds the SDE."""

    advance: Traced  # (t, x, h, dw), and its normals if it has any
    coarsen: Traced | None = None  # (Brownian normals, its own) of the fine steps -> its own
    given: Function | None = None

    host_only = ("given",)

    def step(self, sde: SDE, t: Any, x: Array, h: Any, dw: Array, noise: Noise) -> Array:
        t = clock.on(sde.clock, t)
        if self.coarsen is None:
            return self.advance(t, x, h, dw)
        own = noise["scheme"]
        return self.advance(
            t, x, h, dw, self.coarsen(noise["brownian"], own) if len(own) > 1 else own[0]
        )

    def draws(self) -> Draws:
        return {} if self.coarsen is None else {"scheme": Draw(self.coarsen.shape)}

    def functions(self) -> dict[str, Structure]:
        return {"scheme": self.advance.structure}

    def shapes_bridges(self) -> bool:
        return self.coarsen is not None and self.coarsen.structure.reads(0)


def scheme_of(scheme: Any, sde: SDE, refinement: int) -> Scheme:
    """From the user's argument, for a traced SDE."""
    if isinstance(scheme, str):
        return _by_name(scheme, sde)
    if any(scheme is getattr(schemes, name) for name in schemes.__all__):
        return Named(scheme.__name__)
    step = partial(checks.function("scheme", scheme), sde.on_its_clock())
    shapes = ((), sde.x0.shape, (), sde.noise_shape)
    usage, coarsen = "scheme(sde, t, x, h, dw)", None
    if hasattr(scheme, "coarsen") and hasattr(scheme, "normals"):
        if sde.jumps is not None:
            raise ValueError("a jump cuts a step short, so it cannot serve a scheme with coarsen")
        own = np.empty(scheme.normals(sde)).shape
        fine = (refinement, *sde.noise_shape), (refinement, *own)
        coarsen = Call("coarsen", scheme.coarsen, fine, "coarsen(brownian, normals)").traced()
        if coarsen.shape != own:
            raise ValueError(
                f"coarsen must return the shape of normals, {own}; got {coarsen.shape}"
            )
        usage, shapes = "scheme(sde, t, x, h, dw, normals)", (*shapes, own)  # type: ignore[assignment]
    advance = Call("scheme", step, shapes, usage).traced()
    if advance.shape != sde.x0.shape:
        raise ValueError(f"scheme must return the shape of x0, {sde.x0.shape}; got {advance.shape}")
    return OwnScheme(advance, coarsen, scheme)
