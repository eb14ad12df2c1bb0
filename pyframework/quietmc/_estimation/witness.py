"""Checks a result against plain samples of the problem as it was stated.

It is a net for faults that nobody knows of, so it shares no code with any technique. Let a plain
sample of n have the mean m and the standard deviation s, and reach further on one side of m than on
the other by a. A value on that side, with the standard error e, is contradicted if

    |value - m| > z √(s²/n + e²) + z² a / 3n.

The last term is Bernstein's, and allows for a skewed mean. Over k outputs, z² is raised by 2 log k.
A small sample only raises a suspicion, for which that term is left out. A larger one, with points
far in the tails, then decides.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from quietmc._base.deadline import OutOfTimeError
from quietmc._base.types import Floats
from quietmc._base.wording import figures
from quietmc._engine.program import NotFiniteError, Program
from quietmc._estimation.simulation import Simulation
from quietmc._sampling.account import PlainSummary, TimeGrid
from quietmc._sampling.diagnostics import has_heavy_tail
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._sampling.tally import IidTally, Tally

#: On this many samples, half a standard deviation is 8 standard errors.
WITNESS_SAMPLES = 256
#: The z that raises a suspicion, and the one that decides.
SUSPICIOUS, SURE = 3.5, 5.0
#: The first sample is one part in this many of the run's own, and the second this many times it.
GROWTH = 16
#: The labels of its streams are far above those of any tally.
LABEL = 2**48
#: Two programs for one function may differ by this share of its size, after many steps.
_ROUND_OFF = 1e-9
#: A closed form may end at 18 standard deviations, which moves its mean by less than this.
_CUT_OFF = 1e-50


class Answer(NamedTuple):
    """What a run says of some means. Extrapolation puts `low` and `high` apart."""

    low: Floats
    high: Floats
    stderr: Floats
    #: The standard deviation of a plain sample, which a rare outcome may put above any sample's.
    sd: Floats | float = 0.0

    @classmethod
    def of(cls, result: Estimate) -> "Answer":
        sampled, value, on_grid = result._sampled, np.ravel(result.value), result._on_grid
        sd = sampled.plain.sd if sampled.plain else 0.0
        return cls(
            np.minimum(value, on_grid), np.maximum(value, on_grid), np.ravel(result.stderr), sd
        )


class Verdict(NamedTuple):
    """Whether a result stands, and a clause on what was checked or on what is wrong."""

    holds: bool = True
    words: str = ""


def excess(answer: Answer, plain: PlainSummary, errors: float, *, skewed: bool = True) -> Floats:
    """Return how far each answer is from a sample, over what so many standard errors allow."""
    z, sd = math.sqrt(errors**2 + 2 * math.log(len(plain.mean))), np.fmax(plain.sd, answer.sd)
    noise = z * np.hypot(np.maximum(sd / math.sqrt(plain.count), plain.stderr), answer.stderr)
    noise += _ROUND_OFF * np.abs(plain.mean)
    skew = (
        skewed * z * z / (3 * plain.count) * ((plain.high - plain.mean) - (plain.mean - plain.low))
    )
    with np.errstate(all="ignore"):
        above = (answer.low - plain.mean) / (noise + np.maximum(skew, 0))
        below = (plain.mean - answer.high) / (noise + np.maximum(-skew, 0))
    # Where nothing has varied, nothing is known of what a rare outcome adds.
    return np.where(sd > 0, np.maximum(above, below), 0)


def is_suspect(answer: Answer, plain: PlainSummary) -> bool:
    """Say whether a small sample calls for a larger one."""
    return bool(np.any(excess(answer, plain, SUSPICIOUS, skewed=False) > 1))


def contradiction(answer: Answer, plain: PlainSummary, excesses: Floats, what: str) -> Verdict:
    """Return the verdict against the output that is furthest off."""
    k = int(np.argmax(excesses))
    error = 2 * max(plain.stderr[k], plain.sd[k] / math.sqrt(plain.count))
    return Verdict(
        False,
        f"{plain.count:,} plain samples put {what} at {figures(plain.mean[k], 4)} ± "
        f"{figures(error, 2)}, and not at {figures(answer.low[k], 4)}",
    )


class Witness:
    """Plain samples of a simulation, on the steps that a run ended on.

    They come from streams of their own, and are not charged. A callback gives none, and is judged
    by the runs that were paid for. A family is taken at some values of its `parameters`.
    """

    def __init__(
        self,
        stated: Simulation,
        grid: TimeGrid | None,
        run: Run,
        parameters: Sequence[float] | None = None,
    ) -> None:
        self._stated, self._grid, self._run = stated, grid, run.child(price=0)
        self._parameters = parameters

    @functools.cached_property
    def _program(self) -> Program:
        return self._program_of(self._stated)

    def _program_of(self, simulation: Simulation) -> Program:
        return self._pinned(simulation)._program_on(self._grid)

    def _pinned(self, simulation: Simulation) -> Simulation:
        return simulation if self._parameters is None else simulation._at(self._parameters)

    def verdict(self, answer: Answer, paid: PlainSummary | None) -> Verdict:
        """Check the means and their range. `paid` is the run's own sample of the plain outputs."""
        # With no time left, or where the plain method itself breaks, there is no witness.
        with suppress(OutOfTimeError, NotFiniteError):
            if self._program.native:
                return self._on_new_samples(
                    answer, max(paid.count // GROWTH if paid else 0, WITNESS_SAMPLES)
                )
            if paid and paid.count >= GROWTH:
                return _on_paid_runs(answer, paid)
        return Verdict()

    def refutes(self, simulation: Simulation) -> bool:
        """Say whether what a technique made has other means."""
        count = GROWTH * WITNESS_SAMPLES
        with suppress(OutOfTimeError, NotFiniteError):
            if self._program.native:
                made = self._tally(self._program_of(simulation), count, 2)
                answer = Answer(made.value, made.value, made.stderr, made.plain_sd)
                return bool(np.any(self._appealed(answer, count)[1] > 1))
        return False

    def _on_new_samples(self, answer: Answer, count: int) -> Verdict:
        plain = PlainSummary.of(self._tally(self._program, count, 0).moments)
        if outside := self._outside_range(answer, plain):
            return Verdict(False, outside)
        if is_suspect(answer, plain):
            plain, excesses = self._appealed(answer, GROWTH * count)
            if np.any(excesses > 1):
                return contradiction(answer, plain, excesses, "a mean")
        return Verdict(True, f"its range and mean on {plain.count:,} plain samples")

    def _appealed(self, answer: Answer, count: int) -> tuple[PlainSummary, Floats]:
        tally = self._tally(self._program, count, 1)
        self._pinned(self._stated)._try_tails(tally)
        plain = dataclasses.replace(PlainSummary.of(tally.moments), stderr=tally.stderr)
        return plain, np.where(has_heavy_tail(tally), 0, excess(answer, plain, SURE))

    def _outside_range(self, answer: Answer, plain: PlainSummary) -> str:
        margin = SURE * answer.stderr + _ROUND_OFF * np.abs(answer.low) + _CUT_OFF
        low, high = answer.low - margin, answer.high + margin
        # The graph's range holds every sample, so it is worked out only for a value beyond those.
        if np.all((low <= plain.high) & (high >= plain.low)):
            return ""
        least, most = np.transpose(self._program._ranges)
        for k in np.flatnonzero((low > most) | (high < least)):
            return (
                f"a mean of {figures(answer.low[k], 4)} is outside the range of its function, from "
                f"{least[k]:g} to {most[k]:g}"
            )
        return ""

    def _tally(self, program: Program, count: int, number: int) -> Tally:
        tally = IidTally(self._run, program, label=LABEL + number)
        tally._add(tally._stream.take(count))
        return tally


def _on_paid_runs(answer: Answer, paid: PlainSummary) -> Verdict:
    # There is no second sample. Independent points would pass this z once in 2,000 runs, and
    # Sobol points far less often.
    if np.any((excesses := excess(answer, paid, SUSPICIOUS)) > 1):
        return contradiction(answer, paid, excesses, "a mean")
    return Verdict(True, f"its mean on the plain values of {paid.count:,} of its runs")
