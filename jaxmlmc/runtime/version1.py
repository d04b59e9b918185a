"""A sampler's identity as checkpoints of version 1 state it. Nothing here may change.

They name the classes and fields that samplers had then, and hash the printed jaxprs of the user's
functions.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmlmc import models, schemes
from jaxmlmc.runtime.identity import Identity
from jaxmlmc.samplers.protocol import Sampler
from jaxmlmc.support.compiling import unseen
from jaxmlmc.support.digests import digest, without_addresses
from jaxmlmc.support.settings import x64_enabled
from jaxmlmc.support.tree import Node, fields_of, is_static
from jaxmlmc.tracing.calls import original
from jaxmlmc.tracing.traced import Traced

_DERIVED = ("model", "ordered", "places")  # from other fields
_LATER = ("breaks", "clock")  # that did not exist, and are None for a call of that time
_ADAPTIVE = ("constants", "halvings", "max_steps", "key", "tol0", "reporting")


class _Record(Node):
    kind: str

    host_only = ("kind",)


def _record(kind: str, **fields: Any) -> _Record:
    return _Record(kind).replace(**{name: _then(value) for name, value in fields.items()})


def _paths(sampler: Any) -> dict[str, Any]:
    fields = fields_of(sampler.paths) | {"shape": sampler.shape}
    mesh = fields.pop("mesh")
    return fields | {"steps": mesh.steps if type(mesh).__name__ == "Even" else "listed"}


def _then(value: Any) -> Any:
    """A part of a sampler as it was laid out."""
    if isinstance(value, Traced):
        return original(value)
    if type(value) is tuple:
        return tuple(map(_then, value))
    if not isinstance(value, Node) or not type(value).__module__.startswith("jaxmlmc."):
        return value
    node: Any = value
    match kind := type(node).__name__:
        case "_Record":
            return node
        case "Uniform":
            own = {"refinement": node.refinement, "noise": node.noise}
            own |= {} if node.first is None else {"first": node.first}
            return _record(kind, **_paths(node), **own, replicates=node.traits().replicates)
        case "Branching":
            return _record(kind, **_paths(node), eta=node.eta)
        case "Adaptive":
            own = {name: getattr(node, name) for name in _ADAPTIVE}
            return _record(kind, **own, paths=_record("Paths", **_paths(node)))
        case "Custom":
            own = {"fn": node.fn, "cost_of": node.cost_of, "refinement": node.refinement}
            return _record(
                kind, **own, weak_order=float(node.weak_order), shape=node.traits().shape
            )
        case "Derivatives":
            own = {name: getattr(node, name) for name in ("build", "layout", "params")}
            own["bumps"] = node.widths
            return _record(kind, **own, reverse=node.reverse, settings=_text(_then(node.given)))
        case "Named":
            return getattr(schemes, node.name)
        case "Own" | "OwnScheme":
            return node.given
    fields = {name: x for name, x in fields_of(node).items() if name not in _DERIVED}
    fields = {name: x for name, x in fields.items() if name not in _LATER or x is not None}
    return _record(kind, **fields)


def _text(value: Any) -> str:
    if isinstance(value, Node):
        fields = ",".join(f"{name}={_text(item)}" for name, item in fields_of(value).items())
        return f"{value.kind if isinstance(value, _Record) else type(value).__name__}({fields})"
    if type(value) is tuple:
        return f"({','.join(map(_text, value))})"
    if callable(value):
        return value.__name__ if getattr(value, "__module__", None) == schemes.__name__ else "*"
    return repr(value) if is_static(value) else "*"


def _printed(function: Partial, shapes: Any, colour: bool) -> tuple[str, bool]:
    """A function's hash, and whether that saw all of it."""
    if getattr(function.func, "__module__", None) == models.__name__:
        return function.func.__name__, True
    traced = jax.make_jaxpr(lambda f: f(*map(jnp.zeros, shapes)))(unseen(function))
    text = without_addresses(str(traced.jaxpr.pretty_print(use_color=colour)))
    real = [np.real(const) if np.iscomplexobj(const) else const for const in traced.consts]
    whole = not (
        _hides_arrays(traced.jaxpr)
        or "callback" in text
        or any(map(np.iscomplexobj, traced.consts))
    )
    return digest(text, real), whole


def _hides_arrays(jaxpr: Any) -> bool:
    values = (value for equation in jaxpr.eqns for value in equation.params.values())
    inner = [x for v in values for x in (v if isinstance(v, tuple) else (v,)) if hasattr(x, "eqns")]
    return any(len(getattr(x, "consts", ())) or _hides_arrays(x) for x in inner)


def _functions(sampler: Any) -> list[Traced] | None:
    """In their order then. None where that hash ran through code of ours that has since changed."""
    paths = getattr(sampler, "paths", None)
    if paths is None or hasattr(paths.payoff, "given") or hasattr(paths.scheme, "given"):
        return None
    sde, payoff = paths.sde, paths.payoff
    moving = [boundary.position for boundary in getattr(payoff, "boundaries", ())]
    own = [getattr(payoff, name, None) for name in "fg"]
    found = [sde.drift, sde.diffusion, *own, *moving, payoff.underlying]
    return [function for function in found if isinstance(function, Traced)]


def identity(sampler: Sampler, stored: Identity) -> tuple[Identity, bool]:
    """To compare with `stored`, and whether the probes must be compared too."""
    then = _then(sampler)
    hashes = _text(then), digest("", jax.tree.leaves(then)), stored.functions
    found, functions = Identity(*hashes, jax.__version__, x64_enabled()), _functions(sampler)
    if functions is None:
        return found, True
    for colour in (False, True):  # as on a terminal
        shapes = ([kind.shape for kind in f.structure.program.inputs] for f in functions)
        counts = (f.structure.trees[0].num_leaves for f in functions)
        printed = [
            _printed(original(f), s[:n], colour) for f, s, n in zip(functions, shapes, counts)
        ]
        found = found._replace(functions=digest(" ".join(text for text, _ in printed)))
        if found.functions == stored.functions:
            break
    return found, not all(whole for _, whole in printed)
