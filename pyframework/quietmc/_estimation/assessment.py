"""What is known of some means, and the one way from that to a result."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from quietmc._base.types import Floats
from quietmc._base.wording import figures
from quietmc._sampling.account import SamplingSummary
from quietmc._sampling.doubts import Cause, Doubt
from quietmc._sampling.estimate import Estimate, shaped
from quietmc._sampling.run import Run
from quietmc._sampling.student import critical_value
from quietmc._sampling.tally import IID_RATE

#: A sample of Sobol points doubles, so a run may need this many times what it is forecast to.
_FORECAST_MARGIN = 2
#: A run that is this many times as long may learn a control or a proposal that this one could not.
_SUREST_GROWTH = 100
#: A missed tolerance is put down to time if elapsed > this * max_seconds. A sample that doubles may
#: stop at any point from half of the time, and a forecast may stop it sooner.
_TIME_USED = 1 / 3


@dataclass(frozen=True)
class Assessment:
    """Estimates with their errors. Each array has an entry for each output."""

    value: Floats
    stderr: Floats
    #: The distances from the value to the ends of its interval, with the bias and any gap.
    below: Floats
    above: Floats
    #: The part of those distances that is the error of the steps. None means that it is left out.
    bias: Floats | None = None
    doubts: tuple[Doubt, ...] = ()
    #: The half-width that no number of samples can narrow.
    round_off: Floats | float = 0.0
    #: The power of the work at which the error falls.
    rate: float = IID_RATE

    @classmethod
    def of_noise(
        cls,
        value: Floats,
        stderr: Floats,
        dof: int,
        confidence: float,
        bias: Floats | None = None,
    ) -> Self:
        """Return it with the half-width t × stderr + bias, where t is Student's factor."""
        half_width = critical_value(confidence, dof) * stderr + (0 if bias is None else bias)
        return cls(value, stderr, half_width, half_width, bias)

    @classmethod
    def of_error(cls, size: Floats, error: Floats) -> Self:
        """Return it for a fit, whose error is no interval but is still held to a tolerance."""
        return cls(size, error, error, error)

    @classmethod
    def between(
        cls, low: Floats, value: Floats, high: Floats, stderr: Floats, bias: Floats | None = None
    ) -> Self:
        """Return it from the ends of the interval, which rounding must not move inward."""
        below, above = value - low, high - value
        below = np.where(value - below > low, np.nextafter(below, np.inf), below)
        above = np.where(value + above < high, np.nextafter(above, np.inf), above)
        return cls(value, stderr, below, above, bias)

    @classmethod
    def of_result(cls, result: Estimate) -> Self:
        """Return what the result of a child run says."""
        low, value, high, stderr = map(
            np.ravel, (result.interval[0], result.value, result.interval[1], result.stderr)
        )
        bias = None if result.bias is None else np.ravel(result.bias)
        return dataclasses.replace(
            cls.between(low, value, high, stderr, bias), doubts=result._doubts
        )

    @property
    def half_width(self) -> Floats:
        return (self.below + self.above) / 2

    @property
    def interval(self) -> tuple[Floats, Floats]:
        return self.value - self.below, self.value + self.above

    def __add__(self, independent: Assessment) -> Assessment:
        """Return it for a sum. Noises add in squares, and biases in full."""
        biases = [0.0 if term.bias is None else term.bias for term in (self, independent)]
        bias = np.zeros_like(self.value) + biases[0] + biases[1]
        return Assessment(
            self.value + independent.value,
            np.hypot(self.stderr, independent.stderr),
            np.hypot(self.below - biases[0], independent.below - biases[1]) + bias,
            np.hypot(self.above - biases[0], independent.above - biases[1]) + bias,
            None if self.bias is None and independent.bias is None else bias,
            self.doubts + independent.doubts,
        )

    def shifted(self, constant: Floats | float) -> Self:
        """Return it with a known amount added to each value."""
        return dataclasses.replace(self, value=self.value + constant)

    def with_bias(self, more: Floats) -> Self:
        """Return it widened by a further bias."""
        bias = more if self.bias is None else self.bias + more
        return dataclasses.replace(
            self, below=self.below + more, above=self.above + more, bias=bias
        )

    def with_doubts(self, doubts: Iterable[Doubt]) -> Self:
        """Return it with further doubts."""
        return dataclasses.replace(self, doubts=(*self.doubts, *doubts))

    def has(self, cause: Cause) -> bool:
        """Say whether some doubt has a cause."""
        return any(doubt.cause is cause for doubt in self.doubts)

    def without(self, *causes: Cause) -> Self:
        """Return it without the doubts of some causes, which whoever holds it judges afresh."""
        kept = tuple(doubt for doubt in self.doubts if doubt.cause not in causes)
        return dataclasses.replace(self, doubts=kept)


def conclude(
    run: Run,
    assessment: Assessment,
    shape: tuple[int, ...],
    *,
    gain: Floats,
    native: bool,
    details: Mapping[str, Any] | None = None,
    sampled: SamplingSummary | None = None,
    advice: str = "",
) -> Estimate:
    """Return the result, and have the run raise each doubt and any miss of the tolerance.

    `gain` is the variance reduction, and `advice` ends the warning of a miss.
    """
    for doubt in (*assessment.doubts, *missed_tolerance(run, assessment, advice=advice)):
        run._doubt(doubt, shape)
    result = run.estimate(
        shaped(assessment.value, shape),
        shaped(assessment.stderr, shape),
        0.0,
        variance_reduction=shaped(gain, shape),
        native=native,
        bias=None if assessment.bias is None else shaped(assessment.bias, shape),
        details=details,
    )
    low, high = assessment.interval
    interval = shaped(low, shape), shaped(high, shape)
    return dataclasses.replace(result, interval=interval, _sampled=sampled or SamplingSummary())


def gain_over(plain_variance: Floats, assessment: Assessment, run: Run) -> Floats:
    """Return how many plain samples each of a run's evaluations was worth."""
    with np.errstate(all="ignore"):
        gain = plain_variance / assessment.stderr**2 / run.evaluations
    return np.where((assessment.stderr > 0) & (plain_variance > 0), gain, 1.0)


def missed_tolerance(
    run: Run, assessment: Assessment, *, is_fit: bool = False, advice: str = ""
) -> Iterator[Doubt]:
    """Yield the doubt if a tolerance was not met, with the way out."""
    value, half_width = assessment.value, assessment.half_width
    tolerance = run.tolerance(value)
    if not (run.has_tolerance and np.any(half_width > tolerance)):
        return
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        excess = np.where(half_width > tolerance, half_width / tolerance, 0)
    worst, is_late = int(np.argmax(excess)), run.limits.is_past(_TIME_USED)
    if (
        not run.tolerance(0 * value)[worst]
        and abs(value[worst]) <= 2 * half_width[worst]
        and not is_fit
    ):
        way_out = (
            "The value cannot be told from zero, where rtol has no meaning: give atol. If it is "
            f"not zero, raise {'max_seconds' if is_late else 'the budget'} tenfold."
        )
    elif tolerance[worst] < np.broadcast_to(assessment.round_off, value.shape)[worst]:
        way_out = "That is below the round-off, or the error of a law's table or of the far tails."
    else:
        way_out = run._way_out or _what_would_reach(
            run, excess[worst], assessment.rate, is_late=is_late
        )
    error = "error" if is_fit else "half-width"
    text = (
        f"The tolerance was not met: after {run.evaluations:,} evaluations the {error} is "
        f"{half_width[worst]:.2g}, and {tolerance[worst]:.2g} was asked for. {way_out} {advice}"
    )
    missed = np.argsort(-excess, kind="stable")[: np.count_nonzero(half_width > tolerance)]
    yield Doubt(text.strip(), Cause.TOLERANCE, tuple(missed.tolist()))


def _what_would_reach(run: Run, excess: float, rate: float, *, is_late: bool) -> str:
    """Return the budget or the time that would cut an error by a factor, if it falls at a rate."""
    with np.errstate(over="ignore"):
        growth = _FORECAST_MARGIN * np.float64(excess) ** (1 / rate)
    if is_late:
        seconds = figures(growth * run.seconds, 2)
        way_out = f"The time ran out: raise max_seconds to about {seconds}."
    else:
        way_out = f"It would take a budget of about {figures(growth * run.evaluations, 2)}."
    if growth > _SUREST_GROWTH:
        way_out += (
            " So long a forecast is often far too high, so try ten times as much as now first."
        )
    return way_out
