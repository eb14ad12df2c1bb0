"""The constants that steer the search for quantiles and shortfall."""

from dataclasses import dataclass


@dataclass(frozen=True)
class QuantileRules:
    """The sizes of the stages."""

    #: A grid has so many levels where each costs about as much as f, and so many for a callback.
    cheap_levels: int = 17
    expensive_levels: int = 65
    #: The work of tallying one level.
    level_work: float = 12
    #: A bracket reaches this many half-widths to each side, which a quantile leaves once in 500.
    bracket: float = 1.5
    #: A stage narrows the interval by at most the grid's cells over this.
    cells_an_interval: float = 4
    #: A stage aims this far inside the tolerance, as the density is known only roughly.
    aim: float = 0.95
    most_stages: int = 16
    #: Chances that get this many times sharper with no narrower interval lie on a flat stretch.
    flat: float = 8
    #: With no tolerance, a stage that only narrows the bracket takes this share of what is left.
    narrowing_share: float = 1 / 12
    #: A tail up to this chance gets a proposal if the pilot has fewer than so many
    #: samples in it, or if independent samples would be expensive.
    tail: float = 0.02
    least_seen: int = 2
    #: A shortfall up to this chance always gets one, as much of it may lie where no pilot goes.
    shortfall_tail: float = 0.101
    #: A proposal is learned for a level that the last sample passed at least this often.
    least_passing: float = 0.03
    most_proposals: int = 6
    #: The error of the quantile may take this share of a shortfall's tolerance, and of its budget.
    second_order: float = 0.1
    quantile_share: float = 0.25


RULES = QuantileRules()
