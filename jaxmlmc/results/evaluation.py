"""The result of `evaluate` and `unbiased`, which is a pytree."""

import dataclasses

import jax

from jaxmlmc._support.types import PyTree
from jaxmlmc.statistics.student import standard_errors_for


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """An estimate with its error bar. It is a pytree, so `jit`, `vmap` and `scan` can return it.

    Attributes:
        value: an array shaped like the payoff, or a dict for a book; as are the next two.
        std_error: the standard deviation of the sampling error.
        bias: the estimated size of the error that the time steps leave, as in `Result`. It is
            infinite if there is one level and its steps are not exact. From `unbiased` it is zero.
    """

    value: PyTree
    std_error: PyTree
    bias: PyTree
    _replicates: int = dataclasses.field(default=0, repr=False, metadata={"static": True})

    def interval(self, confidence: float = 0.95) -> tuple[PyTree, PyTree]:
        """The confidence interval of the sampling error, widened by the bias at both ends.

        Args:
            confidence: a concrete number strictly between 0 and 1.

        Returns:
            The pair (low, high), each shaped like `value`.

        Raises:
            ValueError: if `confidence` is out of range.
        """
        errors = standard_errors_for(confidence, self._replicates)
        end = lambda side: lambda value, error, bias: value + side * (errors * error + bias)
        low, high = (jax.tree.map(end(x), self.value, self.std_error, self.bias) for x in (-1, 1))
        return low, high
