"""The entries of a result on tails, as the parts of a call fill them in."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from quietmc import Estimate
from quietmc.kit import Floats, Run
from quietmc.kit._internal import (
    Assessment,
    Cause,
    Doubt,
    Proposal,
    SamplingSummary,
    Tail,
    WeightedSample,
    conclude,
    effective_size,
    gain_over,
)
from quietmc.plugins.quantiles.question import TailQuestion

#: A surrogate is too coarse for a tail if moving the level by its error changes the chance beyond
#: it by over this share.
_MOST_MOVED = 0.1


class Entries:
    """Arrays with a place for each entry, and what the parts chose and doubted."""

    def __init__(self, question: TailQuestion, shape: tuple[int, ...]) -> None:
        self._native, self._shape, self._samples = question.native, shape, [question.first]
        self.value, self.low, self.high, self.stderr, self.plain_variance = np.zeros(
            (5, math.prod(shape))
        )
        self.bias: Floats | None = None
        self.details: dict[str, Any] = {}
        self._drivers: Mapping[str, float] = {}
        self._sampled = SamplingSummary()
        self._doubts: dict[Doubt, set[int]] = {}

    def doubt(self, entries: Iterable[int], *doubts: Doubt) -> None:
        """Keep some doubts about some entries."""
        for doubt in doubts:
            self._doubts.setdefault(dataclasses.replace(doubt, outputs=()), set()).update(entries)

    def note(
        self,
        entries: Sequence[int],
        part: Estimate,
        proposal: Proposal | None,
        biases: Any,
        *excused: Cause,
    ) -> None:
        """Keep what a part chose and doubted. Whether the tolerance is met is judged at the end."""
        self.details |= {key: choice for key, choice in part.details.items() if key != "why"}
        self._sampled = part._sampled._replace(gain=None)
        self.details |= {"why": "; ".join(part._sampled.alarms)} if part._sampled.alarms else {}
        self.doubt(
            entries, *(x for x in part._doubts if x.cause not in (Cause.TOLERANCE, *excused))
        )
        if part.bias is not None:
            self.bias = np.zeros(len(self.value)) if self.bias is None else self.bias
            self.bias[list(entries)] = biases
        if proposal:
            self._samples.append(proposal.sample)
            self._drivers = self._drivers or proposal.drivers
            self.details["importance"] = proposal.description

    def doubt_surrogate(self, errors: Sequence[float], levels: Floats) -> None:
        """Doubt the entries at whose levels the error of a surrogate's output matters."""
        for output, error in enumerate(errors):
            each = len(levels) // len(errors)
            for entry in range(output * each, (output + 1) * each):
                if _moved_share(self._samples, output, levels[entry], error) > _MOST_MOVED:
                    text = (
                        f"The surrogate's error of {error:.2g} could change the chance in this "
                        f"tail by over {_MOST_MOVED:.0%}, and the interval leaves that out. Give "
                        "the simulator itself as a black box, or fit more runs."
                    )
                    self.doubt([entry], Doubt(text))

    def result(self, sign: int, run: Run) -> Tail:
        """Return the result, whose picture is of the upper tail, or with the sign -1 the lower."""
        assessment = Assessment.between(self.low, self.value, self.high, self.stderr, self.bias)
        assessment = assessment.with_doubts(
            dataclasses.replace(doubt, outputs=tuple(sorted(entries)))
            for doubt, entries in self._doubts.items()
        )
        estimate = conclude(
            run,
            assessment,
            self._shape,
            gain=gain_over(self.plain_variance, assessment, run),
            native=self._native,
            details=self.details,
            sampled=self._sampled,
        )
        return Tail._of(estimate, self._drivers, self._samples, sign)


def _moved_share(
    samples: Sequence[WeightedSample], output: int, level: float, shift: float
) -> float:
    """Return the share by which the rarer side of a level changes, if the level is shifted."""
    sides = [
        (sample, side * (sample.values[output] - level)) for sample in samples for side in (1, -1)
    ]
    sample, excess = max(
        (pair for pair in sides if np.mean(pair[0].ratios * (pair[1] > 0)) <= 0.5),
        key=lambda pair: effective_size(pair[0].ratios * (pair[1] > 0)),
        default=sides[0],
    )
    near, beyond = sample.ratios @ (np.abs(excess) < shift), sample.ratios @ (excess > 0)
    return float(near / 2 / beyond) if beyond else 0.0
