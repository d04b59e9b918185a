"""Hierarchies of coupled (fine, coarse) samples. A sampler's attributes are not public."""

from jaxmlmc.samplers.adaptive.sampler import adaptive
from jaxmlmc.samplers.auto import auto
from jaxmlmc.samplers.branching import branching
from jaxmlmc.samplers.custom import custom
from jaxmlmc.samplers.external import external
from jaxmlmc.samplers.stationary import stationary
from jaxmlmc.samplers.tilted import tilted
from jaxmlmc.samplers.uniform import uniform

__all__ = ["adaptive", "auto", "branching", "custom", "external", "stationary", "tilted", "uniform"]
