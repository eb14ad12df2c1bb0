"""A growing fit against plain Sobol points.

The plain points' error on more samples is forecast from the rate at which it has been falling. What
a fit leaves is rough, so its mean on n samples is forecast to have the error e/√n, where e is the
fit's own error. Every choice rests on counted work and never on the clock, `max_seconds` apart.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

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
from quietmc.kit._internal import (
    FIRST_BATCH,
    FIRST_SHARE,
    LEAST_SAMPLES,
    PACE,
    RACING_SHARE,
    TRIAL_SHARE,
    FirstSample,
    InputSimulation,
    IntegralContender,
    IntegralRace,
    Move,
    sample_work,
)
from quietmc.plugins.fits.learner import Learner
from quietmc.plugins.fits.tuning import FIT, RACE


def in_order(simulations: Sequence[InputSimulation], run: Run) -> list[InputSimulation]:
    """Return some simulations of one integral, with the one to fit first.

    The first leads unless a pilot shows another to be plainly better. Smoothing turns the inputs,
    which can spoil a sum of independent parts that suits Sobol points and fits well.
    """
    samples = run.limits.share(round(2 / FIRST_SHARE), most=FIRST_BATCH)
    if len(simulations) == 1 or samples < LEAST_SAMPLES:
        return list(simulations)
    errors = []
    for simulation in simulations:
        problem = Integral._of(simulation, (-1,))
        tally = SobolTally(run, problem.program())
        problem.allow_for_jumps(tally)
        tally.grow(samples, samples)
        errors.append(tally.stderr)
    for rival, error in zip(simulations[1:], errors[1:], strict=True):
        # A sample that has met nothing shows no error.
        if np.any((errors[0] > RACE.lead_benefit * error) & (error > 0)):
            return [rival, *(other for other in simulations if other is not rival)]
    return list(simulations)


class _GrowingFit:
    """A fit to the integrand, and the forecast of its error."""

    def __init__(self, problem: Integral, run: Run) -> None:
        self.run, self.program = run, problem.program()
        self.price = sample_work(self.program)
        self.learner = Learner(problem, run, require_orthonormal(as_basis("orthonormal")))
        if self.program.native and run.budget is None:
            self.learner.least_added = FIT.least_added_when_free
        #: The samples and the error after each stage of the fit.
        self._stages: list[tuple[int, Floats]] = []

    @property
    def may_learn(self) -> bool:
        return not (self.learner.is_exact or self.run.limits.is_past(FIT.share_of_time))

    def extend(self, most_samples: int) -> bool:
        """Take a stage that keeps the fit within so many samples, and say whether there was one."""
        has_grown = self.learner.advance(most_samples - self.learner.samples)
        if has_grown:
            self._stages.append((self.learner.samples, self.learner.error))
        return has_grown

    def error_at(self, samples: int) -> Floats:
        """Return the fit's error on more samples, if it falls as the power that it lately has."""
        if len(self._stages) < RACE.least_stages:
            return np.asarray(self.learner.error / RACE.early_gain)
        (few, before), (many, now) = self._stages[-1 - RACE.stages_for_rate], self._stages[-1]
        fall: Floats = np.minimum(now / np.maximum(before, 1e-300), 1)
        return now * fall ** (math.log(samples / many) / math.log(many / few))


class FitRace(IntegralRace):
    """A race that fits enter as they grow. The fit too keeps a bounded share of the work."""

    def __init__(self, first: FirstSample, rivals: Sequence[Any], run: Run) -> None:
        super().__init__(first, rivals, run)
        self.problem, self.plain, self.fit = (
            first.problem,
            first.tally,
            _GrowingFit(first.problem, run),
        )
        self.learner, self.program, self.price = self.fit.learner, self.fit.program, self.fit.price
        self._is_full, self._may_weigh_tails = False, True
        #: The work of the contenders that were dropped, and the error of the last fit to be tried.
        self._dropped, self._tried = 0.0, np.full(len(self.problem.functions), np.inf)

    def _entries(self) -> Iterator[Move]:
        if self._may_weigh_tails and self._is_in_doubt(self.leader):
            yield Move(self._try_tail_weights)
        yield Move(lambda: self._learn(self.leader))

    @property
    def _is_open(self) -> bool:
        return not self._is_out_of_reach and (self._may_grow or self._has_rivals)

    def _is_in_doubt(self, best: IntegralContender) -> bool:
        """Say whether the fit's first stage has left the race open, or is not worth taking."""
        left, learner = self.work_left(best), self.learner
        if not learner.samples:
            return not (self._may_grow and self._is_stage_due(left))
        return self._controlled_work(learner.error) > self._stage_work

    def _try_tail_weights(self) -> bool:
        """Sample more of the tails, if a few extreme points hold the error up."""
        self._may_weigh_tails = False
        problem, plain, inputs = self.problem, self.plain, len(self.problem.ranks)
        if (
            inputs > RACE.most_tail_weighted
            or not self.program.native
            or samples_needed(plain) < RACE.tail_repayment * plain.count
            or plain.count > TRIAL_SHARE * self.allowed
            or np.all(plain.tail_error < RACE.tail_share * plain.noise)
        ):
            return False
        centres = weighting_centre(plain.value, plain.sd_of("value"))
        constant = problem.zero(self.learner.fit.basis).plus(centres[:, np.newaxis])
        reach = problem.reach(self.run, plain.value, plain.plain_sd)
        program = problem.program(constant, range(inputs), reach=reach)
        self.enter(problem, program, plain.count, label=1)
        return True

    def _learn(self, best: IntegralContender) -> bool:
        """Try the fit on Sobol points, or else take its next stage. Say whether either was due."""
        learner, left = self.learner, self.work_left(best)
        # A constant is no control, however exactly it fits the points so far.
        is_new = learner.fit.variance.any() and np.any(RACE.retrial * learner.error < self._tried)
        finishing = self._controlled_work(learner.error / RACE.sobol_gain)
        is_due = self._may_grow and self._is_stage_due(left)
        least = FIRST_BATCH if self.program.native else LEAST_SAMPLES
        trial = max(least, min(self.plain.count // 2, learner.samples))
        # Sobol points can gain far more on the residual than is hoped, so a cheap trial is due too.
        price = self.price + RACE.term_work * learner.size
        is_worth_it = min(finishing, PACE * trial * price) < left
        if is_new and is_worth_it and not (is_due and self._stage_work < finishing):
            self._tried = learner.error
            self._dropped += sum(
                contender.work
                for contender in self.contenders
                if contender.size and contender is not best
            )
            self.contenders = [
                contender
                for contender in self.contenders
                if not contender.size or contender is best
            ]
            label = 2 + learner.samples
            self.enter(self.problem, learner.controlled(), trial, label=label, size=learner.size)
            return True
        if not is_due:
            return False
        self._is_full = not self.fit.extend(
            min(self.allowed // 2, self.allowed - self.run.evaluations + learner.samples)
        )
        if self._controlled_work(learner.error) > self._stage_work:
            self._keep_pace()
        return True

    @property
    def _may_grow(self) -> bool:
        learner = self.learner
        has_room = learner.work <= FIT.work_for_tolerance + learner.samples * self.price
        return self.fit.may_learn and has_room and not self._is_full

    def _is_stage_due(self, left: float) -> bool:
        """Say whether the fit's next stage is worth its work, when so much would finish without."""
        learner, after = self.learner, self._spent_on_fit + self._stage_work
        sampled = self._dropped + sum(contender.work for contender in self.contenders)
        finishing = min(left, self._controlled_work(learner.error))
        if self._stage_work > RACE.most_of_finishing * left:
            return False
        if RACE.fit_one_in * after <= sampled:
            return True
        if after > RACE.most_of_finishing * finishing:
            return False
        if after <= RACE.patient_share * finishing and not self._is_out_of_reach:
            return True
        hoped = self.fit.error_at(RACE.forecast_growth * learner.samples)
        return not learner.samples or self._controlled_work(hoped) <= left

    def _keep_pace(self) -> None:
        """Grow the plain sample beside the fit, which sharpens the forecast for it."""
        plain, spent = self.plain, self._spent_on_fit
        while samples_needed(plain) > plain.count and PACE * plain.count * self.price < spent:
            if not self.program.native and 2 * plain.count >= self.learner.samples:
                break
            if not plain.grow(np.inf, int(RACING_SHARE * self.allowed)):
                break

    @property
    def _is_out_of_reach(self) -> bool:
        needed = min(samples_needed(contender.tally) for contender in self.contenders)
        return needed > self.allowed and self.learner.work > DEFAULT_WORK

    @property
    def _spent_on_fit(self) -> float:
        return self.learner.work + self.learner.samples * self.price

    @property
    def _stage_work(self) -> float:
        samples, work = self.learner.next_stage()
        return work + samples * self.price

    def _controlled_work(self, error: Floats) -> float:
        """Return the work of averaging what a fit with this error leaves."""
        with np.errstate(all="ignore"):
            excess = RACE.errors_a_half_width * error / self.run.tolerance(self.plain.value)
            worst = float(min(np.max(np.nan_to_num(excess, nan=0.0)), 1e100))
        needed = max(worst**2, LEAST_SAMPLES)
        price = self.price + RACE.term_work * self.learner.size
        return needed * price * self.penalty(needed)


def budget_winner(first: FirstSample, run: Run) -> IntegralContender:
    """Return the way that should have the smaller error when a budget is spent.

    The fit is tried on a small part of the budget, and gets half if the forecast is then good.
    """
    problem, plain, budget, _ = first
    fit = _GrowingFit(problem, run)
    # A run that was asked for nothing should feel immediate, unless f itself is slow.
    is_patient = first.is_asked_for or not fit.program.native
    most_work = budget * fit.price + (FIT.work_for_budget if is_patient else FIT.work_by_default)
    learner = fit.learner

    def can_learn() -> bool:
        return fit.may_learn and learner.work + learner.next_stage()[1] <= most_work

    def learn(most_samples: int) -> None:
        while can_learn() and fit.extend(most_samples):
            pass

    if not plain.count:
        whole = run.budget and run.budget - problem.reserve(run)
        return IntegralContender.of(problem, SobolTally(run, fit.program, budget=whole))
    plain_error = plain.stderr * (plain.count / budget) ** max(plain.rate, RACE.least_plain_rate)
    learn(int(TRIAL_SHARE * budget))
    is_promising = can_learn() and not np.any(
        fit.error_at(budget // 2) > plain_error * math.sqrt(budget / 2)
    )
    if is_promising:
        learn(budget // 2 - plain.count)
    left = budget - run.evaluations
    if is_promising or learner.is_exact or np.all(learner.error <= plain_error * math.sqrt(left)):
        controlled = SobolTally(run, learner.controlled(), budget=left, label=1)
        return IntegralContender.of(problem, controlled, learner.size)
    return IntegralContender.of(problem, plain)
