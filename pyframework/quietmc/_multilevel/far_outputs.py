"""Bounds for the outputs of a book that paths seldom reach, such as the farthest strikes.

An outcome that a sample of n paths has not met has a chance under 3/n. A pilot that sends each
motion six standard deviations out shows what the outcome is worth. Where their product is far
within the tolerance it joins the error, and the run need not go on until it meets the outcome.
"""

from collections.abc import Sequence

import numpy as np

from quietmc._base.types import Floats
from quietmc._multilevel.levels import Level, LevelSampler
from quietmc._sampling.diagnostics import varies_freely

#: With fewer outputs than this, each rare one is worth a search of its own.
_LEAST_OUTPUTS = 8
#: The chance 3/n as a standard error, in units of 1/n.
_MISSED = 1.5
#: A bound is used if it is under this share of the tolerance. Four levels' then leave most of it.
_MOST_SHARE = 1 / 8


def bound_far_outputs(sampler: LevelSampler, levels: Sequence[Level], atols: Floats) -> None:
    """Give each level's tally its bounds, for the samples that it now has."""
    first = levels[0].tally
    if first.outputs < _LEAST_OUTPUTS or not atols.any():
        return
    for level in levels:
        tally = level.tally
        if (is_rare := ~varies_freely(tally)).any() or np.any(tally._evidence.missed):
            worth = np.maximum(sampler._farthest, tally.sd_of("value") * tally.count**0.5)
            bound = np.where(sampler._farthest > 0, _MISSED * worth / tally.count, np.inf)
            if level.relative:
                # What the step's length changes of a rare outcome is no more than its mean.
                is_known = varies_freely(first) | (first._evidence.missed > 0)
                size = np.where(is_known, np.abs(first.value) + 3 * first.stderr, np.inf)
                bound = np.minimum(bound, size)
            missed = np.where(is_rare & (bound < _MOST_SHARE * atols), bound, 0)
            if not np.array_equal(missed, tally._evidence.missed):
                tally._add_evidence(missed=missed)
