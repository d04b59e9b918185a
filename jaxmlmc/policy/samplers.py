"""The numbers by which samplers are chosen and sized."""

from typing import NamedTuple


class Auto(NamedTuple):
    """What `auto` chooses before a run begins."""

    pilot_steps: int = 2**12  # the most on any path of the pilot, which keeps it under a second
    blind_steps: int = 8  # on level 0 if no pilot can run: stable for most SDEs, and still cheap
    stiff_steps: int = 2**8  # on level 0, beyond which implicit steps may be worth their cost
    implicit_levels: int = 2  # that they must save, since each costs several explicit steps
    implicit_components: int = 32  # beyond which a Jacobian for each path is too dear
    linear_components: int = 256  # the same for one Jacobian that all paths share
    exponential_levels: int = 12  # whose tables must fit, since a run cannot go beyond them
    midpoint_gain: float = 4.0  # in steps, for which we give up the damping of backward Euler
    nodes: int = 2**15  # that integrate a curve in a millisecond, and to 1e-5 across a jump
    more_nodes: int = 16  # times as many, if those prove too few
    most_node_floats: int = 2**23  # nodes times components, beyond which curves are not averaged
    early_share: float = 1 / 16  # of t1. An earlier date is in the first step of many levels.


class Pilot(NamedTuple):
    """Which level will do as the first."""

    pays: float = 0.1  # of the payoff's variance. Noisier corrections cost more than a level saves.
    steady: float = 4.0  # the ratio within which a stable level's variance is that of finer ones
    errors: float = 3.0  # standard errors, within which a correction shows no bias
    noiseless_spread: float = 0.01  # of its size: the spread allowed to an entry without noise
    noiseless_gap: float = 0.1  # of its size: how far such an entry may be from its finest value
    much_finer: int = 4  # levels to the one that confirms it, since neighbours may share an error
    free_calls: float = 0.25  # within which an even finer one costs nothing to speak of
    time_share: float = 0.25  # of what is left of `max_time`, that one look may take


class Grading(NamedTuple):
    """One mesh for all paths, graded by their duals."""

    dear_calls: float = 128.0  # in a run, from which on it is worth compiling the pilot
    deep_steps: int = 2**13  # on the finest level, likewise. Few runs that need so many stop there.
    gain: float = 4.0  # in steps, for which a run starts again, given how rough the forecast is
    steps: int = 32  # that level 0 gains: enough to halve a step down to the rounding of its time
    paths: int = 32  # of the pilot. The best step goes like the root of what they measure.
    pilot_steps: int = 1024  # of each, unless level 0 has more
    passes: int = 5  # each of which looks about ten times closer at a spike
    even_share: float = 1 / 8  # of the steps are spread evenly, for what the pilot has not seen
    shortest: float = 8.0  # roundings of the time, in a step that may still be halved
    most_floats: int = 2**18  # that one path of the pilot may store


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
    mildness: float = 16.0  # the ratio of a linear part's rate to its remainder's that is worth it


class LongRuns(NamedTuple):
    """The pilot that finds the first horizon of a problem with no t1."""

    paths: int = 512  # whose correlations are right to about 0.06
    first_steps: int = 64  # so that a quarter of the horizon still has several
    most_steps: int = 2**18  # which take a few seconds for a scalar SDE
    most_operations: float = 2**26  # on one path, likewise for a dear one
    tries: int = 96  # enough to cross any range of units by doubling
    refinements: int = 3  # in a row, after which an overflow is the SDE's own
    errors: float = 4.0  # standard errors, within which a difference may be chance
    # Steps.
    local_states: int = 64  # from which one step is compared with two halves
    typical: float = 0.8  # the quantile over those states, so that a few odd ones do not count
    local_error: float = 0.15  # of its move, which a step of a third of the relaxation time makes
    weak_error: float = 0.1  # between fine and coarse paths. A larger one would distort the times.
    # Stationary means. Each component is measured in its own spread.
    pushes: tuple[float, float] = 0.25, 256.0  # standard deviations, in each step of a scattering
    stride: int = 4  # steps between the states of a pushed path that are kept
    strides: int = 32  # after which the strongest push has long met any restoring force
    farthest: float = 1000.0  # spreads, from which a path returns in seven relaxation times
    far: float = 4.0  # spreads, beyond which a path has not come back
    unstable_share: float = 0.03  # of the paths that overflow do so on the coarse steps alone
    memory: float = 0.3  # the correlation of two windows that are two relaxation times long
    still: float = 0.01  # a change from one window to the next that is not worth waiting for
    least_spread: float = 1e-3  # of the way that a component has come, if it settles on one value
    roundings: float = 1024.0  # units in the last place, likewise
    together: float = 0.5  # the gap between fine and coarse paths, up to which they have not parted
    # Exits.
    steps_to_exit: int = 4  # on average, since an exit is dated only to within its step
    coupled: float = 0.01  # of the value's variance, in corrections for which fewer steps will do
    exit_doubt: float = 1e-3  # of the value's spread. The levels see to what is left.
    tail: int = 16  # the last paths to leave, of which an exponential tail has the very last
    exponential_tail: float = 3.0  # within this factor of the first, 98 times in 100
    tail_batches: int = 15  # more, that are taken to see whether a longer tail has an end


class OwnNoise(NamedTuple):
    """The noise that a scheme has besides the Brownian increments."""

    close: float = 1e-3  # the chance that a step decides a payoff, which then gets the true bridge
    samples: int = 2**18  # that test a user's `coarsen`, and see a variance that is off by 2%
    waves: int = 48  # at which they compare characteristic functions
    errors: float = 6.0  # standard errors, which chance reaches in one test of ten million


class External(NamedTuple):
    """Samplers outside JAX, whose samples may take minutes."""

    batch_size: int = 4  # the fewest samples that have a variance worth the name
    pilot_samples: int = 20  # on a new level. The safeguards add more where that is too few.
    cheap_levels: tuple[int, int] = 1, 4  # times level 0's cost, in place of `cheap_steps`
    tasks: tuple[int, int] = 32, 128  # a task is a share of the round's rest, or of the whole run
    floats: int = 2**16  # that one call returns, at most


class Tilting(NamedTuple):
    """The pilot of importance sampling."""

    fewest_steps: int = 32  # on fewer, the tails of a scheme are not those of its SDE
    most_steps: int = 2**14  # of the paths that check whether finer levels resemble level 0
    tries: int = 3  # at a level 0 that they do resemble. Each try takes a whole search.
    dimensions: int = 128  # of a drift. More could not be fitted to a few thousand paths.
    plain_share: float = 0.1  # of the paths take no drift, so that no weight exceeds 10
    cautious_plain_share: float = 0.5  # the same, where much may happen that no drift leads to


class Batches(NamedTuple):
    """How samples are grouped. A CPU is fastest while a batch's state stays in its cache."""

    state_floats: int = 16384  # in a batch, which fills a first-level cache
    stored_floats: int = 2**17  # that are touched less often, and may lie in the second level
    sizes: tuple[int, int] = 64, 1024  # Larger is hardly faster, and makes a deep level dear.
    least_with_storage: int = 256  # smaller batches leave a look too few samples to show a bias
    long_path: int = 128  # steps, from which one usual batch on each level takes a second
    accelerator_factor: int = 32  # on those sizes and on a call's work, to keep a GPU busy
    most_side_by_side: int = 2**22  # paths on an accelerator, many times what fills the largest
    memory_share: float = 1 / 8  # that they may take, since two calls are under way at once
    bytes_per_float: int = 256  # of a state, with its draws, its Sobol nodes and what is temporary
    unknown_memory: int = 2**30  # bytes, for a device that does not tell
    side_by_side_step: int = 8  # the ratio of the numbers of batches that are compiled for
    # Steps of one component in a call. That hides the host's work, keeps Ctrl-C prompt, and keeps
    # the float32 sums short.
    work_per_call: int = 2**22
    batches_per_call: int = 2048  # the most, for the same reasons
    long_call: int = 4  # usual ones, in the middle of a round, which spares the host
    long_call_share: int = 8  # one over the share of a round that a long call may be
    operations_per_step: int = 32  # that take about as long as drawing one component's noise
    operations_per_wall: int = 64  # for the chance of crossing it. A sampled extreme takes as many.
    operations_per_reaction: int = 512  # for its two Poisson counts
    dear_step: int = 1000  # in such steps, from which on a usual batch would be a long wait
    dear_size: int = 128  # of a batch from there on
    seldom: float = 1 / 4  # jumps in a step, up to which it pays to gather the paths that have one
    jumping_paths: int = 32  # that are gathered at a time: enough to fill the vector units
    stragglers: int = 8  # one over the share of a batch that goes on alone once the rest has exited
    second_kernel: int = 2**27  # steps on one level, which take about as long as compiling one
    scrambles: int = 32  # of Sobol's points: enough for an error bar, and few enough to be long
    sobol_size: int = 512  # for wide states, since half as many Sobol points show a bias
    narrow: int = 4  # components, up to which a state is not wide
    few_tangents: int = 512  # a smaller batch of tangents is worth doubling
    stored_share: int = 8  # stored floats that take as much room or time as one of the state
    custom_size: int = 256  # since one sample may be a whole PDE solve
    custom_samples_per_call: int = 2**14  # on level 0, likewise


class DriftSearch(NamedTuple):
    """The search for the drifts of importance sampling."""

    paths: int = 2048  # in the population: several for each dimension and each drift
    inflation: float = 1.3  # between the scales of noise that are tried,
    inflations: int = 12  # of which the last makes a 40-sigma event common
    enough: float = 0.05  # of the paths must meet the event, for a population to start from
    entries: int = 4  # of an array payoff, from the rarest on, that get a search of their own
    stages: int = 60  # of cooling, several times what the largest inflation takes
    moves: int = 3  # of each path in a stage, which undo most of the resampling's repeats
    stride: float = 0.5  # of the first moves, in standard deviations
    acceptance: float = 0.35  # the rate that the stride is tuned to, near the best for such chains
    cooling: float = 0.9  # the first ratio of two inflations that is tried
    survivors: float = 0.25  # of the population, that must remain effective after a stage
    warm: float = 1.6  # an inflation at which a lesser side of the event still has paths
    seeds: int = 32  # clusters to begin with, as many as a `Tilt` has room for
    fits: int = 15  # rounds of expectation-maximisation, after which little changes
    sides: int = 4  # drifts that are used at every delay, for an escape that may come at any time
    repeats: int = 4  # roughly how many paths of a population count as one
    noisiest: float = 16.0  # squared distance, beyond which two means differ whatever their noise
    good: float = 0.1  # of a mixture's paths must be effective, or the other form is tried
    refits: int = 2  # steps of the cross-entropy method. Later ones only add noise.
    refit_batches: int = 8  # in each
    least_share: float = 0.05  # of the largest, that any drift keeps, to protect the lesser sides
    early_share: int = 8  # one over the share of the blocks that count as the end of an escape
    used: float = 1.2  # paths to each copy, beyond the 1 that it is given, for a drift to be kept


class TimeResolution(NamedTuple):
    """The reading of a problem's dependence on time, between the points of a mesh."""

    blocks: int = 2**10  # of the grid of times. Each has its own pilot states.
    points: tuple[int, int] = 2**12, 2**16  # the fewest and the most times in all
    work: int = 2**19  # points times the state's width: a few hundredths of a second
    multiplications: int = 64  # in a matrix product, that count as one component of that width
    operations: int = 64  # of any kind, that do
    settled: float = 1e-4  # of a parameter's effect. If a level misses less, no finer one is read.
    paths: tuple[int, int] = 32, 256  # the fewest and the most, which give a spread to a tenth
    substeps: int = 16  # the most that a pilot path takes in a block, so as to be stable
    finer: int = 4  # than level 0, which is assumed to be stable
    typical_states: int = 6  # in each block
    extreme_components: int = 4  # whose two extreme states are read too
    extreme_weight: float = 0.02  # of each of those, about its chance
    unseen: float = 0.25  # of a function's effect: a mesh that misses more has not seen it at all
    far: float = 4.0  # spreads, beyond which a boundary's position hardly matters
    early_halvings: int = 16  # of t1, down to which an early date is looked for
    early_times: int = 128  # at which it is, so that neighbours differ by a tenth
    jump: float = 0.05  # spreads from one time to the next, which no continuous boundary moves
    directions: tuple[int, int] = 4, 64  # in the parameters: for a wide SDE, and for a scalar one
    averaged_directions: int = 256  # the same for curves that are averaged, and cheap to read
    boundary_directions: int = 16  # the same if only boundaries move, which are cheap to read


class Adaptive(NamedTuple):
    """The pilots and the batches of adaptive stepping."""

    step_growth: float = 1.7  # a first guess at the ratio of mean steps between levels, as measured
    pilot_paths: int = 2048  # on the initial mesh, which give the payoff's spread to 2%
    counting_paths: int = 64  # that fix a level's mean steps. Only their order of size matters.
    scanned_paths: int = 8  # of which the longest stands for a level's meshes
    graded_steps: int = 128  # the most that grading adds to the initial mesh of every path
    batch_sizes: tuple[int, int] = 128, 4096  # the usual and the largest, as each path is dear
    steps_per_call: int = 2**19  # some tens of milliseconds
    # With a relative tolerance or a deadline, `estimate_adaptive` runs at ever tighter ones.
    first_tol: float = 1 / 8  # of the payoff's spread, which takes under a thousand paths
    known_size: float = 3.0  # tolerances from zero, from which on a value sets the last tolerance
    aim: float = 0.95  # of that, so that a slightly smaller value does not call for another run
    sweeps: int = 10  # the measured ratio of all the steps swept to those of the final mesh
    twice: float = 1.5  # of the threshold. One halving divides a hitting error by about sqrt(2).
    settled: float = 0.3  # the relative change in the mean steps that is not worth a restart
    units: float = 10.0  # in the payoff's spread, about as many as in the paper's examples
    constant: float = 1e-9  # of a payoff's size. A smaller spread is only rounding.
    restarts: int = 16384  # paths that fit the slope at a boundary, to a few per cent
    restart_steps: int = 48  # of each. The slope only steers the mesh, so it may be rough.
    restart_depth: float = 0.15  # of the domain or of the spread to come: near, yet not all noise
    first_step: float = 1 / 8  # of the time in which a restarted path diffuses back out
    exits_per_weight: int = 20  # with fewer, a fitted slope would be worse than none
    collinear: float = 0.01  # the share of the largest singular value that a fit keeps
    last_moment: float = 0.01  # of t1, added to the time left so that its root has a derivative
