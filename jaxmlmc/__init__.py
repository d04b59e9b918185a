"""Differentiable multilevel Monte Carlo for stochastic differential equations, on JAX.

The public interface is `__all__` here and in the modules that it lists. The rest may change.
"""

import importlib
from types import ModuleType

from jaxmlmc import models, payoffs, samplers, schemes
from jaxmlmc import report as report
from jaxmlmc._support.version import __version__ as __version__
from jaxmlmc.calibration.calibrate import calibrate
from jaxmlmc.calibration.loss import squared_error
from jaxmlmc.equations.events import Event
from jaxmlmc.equations.jumps import Jumps
from jaxmlmc.equations.reactions import Reactions
from jaxmlmc.equations.sde import SDE
from jaxmlmc.estimators.adaptive import adaptive_path, estimate_adaptive
from jaxmlmc.estimators.diagnose import diagnose
from jaxmlmc.estimators.distributions.density import density
from jaxmlmc.estimators.distributions.quantiles import quantile, shortfall
from jaxmlmc.estimators.estimate import estimate
from jaxmlmc.estimators.simulate import simulate
from jaxmlmc.estimators.stationary import stationary
from jaxmlmc.pure.evaluate import evaluate, expectation
from jaxmlmc.pure.unbiased import unbiased
from jaxmlmc.results.calibration import Calibration
from jaxmlmc.results.evaluation import Evaluation
from jaxmlmc.results.greeks import Greeks
from jaxmlmc.results.result import Diagnosis, Result
from jaxmlmc.results.status import Status
from jaxmlmc.runtime.checkpoint import load
from jaxmlmc.sensitivities.greeks import greeks
from jaxmlmc.stopping.exercise import exercise
from jaxmlmc.stopping.result import Exercise

__all__ = [
    "SDE",
    "Calibration",
    "Diagnosis",
    "Evaluation",
    "Event",
    "Exercise",
    "Greeks",
    "Jumps",
    "Reactions",
    "Result",
    "Status",
    "adaptive_path",
    "calibrate",
    "density",
    "diagnose",
    "estimate",
    "estimate_adaptive",
    "evaluate",
    "exercise",
    "expectation",
    "greeks",
    "load",
    "models",
    "payoffs",
    "problems",
    "quantile",
    "samplers",
    "schemes",
    "shortfall",
    "simulate",
    "squared_error",
    "stationary",
    "unbiased",
]


def __getattr__(name: str) -> ModuleType:
    if name == "problems":  # building them takes a moment, so it waits until they are wanted
        return importlib.import_module("jaxmlmc.problems")
    raise AttributeError(f"module 'jaxmlmc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
