"""A sampler's identity as checkpoints of version 2 state it.

They name a sampler by the classes and fields that it then had. Each function here rebuilds one of
those as a `Record`, from the object that has taken its place.
"""

import jax

from jaxmlmc._support.digests import digest
from jaxmlmc._support.settings import x64_enabled
from jaxmlmc._support.tree import Node, fields_of, is_static
from jaxmlmc._support.types import PyTree
from jaxmlmc._support.version import __version__
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.runtime.identity import Identity, hash_of_functions
from jaxmlmc.samplers.protocol import Sampler

# The kinds of payoff whose spec has just the fields that they had.
_PLAIN = {"european", "asian", "trapezoid", "lookback", "digital"}
_WEIGHTED = {"final state": "Held", "every state": "HeldThroughout"}


class Record(Node):
    """An object of a class that is gone. Its fields are set with `replace`."""

    kind: str
    given: object = None  # the user's own payoff or scheme, which version 1 names

    host_only = ("kind", "given")


def record(kind: str, /, **fields: object) -> Record:
    return Record(kind).replace(**fields)


def _copy(kind: str, node: PyTree, *names: str) -> PyTree:
    """A record of those fields of a node that have kept their names, or None for None."""
    return node and record(kind, **{name: getattr(node, name) for name in names})


def _clock(node: PyTree) -> PyTree:
    return _copy("Clock", node.clock, "t0", "t1", "span")


def _sde(sde: PyTree) -> Record:
    terms = sde.correlation.spec()
    correlation = record("Equal" if terms else "Correlation", **terms)
    if "matrix" in terms:
        correlation = _copy("Dense", sde.correlation, "matrix", "root")
    names = (
        "drift",
        "diffusion",
        "x0",
        "t1",
        "breaks",
        "noise_shape",
        "structure",
        "driven",
        "start",
    )
    return _copy("SDE", sde, *names).replace(
        correlation=correlation,
        jumps=_copy("Jumps", sde.jumps, "rate", "size", "max_rate", "allowed"),
        clock=_clock(sde),
        model=sde.scheme and sde.scheme.spec()["kind"],
        **{name: value for name, value in vars(sde).items() if name in ("t0", "calculus")},
    )


def _payoff(payoff: PyTree, is_held: bool) -> Record:
    spec = payoff.spec()
    kind = spec.pop("kind")
    members = tuple(_payoff(x, is_held) for x in getattr(payoff, "members", ()))
    sides = (
        _copy("Boundary", x, "position", "sign").replace(clock=_clock(x)) for x in payoff.barriers()
    )
    common = {"underlying": payoff.underlying}
    if kind in _PLAIN:
        return record(kind.capitalize(), **spec | common)
    match kind:
        case "conditional european":
            return record("HeldMixed" if is_held else "Mixed", f=payoff.f)
        case "observed":
            name = "Observed" if spec["interpolates"] else "Pinned"
            return _copy(name, payoff, "f", "times", "ordered", "places", "underlying")
        case "barrier":
            return _copy("Barrier", payoff, "f", "knock").replace(boundaries=(*sides,), **common)
        case "stopped":
            own = _copy("Stopped", payoff, "g", "method", "underlying")
            return own.replace(boundaries=(*sides,), clock=_clock(payoff))
        case "book" | "knocked":
            return record(kind.capitalize(), members=members, names=spec.get("names"))
    traits = payoff.traits()
    return _copy("Own", payoff, "first", "later", "last", "wanted", "is_settled", "given").replace(
        order=repr(float(traits.weak_order)),
        remedy=traits.jump_remedy,
        updates=traits.reads != "final",
        **common,
    )


def _scheme(scheme: PyTree) -> Record:
    spec = scheme.spec()
    if spec["kind"] != "user":
        return record(
            "Named" if spec["kind"] in ("euler", "milstein") else "Special", name=spec["kind"]
        )
    coarsen = spec["noise"] and spec["noise"].spec()["coarsen"]
    return record("OwnScheme", advance=spec["step"], coarsen=coarsen, given=scheme.given)


def _paths(paths: PyTree) -> Record:
    held, mesh = paths.weights and paths.weights.held, paths.mesh.spec()
    return record(
        _WEIGHTED.get(held, "Paths" if paths.sde.jumps is None else "JumpAdapted"),
        sde=_sde(paths.sde),
        payoff=_payoff(paths.payoff, held == "price"),
        scheme=_scheme(paths.scheme),
        mesh=record("Listed", **mesh)
        if "times" in mesh
        else _copy("Even", paths.mesh, "steps", "t1"),
        antithetic=paths.antithetic,
        order=paths.weights.order if held in _WEIGHTED else None,
    )


def _derivatives(sampler: PyTree, level: int) -> Record:
    kernel, layout = sampler.on(level), sampler.layout
    inner = described(level_of(sampler.base, 0))
    if hasattr(kernel.difference, "slopes"):
        window = _copy("Window", kernel.difference, "widths", "shrink", "slopes", "pairs")
    else:
        window = _copy("GradientWindow", kernel.difference, "widths", "shrink")
    names = "params", "reverse", "exact", "is_fixed", "pairs", "tiers", "shape"
    return _copy("Tangents", kernel, *names).replace(
        settings=f"{inner} in Layout(shapes={layout.shapes!r}, names={layout.names!r})",
        window=window,
        at=sampler.at(level, sampler.order),
        twice=kernel.twice and sampler.at(level, 2),
    )


def level_of(sampler: Sampler, level: int) -> Record:
    """What sampled this level."""
    kernel: PyTree = sampler.on(level)
    match sampler.spec_of(level)["kind"]:
        case "derivatives":
            return _derivatives(sampler, level)
        case "custom":
            return _copy("Pairs", kernel, "pair", "shape")
        case "adaptive":
            names = "shape", "constants", "halvings", "max_steps", "key", "tol0", "reporting"
            return _copy("Adaptive", kernel, *names).replace(paths=_paths(kernel.paths))
        case "branching":
            noise = None if kernel.noise == "fast" else kernel.noise  # there was no other
            found = _copy("Branching", kernel, "shape", "book", "eta").replace(noise=noise)
        case _:
            kind = "Tilted" if kernel.tilt else "Uniform"
            found = _copy(kind, kernel, "shape", "book", "refinement", "noise", "first")
    tilt = kernel.tilt and [
        getattr(kernel.tilt, x) for x in ("shifts", "shares", "usual", "unsteered")
    ]
    return found.replace(paths=_paths(kernel.paths), tilt=tilt)


def described(value: object) -> str:
    """The classes and the static settings of a record, without its numbers or its functions."""
    if isinstance(value, Record):
        fields = (f"{name}={described(x)}" for name, x in fields_of(value).items() if x is not None)
        return f"{value.kind}({','.join(fields)})"
    if type(value) is tuple:
        return f"({','.join(map(described, value))})"
    return repr(value) if is_static(value) and not callable(value) else "*"


def identity(sampler: Sampler, levels: int = 1) -> Identity:
    """The identity that version 2 would have stored, with the functions of so many levels."""
    traits, first = sampler.traits(), level_of(sampler, 0)
    settings = f"{described(first)} at ratio {traits.refinement}, order {traits.weak_order}"
    leaves = lambda level: jax.tree.leaves(level, is_leaf=lambda node: isinstance(node, Traced))
    numbers = digest("", [leaf for leaf in leaves(first) if not isinstance(leaf, Traced)])
    own = range(levels if traits.static_level else 1)
    hashes = [hash_of_functions(leaves(level_of(sampler, n)), sampler) for n in own]
    # Only the trace of `build` runs through code of ours that has changed since.
    release = __version__ if first.kind == "Tangents" else None
    return Identity(settings, numbers, hashes, jax.__version__, x64_enabled(), None, release, 2)
