"""What a level table says about trouble, in words that name the remedy."""

import inspect
import warnings

import numpy as np

from jaxmlmc.samplers.protocol import Traits
from jaxmlmc.statistics.moments import Moments, Table

_HIGH_KURTOSIS = 50


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package we are."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jaxmlmc."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, UserWarning, stacklevel=depth)


def jumps(table: Table, traits: Traits) -> str:
    """A discontinuous payoff has rare corrections that stay as large as the payoff itself."""
    event, typical = table.kurtosis * table.variance, table.fine_kurtosis * table.fine_variance
    jumping = ((table.kurtosis > _HIGH_KURTOSIS) & (event > typical / 2))[1:][-2:]
    if traits.jump_remedy is None or not jumping.any():
        return ""
    return (
        f"The corrections have kurtosis {table.kurtosis[1:][-2:].max():.0f}, as those of a "
        f"discontinuous payoff do, so they decay slowly and their variance is uncertain. "
        f"{traits.jump_remedy}"
    )


def instability(table: Table) -> str:
    variance = np.vstack([table.fine_variance, table.variance])
    calmest = np.where(table.fine_variance > 0, table.fine_variance, np.inf).min(axis=0)
    if not np.any(
        (variance.max(axis=0) > 1000 * calmest) & (table.fine_kurtosis.max(axis=0) < 100)
    ):
        return ""
    return (
        "The variance differs a thousandfold between levels, so the scheme is probably unstable "
        "on the coarse ones. Raise steps until a step is shorter than the SDE's fastest time scale."
    )


def precision(table: Table, tol: np.ndarray, x64: bool) -> str:
    dtype = np.float64 if x64 else np.float32
    size = np.abs(table.mean.sum(axis=0))
    spacing = np.finfo(dtype).eps * 2.0 ** np.floor(np.log2(np.maximum(size, 1e-300)))
    worst = np.argmax(spacing / tol)
    if tol[worst] >= spacing[worst]:
        return ""
    remedy = "Raise tol." if x64 else 'Call jax.config.update("jax_enable_x64", True).'
    return (
        f"{dtype.__name__} cannot resolve tol = {tol[worst]:g}: near {size[worst]:.3g} its numbers "
        f"are {spacing[worst]:.2g} apart. {remedy}"
    )


def no_variation(samples: int) -> str:
    return (
        f"All {samples:,} samples have the same value, so there is no error bar: the payoff is "
        "constant, or it depends on an event too rare to have been seen. For a rare event, use "
        "payoffs.digital or change the drift (importance sampling)."
    )


def unfinished(levels: list[Moments]) -> str:
    if not (samples := sum(level.unfinished for level in levels)):
        return ""
    return (
        f"{samples:,} adaptive meshes reached their limit (max_steps, or a step of 2^-48 t1) "
        "before meeting their tolerance. Raise max_steps or tol."
    )


def too_costly(tol: float, projected: float, max_cost: float, spent: float) -> str:
    return (
        f"The projected cost of tol = {tol:g} is at least {projected:.3g} steps, beyond max_cost = "
        f"{max_cost:.3g}, so the run stopped after {spent:.3g}. Raise tol or max_cost."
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
