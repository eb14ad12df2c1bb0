"""Estimates that are parts of one call, and the doubts about an importance sampler."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from quietmc._base.errors import AccuracyWarning
from quietmc._sampling.controls import Mix
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._tails.subject import Learned, Subject
from quietmc._tails.weights import effective_size

#: Learning may take this share of what a part has of the budget and of the time.
LEARNING_SHARE = 0.6
#: A sampler whose last sample has fewer effective points may still be far from its goal.
_LEAST_EFFECTIVE = 5
#: An estimate this many times that of the sampler's last sample has met what that had not.
_LATE_GROWTH = 4
#: What lies out of the sampler's reach is a doubt from this share of the half-width.
_SHARE_OUT_OF_REACH = 0.25


def part_of(
    subject: Subject,
    learned: Learned | None,
    mix: Mix,
    size: int,
    algorithm: Any,
    run: Run,
    share: float,
    **goal: Any,
) -> Estimate:
    """Estimate some means on a share of what is left of the budget and the time, with no warning.

    `goal` has the tolerance, if there is one.
    """
    budget = None if run.budget is None else max(int(share * run.limits.left), 2)
    with (
        warnings.catch_warnings(action="ignore", category=AccuracyWarning),
        run._part(share, budget=budget, **goal) as part,
    ):
        found = subject.means(learned, mix, size, algorithm, part)
    run.spend(part.evaluations)
    return found


def beyond_reach(missing: float, half_width: float, what: str) -> Iterator[str]:
    """Yield the warning for a part of a mean that lies further out than any sampler goes."""
    if missing > _SHARE_OUT_OF_REACH * half_width:
        yield (
            f"The tail is so heavy that {missing:.2g} or more of the {what} lies beyond what can "
            "be sampled, and is left out. It may be infinite. Truncate the laws, or cap the "
            "function."
        )


def doubts_of(learned: Learned | None, mean: float | None = None) -> Iterator[str]:
    """Yield what is in doubt about a sampler, given the final estimate of its goal's mean."""
    if learned is None:
        return
    if learned.is_cut_short:
        yield (
            "The search ended while it was still finding ways to this outcome, so the interval may "
            "be far too low. Raise the budget, or estimate groups of the ways apart."
        )
    elif (size := effective_size(learned.weights)) < _LEAST_EFFECTIVE:
        yield (
            f"The importance sampler has only {size:.0f} effective samples of "
            f"{len(learned.weights):,}, so it may miss most of the outcome, and the interval may "
            "be far too low. Raise the budget."
        )
    elif mean is not None and abs(mean) > _LATE_GROWTH * np.mean(learned.weights):
        yield (
            "A way to this outcome was found only after the importance sampler had been learned, "
            "so there may be more, and the interval may be too low. Try another seed, or a larger "
            "budget."
        )
