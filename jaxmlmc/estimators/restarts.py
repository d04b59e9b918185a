"""Starting again, with other choices or in float64, when a safeguard asks for it."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxmlmc._support.settings import has_float64
from jaxmlmc.estimators.options import MAPS, Options
from jaxmlmc.policy import POLICY
from jaxmlmc.samplers.protocol import METHODS, Changes, Choices

Answer = TypeVar("Answer")


class StartAgain(Exception):
    """The samples so far are to be given up. `choices` are those that they followed."""

    def __init__(self, choices: Choices, changes: Changes) -> None:
        self.choices, self.changes = choices, changes

    def applied_to(self, options: Options) -> Options:
        options.deadline.restart()
        maps = {name: x for name, x in self.changes.items() if name in MAPS}
        options = options._replace(maps=options.maps | maps)
        if maps:  # then all else stays as it is
            return options._replace(earlier=None, choices=self.choices)
        if "x64" in self.changes:  # the choices so far rest on float32 pilots
            return options._replace(earlier=None, choices=(), promoted=True)
        # Methods of derivatives are chosen afresh, unless a safeguard has ruled one out.
        kept = {name: x for name, x in self.choices if name not in METHODS}
        kept |= {name: x for name, x in options.choices if name in METHODS and not options.earlier}
        return options._replace(earlier=None, choices=tuple((kept | self.changes).items()))


def with_restarts(options: Options, solve: Callable[[Options], Answer]) -> Answer:
    """`solve(options)`, which must make its sampler from them, as often as it takes."""
    if not has_float64():
        options = options._replace(changeable=tuple(set(options.changeable) - {"x64"}))
    for restarts in range(POLICY.limits.restarts + 1):
        options = options._replace(changeable=()) if restarts == POLICY.limits.restarts else options
        try:
            with jax.enable_x64(True) if options.promoted else contextlib.nullcontext():
                return solve(options)
        except StartAgain as again:
            options = again.applied_to(options)
        except KeyboardInterrupt as interrupt:
            if not hasattr(interrupt, "result"):  # it came before any new samples did
                interrupt.result = options.earlier and options.earlier.final_result()  # type: ignore[attr-defined]
            raise
    raise AssertionError("a run that may change nothing has asked to start again")
