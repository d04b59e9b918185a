"""What a sampler of paths simulates, made from the user's arguments."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmlmc._backend.compiling import fresh_views
from jaxmlmc._support import checks
from jaxmlmc._support.tree import Node, Spec, fields_of
from jaxmlmc._support.types import ArrayLike
from jaxmlmc._tracing.calls import structure_of
from jaxmlmc._tracing.structure import Structure
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.equations.mesh import MAX_STEPS, Mesh, holds, mesh_through, rounding_of
from jaxmlmc.equations.sde import SDE
from jaxmlmc.noise.sources import Request, Requests
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.payoffs.traced import TracedPayoff
from jaxmlmc.payoffs.user import traced
from jaxmlmc.policy import POLICY
from jaxmlmc.schemes.choice import SchemeLike, scheme_of
from jaxmlmc.schemes.exact import in_standard_form
from jaxmlmc.schemes.protocol import Scheme

Holding = Literal["final state", "every state", "gaussian steps", "price"]


class Density(NamedTuple):
    """The log-density of a path of Gaussian steps, which `paths.gaussian` explains."""

    coefficients: Array  # (steps, terms)
    memory: tuple[Array, Array] | None  # G and R of each step, unless G is the identity


class Weights(Node):
    """The Malliavin weights that a sample carries. `paths.malliavin` explains them."""

    held: Holding  # as the parameters move
    order: int  # of the derivatives that must be right
    density: Density | None = None  # of Gaussian steps

    def spec(self) -> Spec:
        return {"held": self.held, "order": self.order}


class Paths(Node):
    """A payoff on discretised paths of an SDE. Every function in it has been traced."""

    sde: SDE
    payoff: TracedPayoff
    scheme: Scheme
    mesh: Mesh
    antithetic: bool
    weights: Weights | None = None
    # A hint for speed, which changes no sample: the few paths that jump in a step, or that have
    # yet to exit, are gathered into a smaller batch.
    gathers: bool = False

    def spec(self) -> Spec:
        names = "sde", "payoff", "scheme", "mesh", "antithetic", "weights"
        return {name: getattr(self, name) for name in names}

    def requests(self) -> Requests:
        """The random numbers of one path.

        The parts of a book share the noise of a segment, but not what is drawn once.
        """
        found, noise = dict(self.sde.requests()), self.scheme.noise(self.sde)
        if noise is not None and (shape := noise.normals(self.sde)) is not None:
            found["scheme"] = Request(shape)
        for n, part in enumerate(self.payoff.parts()):
            for name, request in part.requests(self.sde).items():
                found[name_for_part(n, name) if request.once else name] = request
        return found

    def weak_order(self) -> float:
        """The power of h like which the bias falls. It is infinite if no level has any."""
        order = self.scheme.weak_order(self.sde)
        is_exact = self.payoff.is_exact(self.scheme.traits(self.sde).exact_bridges)
        return order if is_exact else min(order, self.payoff.traits().weak_order)

    def is_exact(self) -> bool:
        """Whether level 0 has no bias."""
        return self.weak_order() == math.inf

    def may_end_early(self) -> bool:
        """Whether nothing after its exit matters to a path. Weights need the noise up to t1."""
        return self.payoff.reads_only("exit") and not (self.weights or self.sde.jumps)

    def is_settled(self) -> bool:
        """Whether the start alone decides the value."""
        sde, payoff = fresh_views((self.sde, self.payoff))
        return payoff.settled(sde)

    def functions(self) -> dict[str, Structure]:
        """The traces of the user's functions, by the name of their argument."""
        sde = self.sde
        given: dict[str, object] = {"drift": sde.drift, "diffusion": sde.diffusion, "x0": sde.start}
        given |= fields_of(sde.jumps) if sde.jumps else {}
        given["scheme"] = self.scheme.spec().get("step")
        own = {name: f.structure for name, f in given.items() if isinstance(f, Traced)}
        return own | self.payoff.functions()

    def operations(self) -> float:
        """Roughly how many arithmetic operations one step takes, with the payoff's share."""
        parts = self.payoff.parts()
        walls = sum(len(part.barriers()) or part.needs(self.sde).uniform for part in parts)
        return self._operations_of_the_scheme() + POLICY.batches.operations_per_wall * walls

    def _operations_of_the_scheme(self) -> float:
        if own := self.functions().get("scheme"):
            return own.work
        traits = self.scheme.traits(self.sde)
        drift, diffusion = (structure_of(f).work for f in (self.sde.drift, self.sde.diffusion))
        evaluated = traits.drift_evaluations * drift + traits.diffusion_evaluations * diffusion
        return evaluated + traits.operations

    def blame(self, fails: Callable[["Paths"], bool]) -> None:
        """Raise if the cause of NaN samples can be found. `fails` repeats them on other paths."""
        if self.sde.jumps is not None:
            self.sde.jumps.blame(
                lambda jumps: fails(self.replace(sde=self.sde.replace(jumps=jumps)))
            )


def name_for_part(part: int, name: str) -> str:
    """The name under which one part of a book gets what it draws once."""
    return f"{name} {part}" if part else name


def traced_equation(sde: SDE) -> SDE:
    """The user's SDE with its functions traced, and its own scheme too if it has one."""
    checks.instance("sde", sde, SDE, "jaxmlmc.SDE or jaxmlmc.models")
    sde = sde.traced()
    if sde.scheme is None:
        return sde
    return sde.replace(scheme=scheme_of(sde.scheme, sde.replace(scheme=None)))


def traced_problem(sde: SDE, payoff: Payoff) -> tuple[SDE, TracedPayoff]:
    """The user's SDE and payoff as samplers hold them."""
    sde = traced_equation(sde)
    checks.instance("payoff", payoff, Payoff, "jaxmlmc.payoffs, such as european(f)")
    return sde, traced(payoff, sde)


def checked_paths(
    sde: SDE,
    payoff: Payoff,
    scheme: SchemeLike,
    steps: int,
    antithetic: bool,
    *,
    refinement: int = 2,
    mesh: ArrayLike = None,
) -> Paths:
    """Check and trace the arguments that `samplers.uniform` describes."""
    sde, payoff = traced_problem(sde, payoff)
    sde = in_standard_form(sde) if scheme == "exact" else sde
    steps = checks.integer("steps", steps, 1, MAX_STEPS)
    times = None if mesh is None else sde.elapsed("mesh", mesh)
    if sde.jumps is not None:  # no bridge spans a jump
        payoff = payoff.on_mesh_points()
    sde = _ending_with_the_last_date(sde, payoff)
    first = mesh_through(sde.t1, steps, sde.breaks, payoff.mesh_points(), times)
    dates = payoff.traits().dates
    if (
        dates is not None
        and (mesh is not None or scheme == "exact")
        and holds(first, dates, sde.t1)
    ):
        payoff = payoff.on_mesh_points()
    twins = checks.choice("antithetic", antithetic, (False, True))
    paths = Paths(sde, payoff, scheme_of(scheme, sde, refinement), first, twins)
    if paths.scheme.traits(sde).shapes_bridges and not payoff.reads_only("final"):
        raise ValueError(
            "this scheme's coarsen reads the Brownian increments, so the path inside a step is no "
            "plain bridge and the levels would not add up. Use it with payoffs.european."
        )
    return paths


def _ending_with_the_last_date(sde: SDE, payoff: TracedPayoff) -> SDE:
    """If only dates are read and the last is at t1, the paths end at that date and move with it.

    The two are one point of the mesh, so only one can take the derivative. It is the date.
    """
    dates = [part.traits().dates for part in payoff.parts()]
    if not payoff.reads_only("dates") or not checks.is_traced(dates, sde.t1):
        return sde
    joined = jnp.concatenate(dates)
    last = joined[jnp.argmax(joined)]  # of equal dates, `max` would share the derivative out
    return sde.replace(t1=jnp.where(last >= sde.t1 - rounding_of(last, sde.t1), last, sde.t1))
