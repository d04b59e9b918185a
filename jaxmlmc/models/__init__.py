"""Common SDEs. New values of their parameters compile nothing.

In `abm`, `gbm`, `ornstein_uhlenbeck`, `cev`, `local_vol` and `cir`, `x0` and the coefficients are
scalars, or vectors with one entry per component. Any `mu` may be a curve: a function of t that
gives such a value. So may the `sigma` of `abm`, `gbm`, `merton` and `kou`. Square roots and powers
act on the positive part of the state.
"""

from jaxmlmc.models.clark_cameron import clark_cameron
from jaxmlmc.models.jump_diffusions import bates, kou, merton
from jaxmlmc.models.linear import abm, gbm, ornstein_uhlenbeck
from jaxmlmc.models.local import cev, local_vol
from jaxmlmc.models.nig import nig
from jaxmlmc.models.rough_bergomi import rough_bergomi
from jaxmlmc.models.sabr import sabr
from jaxmlmc.models.square_root import cir, heston
from jaxmlmc.models.variance_gamma import variance_gamma

__all__ = [
    "abm",
    "bates",
    "cev",
    "cir",
    "clark_cameron",
    "gbm",
    "heston",
    "kou",
    "local_vol",
    "merton",
    "nig",
    "ornstein_uhlenbeck",
    "rough_bergomi",
    "sabr",
    "variance_gamma",
]
