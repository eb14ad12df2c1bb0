"""Stopping at any time, as the limit of stopping on ever more dates.

Each level has twice the dates of the last, and a step ends on each. The lower bounds are
extrapolated as the means of any diffusion are: at order 1 for an American option, and at order 1/2
where the payoff has a kink or a jump on the boundary.
"""

from collections.abc import Iterator

import numpy as np

from quietmc.kit import Bracket, DateLimit, Floats, Run, Stopping, extrapolate, stable_steps
from quietmc.kit._internal import LEAST_LEVELS, Assessment, Move, refine
from quietmc.plugins.stopping.bounds import StoppingLevel, learner_for
from quietmc.plugins.stopping.levels import BracketEstimator, LevelLimit

#: On fewer dates, the changes do not yet follow their order.
_LEAST_DATES = 8
#: The most levels. The last of them has 4096 dates or more.
_MOST_LEVELS = 10
#: A level takes about this many times the last one's work to learn, and to value as well.
_GROWTH = 3.5


class AtAnyTime(BracketEstimator):
    """The bounds on each number of dates so far."""

    def __init__(self, problem: Stopping, run: Run) -> None:
        self._dates = max(stable_steps(problem.smooth, run), _LEAST_DATES)
        super().__init__(problem, run)

    def result(self) -> Bracket:
        """Refine the bounds, and return their limit."""
        refine(self)
        if len(self.levels) < LEAST_LEVELS:
            self.run.warn(
                f"The budget or the time allowed only {len(self.levels[-1].problem.dates)} dates, "
                "so the bracket leaves out what stopping at any time would add. Raise it."
            )
            return self.bracket(0.0)
        for level in self.levels:
            figures = {"paths": level.tally.count, "level_value": level.tally.value[0]}
            self.run.history.append({"level_steps": level.steps, **figures})
        coarser, order = self.levels[-2], self.limit.order
        limit = DateLimit(self.gain, self.stderr, order, coarser.problem, coarser.continuation)
        return self.bracket(self.limit.bias, limit, extrapolation_order=order)

    def _learned(self, number: int) -> StoppingLevel:
        return learner_for(self.problem.on_dates(self._dates, number), self.run).level(number, 0)

    def _first_share(self) -> float:
        return 1 / (2 * LEAST_LEVELS)

    def _next_cost(self) -> tuple[float, float] | None:
        finest = self.levels[-1]
        cost = _GROWTH * self._last_evaluations, _GROWTH * (finest.learning_work + finest.work)
        return cost if len(self.levels) < _MOST_LEVELS else None

    def _levels_for_bias(self) -> Iterator[Move]:
        fits_budget = _GROWTH * self._last_evaluations <= self.run.limits.left
        if len(self.levels) < LEAST_LEVELS and fits_budget:
            yield Move(self._add_level)

    def _sampling(self, now: Assessment) -> Iterator[Move]:
        # On too few dates, more paths would only narrow the bracket around another value.
        return super()._sampling(now) if len(self.levels) >= LEAST_LEVELS else iter(())

    def _limit(self, means: Floats, errors: Floats) -> LevelLimit:
        each = np.eye(len(means))
        if len(means) < LEAST_LEVELS:
            return LevelLimit(each[-1], 0 * each[-1])
        limit = extrapolate(each, means, errors, order=1)
        figures = map(float, (limit.bias, limit.sure_bias, limit.order))
        return LevelLimit(limit.weights, limit.bias_weights, *figures)
