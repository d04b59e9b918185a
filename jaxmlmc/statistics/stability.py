"""Signs in a level table that the coarse levels are unstable."""

import numpy as np

from jaxmlmc.statistics.moments import Table


def is_unstable(table: Table) -> bool:
    """Whether the variances differ so much that a coarse level must have blown up.

    A rare event or a heavy tail makes them differ too, and must not be taken for that.
    """
    policy = table.policy.instability
    spread, mean = table.fine_variance, table.fine_mean
    calmest = np.where(spread > 0, spread, np.inf).min(axis=0)
    wildest = np.maximum(spread, table.variance).max(axis=0)
    is_light = table.fine_kurtosis.max(axis=0) < policy.light_tail
    throughout = (wildest > policy.variance_ratio * calmest) & is_light
    gap, noise = np.abs(mean - mean[-1]), spread / table.samples
    astray = (gap > np.abs(mean[-1])) & (gap**2 > policy.astray_errors**2 * (noise + noise[-1]))
    # If a rare event made the gap, this is how often the last level's samples should have met it.
    astray &= table.samples[-1] * gap**2 > policy.expected_events * spread
    astray &= (spread > policy.astray_ratio * spread[-1]) & (spread[-1] > 0)
    return bool(np.any((throughout | astray) & table.has_fine_values()))
