"""Time-stepping schemes.

The simplest scheme is a pure function `(sde, t, x, h, dw) -> x at t + h` of one path, where `dw` is
the increment of the Brownian motions over the step, already correlated. A subclass of `Scheme` can
also say what it is good for, and ask for more noise.
"""

from jaxmlmc.schemes.areas import Areas
from jaxmlmc.schemes.euler import euler
from jaxmlmc.schemes.milstein import milstein
from jaxmlmc.schemes.protocol import Noise, Scheme, Traits

__all__ = ["Areas", "Noise", "Scheme", "Traits", "euler", "milstein"]
