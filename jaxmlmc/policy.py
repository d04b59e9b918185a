"""Every number by which the package decides something, with the reason for it.

None of these is fixed by the mathematics. Each trades time against safety, and the audit in
`experiments/accuracy.py` is what justifies a change. Limits on the input, and the constants of a
formula, stay beside the code that they belong to.

Work is often counted in *calls*: one call of compiled code takes some milliseconds.
"""

from typing import NamedTuple


class Batches(NamedTuple):
    """How samples are grouped. A CPU is fastest while a batch's state stays in its cache."""

    scrambles: int = 32  # of Sobol's points: enough for an error bar, at a sixth of the best rate


class Auto(NamedTuple):
    """What `auto` chooses before a run begins."""

    pilot_steps: int = 2**12  # the most on any path of the pilot, which keeps it under a second
    blind_steps: int = 8  # on level 0 if no pilot can run: stable for most SDEs, and still cheap
    stiff_steps: int = 2**8  # on level 0, beyond which implicit steps may be worth their cost
    implicit_levels: int = 2  # that they must save, since each costs several explicit steps
    implicit_components: int = 32  # beyond which a Jacobian for each path is too dear
    linear_components: int = 256  # the same for one Jacobian that all paths share
    midpoint_gain: float = 4.0  # in steps, for which we give up the damping of backward Euler
    early_share: float = (
        1 / 16
    )  # of t1. An earlier date would lie in the first step of many levels.


class Pilot(NamedTuple):
    """Which level will do as the first."""

    pays: float = 0.1  # of the payoff's variance. Noisier corrections cost more than a level saves.
    steady: float = 4.0  # the ratio within which a stable level's variance is that of finer ones
    errors: float = 3.0  # standard errors, within which a correction shows no bias
    noiseless_spread: float = 0.01  # of its size: the spread allowed to an entry without noise
    noiseless_gap: float = 0.1  # of its size: how far such an entry may be from its finest value
    much_finer: int = 4  # levels to the one that confirms it, since neighbours may share an error
    free_calls: float = (
        0.25  # within which an even finer one costs nothing that a user would notice
    )
    time_share: float = 0.25  # of what is left of `max_time`, that one look may take


class Stiffness(NamedTuple):
    """How the drift's time scales are measured along pilot paths."""

    paths: int = 8  # few will do, since every time on each is a sample
    steps: int = 256  # of each. They are stable, so they only need to visit typical states.
    finer_steps: int = 4096  # if those prove too long even for that
    quick_operations: float = 5000  # in a step, up to which the finer pilot is still quick
    typical: float = 0.9  # the quantile over paths and times, so that a transient does not count
    jacobians: tuple[int, int] = 4, 64  # the fewest and the most whose eigenvalues are taken
    jacobian_entries: int = 2**16  # in all of those, which keeps the eigenvalues quick
    forgotten: float = 20.0  # time scales, after which a mode has lost all trace of its start
    ringing: float = 8.0  # the ratio of a mode's frequency to its damping, from which it oscillates


class Tilting(NamedTuple):
    """The pilot of importance sampling."""

    fewest_steps: int = 32  # on fewer, the tails of a scheme are not those of its SDE
    most_steps: int = 2**14  # of the paths that check whether finer levels resemble level 0
    tries: int = 3  # at a level 0 that they do resemble. Each try takes a whole search.
    dimensions: int = 128  # of a drift. More could not be fitted to a few thousand paths.
    plain_share: float = 0.1  # of the paths take no drift, so that no weight exceeds 10
    cautious_plain_share: float = 0.5  # the same, where much may happen that no drift leads to


class Simulate(NamedTuple):
    """The check that `simulate` makes of its default steps."""

    steps: int = 512  # to begin with: smooth in a plot, and enough for most SDEs
    finer: int = 8  # the ratio of the steps that are compared, which shows 7/8 of the bias
    growth: int = 4  # of the steps, when they prove too long
    paths: int = 256  # coupled pairs, whose gaps are small enough for so few
    times: int = 64  # the most at which they are compared, which limits the false alarms
    errors: float = 4.0  # standard errors, that chance does not reach in so many comparisons
    share: float = 0.03  # of a component's spread. A smaller error could not be seen in a plot.
    least_spread: float = 0.2  # of a component's range, that stands in if it has little noise
    roundings: float = 64.0  # units in the last place, that many steps may lose
    most_calls: int = 256  # a few seconds
    most_steps: int = 2**22  # a quarter of what float32 can tell apart


class RareEvents(NamedTuple):
    """How long to look for the events on which an error bar depends."""

    noiseless_steps: int = 256  # of the path on which a diffusion must vanish to count as zero


class Greeks(NamedTuple):
    """The choice of a method for derivatives."""

    fewest_weighted_steps: int = 4  # on fewer, Milstein's final state can turn back as W(t1) grows
    least_eigenvalue: float = (
        0.02  # of the correlation. The weights' variance grows as its inverse.
    )
    least_own_variance: float = 0.05  # 1 - rho^2 under Heston's model, for the same reason
    pilot_paths: int = 2048  # that must all be regular, before weights are trusted
    pilot_spread: float = 1.4  # inflates their noise, so that they reach five deviations


class Policy(NamedTuple):
    """All of the above."""

    batches: Batches = Batches()
    auto: Auto = Auto()
    pilot: Pilot = Pilot()
    stiffness: Stiffness = Stiffness()
    tilting: Tilting = Tilting()
    simulate: Simulate = Simulate()
    rare_events: RareEvents = RareEvents()
    greeks: Greeks = Greeks()


POLICY = Policy()
