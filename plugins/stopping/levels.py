"""Both bounds on ever finer levels, until their bracket is tight.

The bracket's half-width is

    (upper - lower)/2 on the finest level  +  t × the standard error  +  the bias.

More paths shrink the second term. The other two need a finer level, with a better value function
and shorter steps or more dates. The bias is read from the changes in the lower bound.
"""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from quietmc.kit import DEFAULT_WORK, Bracket, DateLimit, Floats, Run, Stopping, lacks_events
from quietmc.kit._internal import (
    BIAS_NOISE_WEIGHT,
    FIRST_BATCH,
    Assessment,
    BoundEstimates,
    Move,
    Refined,
)
from quietmc.plugins.stopping.bounds import StoppingLevel
from quietmc.plugins.stopping.regression import CUT_SHORT


@dataclass(frozen=True)
class StoppingRules:
    """When to learn a finer level, and when to add paths."""

    #: A finer level is learned if gap + sure bias > systematic_share * tolerance. The noise would
    #: otherwise have to fit in under 0.4 of it, at over six times the paths. Ablation: finer level
    #: at a share.
    systematic_share: float = 0.6
    #: Paths stop if noise < least_noise_share * (gap + sure bias), unless there is a budget to use
    #: up. No number of them could then narrow the bracket by more than that share.
    least_noise_share: float = 0.05


RULES = StoppingRules()


class LevelLimit(NamedTuple):
    """What the levels show of the lower bound beyond the finest of them."""

    #: The weight of each level's lower bound in the value, and in the sum that shows the bias.
    weights: Floats
    bias_weights: Floats
    #: None if it is left out.
    bias: float | None = 0.0
    sure_bias: float = 0.0
    #: That at which it was extrapolated, or 0.
    order: float = 0.0


class BracketEstimator(Refined[StoppingLevel]):
    """A subclass says how a level is learned, and how the levels show the bias."""

    shape = ()

    def __init__(self, problem: Stopping, run: Run) -> None:
        self.problem, self.run, self.levels = problem, run, []
        self.levels.append(self._started())
        self._is_late = not self.levels[0].is_whole
        if self._is_late:
            run.warn(CUT_SHORT)

    @abstractmethod
    def _learned(self, number: int) -> StoppingLevel:
        """Return a level with no samples."""

    @abstractmethod
    def _first_share(self) -> float:
        """Return the share of what is left of a budget that a level's first batch may take."""

    @abstractmethod
    def _next_cost(self) -> tuple[float, float] | None:
        """Return the evaluations and the work to allow for a finer level, if there can be one."""

    @abstractmethod
    def _levels_for_bias(self) -> Iterable[Move]:
        """Return the ways to add a level, if there are too few to show the bias."""

    @abstractmethod
    def _limit(self, means: Floats, errors: Floats) -> LevelLimit:
        """Return what each level's lower bound and its standard error show."""

    def _started(self) -> StoppingLevel:
        before, level = self.run.evaluations, self._learned(len(self.levels))
        level.tally.grow(FIRST_BATCH, max(self._first_share() * self.run.limits.left, 2))
        self.work += level.learning_work + level.work
        self._last_evaluations = self.run.evaluations - before
        return level

    def _add_level(self) -> bool:
        """Learn the next level, and keep it unless the time ran out. Say whether it was kept."""
        self._is_late = True
        if (level := self._started()).is_whole:
            self.levels.append(level)
            self._is_late = False
        return not self._is_late

    def assess(self) -> Assessment:
        """Return the interval that spans both bounds."""
        finest, tallies = self.levels[-1].tally, [level.tally for level in self.levels]
        means, errors = np.transpose([(tally.value[0], tally.stderr[0]) for tally in tallies])
        self.limit = limit = self._limit(means, errors)
        #: What finer levels would add to both bounds, and the standard error of the lower with it.
        self.gain = float(limit.weights @ means - means[-1])
        self.stderr = max(math.hypot(*limit.weights * errors), finest.stderr[1]) if self.gain else 0
        self._noises = np.hypot(limit.weights, BIAS_NOISE_WEIGHT * limit.bias_weights) * errors
        self._noises[-1] = max(self._noises[-1], finest.stderr[1])
        bounds = BoundEstimates.of(finest, limit.bias, self.gain, self.stderr, dual=True)
        now, self._gap = bounds.assessment(finest), float(np.diff(bounds.centres)[0]) / 2
        self._noise = float(now.half_width[0]) - self._gap - (limit.bias or 0)
        return now

    def _record(self, now: Assessment) -> Mapping[str, Any]:
        finest = self.levels[-1]
        more = {"plain_sd": float(finest.tally.plain_sd[0]), "steps": finest.steps}
        return {**(super()._record(now) or {}), **more, "gap": 2 * self._gap}

    def _checks(self, now: Assessment, *, is_done: bool) -> Iterator[Move]:
        if not self._is_late:
            yield from (move._replace(is_required=True) for move in self._levels_for_bias())
        finest, is_known = self.levels[-1], not self.problem.process.is_random(self.problem.reward)
        if finest.work < DEFAULT_WORK and lacks_events(finest.tally, np.full(2, is_known)):
            yield self._doubling(finest)

    @property
    def _is_constant(self) -> bool:
        """Whether every path collects the same, at every level."""
        return not (self.levels[-1].tally.plain_sd.any() or self.limit.bias)

    def _needs_finer_level(self, now: Assessment) -> bool:
        # With no tolerance, the two kinds of error are kept alike.
        allowed = RULES.systematic_share * self._tolerance(now)[0] or self._noise
        return not self._is_constant and self._gap + self.limit.sure_bias > allowed

    def _finer_level(self) -> Iterator[Move]:
        if not self._is_late and (cost := self._next_cost()):
            yield Move(self._add_level, *cost)

    def _sampling(self, now: Assessment) -> Iterator[Move]:
        run = self.run
        is_worthwhile = self._noise > RULES.least_noise_share * (self._gap + self.limit.sure_bias)
        is_to_be_spent = not run.has_tolerance and (run.budget or run.limits._is_timed)
        if (is_worthwhile or is_to_be_spent) and not self._is_constant and self._noises.any():
            # The goal is the present noise, so that each round doubles one level.
            shares = (self._noises / self._noises.max()) ** 2
            yield self._more_samples(shares / shares.sum())

    def bracket(
        self, bias: float | None, limit: DateLimit | None = None, **details: float
    ) -> Bracket:
        """Return the finest level's policy and bounds."""
        level = self.levels[-1]
        return level.problem.bracket(
            level.tally,
            level.continuation,
            level.states,
            size=level.size,
            dual=True,
            bias=bias,
            limit=limit,
            scheme=level.problem.process.scheme.name,
            steps=level.steps,
            values=level.method,
            **details,
        )
