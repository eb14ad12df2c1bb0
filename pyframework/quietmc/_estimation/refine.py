"""The one loop: assess, test the tolerance, and make the best move that can be paid for.

An estimator knows how to read its samples and how they could be bettered. `refine` knows the
tolerance, the budget, the time and the progress bar. Only `max_seconds` reads the clock.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from quietmc._base.types import Floats
from quietmc._estimation.assessment import Assessment
from quietmc._sampling.budget import DEFAULT_WORK, PROGRAM_WORK
from quietmc._sampling.estimate import shaped
from quietmc._sampling.run import Run

#: Past this share of `max_seconds`, a run keeps to the techniques that it has.
_LATEST_PURCHASE = 1 / 4
#: An output is put off if its need of samples > _LAGGING * the median output's. The samples that
#: it had so far are lost, and they are then at most this part of its own.
_LAGGING = 4


class Move(NamedTuple):
    """One way to better an estimate."""

    #: Makes the move, and says whether it did. If it is cut off, the estimator must still be valid.
    apply: Callable[[], object]
    #: What it would take. A move that fits itself to what is left need not say.
    evaluations: float = 0.0
    work: float = 0.0
    #: Whether the error cannot be believed without it, so that it is made though that looks small.
    is_required: bool = False
    #: The share of `max_seconds` after which it is not begun.
    latest_start: float = 1.0
    #: The share of `max_seconds` after which it is dropped.
    latest_end: float = 1.0


class Estimator(ABC):
    """Some estimates that can be bettered. It has a first sample from the moment it is made."""

    run: Run
    #: That of the values in the run's history.
    shape: tuple[int, ...] = (-1,)
    #: All its work so far, in native additions.
    work: float = 0.0

    @abstractmethod
    def assess(self) -> Assessment:
        """Return the estimates as they stand."""

    @abstractmethod
    def moves(self, now: Assessment, is_done: bool) -> Iterable[Move]:
        """Return the required moves and then the others, the best first.

        If the run `is_done` but for the required ones, no others are made.
        """

    @property
    def sampling_work(self) -> float:
        """The part of `work` that a smaller error needs more of."""
        return self.work

    def _tolerance(self, now: Assessment) -> Floats:
        """Return the half-widths that are good enough."""
        return self.run.tolerance(now.value)

    def _need_of_events(self) -> Floats | None:
        """Return `shortfall_of_events` for each output, if outputs can be put off."""
        return None

    def _least_work_left(self, now: Assessment) -> float:
        """Return the work to the tolerance if all went as well as it could."""
        return 0.0

    def _record(self, now: Assessment) -> Mapping[str, Any] | None:
        """Return the figures for the run's history, if it is to have any."""
        value, half_width = shaped(now.value, self.shape), shaped(now.half_width, self.shape)
        return {"value": value, "half_width": half_width}

    @property
    def _may_give_up(self) -> bool:
        """Whether a tolerance with no budget has had a fair try."""
        return self.run.has_tolerance and self.run.budget is None and self.work > DEFAULT_WORK


def refine(estimator: Estimator) -> Assessment:
    """Make moves until the tolerance is met or out of reach, or none can be paid for."""
    run = estimator.run
    run._keep_result()
    while True:
        now = estimator.assess()
        if (record := estimator._record(now)) is not None:
            run.report(**record)
        _put_off_laggards(estimator, now)
        is_met = np.all(now.half_width <= np.maximum(estimator._tolerance(now), now.round_off))
        is_done = bool(is_met) or (
            estimator._may_give_up and estimator._least_work_left(now) > run.most_work
        )
        if not _made_one(estimator, now, is_done=is_done):
            return now


def _put_off_laggards(estimator: Estimator, now: Assessment) -> None:
    """Leave the outputs that need far more samples than most to a run of their own."""
    run = estimator.run
    if run._put_off is None or run.limits.is_past(_LATEST_PURCHASE):
        return
    if (events := estimator._need_of_events()) is None or len(events) != len(run._put_off):
        return
    # At best the error falls as one over the samples.
    with np.errstate(all="ignore"):
        needs = np.fmax(now.half_width / run.tolerance(np.abs(now.value) + now.half_width), events)
    building = estimator.work - estimator.sampling_work + PROGRAM_WORK
    if estimator.sampling_work * needs.max() > _LAGGING * building:
        run._put_off[needs > _LAGGING * max(np.median(needs), 1)] = True


def _is_outgrown(estimator: Estimator, now: Assessment) -> bool:
    """Say whether the work so far, and that which is sure to come, would pay for a technique."""
    run, trial = estimator.run, estimator.run._trial
    if trial is None or trial.patience == math.inf or run.limits.is_past(_LATEST_PURCHASE):
        return False
    # At best the error falls as one over the work, and the value grows by its whole error.
    with np.errstate(all="ignore"):
        excess = now.half_width / run.tolerance(np.abs(now.value) + now.half_width)
    work = estimator.sampling_work * float(np.fmax(excess, 1).max())
    if work >= trial.patience:
        trial.outgrown = max(trial.outgrown, work)
    return bool(trial.outgrown)


def _made_one(estimator: Estimator, now: Assessment, *, is_done: bool) -> bool:
    limits = estimator.run.limits
    for move in estimator.moves(now, is_done):
        if (is_done and not move.is_required) or _is_outgrown(estimator, now):
            break
        is_priced = move.evaluations or move.work
        if limits.is_past(move.latest_start) or (
            is_priced and not limits.affords(move.evaluations, move.work, estimator.work)
        ):
            continue
        with limits.attempt(move.latest_end):
            if move.apply():
                return True
    return False
