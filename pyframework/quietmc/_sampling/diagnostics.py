"""The reasons not to trust an interval, in plain words."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from quietmc._base.types import Floats
from quietmc._sampling.run import Run
from quietmc._sampling.tally import Tally


@dataclass(frozen=True)
class Thresholds:
    """When a sample is too poor for its interval to be trusted."""

    #: With k samples away from one common value, the mean has a skewness of 1/√k. At 20 a normal
    #: interval on a Poisson count still covers 92% or more, and at 5 as little as 85%.
    fewest_events: int = 20
    #: The tail of a sample is one part in this many of it, up to the 256 values that are kept.
    tail_share: int = 5
    #: A tail is fitted only if its largest value holds this share of the sum of squares. With an
    #: infinite variance that share does not fall as the sample grows, and otherwise it does.
    largest_share: float = 0.01
    #: A Pareto tail of shape ξ has no variance from ξ = 1/2, and no skewness from 1/3. The estimate
    #: of ξ on k values has the standard error (1 + ξ)/√k. A warning needs it two of those above
    #: 1/3, which on all 256 values is 1/2.
    skewed_shape: float = 0.33
    shape_margin: float = 2.7
    #: The share of `max_seconds` from which a missed tolerance is put down to time. A sample that
    #: doubles may stop at any point from half of it, and a forecast may stop it sooner.
    time_used: float = 1 / 3
    #: A half-width is up to 2.4 standard errors, so a tolerance within this many times the
    #: round-off leaves almost no room for noise.
    round_offs: float = 4


LIMITS = Thresholds()


def doubts(tally: Tally, exact: NDArray[np.bool_]) -> Iterator[str]:
    """Yield a warning for each kind of trouble that some output shows."""
    count, mean, sd, extremes = tally.count, tally.mean_of("plain"), tally.plain_sd, _tails(tally)
    if np.any(unseen := (sd == 0) & ~exact):
        yield nothing_seen(count, mean[unseen][0])
    events = _events(tally)
    if np.any(rare := (sd > 0) & (events < LIMITS.fewest_events)):
        yield (
            f"Only {events[rare].min():.0f} of {count:,} samples differed from "
            f"{extremes[0, rare, -1][0]:g}, too few for a trustworthy interval. Raise the budget."
        )
        return
    dominant = extremes[..., 0] - extremes[..., -1] > np.sqrt(LIMITS.largest_share * count) * sd
    if shape := max(map(_heavy_shape, extremes[dominant]), default=0):
        yield (
            "The variance looks infinite: the chance of a value beyond x falls only like "
            f"x^-{1 / shape:.1f}, so the interval may be far too narrow. Remove the singularity or "
            "the heavy tail by a change of variables."
        )


def nothing_seen(count: int, value: float) -> str:
    """Return the warning for a random function that gave one value throughout."""
    return (
        f"All {count:,} samples gave {value:g}, so nothing was seen of any rarer outcome, and the "
        f"error is unknown. One with a probability under {3 / count:.1g} could have been missed. "
        "Raise the budget if the function is not constant."
    )


def lacks_events(tally: Tally, exact: NDArray[np.bool_]) -> bool:
    """Say whether some random output has too seldom left one value for its error to be known."""
    return bool(np.any((_events(tally) < LIMITS.fewest_events) & ~exact))


def _tails(tally: Tally) -> Floats:
    return tally.extremes_of("plain")[..., : max(tally.count // LIMITS.tail_share, 1)]


def _events(tally: Tally) -> Floats:
    """Return how many samples differ from the usual value, or infinity if there is none."""
    extremes = _tails(tally)
    # If the upper and the lower tail both end in one value, every sample between them has it.
    common = extremes[0, :, -1] == -extremes[1, :, -1]
    return np.where(common, (extremes > extremes[..., -1:]).sum(axis=(0, 2)), np.inf)


def _heavy_shape(tail: Floats) -> float:
    """Return the shape of a Pareto law fitted to a tail if it is clearly heavy, and otherwise 0.

    The fit is by maximum likelihood, which no shift or scale of the values can mislead.
    """
    excess = (tail - tail[-1])[tail > tail[-1]]
    if len(excess) < LIMITS.fewest_events:
        return 0.0
    # At each ratio of shape to scale, the most likely shape is the mean of log(1 + ratio × excess).
    ratios = np.geomspace(0.01, 100, 60)
    shapes = np.log1p(np.outer(ratios, excess / np.median(excess))).mean(axis=1)
    shape = float(shapes[np.argmax(np.log(ratios / shapes) - shapes)])
    threshold = LIMITS.skewed_shape + LIMITS.shape_margin / np.sqrt(len(excess))
    return shape if shape > threshold else 0.0


def missed_tolerance(run: Run, tally: Tally, value: Floats, half_width: Floats) -> str:
    """Return the warning for a tolerance that was not met, with the way out."""
    tolerance = run.tolerance(value)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        excess = np.where(half_width > tolerance, half_width / tolerance, 0)
        worst = int(np.argmax(excess))
        budget = run.evaluations * excess[worst] ** (1 / tally.rate)
    if not run.atol and abs(value[worst]) <= 2 * half_width[worst]:
        way_out = "The value cannot be told from zero, where rtol has no meaning: give atol."
    elif tolerance[worst] < LIMITS.round_offs * tally.round_off[worst]:
        way_out = "That is below the round-off of double precision."
    elif run.limits.is_past(LIMITS.time_used):
        way_out = "The time ran out: raise max_seconds."
    else:
        way_out = f"It would take a budget of about {budget:.1e}."
    return (
        f"The tolerance was not met: after {run.evaluations:,} evaluations the half-width is "
        f"{half_width[worst]:.2g}, and {tolerance[worst]:.2g} was asked for. {way_out}"
    )
