"""The constants that steer the search for quantiles and shortfall."""

from dataclasses import dataclass


@dataclass(frozen=True)
class QuantileRules:
    """The sizes of the stages."""

    #: The number of levels in a grid where each level costs about as much as f.
    cheap_levels: int = 17
    #: The number of levels in a grid for a callback.
    expensive_levels: int = 65
    #: The work of tallying one level.
    level_work: float = 12
    #: A bracket reaches this many half-widths to each side, which a quantile leaves once in 500.
    bracket: float = 1.5
    #: A stage narrows the interval by a factor of at most the grid's cells / cells_an_interval.
    cells_an_interval: float = 4
    #: A stage aims this far inside the tolerance, as the density is known only roughly.
    aim: float = 0.95
    most_stages: int = 16
    #: A quantile lies on a flat stretch if flat * the chances' error < their error when the
    #: interval last narrowed.
    flat: float = 8
    #: With no tolerance, a stage that only narrows the bracket takes this share of what is left.
    narrowing_share: float = 1 / 12
    #: A quantile may get a proposal if its chance <= tail. It does if the pilot has too few samples
    #: beyond it, or if independent samples would be expensive.
    tail: float = 0.02
    #: The pilot has too few samples beyond a quantile if chance * samples < least_seen.
    least_seen: int = 2
    #: A shortfall always gets a proposal if its chance <= shortfall_tail, as much of it may lie
    #: where no pilot goes.
    shortfall_tail: float = 0.101
    #: A proposal is learned for a level that the last sample passed at least this often.
    least_passing: float = 0.03
    most_proposals: int = 6
    #: The error of the quantile may take this share of a shortfall's tolerance.
    second_order: float = 0.1
    #: Finding the quantile may take this share of a shortfall's budget.
    quantile_share: float = 0.25


RULES = QuantileRules()
