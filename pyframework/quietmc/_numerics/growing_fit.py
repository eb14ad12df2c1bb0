"""A regression on more and more paths, until its error meets a tolerance."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from quietmc._engine.basis import Basis
from quietmc._estimation.assessment import Assessment, missed_tolerance
from quietmc._estimation.refine import Estimator, Move, refine
from quietmc._numerics.conditional_value import ConditionalValue
from quietmc._parts.part import Algorithm
from quietmc._regression.regression import Regression
from quietmc._sampling.doubts import Doubt
from quietmc._sampling.run import Run

#: The paths of the first fit, and of the only one if there is no tolerance and no budget.
USUAL_PATHS = 4096
#: The most paths under a tolerance with no budget. They are all held in memory.
_MOST_PATHS = 2**20
#: The fresh paths at whose states the error is averaged. They reach beyond those of a first fit,
#: where a polynomial may run wild.
_POINTS = 16 * USUAL_PATHS
#: Each fit has at most this many times the paths of the last, and aims this far past the forecast.
_MOST_GROWTH, _OVERSHOOT = 16, 1.3


class GrowingConditional(Estimator):
    """The error is the root mean square half-width of the fit, over the states that paths reach."""

    def __init__(
        self, value: ConditionalValue, algorithm: Algorithm, basis: Basis | None, run: Run
    ) -> None:
        self.run, self._value = run, value
        self._fitted = functools.partial(value.fitted, method=algorithm, basis=basis)
        self._points = value.states(run.stream().take(_POINTS))
        self._fit_on(int(min(USUAL_PATHS, run.limits.total)))

    def _fit_on(self, paths: int) -> bool:
        began, child = self.run.seconds, self.run.child(tolerance=(0, 0), price=0)
        self.run.spend(self._value.checked_paths(paths))
        fit = self._fitted(paths, run=child)
        points = self._points
        values, errors = (
            np.reshape(read(*points), (len(points[0]), -1)) for read in (fit, fit.stderr)
        )
        noise = Assessment.of_noise(
            values.std(axis=0), np.sqrt(np.mean(errors**2, axis=0)), paths, self.run.confidence
        )
        self.fit, self._paths, self._now = fit, paths, noise
        self._repeats_in_time = self.run.share_in_time(began)
        return True

    def assess(self) -> Assessment:
        return self._now

    def _record(self, now: Assessment) -> Mapping[str, Any]:
        return {"size": self.fit.size, "error": now.half_width.squeeze()}

    def moves(self, now: Assessment, is_done: bool) -> Iterator[Move]:
        run = self.run
        room = min(run.limits.left, _MOST_PATHS, self._paths * self._repeats_in_time / 2)
        if room >= 2 * self._paths:
            excess = np.max(now.half_width / np.maximum(self._tolerance(now), 1e-150))
            growth = min(max(_OVERSHOOT * excess**2, 2), _MOST_GROWTH)
            yield Move(lambda: self._fit_on(int(min(self._paths * growth, room))))

    def result(self) -> Regression:
        """Refine it, and return the last fit with the whole run's cost and warnings."""
        now, run = refine(self), self.run
        for doubt in (*map(Doubt, self.fit.warnings), *missed_tolerance(run, now, is_fit=True)):
            run._doubt(doubt)
        details = {**self.fit.details, "seed": run.seed}
        return dataclasses.replace(self.fit, **run.ledger(), details=details)
