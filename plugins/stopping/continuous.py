"""Stopping at any time, as the limit of stopping on ever more dates.

Each level has twice the dates of the last, and a step ends on each. The lower bounds are
extrapolated as the means of any diffusion are: at order 1 for an American option, and at order 1/2
where the payoff has a kink or a jump on the boundary. So the bracket's half-width is

    (upper - lower)/2 on the finest level  +  t × the limit's standard error  +  its bias.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietmc.kit import (
    DEFAULT_WORK,
    Bracket,
    DateLimit,
    Floats,
    Run,
    Stopping,
    critical_value,
    extrapolate,
    lacks_events,
    stable_steps,
)
from quietmc.plugins.stopping.bounds import Bounds, learner_for, valuing_work
from quietmc.plugins.stopping.regression import CUT_SHORT


@dataclass(frozen=True)
class DateRules:
    """When to double the dates, and when to add paths."""

    #: On fewer dates, the changes do not yet follow their order.
    least_dates: int = 8
    #: Three levels give an order, and a fourth can show that they fit it by chance.
    least_levels: int = 4
    #: This many have 4096 dates or more.
    most_levels: int = 10
    #: A level's first batch, which takes at most one part in so many of what is left of a budget.
    first_paths: int = 1024
    first_share: int = 8
    #: The dates are doubled once the gap and the sure bias take this share of the tolerance.
    systematic_share: float = 0.6
    #: A level takes about this many times the last one's work to learn, and to value as well.
    growth: float = 3.5
    #: Noise in the estimate of the bias widens the interval too, and counts with this weight.
    bias_noise_weight: float = 0.6
    #: Paths stop once all the noise is this share of the rest of the half-width.
    least_noise_share: float = 0.05


RULES = DateRules()


class _Level(NamedTuple):
    problem: Stopping
    bounds: Bounds
    #: How its values were learned.
    values: str


class _Limit(NamedTuple):
    """What more dates add to the finest bounds, and the terms of the half-width."""

    gain: float
    stderr: float
    noise: float
    gap: float
    bias: float
    sure_bias: float
    order: float
    #: What each level's noise brings to the half-width.
    by_level: Floats


def at_any_time(problem: Stopping, run: Run) -> Bracket:
    """Estimate the limit, test it, and add a level or paths, until it is tight."""
    levels = _Levels(problem, run)
    while len(levels.levels) < RULES.least_levels:
        if not (levels.fits_budget and levels.add_level()):
            return levels.too_few()
    while True:
        limit = levels.limit()
        if not levels.extend(limit):
            return levels.bracket(limit)


class _Levels:
    """The bounds on each number of dates so far."""

    def __init__(self, problem: Stopping, run: Run) -> None:
        self._problem, self._run, self._work, self._spent = problem, run, 0.0, 0
        self._steps = max(stable_steps(problem.smooth, run), RULES.least_dates)
        self.levels = [self._started(0)]
        self._is_late = not self.levels[0].bounds.is_whole
        if self._is_late:
            run.warn(CUT_SHORT)

    def _started(self, number: int) -> _Level:
        before = self._run.evaluations
        problem = self._problem.on_dates(self._steps, number)
        learner = learner_for(problem, self._run)
        bounds = learner.bounds(number, 0)
        allowed = max(self._run.limits.left / RULES.first_share, 2)
        bounds.tally.grow(RULES.first_paths, allowed)
        self._work += bounds.work + valuing_work(bounds.tally)
        self._spent = self._run.evaluations - before
        return _Level(problem, bounds, learner.name)

    @property
    def fits_budget(self) -> bool:
        """Whether the evaluations that are left would pay for another level."""
        return RULES.growth * self._spent <= self._run.limits.left

    def add_level(self) -> bool:
        """Learn the next level, and keep it unless the time ran out. Say whether it was kept."""
        if self._is_late or len(self.levels) >= RULES.most_levels:
            return False
        self._is_late = True
        with self._run.limits.attempt():
            if (finer := self._started(len(self.levels))).bounds.is_whole:
                self.levels.append(finer)
                self._is_late = False
        return not self._is_late

    def limit(self) -> _Limit:
        """Return what the levels add up to, and report it."""
        tallies = [own.bounds.tally for own in self.levels]
        means, errors = np.transpose([(own.value[0], own.stderr[0]) for own in tallies])
        found, finest = extrapolate(np.eye(len(means)), means, errors, order=1), tallies[-1]
        stderr = max(math.hypot(*(found.weights * errors)), float(finest.stderr[1]))
        bias_weights = RULES.bias_noise_weight * found.bias_weights
        limit = _Limit(
            gain=float(found.weights @ means - means[-1]),
            stderr=stderr,
            noise=critical_value(self._run.confidence, finest.freedom) * stderr,
            gap=float(finest.value[1] - finest.value[0]) / 2,
            bias=float(found.bias),
            sure_bias=float(found.sure_bias),
            order=float(found.order),
            by_level=np.hypot(found.weights, bias_weights) * errors,
        )
        limit.by_level[-1] = max(limit.by_level[-1], finest.stderr[1])
        self._run.report(
            value=self._value(limit),
            half_width=limit.gap + limit.noise + limit.bias,
            plain_sd=float(finest.plain_sd[0]),
            steps=self.levels[-1].bounds.steps,
            gap=2 * limit.gap,
        )
        return limit

    def _value(self, limit: _Limit) -> float:
        return float(self.levels[-1].bounds.tally.value.mean()) + limit.gain

    def extend(self, limit: _Limit) -> bool:
        """Add a level if paths cannot help enough, or else paths. Say whether either was added."""
        run, finest = self._run, self.levels[-1].bounds
        is_exact = np.full(2, not self._problem.process.is_random(self._problem.reward))
        if lacks_events(finest.tally, is_exact) and valuing_work(finest.tally) < DEFAULT_WORK:
            return self._double(finest)
        tolerance = float(run.tolerance(np.array(self._value(limit))))
        if limit.gap + limit.noise + limit.bias <= tolerance or not finest.tally.plain_sd.any():
            return False
        # With no tolerance, the two kinds of error are kept alike.
        allowed = RULES.systematic_share * tolerance if run.has_tolerance else limit.noise
        work = RULES.growth * (finest.work + valuing_work(finest.tally))
        can_refine = run.limits.affords(RULES.growth * self._spent, work, self._work)
        if limit.gap + limit.sure_bias > allowed and can_refine and self.add_level():
            return True
        if limit.noise < RULES.least_noise_share * (limit.gap + limit.sure_bias):
            return False
        costs = [valuing_work(own.bounds.tally) for own in self.levels]
        return self._double(self.levels[int(np.argmax(limit.by_level**2 / costs))].bounds)

    def _double(self, bounds: Bounds) -> bool:
        run, count, work = self._run, bounds.tally.count, valuing_work(bounds.tally)
        fits = count <= run.limits.left if run.budget else self._work + work <= run.most_work
        self._work += work
        return fits and bounds.tally.grow(2 * count, 2 * count)

    def too_few(self) -> Bracket:
        """Return the finest level's own bracket, when there was no room for enough of them."""
        self._run.warn(
            f"The budget or the time allowed only {len(self.levels[-1].problem.dates)} dates, so "
            "the bracket leaves out what stopping at any time would add. Raise it."
        )
        return self._finest(bias=0.0)

    def bracket(self, limit: _Limit) -> Bracket:
        """Return the result."""
        for level in self.levels:
            tally = level.bounds.tally
            self._run.history.append(
                {
                    "level_steps": level.bounds.steps,
                    "paths": tally.count,
                    "level_value": tally.value[0],
                }
            )
        coarser = self.levels[-2]
        found = DateLimit(
            limit.gain, limit.stderr, limit.order, coarser.problem, coarser.bounds.continuation
        )
        return self._finest(limit.bias, found, extrapolation_order=limit.order)

    def _finest(self, bias: float, limit: DateLimit | None = None, **details: float) -> Bracket:
        problem, bounds, values = self.levels[-1]
        return problem.bracket(
            bounds.tally,
            bounds.continuation,
            bounds.states,
            size=bounds.size,
            dual=True,
            bias=bias,
            limit=limit,
            scheme=problem.process.scheme.name,
            steps=bounds.steps,
            values=values,
            **details,
        )
