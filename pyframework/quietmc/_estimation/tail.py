"""An estimate of a tail, with the distribution that it is of."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from quietmc._base.types import Floats
from quietmc._display.canvas import Panel, Series
from quietmc._estimation.rare import WeightedSample
from quietmc._sampling.estimate import Estimate

#: A picture has `_POINTS` points from each sample, each with at least `_LEAST_BEYOND` samples
#: beyond it.
_POINTS, _LEAST_BEYOND = 40, 5
_MOST_DRIVERS = 12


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

    @classmethod
    def _of(
        cls,
        estimate: Estimate,
        drivers: Mapping[str, float],
        samples: Sequence[WeightedSample],
        sign: int,
    ) -> Self:
        return cls(**vars(estimate), drivers=drivers, _curve=(sign, _curve(samples, sign)))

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
            panel
            for panel in super()._own_panels()
            if panel.title == "Estimates" and np.size(self.value) > 1
        )


def _curve(samples: Sequence[WeightedSample], sign: int) -> Floats:
    """Return the chances beyond some levels, each from the sample that knows it best."""
    ordered = [np.sort(sign * sample.values[0])[::-1] for sample in samples]
    places = [
        np.geomspace(min(_LEAST_BEYOND, len(values) - 1), len(values) - 1, _POINTS).astype(int)
        for values in ordered
    ]
    levels = np.unique(
        np.concatenate([values[k] for values, k in zip(ordered, places, strict=True)])
    )
    chances, errors = np.zeros(len(levels)), np.full(len(levels), np.inf)
    for sample in samples:
        terms = sample.ratios * (sign * sample.values[0] >= levels[:, np.newaxis])
        chance, error = terms.mean(axis=1), terms.std(axis=1) / math.sqrt(terms.shape[1])
        with np.errstate(all="ignore"):
            is_better = (chance > 0) & ~(error / chance >= errors / chances)
        chances, errors = np.where(is_better, chance, chances), np.where(is_better, error, errors)
    return np.array([sign * levels, chances, errors])[:, (chances > 0) & (errors < chances / 2)]
