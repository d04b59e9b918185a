"""Control variates. `estimators.controls` fits their coefficients."""

from collections import OrderedDict
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmlmc._support import books, checks
from jaxmlmc._support.settings import entry_point
from jaxmlmc._support.tree import Spec
from jaxmlmc._support.types import PyTree, Shape
from jaxmlmc.payoffs.combined import Combined
from jaxmlmc.payoffs.protocol import Payoff
from jaxmlmc.payoffs.traced import TracedPayoff


class Controlled(Combined):
    """Its members are a payoff and its controls. By itself it is just that payoff."""

    means: PyTree

    def combine(self, values: Iterator[Array]) -> PyTree:
        value, controls = (member.combine(values) for member in self.members)
        self.deviations(controls)  # which checks the means
        return value

    def deviations(self, controls: PyTree) -> Array:
        """The controls' values less their means, as a vector."""
        parts = list(books.flattened(controls))
        if any(np.iscomplexobj(value) for _, value in parts):
            raise ValueError("controls must be real. List their real and imaginary parts.")
        contents = tuple((keys, value.shape) for keys, value in parts)
        means = books.packed(contents, "means", self.means, _checked_mean)
        return jnp.concatenate([value.ravel() for _, value in parts]) - means

    def unnamed(self) -> "Controlled":
        return self  # whose means go by the names of its controls

    def spec(self) -> Spec:
        return {"kind": "controlled", "members": list(self.members), "means": self.means}


def _checked_mean(name: str, mean: PyTree, shape: Shape) -> np.ndarray:
    if isinstance(mean, dict) or np.shape(mean) != shape:
        found = "a dict" if isinstance(mean, dict) else f"shape {np.shape(mean)}"
        raise ValueError(f"{name} must have the shape of its control, {shape}; got {found}")
    return jnp.asarray(mean)  # type: ignore[return-value]


def has_controls(payoff: TracedPayoff) -> bool:
    """Whether `controlled` is anywhere in a payoff."""
    members = payoff.members if isinstance(payoff, Combined) else ()
    return isinstance(payoff, Controlled) or any(map(has_controls, members))


def _all_deviations(payoff: TracedPayoff, values: list[Array]) -> Iterator[Array]:
    """From the values of the payoff's parts."""
    if isinstance(payoff, Controlled):
        own, controls = payoff.members
        yield payoff.deviations(controls.combine(iter(values[len(own.parts()) :])))
    for member in payoff.members if isinstance(payoff, Combined) else ():
        yield from _all_deviations(member, values)
        values = values[len(member.parts()) :]


class Exposed(Combined):
    """A book of its one member's value, and the deviations of all the controls in that."""

    def combine(self, values: Iterator[Array]) -> PyTree:
        (payoff,), listed = self.members, list(values)
        controls = jnp.concatenate(list(_all_deviations(payoff, listed)))
        return OrderedDict(value=payoff.combine(iter(listed)), controls=controls)

    def spec(self) -> Spec:
        return {"kind": "exposed", "payoff": self.members[0]}


@entry_point
def controlled(payoff: Payoff, controls: Payoff, means: PyTree) -> Payoff:
    """A payoff whose variance is reduced by others whose means are known.

    `estimate` and `greeks` take multiples of `controls - means` off each sample. A pilot on other
    samples fits those multiples for each level, and may leave out the first two levels. Other
    estimators ignore the controls.

    Means that the samples contradict get a warning, and the run then does without the controls. A
    small error in them cannot be seen, and goes into the result.

    Args:
        payoff: any payoff, or a book.
        controls: a payoff or a book that moves with it.
        means: those of the controls in the continuous model, as a number, an array or a dict like
            their values. In `greeks`, `build` must compute them from the parameters.

    Returns:
        A payoff with the values of `payoff`.

    Raises:
        TypeError: if `payoff` or `controls` is no payoff. A sampler checks the shape of `means`.

    Example:
        `controlled(european(call), european(lambda s: s), 100 * jnp.exp(0.05))`
    """
    for name, given in {"payoff": payoff, "controls": controls}.items():
        checks.instance(name, given, Payoff, "jaxmlmc.payoffs")
    members: PyTree = payoff, controls
    return Controlled(members, _as_floats("means", means))


def _as_floats(name: str, means: PyTree) -> PyTree:
    if isinstance(means, dict):
        return {key: _as_floats(f"{name}[{key!r}]", mean) for key, mean in means.items()}
    return checks.floats(name, means)
