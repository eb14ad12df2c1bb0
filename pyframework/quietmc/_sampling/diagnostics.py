"""The reasons not to trust an interval, in plain words."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from quietmc._base.types import Floats
from quietmc._sampling.run import Run
from quietmc._sampling.tally import Tally

#: With fewer samples than this away from one common value, the mean is far from normal.
_FEWEST_EVENTS = 20
#: A tail is suspect when its largest value alone holds this share of the sum of squares.
_SWAY = 0.01


def doubts(tally: Tally, exact: NDArray[np.bool_]) -> Iterator[str]:
    """Yield a warning for each kind of trouble that some output shows."""
    moments, count = tally.moments, tally.count
    mean, sd = moments.mean[-tally.outputs :], tally.plain_sd
    extremes = moments.extremes[:, -tally.outputs :, : max(count // 5, 1)]
    if np.any(unseen := (sd == 0) & ~exact):
        yield nothing_seen(count, mean[unseen][0])
    events = _events(tally)
    if np.any(rare := (sd > 0) & (events < _FEWEST_EVENTS)):
        yield (
            f"Only {events[rare].min():.0f} of {count:,} samples differed from "
            f"{extremes[0, rare, -1][0]:g}, too few for a trustworthy interval. Raise the budget."
        )
        return
    sways = extremes[..., 0] - extremes[..., -1] > np.sqrt(_SWAY * count) * sd
    if shape := max(map(_heavy_shape, extremes[sways]), default=0):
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


def is_starved(tally: Tally, exact: NDArray[np.bool_]) -> bool:
    """Say whether some random output has too seldom left one value for its error to be known."""
    return bool(np.any((_events(tally) < _FEWEST_EVENTS) & ~exact))


def _events(tally: Tally) -> Floats:
    """Return how many samples differ from the usual value, or infinity if there is none."""
    extremes = tally.moments.extremes[:, -tally.outputs :, : max(tally.count // 5, 1)]
    # Where the two tails meet in one value, all but the extremes have it.
    common = extremes[0, :, -1] == -extremes[1, :, -1]
    return np.where(common, (extremes > extremes[..., -1:]).sum(axis=(0, 2)), np.inf)


def _heavy_shape(tail: Floats) -> float:
    """Return the shape of a Pareto law fitted to a tail if it is over 1/2, and otherwise 0.

    The fit is by maximum likelihood, which no shift or scale of the values can mislead.
    """
    excess = (tail - tail[-1])[tail > tail[-1]]
    if len(excess) < _FEWEST_EVENTS:
        return 0.0
    rates = np.geomspace(0.01, 100, 60)
    shapes = np.log1p(np.outer(rates, excess / np.median(excess))).mean(axis=1)
    shape = float(shapes[np.argmax(np.log(rates / shapes) - shapes)])
    # A short tail must be clearly over the line, as its estimate is noisy.
    return shape if shape > 0.33 + 2.7 / np.sqrt(len(excess)) else 0.0


def missed_tolerance(run: Run, tally: Tally, value: Floats, half_width: Floats) -> str:
    """Return the warning for a tolerance that was not met, with the way out."""
    tolerance = run.tolerance(value)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        excess = np.where(half_width > tolerance, half_width / tolerance, 0)
        worst = int(np.argmax(excess))
        budget = run.evaluations * excess[worst] ** (1 / tally.rate)
    if not run.atol and abs(value[worst]) <= 2 * half_width[worst]:
        way_out = "The value cannot be told from zero, where rtol has no meaning: give atol."
    elif tolerance[worst] < 4 * tally.round_off[worst]:
        way_out = "That is below the round-off of double precision."
    elif run.seconds > run.max_seconds / 3:
        way_out = "The time ran out: raise max_seconds."
    else:
        way_out = f"It would take a budget of about {budget:.1e}."
    return (
        f"The tolerance was not met: after {run.evaluations:,} evaluations the half-width is "
        f"{half_width[worst]:.2g}, and {tolerance[worst]:.2g} was asked for. {way_out}"
    )
