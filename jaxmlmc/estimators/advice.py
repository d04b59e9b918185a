"""Why a run stopped or was slow, in words that name the remedy."""

import numpy as np

from jaxmlmc._backend.compiling import fresh_views
from jaxmlmc.payoffs.boundaries import remark_on_start
from jaxmlmc.results.status import Status, Verdict
from jaxmlmc.runtime.failures import shorter_steps
from jaxmlmc.runtime.run import Asked, Run
from jaxmlmc.samplers.protocol import Sampler
from jaxmlmc.statistics.moments import Table
from jaxmlmc.statistics.stability import is_unstable

_OF_THE_SDE = {"drift", "diffusion", "x0", "rate", "size", "rates", "change", "level"}
_NOT_THE_PAYOFF = _OF_THE_SDE | {"scheme", "lower", "upper"}


def jumps(table: Table, sampler: Sampler) -> str:
    """Rare corrections that stay as large as the payoff itself: it jumps, or the paths part."""
    table = table.of_entries(np.arange(0, table.mean.shape[1], sampler.traits().columns))
    last = 1 + np.flatnonzero(table.variance[1:].any(axis=1))[-2:]  # that have met an event
    event, typical = table.kurtosis * table.variance, table.fine_kurtosis * table.fine_variance
    is_rare = table.kurtosis > table.policy.instability.high_kurtosis
    jumping = (is_rare & (event > typical / 2))[last]
    if (remedy := sampler.jump_remedy()) is None or not jumping.any():
        return ""
    plain = sampler.uniform()
    if plain and (plain.paths.sde.reactions or plain.paths.sde.events_at_levels):
        return ""  # paths part when just one of them fires, and the error bar allows for that
    opening = f"The corrections have kurtosis {table.kurtosis[last].max():.0f}"
    broken = {
        name.split()[0] for name, function in sampler.functions().items() if function.can_jump
    }
    if remedy and broken - _NOT_THE_PAYOFF:
        return (
            f"{opening}, as those of a discontinuous payoff do, so they decay slowly and their "
            f"variance is uncertain. {remedy}"
        )
    # A jump in time or a heavy tail explains them too, and the error bar allows for those.
    parted = np.any(table.variance[1] > table.policy.instability.parted * table.fine_variance[1])
    is_heavy = np.any(table.fine_kurtosis[last] > table.policy.instability.high_kurtosis)
    is_stable = sampler.traits().is_automatic or (
        plain and plain.paths.scheme.traits(plain.paths.sde).is_stable
    )
    if broken or is_stable or is_heavy or not parted:
        return ""
    return (
        f"{opening}, though the payoff is continuous: a few coarse paths end far from their fine "
        f"ones, so the coarse levels are unstable. {shorter_steps(sampler)}"
    )


def instability(table: Table, sampler: Sampler) -> str:
    plain = sampler.uniform()
    # Under exact steps, only a heavy tail can make the variances differ so.
    if not is_unstable(table) or (
        plain and plain.paths.scheme.weak_order(plain.paths.sde) == np.inf
    ):
        return ""
    return (
        "The variance differs a hundredfold between levels, so the scheme is probably unstable "
        f"on the coarse ones. {shorter_steps(sampler)}"
    )


def rarity(table: Table, sampler: Sampler) -> str:
    """Advice for a run that was too costly, if its payoff is rare."""
    plain = sampler.uniform()
    may_tilt = plain is not None and plain.tilt is None
    is_rare = may_tilt and bool(
        np.any(table.fine_kurtosis[0] > table.policy.instability.rare_kurtosis)
    )
    return "Few samples carry the payoff, so samplers.tilted may be much cheaper." * is_rare


def lingering(sampler: Sampler) -> str:
    """What may be behind a run with no t1 that has not converged."""
    return (
        "Some paths leave very late or never, which makes the run slow. If the payoff grows with "
        "the time, its mean may be infinite."
    ) * bool(dict(sampler.traits().choices).get("lingers"))


def remark(table: Table, sampler: Sampler) -> str:
    """Why the samples are all the same, if it may be the user's slip."""
    if not table.is_constant() or (plain := sampler.uniform()) is None:
        return ""
    sde, payoff = fresh_views((plain.paths.sde, plain.paths.payoff))
    remarks = (remark_on_start(part, sde) for part in payoff.parts())
    return next(filter(None, remarks), "")


def near_zero(name: str) -> str:
    return f"So far {name} cannot be told from zero, so rtol alone cannot be met: give tol too."


def last_level(run: Run) -> str:
    """Advice for a run that needs more levels than it may have."""
    finest = len(run.levels) - 1
    if finest >= run.traits.deepest:
        return f"Level {finest} is the last that this sampler has. Raise {run.asked.name}."
    return f"Level {finest} is the last allowed by max_level. Raise max_level."


def out_of_time(seconds: float, is_checked: bool, asked: Asked) -> Verdict:
    doubt = " It came too soon to check the error bar, which may be too small." * (not is_checked)
    return Verdict(
        Status.MAX_TIME,
        f"The run reached max_time = {seconds:g} s, so this is the best answer so far.{doubt} "
        f"Raise max_time or {asked.name}.",
    )


def too_costly(asked: Asked, projected: float, max_cost: float, spent: float) -> Verdict:
    return Verdict(
        Status.MAX_COST,
        f"The projected cost of {asked} is at least {projected:.3g} steps, beyond max_cost = "
        f"{max_cost:.3g}, so the run stopped after {spent:.3g}. Raise {asked.name} or max_cost.",
    )


def too_many_batches(asked: Asked, projected: float) -> Verdict:
    return Verdict(
        Status.MAX_COST,
        f"The projected cost of {projected:.3g} steps needs more than 2^32 batches on one level. "
        f"Raise {asked.name} or batch_size.",
    )


def stalled(run: Run, name: str, bias: float) -> Verdict:
    return Verdict(
        Status.SLOW_CONVERGENCE,
        f"The corrections of {name} decay too slowly to bound the bias, which may still be "
        f"{bias:.2g} on level {len(run.levels) - 1}. The scheme barely converges on this problem, "
        "as happens when the payoff looks at a boundary where the diffusion vanishes. Raise "
        f"{run.asked.name}, or change variables.",
    )


def too_biased(run: Run, name: str, bias: float) -> Verdict:
    return Verdict(
        Status.MAX_LEVEL,
        f"The bias of {name} is still about {bias:.2g}, too much for {run.asked}. "
        f"{last_level(run)} diagnose shows whether the corrections decay at all.",
    )
