"""What a sampler of paths simulates, made from the user's arguments."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmlmc._backend.compiling import fresh_views
from jaxmlmc._support import checks
from jaxmlmc._support.tree import Node, Spec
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
from jaxmlmc.schemes.areas import with_areas
from jaxmlmc.schemes.choice import SchemeLike, scheme_of
from jaxmlmc.schemes.exact import in_standard_form
from jaxmlmc.schemes.protocol import TracedScheme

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
    scheme: TracedScheme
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
        if (self.sde.extremes and self.payoff.reads_bridges()) or self.shares_a_bridge():
            found["spare"] = Request(self.sde.noise_shape)
        for n, part in enumerate(self.payoff.parts()):
            for name, request in part.requests(self.sde).items():
                found[name_for_part(n, name) if request.once else name] = request
        return found

    def shares_a_bridge(self) -> bool:
        """Whether both the scheme and the payoff read the path inside a coarse step."""
        noise = self.scheme.noise(self.sde)
        is_read = noise is not None and noise.reads_the_bridge() and not self.sde.jump_order
        return is_read and self.payoff.reads_bridges()

    def weak_order(self) -> float:
        """The power of h like which the bias falls. It is infinite if no level has any."""
        order = min(self.scheme.weak_order(self.sde), self._order_of_contacts())
        is_exact = self.payoff.is_exact(self.scheme.traits(self.sde).exact_bridges)
        of_the_payoff = min(self.payoff.traits().weak_order, self.sde.jump_order or math.inf)
        return order if is_exact else min(order, of_the_payoff)

    def _order_of_contacts(self) -> float:
        """The order that walls, events at levels and reactions allow."""
        if self.sde.has_free_steps:
            return math.inf
        # A bridge overshoots a wall or a level by the root of h, and knows of no reaction.
        parts = self.payoff.parts()
        samples_extremes = any(part.needs(self.sde).uniform for part in parts)
        misses_exits = self.sde.reactions is not None and any(part.barriers() for part in parts)
        return 0.5 if samples_extremes or misses_exits else 1.0

    def is_exact(self) -> bool:
        """Whether level 0 has no bias."""
        return self.weak_order() == math.inf

    def finest_split(self) -> int:
        """The most steps that a level may take in each step of the mesh."""
        most = MAX_STEPS // self.mesh.steps
        return min(most, self.scheme.finest_split() or most)

    def on(self, mesh: Mesh) -> "Paths":
        """The same paths on another mesh."""
        return self.replace(mesh=mesh, scheme=self.scheme.on(self.sde, mesh))

    def may_end_early(self) -> bool:
        """Whether nothing after its exit matters to a path. Weights need the noise up to t1."""
        return self.payoff.reads_only("exit") and not (self.weights or self.sde.jumps)

    def is_settled(self) -> bool:
        """Whether the start alone decides the value."""
        sde, payoff = fresh_views((self.sde, self.payoff))
        return not sde.events and payoff.settled(sde)

    def functions(self) -> dict[str, Structure]:
        """The traces of the user's functions, by the name of their argument."""
        given = self.sde.functions() | {"scheme": self.scheme.spec().get("step")}
        own = {name: f.structure for name, f in given.items() if isinstance(f, Traced)}
        return own | self.payoff.functions()

    def operations(self) -> float:
        """Roughly how many arithmetic operations one step takes, with the payoff's share."""
        parts = self.payoff.parts()
        walls = sum(len(part.barriers()) or part.needs(self.sde).uniform for part in parts)
        of_walls = POLICY.batches.operations_per_wall * (walls + self.sde.extremes)
        reactions = len(self.sde.reactions.changes) if self.sde.reactions else 0
        of_reactions = POLICY.batches.operations_per_reaction * reactions
        return self._operations_of_the_scheme() + of_walls + of_reactions

    def _operations_of_the_scheme(self) -> float:
        if own := self.functions().get("scheme"):
            return own.work
        traits = self.scheme.traits(self.sde)
        drift, diffusion = (structure_of(f).work for f in (self.sde.drift, self.sde.diffusion))
        evaluated = traits.drift_evaluations * drift + traits.diffusion_evaluations * diffusion
        return evaluated + traits.operations

    def blame(self, fails: Callable[["Paths"], bool]) -> None:
        """Raise if the cause of NaN samples can be found. `fails` repeats them on other paths."""
        sde = self.sde
        fails_with = lambda **changes: fails(self.replace(sde=sde.replace(**changes)))
        if sde.jumps is not None:
            sde.jumps.blame(lambda jumps: fails_with(jumps=jumps))
        unchecked = lambda part: part.replace(checked=0 * part.checked)
        if sde.events_at_levels and not fails_with(events=tuple(map(unchecked, sde.events))):
            raise ValueError(
                "an Event would fire for ever: its change leaves the monitored scalar on the "
                "level, where the noise takes it across again at once. Make change move it away, "
                "or use reflect= for a wall."
            )
        if sde.reactions is not None and not fails_with(reactions=unchecked(sde.reactions)):
            raise ValueError(
                "a reaction has a positive rate where it would take a count below zero. One that "
                "consumes two of x, for instance, needs a rate like x * (x - 1)."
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
    if sde.is_endless:
        raise ValueError(
            "t1 is infinite, and this needs a finite one. With no t1, give payoffs.stopped to "
            "estimate, samplers.auto or samplers.uniform, or use stationary."
        )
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
    areas: bool = False,
) -> Paths:
    """Check and trace the arguments that `samplers.uniform` describes."""
    sde, payoff = traced_problem(sde, payoff)
    sde = in_standard_form(sde) if scheme == "exact" else sde
    steps = checks.integer("steps", steps, 1, MAX_STEPS)
    times = None if mesh is None else sde.elapsed("mesh", mesh)
    payoff, stepper = suited_to(sde, payoff), scheme_of(scheme, sde, refinement)
    if checks.choice("areas", areas, (False, True)):
        stepper = with_areas(stepper, sde, refinement)
    if stepper.traits(sde).shapes_bridges:  # then no date can be interpolated
        payoff = payoff.on_mesh_points()
    sde = _ending_with_the_last_date(stepper.equation(sde), payoff)
    first = mesh_through(sde.t1, steps, sde.breaks, payoff.mesh_points(), times)
    dates = payoff.traits().dates
    if (
        dates is not None
        and (mesh is not None or scheme == "exact")
        and holds(first, dates, sde.t1)
    ):
        payoff = payoff.on_mesh_points()
    twins = checks.choice("antithetic", antithetic, (False, True))
    if twins and sde.reactions is not None:
        raise ValueError("a network of reactions has no antithetic twin")
    paths = Paths(sde, payoff, stepper, first, twins).on(first)
    if paths.scheme.finest_split() and refinement.bit_count() > 1:
        raise ValueError(f"these steps need a refinement that is a power of 2, not {refinement}")
    _check_the_bridges(paths)
    return paths


def _check_the_bridges(paths: Paths) -> None:
    sde, noise = paths.sde, paths.scheme.noise(paths.sde)
    shapes_them = paths.scheme.traits(sde).shapes_bridges
    if shapes_them and paths.payoff.reads_bridges():
        raise ValueError(
            "under this scheme the path inside a step is no plain bridge, so the levels would not "
            "add up. Use it with payoffs.european or observed."
        )
    has_no_bridges = shapes_them or sde.jump_order or (noise and noise.reads_the_bridge())
    if has_no_bridges and sde.extremes:
        raise ValueError(
            "walls and events at levels need a plain bridge inside each step, and this scheme's "
            "noise leaves none"
        )


def suited_to(sde: SDE, payoff: TracedPayoff) -> TracedPayoff:
    """The same contract, in a form that allows for the SDE's jumps and walls."""
    # Smoothing the last step would skip whatever happens at its end.
    if sde.reactions or sde.events_on_dates or sde.is_its_scheme:
        payoff = payoff.unsmoothed(sde)
    return payoff.on_mesh_points() if sde.may_jump or sde.walls or sde.is_its_scheme else payoff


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
