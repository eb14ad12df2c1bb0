"""The lower and the upper bound that a tally gives, and the interval that spans them."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from quietmc._base.types import Floats
from quietmc._sampling.averaging import how_sampled
from quietmc._sampling.diagnostics import missed_tolerance
from quietmc._sampling.student import critical_value
from quietmc._sampling.tally import Tally

#: An upper bound this many standard errors above what was collected shows that more could be.
_SURE_ERRORS = 4


class Bounds(NamedTuple):
    """Arrays have the lower bound first, and any upper bound last."""

    values: Floats
    errors: Floats
    #: The bounds with what more dates would add to each, and the standard error of that.
    centres: Floats
    noise: float
    #: Those of the interval.
    ends: Floats
    bias: float | None

    @classmethod
    def of(
        cls, tally: Tally, bias: float | None, gain: float = 0, noise: float = 0, *, dual: bool
    ) -> "Bounds":
        """Return them from the outputs of a ledger, and the `gain` from more dates."""
        values, errors = _means(tally, dual=dual)
        factor = critical_value(tally.run.confidence, tally.freedom)
        margins = factor * np.maximum(errors, noise) + (bias or 0)
        ends = np.array([values[0] - margins[0], values[-1] + margins[-1]]) + gain
        # The lower bound stays the policy's own value, which more dates could only raise.
        return cls(values + [0, gain][: len(values)], errors, values + gain, noise, ends, bias)

    def at_least(self, reward: float) -> "Bounds":
        """Return them where a sure reward can be had in their place."""
        values, centres, ends = (
            np.maximum(own, reward) for own in (self.values, self.centres, self.ends)
        )
        return self._replace(values=values, centres=centres, ends=ends)

    def fields(self, tally: Tally, details: dict[str, Any]) -> dict[str, Any]:
        """Return all that a `Bracket` holds but its policy, and warn if the tolerance is missed."""
        run, values, errors, is_dual = tally.run, self.values, self.errors, len(self.values) == 2
        low, high = self.ends.tolist()
        value, half_width = float(self.centres.mean()), (high - low) / 2
        if run.has_tolerance and half_width > run.tolerance(np.array(value)):
            missed = missed_tolerance(run, np.full(2, value), np.full(2, half_width), (), tally)
            apart = f" The bounds are {values[-1] - values[0]:.2g} apart." if is_dual else ""
            run.warn(missed + apart)
        ours = errors[0] * math.sqrt(tally.count)
        result = run.estimate(
            value,
            max(float(errors.mean()), self.noise),
            half_width,
            variance_reduction=float(tally.plain_sd[0] / ours) ** 2 if ours else 1.0,
            native=tally.program.native,
            bias=self.bias,
            details=details,
        )
        sampled = how_sampled(tally)._replace(gain=None)
        return vars(dataclasses.replace(result, interval=(low, high), _sampled=sampled)) | {
            "lower": float(values[0]),
            "lower_stderr": float(errors[0]),
            "upper": float(values[1]) if is_dual else None,
            "upper_stderr": float(errors[1]) if is_dual else None,
        }


def _means(tally: Tally, *, dual: bool) -> tuple[Floats, Floats]:
    """Return the lower bound and any upper one, and their standard errors."""
    count = 2 if dual else 1
    values, errors = tally.value[:count], tally.stderr[:count]
    # If every path collected the same, and no more could be had, the martingale only added noise.
    collected = tally.mean_of("plain")[-1]
    if not tally.plain_sd[0] and values[-1] - _SURE_ERRORS * errors[-1] <= collected:
        return np.full(count, collected), np.zeros(count)
    return values, errors
