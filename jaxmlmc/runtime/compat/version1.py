"""A sampler's identity as checkpoints of version 1 state it.

They name the classes and fields that samplers had then, which are mostly those of version 2. And
they hash the printed jaxprs of the user's functions.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmlmc import models, schemes
from jaxmlmc._backend.compiling import fresh_views
from jaxmlmc._support.digests import digest, without_addresses
from jaxmlmc._support.settings import x64_enabled
from jaxmlmc._support.tree import Node, fields_of, is_static
from jaxmlmc._support.types import PyTree, Shape
from jaxmlmc._tracing.calls import original
from jaxmlmc._tracing.traced import Traced
from jaxmlmc.runtime.compat.version2 import Record, level_of, record
from jaxmlmc.runtime.identity import Identity
from jaxmlmc.samplers.protocol import Sampler

_ABSENT = ("model", "ordered", "places", "book")  # fields that did not exist
_OPTIONAL = ("underlying", "tol0")  # fields that could be None. Any other that is did not exist.


def _earlier(value: PyTree) -> PyTree:
    """A part of a sampler as version 1 laid it out, from its record in version 2."""
    if isinstance(value, Traced):
        return original(value)
    if type(value) is tuple:
        return tuple(map(_earlier, value))
    if not isinstance(value, Record):
        return value
    if value.given is not None:
        return value.given
    fields = {
        name: _earlier(x)
        for name, x in fields_of(value).items()
        if name not in _ABSENT and (x is not None or name in _OPTIONAL)
    }
    if value.kind == "Named":
        return getattr(schemes, fields["name"])
    if mesh := fields.pop("mesh", None):
        fields["steps"] = mesh.steps if mesh.kind == "Even" else "listed"
    return record(value.kind, **fields)


def _sampler(sampler: PyTree) -> Record:
    kind, traits = sampler.spec_of(0)["kind"], sampler.traits()
    if kind == "derivatives":
        own = {name: getattr(sampler, name) for name in ("build", "layout", "params", "reverse")}
        settings = _text(_sampler(sampler.given))
        return record("Derivatives", **own, bumps=sampler.widths, settings=settings)
    if kind == "custom":
        own = {name: getattr(sampler, name) for name in ("fn", "cost_of", "refinement")}
        return record("Custom", **own, weak_order=traits.weak_order, shape=traits.shape)
    found = _earlier(level_of(sampler, 0))
    fields = fields_of(found)
    paths = fields.pop("paths").replace(shape=fields.pop("shape"))
    if kind == "adaptive":
        return record(found.kind, **fields, paths=paths)
    replicates = {"replicates": traits.replicates} if kind == "uniform" else {}
    return record(found.kind, **fields, **fields_of(paths), **replicates)


def _text(value: PyTree) -> str:
    if isinstance(value, Node):
        fields = ",".join(f"{name}={_text(item)}" for name, item in fields_of(value).items())
        return f"{value.kind if isinstance(value, Record) else type(value).__name__}({fields})"
    if type(value) is tuple:
        return f"({','.join(map(_text, value))})"
    if callable(value):
        return value.__name__ if value is schemes.euler or value is schemes.milstein else "*"
    return repr(value) if is_static(value) else "*"


def _printed(function: Partial, shapes: list[Shape], colour: bool) -> tuple[str, bool]:
    """A function's hash, and whether that saw all of it."""
    if str(getattr(function.func, "__module__", None)).startswith(f"{models.__name__}."):
        return f"_{function.func.__name__.lstrip('_')}", True  # as they were all named then
    traced = jax.make_jaxpr(lambda f: f(*map(jnp.zeros, shapes)))(fresh_views(function))
    text = without_addresses(str(traced.jaxpr.pretty_print(use_color=colour)))
    real = [np.real(const) if np.iscomplexobj(const) else const for const in traced.consts]
    whole = not (
        _hides_arrays(traced.jaxpr)
        or "callback" in text
        or any(map(np.iscomplexobj, traced.consts))
    )
    return digest(text, real), whole


def _hides_arrays(jaxpr: PyTree) -> bool:
    values = (value for equation in jaxpr.eqns for value in equation.params.values())
    inner = [x for v in values for x in (v if isinstance(v, tuple) else (v,)) if hasattr(x, "eqns")]
    return any(len(getattr(x, "consts", ())) or _hides_arrays(x) for x in inner)


def _functions(sampler: Sampler) -> list[Traced] | None:
    """The user's functions in their order then, or None if that hash ran through our own code."""
    paths = getattr(sampler, "paths", None)
    if paths is None or hasattr(paths.payoff, "given") or hasattr(paths.scheme, "given"):
        return None
    sde, payoff = paths.sde, paths.payoff
    moving = [boundary.position for boundary in payoff.barriers()]
    own = [getattr(payoff, name, None) for name in "fg"]
    found = [sde.drift, sde.diffusion, *own, *moving, payoff.underlying]
    return [function for function in found if isinstance(function, Traced)]


def identity(sampler: Sampler, stored: Identity) -> tuple[Identity, bool]:
    """The identity to compare with `stored`, and whether the probes must be compared too."""
    then = _sampler(sampler)
    hashes = _text(then), digest("", jax.tree.leaves(then)), stored.functions
    found = Identity(*hashes, jax.__version__, x64_enabled(), None, None, 1)
    functions = _functions(sampler)
    if functions is None:
        return found, True
    for colour in (False, True):  # as on a terminal
        printed = [_printed(original(f), f.argument_shapes, colour) for f in functions]
        found = found._replace(functions=digest(" ".join(text for text, _ in printed)))
        if found.functions == stored.functions:
            break
    return found, not all(whole for _, whole in printed)
