"""A growing fit against plain Sobol points.

The plain points' error on more samples is forecast from the rate at which it has been falling. What
a fit leaves is rough, so its mean on n samples is forecast to have the error e/√n, where e is the
fit's own error. Every choice rests on counted work and never on the clock, `max_seconds` apart.
"""

import math
from typing import NamedTuple

import numpy as np

from quietmc.kit import (
    DEFAULT_WORK,
    Floats,
    Integral,
    Program,
    Run,
    SobolTally,
    as_basis,
    require_orthonormal,
    samples_needed,
    weighting_centre,
)
from quietmc.plugins.auto_integrate.learner import Learner
from quietmc.plugins.auto_integrate.rules import FIT, RACE


def _price(program: Program) -> float:
    """Return the work of one evaluation."""
    if program.native:
        return program.cost + RACE.sample_work + RACE.point_work * len(program.stages[0].draws)
    return max(program.cost, RACE.least_callback_work)


def in_order(smooth: Integral, plain: Integral, run: Run) -> tuple[Integral, Integral]:
    """Return an integral and its smoothed form, the one to fit first.

    Turning the inputs can spoil a sum of independent parts, which suits Sobol points and fits well.
    """
    samples = run.limits.share(2 * RACE.pilot_share, most=FIT.least_averaged)
    if samples < RACE.least_samples:
        return smooth, plain
    errors = []
    for problem in (smooth, plain):
        tally = SobolTally(run, problem.program())
        problem.allow_for_jumps(tally)
        tally.grow(samples, samples)
        errors.append(tally.stderr)
    # A plain sample that has met nothing shows no error.
    is_worse = np.any((errors[0] > RACE.smoothing_benefit * errors[1]) & (errors[1] > 0))
    return (plain, smooth) if is_worse else (smooth, plain)


class _Race:
    """The two contenders."""

    plain: SobolTally

    def __init__(self, problem: Integral, run: Run) -> None:
        self.problem, self.run, self.program = problem, run, problem.program()
        self.price = _price(self.program)
        self.learner = Learner(problem, run, require_orthonormal(as_basis("orthonormal")))
        if self.program.native and run.budget is None:
            self.learner.least_added = FIT.least_added_when_free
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


class _Contender(NamedTuple):
    """One way to finish: a tally, the problem that it is for, and the size of any fit in it."""

    problem: Integral
    tally: SobolTally
    size: int = 0

    @property
    def price(self) -> float:
        return _price(self.tally.program)

    @property
    def work(self) -> float:
        return self.tally.count * self.price


class ToleranceRace(_Race):
    """Samples whichever contender is nearest to the tolerance, and keeps the others in sight.

    No forecast is final. The fit and the rivals each keep a bounded share of the work, so one that
    was misjudged on a small sample still wins, at a few times its own cost.
    """

    def __init__(self, problem: Integral, run: Run, rival: Integral | None = None) -> None:
        super().__init__(problem, run)
        self._allowed, self._rival = run.limits.planned(self.program.cost), rival
        self.plain = SobolTally(run, self.program)
        problem.allow_for_jumps(self.plain)
        self._contenders, self._is_full = [_Contender(problem, self.plain)], False
        #: The work of the contenders that were dropped, and the error of the last fit to be tried.
        self._dropped, self._tried = 0.0, np.full(len(problem.functions), np.inf)

    def pilot(self) -> None:
        """Take the first plain sample."""
        count = max(RACE.least_samples, min(RACE.most_pilot, RACE.pilot_work / self.price))
        self.plain.grow(count, max(self._allowed // RACE.plain_share, self.plain.scrambles))

    def winner(self) -> _Contender:
        """Return the contender that has met the tolerance, or else should do so soonest."""
        if not self.plain.count:
            return self._contenders[0]
        if self._rival is not None:
            self._enter(self._rival, self._rival.program(), self.plain.count)
        may_weigh_tails = True
        while True:
            best = min(self._contenders, key=self._work_left)
            if self._work_left(best) <= 0:
                # Only now is it worth seeing whether its tails bear it out.
                best.problem.check_tails(best.tally)
                if self._work_left(best) <= 0:
                    return best
            elif may_weigh_tails and self._is_in_doubt(best):
                self._try_tail_weights()
                may_weigh_tails = False
            elif not (self._learn(best) or self._sample(best)):
                return best

    def _is_in_doubt(self, best: _Contender) -> bool:
        """Say whether the fit's first stage has left the race open, or is not worth taking."""
        left, learner = self._work_left(best), self.learner
        if not learner.samples:
            return not (self._may_grow and self._is_stage_due(left))
        return self._controlled_work(learner.error) > self._stage_work

    def _enter(self, problem: Integral, program: Program, samples: float, size: int = 0) -> None:
        # The same contender gets the same points whatever the tolerance, so a checkpoint can serve.
        label = 2 + self.learner.samples if size else int(problem is self.problem)
        tally = SobolTally(self.run, program, label=label)
        problem.allow_for_jumps(tally)
        if tally.grow(samples, self._allowed - self.run.evaluations):
            self._contenders.append(_Contender(problem, tally, size))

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
        centres = weighting_centre(plain.value, plain.sd_of("value"))
        constant = problem.zero(self.learner.fit.basis).plus(centres[:, np.newaxis])
        reach = problem.reach(self.run, plain.value, plain.plain_sd)
        self._enter(problem, problem.program(constant, range(inputs), reach=reach), plain.count)

    def _learn(self, best: _Contender) -> bool:
        """Try the fit on Sobol points, or else take its next stage. Say whether either was due."""
        learner, left = self.learner, self._work_left(best)
        # A constant is no control, however exactly it fits the points so far.
        is_new = learner.fit.variance.any() and np.any(RACE.retrial * learner.error < self._tried)
        finishing = self._controlled_work(learner.error / RACE.sobol_gain)
        is_due = self._may_grow and self._is_stage_due(left)
        least = FIT.least_averaged if self.program.native else RACE.least_samples
        trial = max(least, min(self.plain.count // 2, learner.samples))
        # Sobol points can gain far more on the residual than is hoped, so a cheap trial is due too.
        price = self.price + RACE.term_work * learner.size
        is_worth_it = min(finishing, RACE.pace * trial * price) < left
        if is_new and is_worth_it and not (is_due and self._stage_work < finishing):
            self._tried = learner.error
            self._dropped += sum(
                own.work for own in self._contenders if own.size and own is not best
            )
            self._contenders = [own for own in self._contenders if not own.size or own is best]
            self._enter(self.problem, learner.controlled(), trial, learner.size)
            return True
        if not is_due:
            return False
        self._is_full = not self._extend_fit(
            min(self._allowed // 2, self._allowed - self.run.evaluations + learner.samples)
        )
        if self._controlled_work(learner.error) > self._stage_work:
            self._keep_pace()
        return True

    @property
    def _may_grow(self) -> bool:
        learner = self.learner
        has_room = learner.work <= FIT.work_for_tolerance + learner.samples * self.price
        return self._may_learn and has_room and not self._is_full

    def _is_stage_due(self, left: float) -> bool:
        """Say whether the fit's next stage is worth its work, when so much would finish without."""
        learner, after = self.learner, self._spent_on_fit + self._stage_work
        sampled = self._dropped + sum(own.work for own in self._contenders)
        finishing = min(left, self._controlled_work(learner.error))
        if self._stage_work > RACE.most_of_finishing * left:
            return False
        if RACE.fit_share * after <= sampled:
            return True
        if after > RACE.most_of_finishing * finishing:
            return False
        if after <= RACE.patient_share * finishing and not self._is_out_of_reach:
            return True
        hoped = self._fit_error_at(RACE.forecast_growth * learner.samples)
        return not learner.samples or self._controlled_work(hoped) <= left

    def _keep_pace(self) -> None:
        """Grow the plain sample beside the fit, which sharpens the forecast for it."""
        plain, spent = self.plain, self._spent_on_fit
        while samples_needed(plain) > plain.count and RACE.pace * plain.count * self.price < spent:
            if not self.program.native and 2 * plain.count >= self.learner.samples:
                break
            if not plain.grow(np.inf, self._allowed // RACE.plain_share):
                break

    def _sample(self, best: _Contender) -> bool:
        """Double a rival that has fallen behind, or else the best. Say whether the race goes on."""
        has_rivals = self.program.native and len(self._contenders) > 1
        if self._is_out_of_reach or not (self._may_grow or has_rivals):
            return False
        lagging = [own for own in self._contenders if RACE.pace * own.work < best.work]
        tally = (lagging[0] if lagging and has_rivals else best).tally
        # What is left of a budget must be enough for the winner to double once more.
        room = (self._allowed - self.run.evaluations) // RACE.plain_share
        if not tally.grow(np.inf, tally.count + room):
            return False
        self.run.report()
        return True

    @property
    def _is_out_of_reach(self) -> bool:
        needed = min(samples_needed(own.tally) for own in self._contenders)
        return needed > self._allowed and self.learner.work > DEFAULT_WORK

    @property
    def _spent_on_fit(self) -> float:
        return self.learner.work + self.learner.samples * self.price

    @property
    def _stage_work(self) -> float:
        samples, work = self.learner.next_stage()
        return work + samples * self.price

    def _work_left(self, contender: _Contender) -> float:
        tally = contender.tally
        needed = samples_needed(tally)
        if np.any(RACE.errors_a_half_width * tally.round_off > self.run.tolerance(tally.value)):
            needed = max(needed, 1e100) if needed > tally.count else needed
        return (needed - contender.tally.count) * contender.price * self._penalty(needed)

    def _controlled_work(self, error: Floats) -> float:
        """Return the work of averaging what a fit with this error leaves."""
        with np.errstate(all="ignore"):
            excess = RACE.errors_a_half_width * error / self.run.tolerance(self.plain.value)
            worst = float(min(np.max(np.nan_to_num(excess, nan=0.0)), 1e100))
        needed = max(worst**2, RACE.least_samples)
        price = self.price + RACE.term_work * self.learner.size
        return needed * price * self._penalty(needed)

    def _penalty(self, needed: float) -> float:
        return 1 if needed <= self._allowed else RACE.beyond_budget


class BudgetRace(_Race):
    """Tries the fit on a small part of the budget, and gives it half if the forecast is good."""

    def __init__(self, problem: Integral, run: Run) -> None:
        super().__init__(problem, run)
        # A run that was asked for nothing should feel immediate, unless f itself is slow.
        is_patient = run.budget or not self.program.native
        fitting = FIT.work_for_budget if is_patient else FIT.work_by_default
        if run.max_seconds == math.inf:
            run.limits.default_to(min(run.affordable(self.price), RACE.default_budget))
        self._allowed = run.limits.planned(self.program.cost) - problem.reserve(run)
        self._most_work = self._allowed * self.price + fitting
        self._whole = run.budget and run.budget - problem.reserve(run)
        untried = self._whole and self._whole - self._whole // RACE.trial_share
        self.plain = SobolTally(run, self.program, budget=untried)

    def pilot(self) -> None:
        """Take the first plain sample, if a fit could be tried."""
        budget = self._allowed
        if budget >= RACE.pilot_share * (len(self.problem.ranks) + 2) and not self._is_out_of_work:
            self.plain.grow(budget / RACE.pilot_share, budget // 2)

    def winner(self) -> _Contender:
        """Return the contender that should have the smaller error when the budget is spent."""
        budget, learner, plain = self._allowed, self.learner, self.plain
        if not plain.count:
            return _Contender(self.problem, SobolTally(self.run, self.program, budget=self._whole))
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
        if is_promising or wins or learner.is_exact:
            controlled = SobolTally(self.run, learner.controlled(), budget=left, label=1)
            return _Contender(self.problem, controlled, learner.size)
        return _Contender(self.problem, plain)

    def _learn(self, most_samples: int) -> None:
        while self._can_learn and self._extend_fit(most_samples):
            pass

    @property
    def _can_learn(self) -> bool:
        return self._may_learn and not self._is_out_of_work

    @property
    def _is_out_of_work(self) -> bool:
        return self.learner.work + self.learner.next_stage()[1] > self._most_work
