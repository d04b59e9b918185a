"""Turning the `scheme=` that a user gives into the `Scheme` that takes the steps."""

import math
from typing import cast

from jaxmlmc._support import checks
from jaxmlmc._support.types import Function
from jaxmlmc.equations.sde import SDE
from jaxmlmc.schemes.euler import Euler, euler
from jaxmlmc.schemes.exact import SOLVABLE, linear_scheme
from jaxmlmc.schemes.exponential import Exponential, Linear, is_linear
from jaxmlmc.schemes.harmonic import Harmonic
from jaxmlmc.schemes.implicit import Implicit, Midpoint
from jaxmlmc.schemes.logarithmic import Logarithmic
from jaxmlmc.schemes.milstein import Milstein, milstein
from jaxmlmc.schemes.protocol import NamedScheme, Scheme, TracedScheme
from jaxmlmc.schemes.quadratic import Quadratic
from jaxmlmc.schemes.tamed import Heun, Tamed
from jaxmlmc.schemes.user import UserScheme

SchemeLike = Scheme | Function | str

_KINDS = Euler, Milstein, Logarithmic, Harmonic, Tamed, Heun, Implicit, Midpoint, Exponential
_GENERAL = {kind.name: kind for kind in _KINDS}


def scheme_of(given: SchemeLike, sde: SDE, refinement: int = 2) -> TracedScheme:
    """The scheme for a traced SDE, whose coarse steps each span `refinement` fine ones."""
    if sde.is_its_scheme and given is not sde.scheme:
        given = _own_scheme(given, sde)
    if given is euler or given is milstein:
        given = given.__name__
    if isinstance(given, str):
        given = _by_name(given, sde)
    if isinstance(given, NamedScheme):
        return cast(NamedScheme, given.init(sde))
    if not isinstance(given, UserScheme):
        return UserScheme.of(given, sde, refinement)
    # The SDE's own has been traced already, but its `coarsen` only for two fine steps.
    return given if refinement == 2 else UserScheme.of(given.given, sde, refinement)


def exact_scheme(sde: SDE) -> TracedScheme | None:
    """What "exact" means for a traced SDE: its own scheme if that is exact, or a linear one."""
    is_exact = sde.scheme is not None and sde.scheme.weak_order(sde) == math.inf
    return sde.scheme if is_exact else None if sde.is_its_scheme else linear_scheme(sde)


def _own_scheme(wanted: SchemeLike, sde: SDE) -> Scheme:
    is_exact = wanted == "exact" and exact_scheme(sde) is not None
    if not (is_exact or wanted is milstein or wanted == "preferred"):
        raise ValueError(
            "this model is defined by its own steps, so no other scheme can take them. Use "
            "samplers.auto, or samplers.uniform with no scheme=."
        )
    return sde.scheme


def _by_name(name: str, sde: SDE) -> Scheme:
    checks.choice("scheme", name, (*_GENERAL, "exact", "quadratic", "preferred"))
    if name in _GENERAL:
        return _GENERAL[name]()
    found, needs = {
        "exact": (exact_scheme(sde) or (is_linear(sde) and Linear()), SOLVABLE),
        "quadratic": (
            isinstance(sde.scheme, Quadratic) and sde.scheme,
            "models.cir or models.heston",
        ),
        "preferred": (sde.scheme, "an SDE that was given a scheme"),
    }[name]
    if not isinstance(found, Scheme):
        raise ValueError(f'scheme="{name}" needs {needs}')
    return found
