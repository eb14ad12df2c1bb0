"""What the rungs of a ladder add up to, and what more accuracy would cost."""

import math
from collections.abc import Sequence

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.extrapolation import Limit, extrapolate
from quietmc._methods.rungs import Rung
from quietmc._sampling.averaging import pooled_freedom
from quietmc._sampling.student import critical_value


class Outlook:
    """The estimate from some rungs, with an entry for each payoff.

    With no `order` the finest rung is taken as it is, and there is no bias.
    """

    def __init__(
        self, rungs: Sequence[Rung], order: float | None, confidence: float, *, erratic: bool
    ) -> None:
        self._rungs = rungs
        levels = np.eye(len(rungs))
        for level, rung in enumerate(rungs):
            levels[level] += rung.relative * levels[level - 1]
        #: The finest rung that stands by itself.
        self.base = int(np.argmax(levels[-1]))
        means = np.array([rung.tally.value for rung in rungs])
        errors = np.array([rung.tally.stderr for rung in rungs])
        limits = [
            extrapolate(levels, own[0], own[1], order, erratic=erratic)
            if order
            else Limit(levels[-1], 0, 0, 0 * levels[-1], 0)
            for own in zip(means.T, errors.T, strict=True)
        ]
        weights = np.transpose([limit.weights for limit in limits])
        bias_weights = np.transpose([limit.bias_weights for limit in limits])
        self.by_level = levels @ means
        self.value: Floats = (weights * means).sum(axis=0)
        self.stderr: Floats = np.hypot.reduce(np.abs(weights) * errors, axis=0)
        self.bias = np.array([limit.bias for limit in limits], dtype=float)
        self.sure_bias = np.array([limit.sure_bias for limit in limits], dtype=float)
        self.order = min(limit.order for limit in limits)
        self.stalled = any(limit.stalled for limit in limits)
        self.round_off = (
            1e-15
            * math.sqrt(rungs[-1].steps)
            * np.hypot(self.value, rungs[self.base].tally.plain_sd)
        )
        self.stalled &= bool(np.any(self.bias > 100 * self.round_off))
        self.freedom = pooled_freedom(
            np.abs(weights) * errors, [rung.tally.freedom for rung in rungs]
        )
        self.half_width: Floats = critical_value(confidence, self.freedom) * self.stderr + self.bias
        # Noise in the bias widens the interval too, though by less.
        self._sway = np.hypot(weights, 0.6 * bias_weights) * errors

    def variances(self, goal: Floats) -> Floats:
        """Return each rung's part of the squared half-width, over the goal's, at its worst."""
        with np.errstate(over="ignore"):
            return np.asarray(np.minimum(3 * self._sway / goal, 1e30).max(axis=1) ** 2)

    def shares(self, goal: Floats) -> Floats:
        """Return the share of the variance, and of the work, that is best left to each rung."""
        roots = np.sqrt(self.variances(goal) * [rung.work for rung in self._rungs]) + 1e-100
        return np.asarray(roots / roots.sum())

    def work_to(self, goal: Floats) -> float:
        """Return about how much more work would bring the noise within the goal."""
        excess = self.variances(np.maximum(goal - self.sure_bias, goal / 2)) / self.shares(goal)
        return sum(
            rung.work
            * max(
                float(times) ** (0.5 / min(rung.tally.rate, 0.5 if rung.control else 0.75)) - 1, 0
            )
            for rung, times in zip(self._rungs, excess, strict=True)
        )
