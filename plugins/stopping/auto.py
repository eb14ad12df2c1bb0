"""The default for early exercise: both bounds, refined until their bracket is tight.

The bracket's half-width is

    (upper - lower)/2  +  t × the bounds' mean standard error  +  the steps' bias.

More paths shrink the second term. The other two need a finer level: shorter steps, and a better
value function. The bias is read from the change in the lower bound between the last two levels.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    DEFAULT_WORK,
    Algorithm,
    Bracket,
    Run,
    Stopping,
    Tally,
    bias_after_halving,
    critical_value,
    lacks_events,
)
from quietmc.plugins.stopping.bounds import Bounds, learner_for, valuing_work
from quietmc.plugins.stopping.continuous import at_any_time
from quietmc.plugins.stopping.regression import CUT_SHORT


@dataclass(frozen=True)
class StoppingRules:
    """When to learn a finer level, and when to add paths."""

    #: Fewer paths cannot both learn a policy and value it.
    least_budget: int = 32
    #: A level's first batch. It takes at most one part in so many of what is left, for the sake of
    #: finer levels, unless the budget is too small for any.
    first_paths: int = 1024
    first_share: int = 4
    least_budget_for_levels: int = 2**12
    #: This level has 64 times the steps of the first, and on a grid 5 times the nodes along each
    #: state.
    highest_level: int = 6
    #: A finer level is learned once the gap and the bias take this share of the tolerance. The
    #: noise would otherwise have to fit in under 0.4 of it, at over six times the paths. Ablation:
    #: finer level at a share.
    systematic_share: float = 0.6
    #: The bias counts toward that only beyond this many times the noise's half-width.
    noise_in_bias: float = 2
    #: A level is learned only if the caps allow this many times its learning, and so many times the
    #: present valuation, since it must be valued at least as well on paths twice as dear.
    learning_margin: float = 2
    valuing_margin: float = 4
    #: The second level takes three times as long as the first to learn, and half of `max_seconds`
    #: is for learning. So, unless a tolerance needs it, it is tried only if the first took under
    #: this share.
    time_for_bias: float = 1 / 8
    #: On long steps, the first change can pass through zero while the bias is large. So
    #: a third level is learned at once if the second has fewer steps than this.
    trusted_steps: int = 64
    #: The coarser level gets the paths when its error is this many times the finer one's. It counts
    #: in the bias alone, and with less weight.
    coarser_error: float = 2
    #: Paths stop, unless there is a budget to use up, once the noise is this share of the gap. No
    #: number of them could then narrow the bracket by more.
    least_noise_share: float = 0.05


RULES = StoppingRules()


@dataclass(frozen=True)
class Auto(Algorithm):
    """A learned martingale, as the control of the lower bound and for a dual upper bound.

    Up to two states it comes from a grid. Beyond, it comes from regressions and inner paths.
    """

    name = "auto"

    def optimal_stopping(self, problem: Stopping, run: Run) -> Bracket:
        """Estimate the bracket, test it, and add a level or paths, until it is tight."""
        if run.limits.total < RULES.least_budget:
            raise InputError(
                f"budget must be at least {RULES.least_budget} to learn a policy and value it, got "
                f"{run.budget}."
            )
        if problem.is_continuous:
            return at_any_time(problem, run)
        levels = _Levels(problem, run)
        while True:
            width = levels.estimate()
            if levels.is_done(width) or not levels.extend(width):
                return levels.bracket(width)


class _Width(NamedTuple):
    """The terms of the half-width, and the tolerance on their sum. A bias of None is unmeasured."""

    gap: float
    noise: float
    bias: float | None
    tolerance: float

    @property
    def total(self) -> float:
        return self.gap + self.noise + (self.bias or 0)


class _Levels:
    """The finest bounds so far, and those of the level before, which give the steps' bias."""

    def __init__(self, problem: Stopping, run: Run) -> None:
        self.problem, self.run = problem, run
        self._learner = learner_for(problem, run)
        self._is_exact = problem.steps is None and math.isinf(problem.process.order)
        self._measures_bias = problem.steps is None and not self._is_exact
        self._number, self._work, self._earlier_bias = 0, 0.0, 0.0
        self._finest = self._started(0)
        self._coarser: Tally | None = None
        self._is_late = not self._finest.is_whole
        if self._is_late:
            run.warn(CUT_SHORT)
        has_second = self._measures_bias and self._can_measure_bias() and self._add_level()
        if has_second and self._finest.steps < RULES.trusted_steps and self._can_measure_bias():
            self._add_level()

    def estimate(self) -> _Width:
        run, tally = self.run, self._finest.tally
        lower, upper = tally.value
        width = _Width(
            gap=float(upper - lower) / 2,
            noise=critical_value(run.confidence, tally.freedom) * float(tally.stderr.mean()),
            bias=self._bias()[0],
            tolerance=float(run.tolerance(tally.value.mean())),
        )
        run.report(
            value=float(tally.value.mean()),
            half_width=width.total,
            plain_sd=float(tally.plain_sd[0]),
            steps=self._finest.steps,
            gap=2 * width.gap,
        )
        return width

    def is_done(self, width: _Width) -> bool:
        """Say whether the tolerance is met, or every path collects the same at both levels."""
        is_constant = not (self._finest.tally.plain_sd.any() or width.bias)
        return (is_constant or width.total <= width.tolerance) and not self._lacks_events

    def extend(self, width: _Width) -> bool:
        """Add a level if paths cannot help enough, or else paths. Say whether either was added."""
        systematic = width.gap + max((width.bias or 0) - RULES.noise_in_bias * width.noise, 0)
        # With no tolerance, the two kinds of error are kept alike.
        allowed = (
            RULES.systematic_share * width.tolerance if self.run.has_tolerance else width.noise
        )
        if systematic > allowed and self._affords_level() and self._add_level():
            return True
        is_worthwhile = width.noise > RULES.least_noise_share * width.gap or self._lacks_events
        has_time_to_use = not self.run.has_tolerance and self.run.max_seconds < math.inf
        is_to_be_spent = has_time_to_use or self.run.fixed_budget is not None
        return (is_worthwhile or is_to_be_spent) and self._add_paths()

    @property
    def _lacks_events(self) -> bool:
        """Whether too few paths have paid anything unusual, and more are still worth a try."""
        tally, is_exact = (
            self._finest.tally,
            not self.problem.process.is_random(self.problem.reward),
        )
        return valuing_work(tally) < DEFAULT_WORK and lacks_events(tally, np.full(2, is_exact))

    def bracket(self, width: _Width) -> Bracket:
        finest = self._finest
        return self.problem.bracket(
            finest.tally,
            finest.continuation,
            finest.states,
            size=finest.size,
            dual=True,
            bias=width.bias,
            scheme=self.problem.process.scheme.name,
            steps=finest.steps,
            values=self._learner.name,
        )

    def _bias(self) -> tuple[float | None, float]:
        """Return the bias, and as much of it as noise cannot explain."""
        if self._coarser is None:
            return 0.0 if self._is_exact else None, 0.0
        earlier, later = self._coarser, self._finest.tally
        change, stderr = (
            later.value[0] - earlier.value[0],
            math.hypot(earlier.stderr[0], later.stderr[0]),
        )
        # If every path collected the same, the martingale only added noise.
        if not (earlier.plain_sd.any() or later.plain_sd.any()):
            change, stderr = later.mean_of("plain")[0] - earlier.mean_of("plain")[0], 0.0
        return bias_after_halving(
            change, stderr, self.problem.process.order, earlier=self._earlier_bias
        )

    def _started(self, number: int) -> Bounds:
        """Learn a level, and value it on a first batch."""
        bounds, limits = self._learner.bounds(number, number), self.run.limits
        self._work += bounds.work
        share = RULES.first_share if limits.total >= RULES.least_budget_for_levels else 1
        bounds.tally.grow(RULES.first_paths, max(limits.left, 2) / share)
        return bounds

    def _add_level(self) -> bool:
        """Learn the next level, and keep it unless the time ran out. Say whether it was kept."""
        self._is_late = True
        with self.run.limits.attempt():
            if (finer := self._started(self._number + 1)).is_whole:
                self._earlier_bias = self._bias()[1]
                self._coarser = self._finest.tally if self._measures_bias else None
                self._number, self._finest, self._is_late = self._number + 1, finer, False
        return not self._is_late

    def _add_paths(self) -> bool:
        tally = self._finest.tally
        if self._coarser and self._coarser.stderr[0] > RULES.coarser_error * tally.stderr[0]:
            tally = self._coarser
        count, work = tally.count, valuing_work(tally)
        # A tally knows its own pace, which learning says little of.
        fits = (
            count <= self.run.limits.left
            if self.run.budget
            else self._work + work <= self.run.most_work
        )
        if not (fits and tally.grow(2 * count, 2 * count)):
            return False
        self._work += valuing_work(tally) / 2
        return True

    def _next_level(self) -> tuple[int, float]:
        """Return the evaluations and the work of learning it, which is infinite past the last."""
        if self._number >= RULES.highest_level or self._is_late:
            return 0, math.inf
        return self._learner.forecast(self._number + 1)

    def _can_measure_bias(self) -> bool:
        """Say whether to learn another level at once. Only the user's own caps prevent it."""
        limits = self.run.limits
        has_time = (
            limits.may_learn if self.run.has_tolerance else not limits.is_past(RULES.time_for_bias)
        )
        is_uncapped = self.run.budget is None and has_time
        return math.isfinite(self._next_level()[1]) and (is_uncapped or self._affords_level())

    def _affords_level(self) -> bool:
        samples, learning = self._next_level()
        evaluations = RULES.learning_margin * (samples + RULES.first_paths)
        work = RULES.learning_margin * learning + RULES.valuing_margin * valuing_work(
            self._finest.tally
        )
        return self.run.limits.affords(evaluations, work, self._work)
