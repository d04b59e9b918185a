"""What a level table says about trouble, in words that name the remedy."""

import inspect
import warnings

import numpy as np

from jaxmlmc.samplers.review import Review
from jaxmlmc.statistics.moments import Moments, Table
from jaxmlmc.statistics.variance import doubtful_entry, support
from jaxmlmc.support.loops import MAX_TURNS
from jaxmlmc.support.settings import x64_enabled

_HIGH_KURTOSIS, _RARE = 50, 1000
_GRAZING = 1e-6  # a generous share of paths: about one in 1e7 grazes a boundary by chance
_LEAST_TOL = 1e-30, 1e-75  # without x64, and with it
_NOT_THE_PAYOFF = {"drift", "diffusion", "scheme", "lower", "upper", "x0", "rate", "size"}
_NO_DRIFT_HELPS = "No drift that samplers.tilted found makes the event common"
_RAISE_STEPS = (
    "Raise steps until a step is shorter than the SDE's fastest time scale, or use samplers.auto."
)


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package we are."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxmlmc."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, UserWarning, stacklevel=depth)


def jumps(table: Table, review: Review) -> str:
    """Rare corrections that stay as large as the payoff itself: it jumps, or the paths part."""
    last = 1 + np.flatnonzero(table.variance[1:].any(axis=1))[-2:]  # that have met an event
    event, typical = table.kurtosis * table.variance, table.fine_kurtosis * table.fine_variance
    jumping = ((table.kurtosis > _HIGH_KURTOSIS) & (event > typical / 2))[last]
    if (remedy := review.jump_remedy) is None or not jumping.any():
        return ""
    opening = f"The corrections have kurtosis {table.kurtosis[last].max():.0f}"
    broken = {name.split()[0] for name, function in review.functions().items() if function.can_jump}
    if broken - _NOT_THE_PAYOFF:
        return (
            f"{opening}, as those of a discontinuous payoff do, so they decay slowly and their "
            f"variance is uncertain. {remedy}"
        )
    # A jump in time or a heavy tail explains them too, and the error bar allows for those.
    parted = np.any(table.variance[1] > table.fine_variance[1] / 10)
    if (
        broken
        or review.is_stable
        or not parted
        or np.any(table.fine_kurtosis[last] > _HIGH_KURTOSIS)
    ):
        return ""
    return (
        f"{opening}, though the payoff is continuous: a few coarse paths end far from their fine "
        f"ones, so the coarse levels are unstable. {_RAISE_STEPS}"
    )


def non_finite(review: Review, names: list[str], level: int) -> FloatingPointError:
    listed = ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
    causes = (
        "Likely causes: a square root, logarithm or division met a state outside its domain (guard "
        "it with jnp.maximum); the steps are too long for a stiff or fast-growing SDE (raise "
        "steps); or float32 overflowed (enable x64)."
    )
    if not any(function.has_a_domain for function in review.functions().values()):
        causes = (
            f"The numbers overflowed, most likely because the coarse levels are unstable. "
            f"{_RAISE_STEPS} If the true values are that large, enable x64."
        )
    if "size" in review.functions():
        causes += (
            " With jumps, NaN also marks a rate outside [0, max_rate], and more than "
            f"{MAX_TURNS} jumps in one step under reverse-mode differentiation (raise steps)."
        )
    return FloatingPointError(f"NaN or infinity in {listed} on level {level}. {causes}")


def instability(table: Table) -> str:
    """A rare event or a heavy tail makes variances differ too, and must not be taken for it."""
    spread, mean = table.fine_variance, table.fine_mean
    calmest = np.where(spread > 0, spread, np.inf).min(axis=0)
    wildest = np.maximum(spread, table.variance).max(axis=0)
    throughout = (wildest > 1000 * calmest) & (table.fine_kurtosis.max(axis=0) < 100)
    gap, noise = np.abs(mean - mean[-1]), spread / table.samples
    astray = (gap > np.abs(mean[-1])) & (gap**2 > 100 * (noise + noise[-1]))
    astray &= (spread > 100 * spread[-1]) & (spread[-1] > 0)
    has_fine_values = np.any(mean != table.mean, axis=0)  # derivatives in reverse mode do not
    if not np.any((throughout | astray) & has_fine_values):
        return ""
    return (
        "The variance differs a hundredfold between levels, so the scheme is probably unstable "
        f"on the coarse ones. {_RAISE_STEPS}"
    )


def precision(table: Table, tol: np.ndarray, review: Review) -> str:
    x64 = x64_enabled() or review.always_x64
    dtype = np.float64 if x64 else np.float32
    size = np.abs(table.mean.sum(axis=0))
    spacing = np.finfo(dtype).eps * 2.0 ** np.floor(np.log2(np.maximum(size, 1e-300)))
    worst = np.argmax(spacing / tol)
    remedy = "Raise tol." if x64 else 'Call jax.config.update("jax_enable_x64", True).'
    if not x64 and review.underflows():
        return f"float32 cannot hold the square of this noise. {remedy} Or rescale the state."
    if tol.min() < (least := _LEAST_TOL[x64]):
        return (
            f"{dtype.__name__} cannot resolve tol = {tol.min():g}: below {least:g} the samples' "
            f"moments underflow. {remedy} Or change the payoff's units."
        )
    if tol[worst] >= spacing[worst]:
        return ""
    return (
        f"{dtype.__name__} cannot resolve tol = {tol[worst]:g}: near {size[worst]:.3g} its numbers "
        f"are {spacing[worst]:.2g} apart. {remedy}"
    )


def unsupported(table: Table, review: Review) -> str:
    samples = int(table.samples.sum())
    remedy = _NO_DRIFT_HELPS if review.is_tilted else "For a rare event, use samplers.tilted"
    if (entry := doubtful_entry(table)) is None:
        return (
            f"All {samples:,} samples have the same value, so there is no error bar: the payoff is "
            f"constant, or it depends on an event too rare to have been seen. {remedy}."
        )
    return (
        f"The variance of {review.name_entry(entry)} rests on about {support(table)[entry]:.0f} "
        f"of {samples:,} samples, so the error bar cannot be trusted: it depends on a rare event "
        f"or has a heavy tail, and larger samples may be missing. {remedy}; or cap the payoff."
    )


def too_few(samples: float, review: Review) -> str:
    cause = "Jumps are rare, and may be large"
    if review.is_tilted:
        cause = "samplers.tilted cannot steer jumps or a random start, which may cause the event"
    return (
        f"{cause}. To meet enough of them takes {samples:.2g} paths, which is beyond max_cost. "
        f"Raise {'tol or ' * review.is_tilted}max_cost."
    )


def out_of_time(seconds: float, is_checked: bool) -> str:
    doubt = (
        "" if is_checked else " It came too soon to check the error bar, which may be too small."
    )
    return (
        f"The run reached max_time = {seconds:g} s, so this is the best answer so far.{doubt} "
        "Raise max_time or tol."
    )


def unresolved(finest: int) -> str:
    return (
        f"The steps of level {finest}, the last allowed by max_level, are too long for the detail "
        "in time of the drift, the diffusion, a boundary or the payoff's dates. Raise max_level or "
        "steps."
    )


def unfinished(levels: list[Moments]) -> str:
    grazed = sum(level.grazed for level in levels)
    if grazed > 3 + _GRAZING * sum(level.samples for level in levels):
        return (
            f"{grazed:,} adaptive meshes reached their limit at the boundary, so g seems to jump "
            "there. Give g one value on the boundary and just beyond it: x >= b, not x > b."
        )
    if not (samples := sum(level.unfinished for level in levels)):
        return ""
    return (
        f"{samples:,} adaptive meshes reached their limit (max_steps, or a step of 2^-48 t1) "
        "before meeting their tolerance. Raise max_steps or tol."
    )


def rarity(table: Table, review: Review) -> str:
    """For a run that was too costly."""
    rare = np.any(table.fine_kurtosis[0] > _RARE) and not review.is_tilted
    return "Few samples carry the payoff, so samplers.tilted may be much cheaper." * bool(rare)


def too_costly(tol: float, projected: float, max_cost: float, spent: float) -> str:
    return (
        f"The projected cost of tol = {tol:g} is at least {projected:.3g} steps, beyond max_cost = "
        f"{max_cost:.3g}, so the run stopped after {spent:.3g}. Raise tol or max_cost."
    )


def near_zero(name: str) -> str:
    return f"So far {name} cannot be told from zero, so rtol alone cannot be met: give tol too."


def too_many_batches(projected: float) -> str:
    return (
        f"The projected cost of {projected:.3g} steps needs more than 2^32 batches on one level. "
        "Raise tol or batch_size."
    )


def stalled(name: str, bias: float, finest: int) -> str:
    return (
        f"The corrections of {name} decay too slowly to bound the bias, which may still be "
        f"{bias:.2g} on level {finest}. The scheme barely converges on this problem, as happens "
        "when the payoff looks at a boundary where the diffusion vanishes. Raise tol, or change "
        "variables."
    )


def too_biased(name: str, bias: float, tol: float, finest: int, deepest: int) -> str:
    remedy = "Raise max_level" if finest < deepest else "Raise tol"
    return (
        f"The bias of {name} is still about {bias:.2g} on level {finest}, the last allowed by "
        f"max_level, and tol is {tol:g}. {remedy}; diagnose shows whether the corrections decay "
        "at all."
    )


def too_coarse(finest: int) -> str:
    return (
        f"Level {finest}, the last allowed by max_level, has refined its meshes too little for "
        "the corrections to show the bias. Raise max_level."
    )
