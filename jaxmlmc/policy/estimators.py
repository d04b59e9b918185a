"""The numbers of the estimators that are built on runs: Greeks, distributions and `simulate`."""

from typing import NamedTuple


class Greeks(NamedTuple):
    """The choice of a method for derivatives."""

    fewest_weighted_steps: int = 4  # on fewer, Milstein's final state can turn back as W(t1) grows
    least_eigenvalue: float = 0.02  # of the correlation, whose inverse scales the weights' variance
    least_own_variance: float = 0.05  # 1 - rho^2 under Heston's model, for the same reason
    pilot_paths: int = 2048  # that must all be regular, before weights are trusted
    pilot_spread: float = 1.4  # inflates their noise, so that they reach five deviations
    widest_difference: float = 0.4  # of its parameter. Twice that, its reach, keeps the sign.
    difference_move: float = 0.45  # of the samples' spread: a low variance, and still a small bias
    difference_margin: float = 1.05  # on its reach, which keeps its ends off the edge of the range
    few_parameters: int = 12  # up to which a finite difference is cheap enough as a precaution
    forward_parameters: int = 12  # for each entry of the payoff. Reverse mode is faster beyond.
    gaussian_terms: int = 2**15  # in the density of a path, which 64 of them keep within 8 MB
    table_operations: int = 1000  # in `build`, which take about as long as one step of a batch
    table_directions: int = 8  # in which a table is differentiated at once, to bound the memory
    still: float = 1e-5  # a derivative below this, in a parameter's own size, is rounding


class JumpSearch(NamedTuple):
    """The pilot that looks for jumps of the samples as the parameters move."""

    steps: int = 32  # enough to make a scheme's own jumps rare, as at v = 0 in Heston's model
    levels: int = 5  # the deepest that it takes to get them
    compiled_levels: int = 2  # the same, if each level must be compiled
    batches: tuple[int, int] = 8, 256  # the fewest, and the most that a rare event may take
    varied: int = 100  # samples must differ from the rest, before any can be seen to jump
    reach: tuple[float, float] = 0.05, 0.1  # of each parameter, unevenly so that no jumps cancel
    move: float = 0.3  # of the samples' spread, that a bump may cause and still be local
    idle: float = 0.003  # of that spread. A bump that moves them less says nothing of the scale.
    halvings: int = 16  # of a bump, after which a parameter is at the edge of its range
    edge: float = 1 / 256  # of the usual bump, which is then taken anyway
    cells: int = 4  # along the bump, so that a path seldom meets two jumps in one
    suspects: int = 4  # the largest mismatches, which are bisected
    bisections: int = 9  # after which a kink's mismatch is below any jump that matters
    persistence: float = 0.7  # of a jump's mismatch survives two bisections; a kink keeps 1/4
    smallest: float = 2e-3  # jump, as a share of the samples' spread, that stands out of rounding
    roundings: float = 100.0  # units in the last place, that a path may lose
    harmless: float = 0.2  # of a derivative's tolerance, which adds 4% to its squared error
    harmless_spread: float = 1e-3  # of the samples' spread, if there is no tolerance


class Pure(NamedTuple):
    """The estimators that run under `jit`. A pair is for a CPU, and for an accelerator."""

    max_cost: tuple[float, float] = 1e12, 1e14  # an hour or so on a core; a guess that errs high
    idle_batches: tuple[float, float] = 0.5, 4.0  # usual ones, whose time any turn takes besides
    kept_sums: int = 2**14  # the most entries times paths whose sums stay in a CPU's cache
    mapped_paths: tuple[int, int] = 2**16, 2**22  # side by side under `vmap`, to fill the cores
    refinement: int = 2**16  # of the deepest level of `unbiased`, which leaves 2e-5 of the bias
    compiled_refinement: int = 2**8  # the same, if each level must be compiled
    # The check for jumps.
    checked_paths: int = 512  # of which dozens cross any jump in the bulk of the distribution
    checked_steps: int = 8  # so that a path can cross a threshold and come back
    widest_noise: float = 2.5  # the largest factor on the noise, which makes a far tail common
    widest_numbers: float = 0.3  # the largest relative change in a custom sampler's numbers
    first_stretch: float = 0.4  # of the line. On a longer one, curvature would hide a small jump.
    trisections: int = 9  # after which a stretch is still some hundred roundings long
    state_roundings: float = 16.0  # units in the last place, that those few steps may lose
    persistence: float = 0.8  # of a jump survives two trisections; a square root keeps a third


class Calibration(NamedTuple):
    """How `calibrate` chooses its samples, and when it stops."""

    # Gauss-Newton steps.
    precision: float = 4e-4  # of the targets' size, in each value: well within a quote's spread
    misfit_share: float = 1 / 32  # of the residuals, beside which a smaller error is not noticed
    least_weight: float = 1e-6  # of the largest. A value with less may have any error.
    slacks: tuple[float, ...] = (4.0,)  # on the tolerance, in the stages before the last
    early_levels: int = 1  # that each of those may add
    last_stages: int = 3  # each plans again where the one before has got to
    last_share: float = 0.3  # of the standard errors, in a step that is left: 9% more variance
    stalled_share: float = 4.0  # the same, if the Jacobian's own noise has stalled the descent
    futile: float = 0.1  # of the tolerance, by which a step must move the values to be worth it
    steps: int = 100  # several times what a smooth problem takes
    first_radius: float = 0.5  # of the parameters' sizes: a first step that keeps their signs
    jacobian_share: int = 16  # one over its share of the batches, since it only steers
    singular: float = 1e-4  # of the largest singular value, below which float32 hides a direction
    move: float = 0.05  # of the samples' spread, in a bump: smooth, yet many samples cross a jump
    noiseless_spread: float = 0.1  # of the values' size, which stands in for a smaller spread
    widest: float = 0.05  # of a parameter, in a bump. A central difference is then right to 1e-3.
    least_size: float = 0.2  # of its first size, for a parameter that passes through zero
    too_wide: float = 4.0  # times the wanted move, from which on a bump is taken again
    idle: float = 1e-3  # of that move. Rounding is much of a smaller one.
    widths: int = 12  # that may be tried, which reach the last bit of float32
    # An optimiser from optax.
    tolerance: float = 2e-3  # of the targets' size: a bias below the spread of most quotes
    averaged_steps: int = 16  # whose noise the optimiser is trusted to average
    least_samples: int = 256  # on a level. Fewer would hardly be faster.
    pilot_batch: int = 512  # small, so that the deep levels are not given needless samples


class Distributions(NamedTuple):
    """Quantiles, shortfalls and densities, which close in on their answer in stages."""

    stages: int = 40  # far more than any tolerance needs, at a factor of `shrinking` for each
    shrinking: float = 4.0  # of the tolerance. All the stages before the last then cost 1/15 of it.
    telling_cost: float = 1e7  # steps, from which on a stage's cost foretells a tighter one's
    last_share: float = 0.1  # of `max_cost`, that a stage under way may always take
    pilot_steps: int = 16  # give a first bracket that finer levels seldom leave
    pilot_levels: int = 4  # the deepest that it takes to get them
    graded_steps: int = 64  # the same on a graded mesh, whose extra steps all lie near the start
    pilot_samples: tuple[int, int] = 4096, 2**22  # the fewest, and the most for a far tail
    tail_samples: int = 32  # of those lie beyond the quantile, which brackets it to about a fifth
    first_tolerance: float = 1 / 16  # of the tail's chance: well within the first bracket
    spacings: float = 4.0  # of float32, that a tolerance must span, or every value is an atom
    least_size: float = 0.01  # of its error: the size of a value that may be zero, for `rtol`
    # Quantiles.
    grid: int = 12  # points in a bracket. Two of them are the neighbours around a possible atom.
    sure: float = 4.0  # standard errors, beyond which a bracket never loses the quantile
    wide: float = 2.0  # standard errors, at which the error bar is measured: those of its interval
    margin: float = 0.8  # of the tolerance, that the last stage aims at, so as not to need another
    atom: float = 0.25  # of the chances' tolerance. A smaller atom does not move the answer.
    few_bits: int = 8  # units in the last place, by which rounding may move an atom
    rough: float = 12.0  # tolerances of chance in one cell: several times what a smooth law gives
    lost_growth: float = 8.0  # of a bracket that has lost its quantile, so as to find it quickly
    unchanged: float = 0.25  # the relative change of a bracket that does not count as narrowing
    stalls: int = 5  # such stages in a row, which only a gap in the distribution explains
    atom_stages: int = 3  # that may go to finding an atom, once the tolerance is met
    towards_zero: float = 3.0  # the factor by which a bracket may near zero in one stage
    near_zero: float = 1.5  # strides from zero, within which that factor applies
    rough_levels: int = 4  # beyond which a stage near an atom starts almost as deep as the last
    # Shortfalls.
    quantile_share: float = 0.2  # of the tolerance, which adds 4% to the squared error
    # Densities.
    atom_samples: int = 4  # of the pilot on one float, which no density would put there
    width_searches: int = 4  # each cuts the range of logarithms by five: enough for a quarter
    smoothing_share: float = 0.5  # of the tolerance, for the kernel's bias
    means_share: float = 0.85  # for the rest, so that the squares add up to under 1
    first_density_tolerance: float = 0.02  # of a typical density: the least that shows the bias
    narrowing: tuple[float, float] = 0.6, 0.05  # the share of that bias to aim at; its least factor
    aim: float = 0.97  # of the tolerance, since the allowed error may shrink a little


class Maps(NamedTuple):
    """Control variates, and functions of means."""

    levels: int = 4  # of their pilots: those that a run begins with
    samples: int = 2048  # on each, which leave 1% of the variance that twenty controls remove
    controls: int = 64  # the most, for that reason
    later_levels: float = 4.0  # times the last level's cost, as finer ones take its coefficients
    skipping_gain: float = 1.5  # for which a run begins on a later level
    reweightings: int = 12  # after which the cost no longer falls
    rounding: float = 1e-6  # of a variance, below which float32 leaves only noise
    errors: float = 5.0  # standard errors, by which a control's mean must be off
    slight: float = 0.1  # of the bias allowed, up to which it may be off anyway
    slopes: int = 2**22  # in a function's Jacobian, which every sample is multiplied by
    probes: int = 8  # directions in which a function is compared with its tangent
    reach: float = 3.0  # standard errors of each mean, that they go
    tail: float = 2.5  # times the last correction: the bias at an order of 1/2
    flat: float = 0.2  # of its linear change, by which a function may depart and still be linear
    negligible: float = 0.5  # of the bias allowed, by which it may depart in any case
    stale: float = 0.15  # the error in an error bar for which it is worth starting again
    search_calls: int = 256  # a few seconds, in which a denominator has to get clear of zero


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


class Effort(NamedTuple):
    """One try at the value function of early exercise."""

    width: int  # of a hidden layer
    steps: int  # of training, for all the dates together. With none, the layer is a spline.
    paths: int  # on whose states it is fitted
    branches: int  # from each, whose mean is its target
    halvings: int  # of level 0's steps, since the fit should be of the SDE and not of the scheme


class Stopping(NamedTuple):
    """Early exercise."""

    # Each takes several times as long as the one before. A spline's error is its targets' noise,
    # which Sobol's branches cut faster than paths do. Vega and rho feel it long before the bounds.
    efforts: tuple[Effort, ...] = (
        Effort(width=48, steps=0, paths=2**13, branches=128, halvings=1),
        Effort(width=32, steps=24_000, paths=2**15, branches=32, halvings=1),
        Effort(width=64, steps=120_000, paths=2**17, branches=32, halvings=2),
    )
    # Of the tolerance. With these the 95% interval reaches about that far on each side.
    gap_share: float = 0.8
    bound_share: float = 0.35
    # Factors on the latter for the two bounds, in turn. The upper seldom needs the last.
    slacks: tuple[tuple[int, int], ...] = (8, 8), (3, 3), (1, 2), (1, 1)
    # Exercise at any time.
    first_dates: int = 8  # On fewer, what more dates add has no steady order yet.
    dates_share: float = 0.5  # of the tolerance, that more dates may still add
    early_share: float = 0.25  # of what they may add, that serves as the tolerance until then
    shortfall_share: float = 0.8  # that counts, since the extrapolation may be a fifth too low
    clear: float = 4.0  # times its error, from which on a gain tells the order
    slowest_ratio: float = 0.85  # of two gains in turn. That of a reward with a jump is 0.71.
    # Whether a parameter moves only the start.
    bump: float = 0.1  # of its size, so that some paths cross any threshold that it moves
    bumped_shape: tuple[int, int] = 256, 8  # the paths, and their steps
    # The fit and the bounds.
    branches: int = 32  # of level 0, from which on Sobol's points beat antithetic pairs
    starts: int = 256  # the same for a random start, whose draws are cheap but independent
    lanes: int = 2048  # paths times branches, whose hidden units stay in a CPU's cache
    few_dates: int = 16  # beyond which the moves are short, and a quarter of the paths will do
    inflation: float = 1.5  # the largest factor on the noise of the paths that are fitted
    stored_floats: int = 2**26  # of their states
    shown_paths: int = 512  # that a result keeps for its figure
    knot_range: float = 3.2  # in spreads of the state, beyond which too few paths lie
    sharpness: float = 1.5  # of a ramp, over the knots' spacing: smooth, yet each tells
    outlying: float = 3.0  # times the usual range of the targets, at which one counts half
    close_share: float = 0.125  # of the states, that count as close to a decision
    emphasis: float = 8.0  # on those, so that they have about half of the weight
    ridge: float = 1e-8  # of a feature's mean square
    rows: int = 256  # in a step of training
    learning_rate: float = 0.01  # at first, for targets of unit size
    memory: float = 0.99  # Adam's, of squared gradients. Its default is too long for so few steps.
    first_share: int = 6  # the first date to be trained starts cold, so it gets a sixth at least
    most_dates_trained: int = 200  # beyond which each date keeps its share of the steps
