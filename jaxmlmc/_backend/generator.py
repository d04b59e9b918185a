"""Threefry-2x32 (Salmon et al., *Parallel random numbers: as easy as 1, 2, 3*).

With 20 rounds it is JAX's own generator. The rounds are written out so that the compiler can fuse
and vectorise them. In this form it also runs in NumPy.
"""

import numpy as np
from jax import Array

from jaxmlmc._support.types import Index, PyTree, Words

ALL_ROUNDS = 20
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def threefry(
    key: Words, left: Index, right: Index, rounds: int = ALL_ROUNDS
) -> tuple[Array, Array]:
    schedule: PyTree = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    first, second = left + schedule[0], right + schedule[1]
    for turn in range(rounds):
        bits = _ROTATIONS[turn % 8]
        first = first + second
        second = first ^ (second << np.uint32(bits) | second >> np.uint32(32 - bits))
        if turn % 4 == 3:
            injection = turn // 4 + 1
            first = first + schedule[injection % 3]
            second = second + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return first, second
