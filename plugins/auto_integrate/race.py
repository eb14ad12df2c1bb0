"""A growing fit against plain Sobol points.

The plain points' error on more samples is forecast from the rate at which it has been falling. What
a fit leaves is rough, so its mean on n samples is forecast to have the error e/√n, where e is the
fit's own error. Every choice rests on counted work and never on the clock, `max_seconds` apart.
"""

import math

import numpy as np

from quietmc.kit import (
    DEFAULT_WORK,
    Floats,
    Integral,
    Run,
    SobolTally,
    as_basis,
    require_orthonormal,
    samples_needed,
    weighting_centre,
)
from quietmc.plugins.auto_integrate.learner import Learner
from quietmc.plugins.auto_integrate.rules import FIT, RACE


class _Race:
    """The two contenders."""

    plain: SobolTally

    def __init__(self, problem: Integral, run: Run) -> None:
        self.problem, self.run, self.program = problem, run, problem.program()
        #: The work of one evaluation.
        self.price = self.program.cost
        if not self.program.native:
            self.price = max(self.price, RACE.least_callback_work)
        self.learner = Learner(problem, run, require_orthonormal(as_basis("orthonormal")))
        #: The samples and the error after each stage of the fit.
        self._stages: list[tuple[int, Floats]] = []

    @property
    def _may_learn(self) -> bool:
        return not (self.learner.is_exact or self.run.limits.is_past(FIT.share_of_time))

    def _extend_fit(self, most_samples: int) -> bool:
        """Take a stage that keeps the fit within so many samples, and say whether there was one."""
        has_grown = self.learner.advance(most_samples - self.learner.samples)
        if has_grown:
            self._stages.append((self.learner.samples, self.learner.error))
        return has_grown

    def _fit_error_at(self, samples: int) -> Floats:
        """Return the fit's error on more samples, if it falls as the power that it lately has."""
        if len(self._stages) < RACE.least_stages:
            return np.asarray(self.learner.error / RACE.early_gain)
        (few, before), (many, now) = self._stages[-1 - RACE.stages_for_rate], self._stages[-1]
        fall: Floats = np.minimum(now / np.maximum(before, 1e-300), 1)
        return now * fall ** (math.log(samples / many) / math.log(many / few))

    def _controlled(self, budget: int | None) -> SobolTally:
        return SobolTally(self.run, self.learner.controlled(), budget=budget, label=1)


class ToleranceRace(_Race):
    """Learns for as long as that has cost less than finishing would."""

    def __init__(self, problem: Integral, run: Run) -> None:
        super().__init__(problem, run)
        self._allowed = run.limits.planned(self.program.cost)
        self.plain = SobolTally(run, self.program)

    def winner(self) -> SobolTally:
        """Return the tally that should reach the tolerance with the less work."""
        pilot = max(RACE.least_samples, min(RACE.most_pilot, RACE.pilot_work / self.price))
        if not self.plain.grow(pilot, max(self._allowed // RACE.plain_share, self.plain.scrambles)):
            return self.plain
        self._try_tail_weights()
        while self._may_learn:
            self._keep_pace()
            if not self._is_next_stage_worthwhile():
                break
            if not self._extend_fit(min(self._allowed // 2, self._allowed - self.plain.count)):
                break
        return self._cheaper_to_finish()

    def _try_tail_weights(self) -> None:
        """Sample more of the tails, if a few extreme points hold the error up."""
        problem, plain, inputs = self.problem, self.plain, len(self.problem.ranks)
        if (
            inputs > RACE.most_tail_weighted
            or not self.program.native
            or samples_needed(plain) < RACE.tail_repayment * plain.count
            or RACE.trial_share * plain.count > self._allowed
            or np.all(plain.tail_error < RACE.tail_share * plain.noise)
        ):
            return
        centres = weighting_centre(plain.value, plain.plain_sd)
        constant = problem.zero(self.learner.fit.basis).plus(centres[:, np.newaxis])
        reach = problem.reach(self.run, plain.value, plain.plain_sd)
        weighted = SobolTally(self.run, problem.program(constant, range(inputs), reach=reach))
        weighted.grow(plain.count, plain.count)
        if np.all(weighted.stderr < plain.stderr):
            self.plain = weighted

    def _keep_pace(self) -> None:
        """Grow the plain sample beside the fit, which sharpens the forecast for it."""
        plain, spent = self.plain, self._spent_on_fit
        while samples_needed(plain) > plain.count and RACE.pace * plain.count * self.price < spent:
            if not self.program.native and 2 * plain.count >= self.learner.samples:
                break
            if not plain.grow(np.inf, self._allowed // RACE.plain_share):
                break

    def _is_next_stage_worthwhile(self) -> bool:
        learner, spent, plain_work = self.learner, self._spent_on_fit, self._plain_work()
        finishing = min(plain_work, self._controlled_work(learner.error))
        samples, work = learner.next_stage()
        if spent + work + samples * self.price > RACE.most_of_finishing * finishing:
            return False
        if learner.work > FIT.work_for_tolerance + learner.samples * self.price:
            return False
        is_out_of_reach = samples_needed(self.plain) > self._allowed and learner.work > DEFAULT_WORK
        if spent <= RACE.patient_share * finishing and not is_out_of_reach:
            return True
        hoped = self._fit_error_at(RACE.forecast_growth * learner.samples)
        return self._controlled_work(hoped) <= plain_work

    def _cheaper_to_finish(self) -> SobolTally:
        """Try the fit on Sobol points if it has a chance, and return the better tally."""
        plain, learner = self.plain, self.learner
        # A constant is no control, however exactly it fits the points so far.
        if not learner.fit.variance.any():
            return plain
        if self._controlled_work(learner.error / RACE.sobol_gain) >= self._plain_work():
            return plain
        controlled = self._controlled(None)
        trial = max(RACE.least_samples, min(plain.count // 2, learner.samples))
        if not controlled.grow(trial, self._allowed - self.run.evaluations):
            return plain
        work = (samples_needed(controlled) - controlled.count) * self._controlled_price
        return controlled if work < self._plain_work() or learner.is_exact else plain

    @property
    def _spent_on_fit(self) -> float:
        return self.learner.work + self.learner.samples * self.price

    @property
    def _controlled_price(self) -> float:
        return self.price + RACE.term_work * self.learner.size

    def _plain_work(self) -> float:
        """Return the work that the plain points still need."""
        needed = samples_needed(self.plain)
        return (needed - self.plain.count) * self.price * self._penalty(needed)

    def _controlled_work(self, error: Floats) -> float:
        """Return the work of averaging what a fit with this error leaves."""
        with np.errstate(all="ignore"):
            excess = RACE.errors_a_half_width * error / self.run.tolerance(self.plain.value)
            worst = float(min(np.max(np.nan_to_num(excess, nan=0.0)), 1e100))
        needed = max(worst**2, RACE.least_samples)
        return needed * self._controlled_price * self._penalty(needed)

    def _penalty(self, needed: float) -> float:
        return 1 if needed <= self._allowed else RACE.beyond_budget


class BudgetRace(_Race):
    """Tries the fit on a small part of the budget, and gives it half if the forecast is good."""

    def __init__(self, problem: Integral, run: Run) -> None:
        super().__init__(problem, run)
        # A run that was asked for nothing should feel immediate, unless f itself is slow.
        is_patient = run.budget or not self.program.native
        if run.max_seconds == math.inf:
            run.limits.default_to(min(run.affordable(self.price), RACE.default_budget))
        self._allowed = run.limits.planned(self.program.cost) - problem.reserve(run)
        self._most_work = self._allowed * self.price + (FIT.work_for_budget if is_patient else 0)
        self._whole = run.budget and run.budget - problem.reserve(run)
        untried = self._whole and self._whole - self._whole // RACE.trial_share
        self.plain = SobolTally(run, self.program, budget=untried)

    def winner(self) -> SobolTally:
        """Return the tally that should have the smaller error when the budget is spent."""
        budget, learner, plain = self._allowed, self.learner, self.plain
        if budget < RACE.pilot_share * (len(self.problem.ranks) + 2) or self._is_out_of_work:
            self.plain = SobolTally(self.run, self.program, budget=self._whole)
            return self.plain
        plain.grow(budget / RACE.pilot_share, budget // 2)
        rate = max(plain.rate, RACE.least_plain_rate)
        plain_error = plain.stderr * (plain.count / budget) ** rate

        self._learn(budget // RACE.trial_share)
        is_promising = self._can_learn and not np.any(
            self._fit_error_at(budget // 2) > plain_error * math.sqrt(budget / 2)
        )
        if is_promising:
            self._learn(budget // 2 - plain.count)

        left = budget - self.run.evaluations
        wins = np.all(learner.error <= plain_error * math.sqrt(left))
        return self._controlled(left) if is_promising or wins or learner.is_exact else plain

    def _learn(self, most_samples: int) -> None:
        while self._can_learn and self._extend_fit(most_samples):
            pass

    @property
    def _can_learn(self) -> bool:
        return self._may_learn and not self._is_out_of_work

    @property
    def _is_out_of_work(self) -> bool:
        return self.learner.work + self.learner.next_stage()[1] > self._most_work
