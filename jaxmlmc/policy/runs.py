"""The numbers by which a run is planned, and by which the safeguards judge it."""

from typing import NamedTuple


class Planning(NamedTuple):
    """How the tolerance is shared out, and how fast a run grows."""

    # Of tol^2. What the first two leave covers the errors of their own estimates.
    variance_share: float = 2 / 3
    bias_share: float = 1 / 4
    exact_variance_share: float = 0.8  # when there is no bias
    headroom: float = 1.03  # aiming this far below a variance budget saves a last, tiny round
    pilot_samples: int = 128  # the least on a new level: a variance to within about an eighth
    growth: int = 16  # the most in a round, so that a poor early variance cannot order much work
    levels_at_once: int = 3  # the most that a round adds. Fewer would only take more rounds.
    # The variance of a scrambled Sobol mean falls like N to this power, between the rates for a
    # jump and for a smooth function. A wrong guess costs one more round, not accuracy.
    sobol_rate: float = 1.5
    dear: float = 2.2  # the growth of variance times cost over two levels, if they hardly couple
    stalled_steps: int = 2**15  # in each step of level 0: too fine for any transient to be to blame
    # Looking ahead, at further levels, although the bias passes.
    cheap_steps: tuple[int, int] = 2**7, 2**9  # in a path: always cheap, and cheap beside any run
    look_ahead_share: float = 0.15  # of the run's cost, that one more level may add
    worrying: float = 2.0  # times the bias allowed. A user would be alarmed to see more reported.
    worried_share: float = 0.75  # of the run's cost, that a level may then add


class BiasTest(NamedTuple):
    """How the corrections are extrapolated."""

    views: int = 3  # the last levels, from each of which the tail is seen, since one may be chance
    fits: tuple[int, ...] = 2, 4, 6  # the last levels in a fit. A slow term shows only in the few.
    scatter: float = 0.1  # of log2 |mean| about a straight line, even without sampling noise
    # Standard errors: that noise usually has; that are more likely signal than noise; that make a
    # correction fit for a logarithm; and that chance reaches once in 400 tries.
    usual: float = 1.0
    likely: float = 1.5
    clear: float = 2.0
    sure: float = 3.0
    few_entries: int = 8  # up to which those stand. More entries give chance more tries.
    slow_allowance: float = 2.0  # the slow tail is only a precaution, so it may be this much larger
    stalled_order: float = 0.3  # is too low to wait for
    slowest_order: float = 0.1  # is given to corrections that do not fall, to keep the tail finite
    roundings: float = 128.0  # units in the last place, below which a correction may be rounding


class VarianceTest(NamedTuple):
    """How far a sample variance is trusted."""

    support: float = 16.0  # samples that must carry it, so that it is right to about a quarter
    unseen_events: float = 2.0  # charged to each level: an expected 2 are missed 1 time in 7
    like_size: float = 16.0  # the ratio of squares within which two entries' events count as alike
    doubtful_share: float = 0.25  # of the worst level's doubt, from which a level is sampled again
    usual_beta: float = 2.0  # until there are two levels to fit. It is the least cautious.
    least_beta: float = 0.5  # that of an indicator under Euler's scheme, which is the lowest
    floor: float = 0.5  # of what the level before predicts. A real variance seldom falls further.


class Instability(NamedTuple):
    """Signs in a level table that the coarse levels are unstable, or that the payoff jumps."""

    variance_ratio: float = 1000.0  # between levels, which no bias explains
    astray_ratio: float = 100.0  # the same, if the level's mean is far off too
    astray_errors: float = 10.0  # standard errors by which it must be
    expected_events: float = 10.0  # in a level's samples, which chance would not leave without one
    light_tail: float = 100.0  # a kurtosis above which rare events could explain those ratios
    high_kurtosis: float = 50.0  # of corrections. Continuous payoffs stay well below it.
    rare_kurtosis: float = 1000.0  # of the payoff, from which on tilting usually pays
    parted: float = 0.1  # of the payoff's variance, in corrections whose paths have parted


class Limits(NamedTuple):
    """Relative tolerances and deadlines."""

    clear: float = 6.0  # standard errors from zero, from which on a value sets its own tolerance
    near_zero: float = 3.0  # standard errors, within which it cannot be told from zero
    grace: float = 0.5  # seconds beyond `max_time`, for the work that makes an answer worth having
    time_share: float = 0.6  # of the time left, for the next tolerance, in case the speed drops
    tightening: tuple[float, float] = 1 / 3, 0.97  # so that a tolerance is neither rash nor idle
    restarts: int = 8  # more than there are kinds of remedy, so only a cycle reaches it


class Looks(NamedTuple):
    """The samples that safeguards draw for themselves. The shares add up to about a third."""

    free_calls: float = 4.0  # that any look may take: a few hundredths of a second
    false_alarms: float = 1e-4  # the chance of one in a look, far below the interval's own 5%
    adaptive_share: float = 0.25  # of the free calls, since an adaptive call is that much longer


class LookDeep(NamedTuple):
    """The look at much finer levels."""

    share: float = 0.2  # of the run's cost
    margin: float = 1.2  # times the bias allowed, so that it does not repeat the test of the bias
    levels: int = 14  # the most below the last, which the budget seldom allows anyway
    compiled_levels: int = 4  # the same, if each level must be compiled
    uncoupled: float = 1 / 8  # of the payoff's variance, in corrections that say little of the bias
    uncoupled_look: float = 8.0  # times the usual, since the bias may then fall as slowly


class LookWide(NamedTuple):
    """The look at the tails of the noise."""

    inflations: tuple[float, ...] = 2.0, 3.2  # a batch then reaches about 6 and 10 deviations
    share: float = 1 / 32  # of the run's cost, for each of those
    free_share: float = 1 / 8  # of the free calls, likewise. Finer steps hardly change the tails.
    ranks: int = 256  # the largest samples of a batch, which make its tail
    growth: int = 4  # of level 0's samples, between the sizes of run that are considered
    growths: int = 7  # beyond which no run is cheap
    confirming_batches: int = 4  # with true weights, which give the tail to about a tenth


class Bump(NamedTuple):
    """The finite difference that checks a gradient."""

    share: float = 1 / 8  # of the run's cost
    move: float = 0.3  # of the samples' spread: many cross a jump, yet Simpson's rule still holds
    widest: float = 0.2  # of a parameter, which seldom leaves its range
    typical: float = 0.9  # the quantile of the slopes, so that one on a steep step does not count
    least_weight: float = 0.4  # of a parameter. Uneven weights keep two jumps from cancelling.
    shrinking: float = 8.0  # of a bump that moves the samples too far
    shrinkings: int = 8  # which reach the last bit of float32
    levels: int = 4  # the first ones. A jump shows on any level, and these are the cheapest.
    batches: int = 16  # the most, over all of those
    roundings: float = 8.0  # units in the last place of the value, that a difference may lose
    persistence: float = 0.25  # of the loss must stay when the bump is halved; Simpson's keeps 1/16


class Rounding(NamedTuple):
    """The repeat in float64, and the argument that spares it."""

    share: float = 1 / 8  # of the run's cost
    most_batches: int = 64  # in each precision, which show a mean to 0.4% of its spread
    nudged_level: int = 3  # the finest that is nudged. Longer paths only add more roundings.
    nudged_share: float = 1 / 64  # of the free calls for each nudge, since there are ten
    # Units in the last place. The larger ones move some paths across a threshold in the payoff.
    nudges: tuple[int, ...] = 1, 64, 4096
    large_array: int = 4096  # entries, from which on nudging it would cost more than the look
    long_array: int = 16  # entries, from which on only the largest says anything of its units
    steps_per_nudge: float = 8.0  # whose roundings add up to as much as a nudge of all the numbers
    one_way_share: float = 1 / 64  # of the steps. It is four times what `exp` near 1 loses.
    usual_effect: float = 256.0  # units in the last place, that a step may cost a sound payoff
    # The least is the spacing of our uniforms, which is among the numbers of a model with jumps.
    ordinary: tuple[float, float] = 2**-32, 1e12  # sizes whose squares stay well within float32
    rare_event: float = 4.0  # times the run's usual size, in a look that has met a rare event


class RareEvents(NamedTuple):
    """How long to look for the events on which an error bar depends."""

    search_calls: int = 128  # a second or two
    hopeless_support: float = 4.0  # after that search. With more, a longer one may well succeed.
    long_run: float = 4.0  # times what the tolerance needs, that such a search may then take
    jumps_to_meet: int = 16  # in a run, like the support of a variance
    rarest_jump: float = 1e-6  # on one path. A rarer one would make every run dear.
    under_max_rate: float = 64.0  # how far below its bound a thinned rate is supposed to lie
    hits: float = 3.0  # expected of an event worth tol, so that 19 runs in 20 meet it
    noiseless_steps: int = 256  # of the path on which a diffusion must vanish to count as zero
    grazing_paths: int = 3  # adaptive paths may graze a boundary by chance,
    grazing_share: float = 1e-6  # and this share more, which is ten times what chance gives
    refined_sweeps: float = 5.0  # of the initial mesh: one of it, and one of a mesh 4 times finer


class SecondThoughts(NamedTuple):
    """When a run of `auto` gives up its samples and chooses again."""

    gain: float = 2.0  # the factor in cost for which that pays, given how rough the forecast is
    rough_gain: float = 4.0  # the same, if a variance rests on too few samples
    trifling_calls: float = 16.0  # a run that needs fewer may as well finish
    apart: float = 0.005  # of the payoff's variance, in corrections of paths that a jump has parted
    fine_steps: int = 512  # by which a smooth diffusion has reached its true beta
    low_beta: float = 0.75  # halfway between that of a jump and the lowest of a kink
    wild: float = 1e4  # a kurtosis, or a ratio of squares between levels, that only a blow-up gives
    wilder: float = 1e3  # times the value's kurtosis, in derivatives that a window finds sooner
    most_steps: int = 2**16  # on level 0, beyond which a blow-up is the SDE's own
    area_motions: int = 4  # with more, Lévy areas cost too much and remove too little
    area_samples: int = 2**14  # on each level of their pilot, for corrections of high kurtosis
    area_steps: int = 128  # on its finest level. The trend stands in for dearer ones.
    area_levels: int = 2  # that a long run has usually yet to add
    area_price: float = 1.5  # of a step with areas, beside one without
    area_gain: float = 1.3  # in time, which is more than the pilot's error
