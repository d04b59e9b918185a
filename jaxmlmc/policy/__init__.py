"""Every number by which the package decides something, with the reason for it.

None of these is fixed by the mathematics. Each trades time against safety, and the audit in
`experiments/accuracy.py` is what justifies a change. Limits on the input, and the constants of a
formula, stay beside the code that they belong to.

Work is often counted in *calls*: one call of compiled code takes some milliseconds.
"""

from typing import NamedTuple

from jaxmlmc.policy import estimators, runs, samplers


class Policy(NamedTuple):
    """All of those numbers. A run carries one, and its plan depends on no others."""

    planning: runs.Planning = runs.Planning()
    bias: runs.BiasTest = runs.BiasTest()
    variance: runs.VarianceTest = runs.VarianceTest()
    instability: runs.Instability = runs.Instability()
    limits: runs.Limits = runs.Limits()
    looks: runs.Looks = runs.Looks()
    look_deep: runs.LookDeep = runs.LookDeep()
    look_wide: runs.LookWide = runs.LookWide()
    bump: runs.Bump = runs.Bump()
    rounding: runs.Rounding = runs.Rounding()
    rare_events: runs.RareEvents = runs.RareEvents()
    second_thoughts: runs.SecondThoughts = runs.SecondThoughts()
    auto: samplers.Auto = samplers.Auto()
    pilot: samplers.Pilot = samplers.Pilot()
    grading: samplers.Grading = samplers.Grading()
    stiffness: samplers.Stiffness = samplers.Stiffness()
    long_runs: samplers.LongRuns = samplers.LongRuns()
    own_noise: samplers.OwnNoise = samplers.OwnNoise()
    external: samplers.External = samplers.External()
    tilting: samplers.Tilting = samplers.Tilting()
    batches: samplers.Batches = samplers.Batches()
    drift_search: samplers.DriftSearch = samplers.DriftSearch()
    time_resolution: samplers.TimeResolution = samplers.TimeResolution()
    adaptive: samplers.Adaptive = samplers.Adaptive()
    greeks: estimators.Greeks = estimators.Greeks()
    jump_search: estimators.JumpSearch = estimators.JumpSearch()
    pure: estimators.Pure = estimators.Pure()
    calibration: estimators.Calibration = estimators.Calibration()
    distributions: estimators.Distributions = estimators.Distributions()
    maps: estimators.Maps = estimators.Maps()
    simulate: estimators.Simulate = estimators.Simulate()
    stopping: estimators.Stopping = estimators.Stopping()


POLICY = Policy()
FOR_EXTERNAL = POLICY._replace(
    planning=POLICY.planning._replace(
        pilot_samples=POLICY.external.pilot_samples,
        cheap_steps=POLICY.external.cheap_levels,
        levels_at_once=1,
    )
)
