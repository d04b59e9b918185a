"""A sampler transformed by autodiff: its samples carry their own derivatives."""

import functools
import json
import math
from collections.abc import Hashable
from typing import Any, Self

import numpy as np

from jaxmlmc._support.loops import tiers_for
from jaxmlmc._support.settings import x64_enabled
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import ArrayLike, Function, Numbers
from jaxmlmc._tracing.calls import explained
from jaxmlmc._tracing.structure import Structure
from jaxmlmc._tracing.traced import PerLevel, Traced
from jaxmlmc.paths.problem import Holding, Paths
from jaxmlmc.policy import POLICY
from jaxmlmc.runtime.compat import gradient_differences
from jaxmlmc.runtime.compat.gradient_differences import GradientDifference
from jaxmlmc.runtime.identity import settings_of
from jaxmlmc.samplers.auto import Auto, by_pilot, without_pilots
from jaxmlmc.samplers.batching import Batching
from jaxmlmc.samplers.kernel import kernel_of
from jaxmlmc.samplers.protocol import Missed, Sampler, Traits
from jaxmlmc.samplers.uniform import Uniform
from jaxmlmc.schemes.milstein import FrozenDiffusion
from jaxmlmc.schemes.secant import Secant
from jaxmlmc.sensitivities import malliavin
from jaxmlmc.sensitivities.finite_differences import FiniteDifference, Pairs
from jaxmlmc.sensitivities.parameters import Layout
from jaxmlmc.sensitivities.slopes import missed_by_slopes
from jaxmlmc.sensitivities.tables import KernelAt, kernel_at
from jaxmlmc.sensitivities.tangents import GROUPS, Tangents

# The methods, by the names that results and checkpoints give them.
PATHWISE = "pathwise"
BY_PARTS = "by parts"  # Malliavin weights
DIFFERENCES = "window"  # finite differences, over a window of the parameter
GRADIENTS = gradient_differences.METHOD
# What takes the place of Milstein's term, where that jumps.
FROZEN, SECANT = "frozen", "secant"

_CACHED = "base", "_base_traits", "_is_gaussian", "_kernels", "_settled", "_traits"


class Derivatives(Sampler):
    """A sampler that gives, for each entry of `base`, its value, its gradient, and the `pairs`."""

    build: Function
    layout: Layout
    params: ArrayLike  # (P,)
    given: Sampler  # `build` at the concrete parameters
    traces: dict[int | None, PerLevel]  # of `at`, by order
    reverse: bool = False
    first: str = PATHWISE
    second: str | None = None
    pairs: Pairs = ()
    widths: ArrayLike = None  # (P,): of level 0's finite differences
    diffusion: str | None = None  # FROZEN or SECANT, if the steps leave out Milstein's term
    gaussian: bool = False  # whether to prefer the weights of `paths.gaussian`

    host_only = ("given", "traces", *_CACHED)

    def made(self, params: Numbers, order: int | None) -> Sampler:
        """Call `build` with the choices of `given`, and add Malliavin weights of this order."""
        with without_pilots():
            sampler: Any = self.build(params).following(self.given.traits().choices)
        sampler = _without_slopes(sampler, self.diffusion) if self.diffusion else sampler
        if order is None:
            return sampler
        return malliavin.with_weights(plain := sampler.uniform(), self.held_by(plain), order)

    def held_by(self, plain: Uniform) -> Holding:
        """What Malliavin weights would hold on these paths."""
        return malliavin.what_to_hold(plain.paths, gaussian=self.gaussian)

    def _traced(self, order: int | None, level: int) -> Traced:
        with explained("build"):
            at = lambda flat: kernel_of(self.made(self.layout.unflatten(flat), order), level)
            return Traced(at, self.params, tames=False)  # at a root of zero, no Greek exists

    def at(self, level: int, order: int | None = None) -> Traced:
        """The kernel as a function of the parameters."""
        if order == 2 and self._is_gaussian:  # one form serves every order
            order = 1
        if order not in self.traces:
            self.traces[order] = PerLevel("build", functools.partial(self._traced, order))
        return self.traces[order][level if self.given.traits().static_level else 0]

    @functools.cached_property
    def _base_traits(self) -> Traits:
        return self.base.traits()

    @functools.cached_property
    def _is_gaussian(self) -> bool:
        if (plain := self.base.uniform()) is None:
            return False
        weights = plain.paths.weights
        return (weights.held if weights else self.held_by(plain)) == "gaussian steps"

    @functools.cached_property
    def _kernels(self) -> dict[Hashable, KernelAt]:
        return {}

    @functools.cached_property
    def _settled(self) -> dict[int, np.ndarray]:
        """A level that misses next to nothing of the slopes, with those shares."""
        return {}

    def _kernel_at(self, level: int, order: int | None, params: np.ndarray) -> KernelAt:
        """`at` as the compiled code gets it, which may hold only near these parameters."""
        at, base = self.at(level, order), self.base
        if (name := (at, x64_enabled(), params.tobytes())) not in self._kernels:
            found, first = KernelAt(at), getattr(base, "first", None)
            if first is not None and not (self._is_fixed() or self._base_traits.is_exact):
                any_first = at.relabelled(lambda kernel: kernel.replace(first=None))
                found = KernelAt(any_first, np.array(first, np.int32))
            is_second = self.second == BY_PARTS and at is self.at(level, 2)
            pairs, stays = self.pairs if is_second else (), self._difference() is None
            self._kernels[name] = found.with_tables(params, pairs, stays=stays)
        return self._kernels[name]

    def replace(self, **changes: object) -> Self:
        other = super().replace(**changes)
        keeps_base = other.order == self.order and "traces" not in changes
        for name in _CACHED[keeps_base:]:
            vars(other).pop(name, None)
        return other

    @property
    def order(self) -> int | None:
        """The order of the Malliavin weights behind the value and the gradient, or None."""
        return int(self.first == BY_PARTS) if BY_PARTS in (self.first, self.second) else None

    @functools.cached_property
    def base(self) -> Sampler:
        """`build` as it is differentiated. Traced times can give it more steps."""
        static = self.given.traits().static_level
        return self.given if static else kernel_at(self.at(0, self.order), self.params)

    def by(self, first: str, second: str | None, pairs: Pairs) -> "Derivatives":
        """The same derivatives by other methods."""
        reverse = self.reverse and first != DIFFERENCES and second != GRADIENTS
        return self.replace(first=first, second=second, pairs=pairs, reverse=reverse)

    def without_slopes(self, diffusion: str) -> "Derivatives":
        """The same derivatives, on steps without Milstein's term."""
        return self.replace(diffusion=diffusion, traces={})

    def after_a_pilot(self, *, on_its_own_kernel: bool) -> "Derivatives":
        """The same derivatives, from the level 0 that `auto` has left for later."""
        assert isinstance(given := self.given, Auto)
        choices = by_pilot(given, dict(given.choices), stand_in=self if on_its_own_kernel else None)
        given = given.following(tuple(choices.items())).replace(awaits_pilot=False)
        is_same = given.choices == self.given.traits().choices
        return self.replace(given=given, traces=self.traces if is_same else {})

    @property
    def columns(self) -> int:
        return 1 + len(self.params) + len(self.pairs)

    def is_reverse_only(self) -> bool:
        return any(f.uses("custom_vjp") for f in self.functions().values())

    def _difference(self) -> FiniteDifference | GradientDifference | None:
        base = self._base_traits
        if self.second == GRADIENTS:
            return GradientDifference(self.widths, base.refinement**-0.5)
        if DIFFERENCES not in (self.first, self.second):
            return None
        # Its error falls as fast as the paths' does, or twice as fast if they have none.
        shrink = base.refinement ** (-1 / 2 if base.is_exact else -1 / 4)
        pairs = self.pairs if self.second == DIFFERENCES else ()
        return FiniteDifference(self.widths, shrink, self.first == DIFFERENCES, pairs)

    def _is_fixed(self) -> bool:
        """Whether the level must be static.

        A traced one allows forward or reverse mode, not both.
        """
        return self._base_traits.static_level or (self.reverse and self.first == BY_PARTS)

    def traits(self) -> Traits:
        return self._traits

    @functools.cached_property
    def _traits(self) -> Traits:
        base, difference = self._base_traits, self._difference()
        entries = math.prod(base.shape) * self.columns
        tangents = 2 if self.reverse or self.first == DIFFERENCES else 1 + len(self.params)
        if self.first == BY_PARTS and self._is_gaussian:  # then the paths carry none
            tangents = 1
        stored = 2 * math.prod(base.shape) * difference.evaluations() if difference else 0
        own = Batching.of(base.batching.width * tangents, entries, stored)
        if self.reverse:
            usual, largest = max(1, base.batching.usual // 2), base.batching.largest
            own = own._replace(usual=GROUPS * usual, largest=GROUPS * largest, groups=GROUPS)
        else:
            usual = own.usual * (2 if own.usual < POLICY.batches.few_tangents else 1)
            own = own._replace(
                usual=min(base.batching.usual, usual, own.largest), groups=base.batching.groups
            )
        methods = {"gradient": self.first, "hessian": self.second}
        methods |= {"diffusion": self.diffusion} if self.diffusion else {}
        methods |= {"weights": "gaussian"} if self.order is not None and self.gaussian else {}
        slowness = base.batching.slowness if self.uniform() else 1
        return base._replace(
            shape=(entries,),
            batching=own._replace(binary=base.batching.binary, work=own.work / slowness),
            static_level=self._is_fixed(),
            # A finite difference has a bias even where the paths have none.
            weak_order=2.0 if difference and base.is_exact else base.weak_order,
            book=(),
            choices=(*self.given.traits().choices, *methods.items()),
            unit=base.unit * self.cost(0) / self.base.cost(0),
            columns=self.columns,
            may_jump=True,  # as the derivative does at any kink
        )

    def cost(self, level: int) -> float:
        difference = self._difference()
        paths = 1 + (difference.evaluations() if difference else 0)
        if difference and self._base_traits.is_exact:  # the coarse difference takes fine paths too
            return 2 * paths * self.base.cost(0)
        return paths * self.base.cost(level)

    def on(self, level: int, params: np.ndarray | None = None) -> Tangents:
        """What samples this level, at the sampler's own parameters or at others."""
        base, params = self._base_traits, self.params if params is None else params
        levels = range(base.deepest + 1) if self.reverse and not self._is_fixed() else ()
        return Tangents(
            self.traits().shape,
            self._kernel_at(level, self.order, params),
            params,
            self.reverse,
            base.is_exact,
            self._is_fixed(),
            self.pairs,
            self._kernel_at(level, 2, params) if self.second == BY_PARTS else None,
            self._difference(),
            tuple(tiers_for(self.base.cost(n)) for n in levels),
            self.second == BY_PARTS and self._is_gaussian,
            np.ones(()),
        )

    def spec_of(self, level: int) -> Spec:
        """The trace of `build` tells where the parameters go."""
        return {
            "kind": "derivatives",
            "of": json.dumps(settings_of(self.base.spec_of(level))),
            "build": self.at(level, self.order),
            "params": self.params,
            "names": tuple(self.layout.entry_names()),
            "reverse": self.reverse,
            "gradient": self.first,
            "hessian": self.second,
            "pairs": self.pairs,
            "widths": self.widths,
        }

    def uniform(self) -> Uniform | None:
        return self.base.uniform()

    def missed(self, level: int) -> Missed:
        """A derivative misses what the value does, and what its own coefficients' slopes do."""
        value, plain = self.base.missed(level), self.uniform()
        if plain is None:
            return value
        first = next((x for n, x in self._settled.items() if n <= level), None)
        if first is None:
            first = missed_by_slopes(self.at(0, self.order), self.params, plain, level)
            if first.max() < POLICY.time_resolution.settled:
                self._settled[level] = first
        second = [first[i] + first[j] for i, j in self.pairs]
        return value._replace(
            size=value.size + np.tile(np.r_[0, first, second], math.prod(plain.shape))
        )

    def functions(self) -> dict[str, Structure]:
        return self.base.functions()

    def name_entry(self, entry: int) -> str:
        (own, column), names = divmod(entry, self.columns), self.layout.entry_names()
        if column > len(names):
            first, second = self.pairs[column - 1 - len(names)]
            return f"the second derivative in {names[first]} and {names[second]}"
        return f"the derivative in {names[column - 1]}" if column else self.given.name_entry(own)

    def jump_remedy(self) -> str | None:
        """The methods of derivatives allow for jumps, so there is nothing to advise."""
        return self.base.jump_remedy() and ""


def _without_slopes(sampler: Sampler, diffusion: str) -> Sampler:
    if isinstance(sampler, Auto):
        return sampler.replace(chosen=_without_slopes(sampler.chosen, diffusion))
    paths: Paths = sampler.paths  # type: ignore[attr-defined]
    scheme = Secant() if diffusion == SECANT else FrozenDiffusion(paths.scheme)
    return sampler.replace(paths=paths.replace(scheme=scheme))
