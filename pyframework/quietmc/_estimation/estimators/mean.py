"""The means of one tally, and the result that tallies add up to."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._estimation.assessment import Assessment, conclude
from quietmc._estimation.refine import Estimator, Move, refine
from quietmc._estimation.rerun import KeptTally, Setting
from quietmc._sampling.account import PlainSummary, SamplingSummary
from quietmc._sampling.diagnostics import (
    lacks_events,
    may_outgrow_tail,
    sample_doubts,
    shortfall_of_events,
)
from quietmc._sampling.estimate import Estimate, shaped
from quietmc._sampling.run import Run
from quietmc._sampling.sobol import SobolTally
from quietmc._sampling.student import critical_value
from quietmc._sampling.tally import Tally

#: Fewer samples than this say too little about the variance to stop on it.
FIRST_BATCH = 1024
#: A forecast of the samples needed raises a noisy error to the power 2, so it may be this many
#: times too high.
_FORECAST_ERROR = 16


class Mean(Estimator):
    """Grows a tally to at least so many samples. The `known` outputs are not random."""

    def __init__(
        self,
        tally: Tally,
        known: NDArray[np.bool_],
        shape: tuple[int, ...] = (-1,),
        least: int = FIRST_BATCH,
    ) -> None:
        run = self.run = tally.run
        self.shape = shape
        self._tally, self._known, self._least = tally, known, least
        self._allowed = tally.count + run.affordable(tally.program.cost)
        if self._allowed < 2:
            raise InputError(
                f"budget must leave at least 2 samples after the {run.evaluations:,} spent on "
                f"learning, got {run.budget}."
            )
        if not tally.count:
            tally.grow(least, self._allowed)

    def assess(self) -> Assessment:
        self.work = self._tally.count * self._tally.program.cost
        return assessed(self._tally)

    def moves(self, now: Assessment, is_done: bool) -> Iterator[Move]:
        tally = self._tally
        if self._known.all():
            return
        if lacks_events(tally, self._known):
            if not self._may_give_up:
                yield self._growth(np.inf, is_required=True)
        elif is_done and tally.count >= self._least and not self.run.fixed_budget:
            if may_outgrow_tail(tally):
                yield self._growth(2 * tally.count, is_required=True)
        else:
            yield self._growth(self._wanted, is_required=is_done)

    def _growth(self, wanted: float, *, is_required: bool) -> Move:
        return Move(lambda: self._tally.grow(wanted, self._allowed), is_required=is_required)

    @property
    def _wanted(self) -> float:
        return max(samples_needed(self._tally), self._least) if self.run.has_tolerance else np.inf

    def _need_of_events(self) -> Floats | None:
        # One run of a callback gives all its outputs.
        return shortfall_of_events(self._tally, self._known) if self._tally.program.native else None

    def _least_work_left(self, now: Assessment) -> float:
        # The loosest that the tolerance could turn out, as a standard error.
        loosest = self.run.tolerance(np.abs(now.value) + 2 * now.stderr) / 2
        return self._tally.needed(loosest) * self._tally.program.cost / _FORECAST_ERROR

    def _record(self, now: Assessment) -> Mapping[str, Any]:
        more = max(int(min(self._wanted, self._allowed)) - self._tally.count, 0)
        return {
            **(super()._record(now) or {}),
            "plain_sd": shaped(self._tally.plain_sd, self.shape),
            "planned": self.run.evaluations + more,
        }


def assessed(tally: Tally) -> Assessment:
    """Return what a tally says of its means."""
    dof, confidence = tally.freedom, tally.run.confidence
    return dataclasses.replace(
        Assessment.of_noise(tally.value, tally.stderr, dof, confidence),
        # With as much noise as round-off, more samples could narrow the interval by only 30%.
        round_off=critical_value(confidence, dof) * math.sqrt(2) * tally.round_off,
        rate=tally.rate,
    )


def samples_needed(tally: Tally) -> float:
    """Return about how many samples in all would meet the run's tolerance.

    Parameters
    ----------
    tally : Tally
        It must already have samples, and its run must have a tolerance.

    Examples
    --------
    >>> from quietmc.kit import IidTally, Program, Run, Stage, draw
    >>> z = draw("normal")
    >>> tally = IidTally(Run(atol=0.0196, rng=1), Program(Stage([], [z], [z])), outputs=1)
    >>> tally.grow(wanted=8192, allowed=8192), round(samples_needed(tally), -3)
    (True, 10000.0)
    """
    run = tally.run
    return tally.needed(run.tolerance(tally.value) / critical_value(run.confidence, tally.freedom))


def average(
    tally: Tally,
    shape: tuple[int, ...] = (),
    *,
    exact: Sequence[bool] = (),
    least: int = FIRST_BATCH,
    details: Mapping[str, Any] | None = None,
) -> Estimate:
    """Grow a tally as its run's options ask, and return the estimate.

    Parameters
    ----------
    tally : IidTally or SobolTally
    shape : tuple of int
        The shape of the result: () for one output.
    exact : sequence of bool
        Which outputs are known not to be random. Any other that never varies is suspect.
    least : int
        The fewest samples to stop at.
    details : mapping
        For `Estimate.details`.

    Examples
    --------
    >>> from quietmc.kit import IidTally, Program, Run, Stage, draw
    >>> u = draw("uniform")
    >>> result = average(IidTally(Run(atol=1e-3, rng=1), Program(Stage([], [u], [u])), 1))
    >>> result.converged, round(result.value, 2)
    (True, 0.5)
    """
    grow(tally, known := _flags(exact, tally.outputs), shape, least)
    rerun = _MeanRerun(KeptTally(tally), shape, known) if tally.run._is_kept else None
    sampled = how_sampled(tally)._replace(rerun=rerun)
    return tallied_result(
        [tally], assessed(tally), shape, exact=exact, details=details, sampled=sampled
    )


class _MeanRerun(NamedTuple):
    kept: KeptTally
    shape: tuple[int, ...]
    exact: NDArray[np.bool_]
    processes: Sequence[Any] = ()

    def __call__(self, run: Run, setting: Setting) -> Estimate:
        tally, shape = self.kept.again(run, setting), setting.shape(self.shape)
        exact = setting.known(self.exact, tally)
        return tallied_result(
            [tally], assessed(tally), shape, exact=exact, sampled=SamplingSummary()
        )


def _flags(exact: Sequence[bool] | NDArray[np.bool_], outputs: int) -> NDArray[np.bool_]:
    return np.zeros(outputs, dtype=bool) | (exact if len(exact) else False)


def grow(
    tally: Tally, known: NDArray[np.bool_], shape: tuple[int, ...] = (-1,), least: int = FIRST_BATCH
) -> None:
    """Grow a tally as `average` does, without making an estimate.

    Parameters
    ----------
    tally : Tally
    known : ndarray of bool, shape (outputs,)
        Which outputs are known not to be random.
    shape : tuple of int, default (-1,)
        The shape of the values in the run's history: () for one output.
    least : int, default 1024
        The fewest samples to stop at.

    Examples
    --------
    >>> from quietmc.kit import IidTally, Program, Run, Stage, draw
    >>> u = draw("uniform")
    >>> tally = IidTally(Run(budget=5000), Program(Stage([], [u], [u])), 1)
    >>> grow(tally, np.array([False]))
    >>> tally.count
    5000
    """
    refine(Mean(tally, known, shape, least))


def tallied_result(
    tallies: Sequence[Tally],
    assessment: Assessment,
    shape: tuple[int, ...],
    *,
    exact: Sequence[bool] | NDArray[np.bool_] = (),
    details: Mapping[str, Any] | None = None,
    sampled: SamplingSummary | None = None,
) -> Estimate:
    """Return the result that some tallies add up to. The first is searched for trouble."""
    main, is_plain = tallies[0], np.ones((), dtype=bool)
    known = _flags(exact, main.outputs)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        our_sd = assessment.stderr * math.sqrt(sum(tally.count for tally in tallies))
        # Plain samples gain nothing and lose nothing, however their step sizes are combined.
        for tally in tallies:
            sd = tally.noise * math.sqrt(tally.count)
            is_plain = is_plain & (np.abs(tally.plain_sd - sd) <= 1e-9 * sd)
        gain = np.where(is_plain | (main.plain_sd == 0), 1.0, (main.plain_sd / our_sd) ** 2)
    return conclude(
        main.run,
        assessment.with_doubts(sample_doubts(main, known)),
        shape,
        gain=gain,
        native=all(tally.program.native for tally in tallies),
        details=details,
        sampled=sampled or how_sampled(main),
    )


def how_sampled(tally: Tally) -> SamplingSummary:
    """Return what a summary says of a tally's samples."""
    with np.errstate(all="ignore"):
        gain = (tally.plain_sd / tally.sd_of("value")) ** 2
    plain = PlainSummary.of(tally.moments, tally._slices.get("paid", tally._slices["plain"]))
    return SamplingSummary(isinstance(tally, SobolTally), gain, tally._evidence.applied, plain)
