"""Stopping on given dates. Each level has half the steps' length, and a better value function.

The two change together, so the bias is read from the last two levels alone, at the scheme's order.
"""

import math
from collections.abc import Iterator

import numpy as np

from quietmc.kit import Bracket, Floats, Run, Stopping, bias_after_halving
from quietmc.kit._internal import FIRST_BATCH, LEARNING_SHARE, Move, refine, still_to_come
from quietmc.plugins.stopping.bounds import StoppingLevel, learner_for
from quietmc.plugins.stopping.levels import BracketEstimator, LevelLimit

#: A level's first batch takes `_FIRST_SHARE` of what is left, for the sake of finer levels, unless
#: budget < _LEAST_BUDGET_FOR_LEVELS, which is too small for any.
_FIRST_SHARE, _LEAST_BUDGET_FOR_LEVELS = 1 / 4, 2**12
#: The most levels. The last has 64 times the steps of the first, and on a grid 5 times the nodes
#: along each state.
_MOST_LEVELS = 7
#: A level is learned only if the caps allow _LEARNING_MARGIN * its learning + _VALUING_MARGIN * the
#: present valuation, since it must be valued at least as well on paths that cost twice as much.
_LEARNING_MARGIN, _VALUING_MARGIN = 2, 4
#: The second level takes three times as long as the first to learn, and half of `max_seconds` is
#: for learning. So, unless a tolerance needs it, it is tried only if the first took this share.
_TIME_FOR_BIAS = 1 / 8
#: On long steps the first change can pass through zero while the bias is large. So a third level is
#: learned at once if the second has fewer steps than this.
_TRUSTED_STEPS = 64


class OnDates(BracketEstimator):
    """The bounds for a problem's own dates."""

    def __init__(self, problem: Stopping, run: Run) -> None:
        self._learner = learner_for(problem, run)
        self._measures_bias = problem.steps is None and math.isfinite(problem.process.order)
        super().__init__(problem, run)

    def result(self) -> Bracket:
        """Refine the bounds, and return them."""
        refine(self)
        is_left_out = self._measures_bias and len(self.levels) < 2
        if is_left_out and self.run.limits._is_timed and self.run.has_tolerance:
            self.run.warn(
                "The time ran out before the bias of the steps was measured. Raise max_seconds."
            )
        return self.bracket(self.limit.bias)

    def _learned(self, number: int) -> StoppingLevel:
        return self._learner.level(number, number)

    def _first_share(self) -> float:
        return _FIRST_SHARE if self.run.limits.total >= _LEAST_BUDGET_FOR_LEVELS else 1

    def _next_cost(self) -> tuple[float, float] | None:
        samples, learning = self._learner.forecast(len(self.levels))
        if len(self.levels) >= _MOST_LEVELS or math.isinf(learning):
            return None
        work = _LEARNING_MARGIN * learning + _VALUING_MARGIN * self.levels[-1].work
        return _LEARNING_MARGIN * (samples + FIRST_BATCH), work

    def _levels_for_bias(self) -> Iterator[Move]:
        count = len(self.levels)
        is_short = count == 1 or (count == 2 and self.levels[-1].steps < _TRUSTED_STEPS)
        if not (self._measures_bias and is_short and self._next_cost()):
            return
        if self.run.budget is None:
            # Only the user's own caps can prevent it.
            latest = LEARNING_SHARE if self.run.has_tolerance else _TIME_FOR_BIAS
            yield Move(self._add_level, latest_start=latest)
        yield from self._finer_level()

    def _limit(self, means: Floats, errors: Floats) -> LevelLimit:
        finest, order = np.eye(len(means))[-1], self.problem.process.order
        if not self._measures_bias or len(means) < 2:
            is_exact = self.problem.steps is None and not self._measures_bias
            return LevelLimit(finest, 0 * finest, 0.0 if is_exact else None)
        # If every path collected the same, the martingale only added noise.
        if not any(level.tally.plain_sd.any() for level in self.levels[-2:]):
            means = np.array([level.tally.mean_of("plain")[0] for level in self.levels])
            errors = 0 * errors
        bias = sure = 0.0
        for k in range(1, len(means)):
            change, stderr = means[k] - means[k - 1], math.hypot(errors[k], errors[k - 1])
            bias, sure = bias_after_halving(change, stderr, order, earlier=sure)
        last_change = finest - np.roll(finest, -1)
        return LevelLimit(finest, still_to_come(order) * last_change, bias, sure)
