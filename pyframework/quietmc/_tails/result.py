"""An estimate of a tail, with the distribution that it is of."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from quietmc._base.types import Floats
from quietmc._display.canvas import Panel, Series
from quietmc._sampling.account import SamplingSummary
from quietmc._sampling.diagnostics import TOLERANCE_MISSED, missed_tolerance, naming
from quietmc._sampling.estimate import Estimate, shaped
from quietmc._sampling.run import Run
from quietmc._tails.subject import Learned, Subject
from quietmc._tails.weights import Sample, effective_size

#: A picture has so many points from each sample, each with at least so many samples beyond it.
_POINTS, _LEAST_BEYOND = 40, 5
_MOST_DRIVERS = 12
#: A surrogate is too coarse for a tail if moving the level by its error changes the chance beyond
#: it by over this share.
_MOST_MOVED = 0.1


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Tail(Estimate):
    """An `Estimate` of a chance, a quantile or a shortfall. Its interval need not be symmetric.

    Attributes
    ----------
    drivers : dict of name to float
        If an importance sampler was learned, each input's share of the move toward the tail.

    Examples
    --------
    >>> inputs = {"a": "normal(0, 1)", "b": "normal(0, 1)"}
    >>> qm.probability("3*a + b", inputs, above=15, rng=1).drivers["a"] > 0.8
    True
    """

    drivers: Mapping[str, float]
    #: For the first output: 1 for the upper tail or -1, and rows of levels, chances and errors.
    _curve: tuple[int, Floats] = field(metadata={"drawn": True})

    @property
    def _leading(self) -> list[str]:
        return sorted(self.drivers, key=lambda name: -self.drivers[name])[:_MOST_DRIVERS]

    def _more_rows(self) -> dict[str, str]:
        shown = [
            f"{name} {self.drivers[name]:.0%}"
            for name in self._leading
            if self.drivers[name] >= 0.005
        ]
        return {"driven by": ", ".join(shown)} if len(self.drivers) > 1 else {}

    def _own_panels(self) -> Iterator[Panel]:
        sign, (levels, chances, errors) = self._curve
        band = Series("95% band", levels, chances + np.outer([-2, 2], errors), "band")
        label = f"chance of being {'above' if sign > 0 else 'below'} it"
        yield Panel(
            "Distribution", "level", label, [Series("estimate", levels, chances), band], "y"
        )
        if names := self._leading:
            bars = Series("share", names, [self.drivers[name] for name in names], "bars")
            yield Panel("What drives the tail", "input", "share", [bars])
        yield from (
            own
            for own in super()._own_panels()
            if own.title == "Estimates" and np.size(self.value) > 1
        )


def _curve(samples: Sequence[Sample], sign: int) -> Floats:
    """Return the chances beyond some levels, each from the sample that knows it best."""
    ordered = [np.sort(sign * own.values[0])[::-1] for own in samples]
    places = [
        np.geomspace(min(_LEAST_BEYOND, len(own) - 1), len(own) - 1, _POINTS).astype(int)
        for own in ordered
    ]
    levels = np.unique(np.concatenate([own[k] for own, k in zip(ordered, places, strict=True)]))
    chances, errors = np.zeros(len(levels)), np.full(len(levels), np.inf)
    for own in samples:
        terms = own.ratios * (sign * own.values[0] >= levels[:, np.newaxis])
        found, error = terms.mean(axis=1), terms.std(axis=1) / math.sqrt(terms.shape[1])
        with np.errstate(all="ignore"):
            is_better = (found > 0) & ~(error / found >= errors / chances)
        chances, errors = np.where(is_better, found, chances), np.where(is_better, error, errors)
    return np.array([sign * levels, chances, errors])[:, (chances > 0) & (errors < chances / 2)]


def _moved_share(samples: Sequence[Sample], output: int, level: float, shift: float) -> float:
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


class Findings:
    """The entries of a result, as the parts of a call give them."""

    def __init__(self, subject: Subject, shape: tuple[int, ...], pilot: Sample, run: Run) -> None:
        self._subject, self._shape, self._run, self._samples = subject, shape, run, [pilot]
        self.value, self.low, self.high, self.stderr, self.plain_variance = np.zeros(
            (5, math.prod(shape))
        )
        self.bias: Floats | None = None
        self.details: dict[str, Any] = {}
        self._drivers: Mapping[str, float] = {}
        self._sampled = SamplingSummary()
        self._doubts: dict[str, list[int]] = {}

    def doubt(self, entries: Sequence[int], text: str) -> None:
        """Keep a warning about some entries."""
        self._doubts.setdefault(text, []).extend(entries)

    def note(
        self, entries: Sequence[int], part: Estimate, learned: Learned | None, biases: Any = 0.0
    ) -> None:
        """Keep what a part chose and doubted. Whether the tolerance is met is judged at the end."""
        self.details |= {key: own for key, own in part.details.items() if key != "why"}
        self._sampled = part._sampled._replace(gain=None)
        for text in part.warnings:
            if TOLERANCE_MISSED not in text:
                self.doubt(entries, text.partition("]: ")[2] or text)
        if part.bias is not None:
            self.bias = np.zeros(len(self.value)) if self.bias is None else self.bias
            self.bias[list(entries)] = biases
        if learned:
            self._samples.append(learned.sample)
            self._drivers = self._drivers or learned.drivers
            self.details["importance"] = learned.description

    def _doubt_surrogate(self, levels: Floats) -> None:
        """Doubt the entries at whose levels the error of a surrogate matters."""
        errors = self._subject.surrogate_errors
        for output, error in enumerate(errors):
            for entry in np.split(np.arange(len(levels)), len(errors))[output].tolist():
                if _moved_share(self._samples, output, levels[entry], error) > _MOST_MOVED:
                    self.doubt(
                        [entry],
                        f"The surrogate's error of {error:.2g} could change the chance in this "
                        f"tail by over {_MOST_MOVED:.0%}, and the interval leaves that out. Give "
                        "the simulator itself as a black box, or fit more runs.",
                    )

    def result(self, sign: int, level: float | None = None) -> Tail:
        """Return the result, with its warnings. Chances are of passing a `level`."""
        self._doubt_surrogate(self.value if level is None else np.full(len(self.value), level))
        run, shape, half_width = self._run, self._shape, (self.high - self.low) / 2
        for text, entries in self._doubts.items():
            run.warn(naming(np.isin(np.arange(len(self.value)), entries), shape) + text)
        missed = half_width > run.tolerance(self.value) * (1 + 1e-9)
        if run.has_tolerance and np.any(missed):
            run.warn(missed_tolerance(run, self.value, half_width, shape))
        with np.errstate(all="ignore"):
            gain = np.where(
                self.stderr > 0, self.plain_variance / self.stderr**2 / run.evaluations, 1
            )
        found = run.estimate(
            *(shaped(own, shape) for own in (self.value, self.stderr, half_width)),
            variance_reduction=shaped(gain, shape),
            native=self._subject.native,
            bias=None if self.bias is None else shaped(self.bias, shape),
            details=self.details,
        )
        interval = shaped(self.low, shape), shaped(self.high, shape)
        curve = sign, _curve(self._samples, sign)
        found = dataclasses.replace(found, interval=interval, _sampled=self._sampled)
        return Tail(**vars(found), drivers=self._drivers, _curve=curve)
