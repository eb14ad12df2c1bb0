"""The reasons not to trust an interval, in plain words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from quietmc import _core
from quietmc._base.types import Floats, Integers
from quietmc._graph.operations import Range
from quietmc._sampling.budget import DEFAULT_WORK
from quietmc._sampling.doubts import Cause, Doubt
from quietmc._sampling.tally import Tally


@dataclass(frozen=True)
class Thresholds:
    """When a sample is too poor for its interval to be trusted."""

    #: With k samples away from one common value, the mean has a skewness of 1/√k. At 20 a normal
    #: interval on a Poisson count still covers 92% or more, and at 5 as little as 85%.
    fewest_events: int = 20
    #: A smoothed sample has no events, and its effective size stands in. That is overstated until
    #: its largest values have come, so it takes this many to count as one.
    effective_an_event: float = 10
    #: The tail of a sample is one part in this many of it, up to the 256 values that are kept.
    tail_one_in: int = 5
    #: A tail is fitted only if its largest value holds this share of the sum of squares. With an
    #: infinite variance that share does not fall as the sample grows, and otherwise it does.
    largest_share: float = 0.01
    #: A Pareto tail of shape ξ has no variance from ξ = 1/2, and no skewness from 1/3.
    skewed_shape: float = 0.33
    #: A warning needs ξ > skewed_shape + shape_margin / √k. The estimate of ξ on k values has the
    #: standard error (1 + ξ)/√k, so that is two of those above 1/3, which on all 256 values is 1/2.
    shape_margin: float = 2.7
    #: A heavy tail passes 10^8 standard deviations at the rarest draw, whose chance is 10^-16. A
    #: function that can be shown to stay within this many has none.
    bounded_spreads: float = 1e6
    #: A run that has met its tolerance goes on to this many samples while a tail looks heavy. A
    #: skewed function with a finite variance is then past its bulk, so half the margin will do.
    sample_for_tail: int = 2**18
    #: A sample that is this many times another lacks values as large as the other's once in 17.
    outweighed: int = 16


LIMITS = Thresholds()


def sample_doubts(tally: Tally, exact: NDArray[np.bool_]) -> Iterator[Doubt]:
    """Yield a doubt for each kind of trouble that some output shows."""
    count, mean, sd = tally.count, tally.mean_of("plain"), tally.plain_sd
    (events, usual), exact = _events(tally), exact | (tally._evidence.missed > 0)
    is_short = (events < LIMITS.fewest_events) & ~exact
    if (unseen := (sd == 0) & is_short).any():
        yield nothing_seen(count, mean[unseen][0]).about(unseen)
    if (rare := (sd > 0) & is_short).any():
        few = (
            "carry most of the variance" if tally._is_wide else f"differed from {usual[rare][0]:g}"
        )
        yield Doubt(
            f"Only {events[rare][0]:.0f} of {count:,} samples {few}, too few for a trustworthy "
            "interval. Raise the budget.",
            Cause.FEW_EVENTS,
        ).about(rare)
    shapes = np.where(rare | exact, 0, _heavy_shapes(tally))
    heavy = shapes > 0
    if heavy.any():
        heavy &= ~is_bounded(tally.program._ranges[tally._slices["plain"]], sd)
    if heavy.any():
        yield Doubt(
            "The variance looks infinite, or else it lies in a narrow peak whose top the "
            f"{count:,} samples have not reached. The chance of a value beyond x falls only like "
            f"x^-{1 / shapes[heavy][0]:.1f} as far as was sampled, so the interval may be far too "
            "narrow. A larger budget settles a peak. A singularity or a heavy tail needs a change "
            "of variables."
        ).about(heavy)


def has_heavy_tail(tally: Tally) -> NDArray[np.bool_]:
    """Say of each output whether its variance looks infinite."""
    return _heavy_shapes(tally) > 0


def may_outgrow_tail(tally: Tally, others: Sequence[Tally] = ()) -> bool:
    """Say whether a tail looks heavy on a sample that is small enough to be worth doubling.

    A skewed function with a finite variance looks so until the sample reaches its largest values.
    A heavy tail looks light whenever a sample happens to lack its largest, so any `others` that
    sample much the same function count too, until this one is many times their size.
    """
    if tally.count >= LIMITS.sample_for_tail or tally.count * tally.program.cost > DEFAULT_WORK:
        return False
    samples = {x for x in (tally, *others) if LIMITS.outweighed * x.count > tally.count}
    return any(np.any(_heavy_shapes(sample) * ~tally.run._postponed) for sample in samples)


def _heavy_shapes(tally: Tally) -> Floats:
    """Return the shape of each output's heavier tail if it is clearly heavy, and otherwise 0."""
    shapes = _heavy_shapes_of(tally, "plain")
    if shapes.any() and tally._evidence.is_smoothed:
        # What is heavy only along the line has been integrated out.
        shapes = np.minimum(shapes, _heavy_shapes_of(tally, _smoothed_name(tally)))
    return shapes


def _heavy_shapes_of(tally: Tally, name: str) -> Floats:
    (watched, extremes), shapes = _tails(tally, name), np.zeros((2, tally.outputs))
    moments = tally.mean_of(name), tally.sd_of(name)
    least = np.sqrt(LIMITS.largest_share * tally.count) * moments[1][watched]
    dominant = np.zeros(shapes.shape, dtype=bool)
    # An output that has not been watched for long has too few extremes.
    dominant[:, watched] = (extremes[..., 0] - least > extremes[..., -1]) & (
        extremes[..., -1] > -np.inf
    )
    for span in tally.run._output_groups:
        dominant[:, span] &= moments[1][span] == moments[1][span].max()
    if not dominant.any():
        return np.zeros(tally.outputs)
    dominant &= ~tally._evidence.has_light_tail(tally._slices[name], tally._ends(name), *moments)
    margin = LIMITS.shape_margin / (1 if tally.count < LIMITS.sample_for_tail else 2)
    shapes[dominant] = [_heavy_shape(tail, margin) for tail in extremes[dominant[:, watched]]]
    return np.asarray(shapes.max(axis=0))


def _smoothed_name(tally: Tally) -> str:
    return "fine" if "fine" in tally._slices else "value"


def is_bounded(ranges: Sequence[Range], sd: Floats) -> NDArray[np.bool_]:
    """Say of each output whether its range shows that it cannot have a tail with no variance."""
    low, high = np.transpose(ranges)
    with np.errstate(over="ignore"):
        return np.asarray(high - low < LIMITS.bounded_spreads * sd)


def nothing_seen(count: int, value: float) -> Doubt:
    """Return the doubt about a random function that gave one value throughout."""
    return Doubt(
        f"All {count:,} samples gave {value:g}, so nothing was seen of any rarer outcome, and the "
        f"error is unknown. One with a probability under {3 / count:.1g} could have been missed. "
        "Raise the budget if the function is not constant.",
        Cause.FEW_EVENTS,
    )


def lacks_events(tally: Tally, exact: NDArray[np.bool_]) -> bool:
    """Say whether some random output has too seldom left one value for its error to be known.

    Parameters
    ----------
    tally : Tally
        It must already have samples.
    exact : ndarray of bool, shape (outputs,)
        Which outputs are known not to be random.

    Examples
    --------
    >>> from quietmc.kit import IidTally, Program, Run, Stage, draw
    >>> u = draw("uniform")
    >>> tally = IidTally(Run(rng=1), Program(Stage([], [u < 1e-3], [u])))
    >>> tally.grow(1000, 1000), lacks_events(tally, np.array([False]))
    (True, True)
    """
    return bool((shortfall_of_events(tally, exact | tally.run._postponed) > 1).any())


def varies_freely(tally: Tally) -> NDArray[np.bool_]:
    """Say of each output whether it has left its usual value often enough for its error."""
    return np.asarray(_events(tally)[0] >= LIMITS.fewest_events)


def _tails(tally: Tally, name: str = "plain") -> tuple[Integers, Floats]:
    watched, extremes = tally._watched_tails(name)
    return watched, extremes[..., : max(tally.count // LIMITS.tail_one_in, 1)]


def _events(tally: Tally) -> tuple[Floats, Floats]:
    """Return how many samples differ from the usual value, or infinity if there is none, and it."""
    if tally._is_wide:
        (high, low), mean = tally._ends("plain"), tally.mean_of("plain")
        events, usual = (
            np.floor(tally._counting("plain")),
            np.where(high - mean < mean + low, high, -low),
        )
    else:
        extremes = _tails(tally)[1]
        usual, beyond = extremes[0, :, -1], (extremes > extremes[..., -1:]).sum(axis=(0, 2))
        # If the upper and the lower tail both end in one value, every sample between them has it.
        events = np.where(usual == -extremes[1, :, -1], beyond, np.inf)
    for span in tally.run._output_groups:
        # The error of an entry that is seldom read has a floor, which the others show.
        events[span] = events[span].max()
    if tally._evidence.is_smoothed and np.isfinite(events).any():
        name = _smoothed_name(tally)
        excess = np.abs(tally.mean_of(name) - usual)
        effective = tally.count * (excess / (np.hypot(excess, tally.sd_of(name)) + 1e-300)) ** 2
        # A change between steps leaves the search for the largest values to the level below.
        an_event = 1 if tally._evidence.changes else LIMITS.effective_an_event
        events = np.maximum(events, np.floor(effective / an_event))
    return events, usual


def shortfall_of_events(tally: Tally, exact: NDArray[np.bool_]) -> Floats:
    """Return for each output about the factor by which a sample must grow to meet enough events."""
    is_known = exact | (tally._evidence.missed > 0)
    return np.where(is_known, 0, LIMITS.fewest_events / np.maximum(_events(tally)[0], 0.5))


def _heavy_shape(tail: Floats, margin: float) -> float:
    """Return the shape of a Pareto law fitted to a tail if it is clearly heavy, and otherwise 0.

    The fit is by maximum likelihood, which no shift or scale of the values can mislead.
    """
    shape, count = _core.pareto_shape(tail)
    is_heavy = count >= LIMITS.fewest_events and shape > LIMITS.skewed_shape + margin / count**0.5
    return shape if is_heavy else 0.0
