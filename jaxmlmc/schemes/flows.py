"""What a linear SDE with constant coefficients, dX = A X dt + B dW, does over a step.

The three matrices of a very short step come from Taylor's series, and each doubling of the step is
a few products. Unlike Van Loan's block exponential, that cannot overflow however stiff A is, and it
passes through the steps of every level on the way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxmlmc._support import checks
from jaxmlmc._support.types import Numbers, PyTree
from jaxmlmc.equations.correlation import cholesky

_SHORT = 2.0**-16  # |A| h, at which three terms of the series are exact even in float64
_BLIND_HALVINGS = 40  # if A is traced. They serve up to |A| h = 1e9.


class Flow(NamedTuple):
    """Each is a matrix, after any axes that number the steps."""

    growth: Numbers  # exp(A h) - I, which unlike exp(A h) keeps its digits on a short step
    mean: Numbers  # of exp(A s) over the step
    noise: Numbers  # the covariance that the step adds, over h. `flows` gives a root of that.


def flows(matrix: Numbers, covariance: Numbers, lengths: Numbers, depth: int) -> Flow:
    """The flows over each of these lengths and its halves, on the axes (lengths, depth).

    They are found in NumPy's float64, unless anything is traced.

    Args:
        matrix, covariance: A, and B B^T.
        depth: how many of h, h / 2, h / 4, ... there are.
    """
    xp = checks.namespace(matrix, covariance, lengths)
    if xp is np:
        size = np.abs(matrix).sum(axis=1).max() * lengths.max()
        halvings = max(depth, int(np.log2(1 + size / _SHORT)) + 1)
    else:
        halvings = _BLIND_HALVINGS
    short = _of_a_short_step(matrix * lengths[:, None, None] * 2.0**-halvings, covariance)
    with np.errstate(all="ignore"), jax.default_matmul_precision("highest"):
        found = _doublings(short, halvings, depth)
    found = Flow(*(xp.swapaxes(x[::-1], 0, 1) for x in found))
    return found._replace(noise=_roots(found.noise))


def _of_a_short_step(a: Numbers, covariance: Numbers) -> Flow:
    """`a` is A h."""
    eye, spread = np.eye(a.shape[-1]), lambda q: a @ q + q @ a.mT
    mean = eye + a @ (eye + a / 3) / 2
    return Flow(a @ mean, mean, covariance + spread(covariance + spread(covariance) / 3) / 2)


def _doubled(flow: Flow) -> Flow:
    growth, mean, noise = flow
    carried = noise + growth @ noise
    return Flow(
        2 * growth + growth @ growth,
        mean + growth @ mean / 2,
        (noise + carried + carried @ growth.mT) / 2,
    )


def _doublings(flow: Flow, count: int, kept: int) -> Flow:
    """The last few of so many doublings, on a new first axis."""
    if checks.is_traced(flow):
        found: PyTree = lax.scan(lambda flow, _: (_doubled(flow),) * 2, flow, length=count)[1]
        return Flow(*(x[-kept:] for x in found))
    found = [flow]
    for _ in range(count):
        found = [*found, _doubled(found[-1])][-kept:]
    return Flow(*map(np.stack, zip(*found)))


def _roots(covariances: Numbers) -> Numbers:
    """Square roots, of matrices that may be singular and whose components have any units."""
    xp = checks.namespace(covariances)
    variances = xp.diagonal(covariances, axis1=-2, axis2=-1)
    spreads = xp.sqrt(xp.where(variances > 0, variances, 1))[..., None]
    correlations = covariances / spreads / spreads.mT
    if xp is np:  # The principal components come first, where Sobol's points are at their best.
        sizes, axes = np.linalg.eigh(np.nan_to_num(correlations, posinf=0, neginf=0))
        roots = (axes * np.sqrt(np.maximum(sizes, 0))[..., None, :])[..., ::-1]
    else:
        roots = jnp.vectorize(cholesky, signature="(n,n)->(n,n)")(correlations)
    return (variances != 0)[..., None] * spreads * roots
