"""The error for samples that are not finite, with advice that suits the sampler."""

from jaxmlmc._support.loops import MAX_TURNS
from jaxmlmc._support.settings import x64_enabled
from jaxmlmc.samplers.protocol import Sampler


class NonFinite(FloatingPointError):
    """NaN or infinity among the samples of a level."""

    level: int


def shorter_steps(sampler: Sampler) -> str:
    """How the user of this sampler gets a finer level 0."""
    if sampler.uniform() is None:
        return "Begin the hierarchy on a finer level."
    if sampler.traits().is_automatic:
        return "Check that the SDE itself does not explode, or change its variables."
    return (
        "Raise steps until a step is shorter than the SDE's fastest time scale, or use "
        "samplers.auto."
    )


def non_finite(sampler: Sampler, names: list[str], level: int) -> NonFinite:
    """The error for the entries of these names, with each cause that this sampler could have."""
    listed = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
    functions = sampler.functions()
    causes = "The numbers overflowed, most likely because the coarse levels are unstable."
    if any(function.has_a_domain for function in functions.values()):
        causes = (
            "Either a square root, logarithm or division met a state outside its domain (guard it "
            "with jnp.maximum), or the steps are too long for a stiff or fast-growing SDE."
        )
    causes += f" {shorter_steps(sampler)}"
    if dict(sampler.traits().choices).get("lingers"):
        causes = (
            "Some paths never leave, and with no t1 a state that grows exponentially overflows in "
            f"the end. If yours does, write the SDE for its logarithm. Otherwise: {causes}"
        )
    if not (x64_enabled() or sampler.traits().always_x64):
        causes += " If the true values are too large for float32, enable x64."
    if "size" in functions:
        causes += (
            " With jumps, NaN also marks a rate outside [0, max_rate], and more than "
            f"{MAX_TURNS} jumps in one step under reverse-mode differentiation (raise steps)."
        )
    error = NonFinite(f"NaN or infinity in {listed} on level {level}. {causes}")
    error.level = level
    return error
