"""The lower and the upper bound that a tally gives, and the interval that spans them."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from quietmc._base.types import Floats
from quietmc._estimation.assessment import Assessment, conclude
from quietmc._estimation.estimators.mean import how_sampled
from quietmc._sampling.tally import Tally

#: An upper bound this many standard errors above what was collected shows that more could be.
_SURE_ERRORS = 4


class BoundEstimates(NamedTuple):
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
    ) -> "BoundEstimates":
        """Return them from the outputs of a ledger, and the `gain` from more dates."""
        values, errors = _means(tally, dual=dual)
        each = Assessment.of_noise(
            values + gain, np.maximum(errors, noise), tally.freedom, tally.run.confidence
        )
        low, high = each.with_bias(np.full(len(values), bias or 0)).interval
        # The lower bound stays the policy's own value, which more dates could only raise.
        reported = np.append(values[0], each.value[1:])
        return cls(reported, errors, each.value, noise, np.array([low[0], high[-1]]), bias)

    def at_least(self, reward: float) -> "BoundEstimates":
        """Return them where a sure reward can be had in their place."""
        values, centres, ends = (
            np.maximum(figures, reward) for figures in (self.values, self.centres, self.ends)
        )
        return self._replace(values=values, centres=centres, ends=ends)

    def assessment(self, tally: Tally) -> Assessment:
        """Return the interval that spans them, about their middle."""
        middle, stderr = self.centres.mean(keepdims=True), max(self.errors.mean(), self.noise)
        bias = None if self.bias is None else np.full(1, self.bias)
        spanning = Assessment.between(
            self.ends[:1], middle, self.ends[1:], np.full(1, stderr), bias
        )
        return dataclasses.replace(spanning, rate=tally.rate)

    def fields(self, tally: Tally, details: dict[str, Any]) -> dict[str, Any]:
        """Return all that a `Bracket` holds but its policy."""
        values, errors, is_dual = self.values, self.errors, len(self.values) == 2
        our_sd = errors[0] * math.sqrt(tally.count)
        result = conclude(
            tally.run,
            self.assessment(tally),
            (),
            gain=np.full(1, (tally.plain_sd[0] / our_sd) ** 2 if our_sd else 1.0),
            native=tally.program.native,
            details=details,
            sampled=how_sampled(tally)._replace(gain=None),
            advice=f"The bounds are {values[-1] - values[0]:.2g} apart." if is_dual else "",
        )
        return vars(result) | {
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
