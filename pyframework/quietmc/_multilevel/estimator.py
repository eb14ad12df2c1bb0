"""Means at halving step sizes, grown until noise and bias together meet the tolerance.

Each round estimates from the levels so far, tests the half-width, and extends the levels by one
move. Every choice rests on counted work and never on the clock, `max_seconds` apart.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np

from quietmc._base.renaming import formerly
from quietmc._base.types import Floats
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.grid.stability import stable_steps
from quietmc._diffusion.stepping.chain import DEFAULT_STEPS, Chain
from quietmc._diffusion.stepping.jumps import least_paths
from quietmc._engine.program import NotFiniteError
from quietmc._multilevel.doubts import doubts, too_long_steps
from quietmc._multilevel.estimate import MultilevelEstimate
from quietmc._multilevel.levels import Level, LevelSampler, blown_up, undersampled
from quietmc._multilevel.rules import RULES
from quietmc._parts.build import as_algorithm
from quietmc._sampling.averaging import FIRST_BATCH, conclude, how_sampled
from quietmc._sampling.budget import DEFAULT_WORK, PROGRAM_WORK
from quietmc._sampling.diagnostics import lacks_events, may_outgrow_tail, varies_freely
from quietmc._sampling.estimate import Estimate, shaped
from quietmc._sampling.run import Run


class Race(Protocol):
    """A policy for changing an estimator's sampler as it runs."""

    @property
    def why(self) -> str:
        """What it tried and what it kept, for `Estimate.details`."""

    def advance(self, estimator: "MultilevelEstimator", estimate: MultilevelEstimate) -> bool:
        """Try another sampler if that is due, and say whether it was."""


@formerly(method="sampler")
class MultilevelEstimator:
    """Estimates an expectation in continuous time, or at the user's `steps` if they gave any.

    A budget under 512 cannot pay for levels. It is spent on independent paths of the sampler's
    process at fixed steps, and the result says that it leaves their bias out.

    Parameters
    ----------
    problem : Expectation
    run : Run
    sampler : LevelSampler
    rivals : sequence of LevelSampler, optional
        Other samplers, to be raced against it as the algorithm "auto" races its own.
    race : object, optional
        A policy of your own for that. Before each batch, its ``advance(estimator, estimate)`` may
        replace `levels` and `sampler`, and returns whether it did any work. Its `why` is reported.

    Attributes
    ----------
    levels : list
        The coarsest first. Each has a `tally`, its `steps`, and its `work` so far.
    refines : bool
        Whether it chooses the steps, and measures their bias.
    work : float
        All the work so far, in native additions.

    Examples
    --------
    >>> from quietmc.kit import Algorithm
    >>> class Coupled(Algorithm):
    ...     name = "coupled"
    ...     def expect(self, problem, run):
    ...         sampler = LevelSampler(problem.process(), sobol=True, coupled=True)
    ...         return MultilevelEstimator(problem, run, sampler).estimate()
    >>> sde = qm.SDE(x0={"x": 1.0}, drift="-x", diffusion="0.5", horizon=1.0)
    >>> round(qm.expect(sde, "x", algorithm=Coupled(), atol=1e-4, rng=1).value, 3)
    0.368
    """

    def __init__(
        self,
        problem: Expectation,
        run: Run,
        sampler: LevelSampler,
        rivals: Sequence[LevelSampler] = (),
        *,
        race: Race | None = None,
    ) -> None:
        self.problem, self.run, self.sampler, self.rivals = problem, run, sampler, rivals
        self._race: Race | None = as_algorithm("auto", "expect").race(rivals) if rivals else race
        process = sampler.process
        self.refines = problem.steps is None and math.isfinite(process.order)
        self.levels: list[Level] = []
        self.work = 0.0
        self._exact = np.array([not process.is_random(payoff) for payoff in process.payoffs])
        self._first_batch = run.limits.share(
            RULES.first_share, most=FIRST_BATCH, least=RULES.least_first_batch
        )
        self._coarsest_steps, self._most_coarsest_steps, self._stalls = 1, 1, 0

    def estimate(self, *, levels: int = 1) -> Estimate:
        """Run to the tolerance or the budget, and return the result.

        Parameters
        ----------
        levels : int, default 1
            If the user fixed the steps, how many levels lead up to them.
        """
        process, steps, limits = self.sampler.process, self.problem.steps, self.run.limits
        if min(limits.total, limits.in_time) < RULES.least_budget:
            chain = Chain(process, steps or max(DEFAULT_STEPS, process.least_steps))
            if self.refines and self.run.has_tolerance:
                self.run.warn(
                    f"The budget or the time allows under {RULES.least_budget} paths, too few to "
                    "measure the bias of the steps, so the tolerance may not hold for the "
                    "continuous problem. Raise it, or give steps."
                )
            return self.problem.estimate(self.run, chain)
        if self.refines:
            self._coarsest_steps, levels = stable_steps(process, self.run), RULES.least_levels
            self._most_coarsest_steps = RULES.most_restart_growth * self._coarsest_steps
        else:
            self._coarsest_steps = (steps or 1) >> (levels - 1)
        while True:
            try:
                if estimate := self._converged(levels):
                    return self._result(estimate)
            except NotFiniteError:
                if not self._can_restart:
                    raise
                self._coarsest_steps *= RULES.restart_factor

    def _converged(self, levels: int) -> MultilevelEstimate | None:
        """Return the last estimate, or None once the coarsest steps have had to be shortened."""
        self.levels = []
        for number in range(levels):
            self.levels.append(self.started(self.sampler, number))
        if self._is_too_coarse_to_vary() and self._can_restart:
            self._coarsest_steps *= 2
            return None
        sound: tuple[list[Level], MultilevelEstimate] | None = None
        while True:
            halvings = blown_up(self.levels, self.run.atol) if self.refines else 0
            if (
                halvings
                and self._can_restart
                and not self.run.limits.is_past(RULES.time_for_levels)
            ):
                self._coarsest_steps <<= halvings
                return None
            if halvings:
                self.run.warn(too_long_steps(self.levels[-1].steps))
                self.levels, estimate = sound or (self.levels, self.combined(self.levels))
                return estimate
            estimate = self.combined(self.levels)
            self._report(estimate)
            sound, has_grown = (list(self.levels), estimate), False
            with self.run.limits.attempt():
                has_grown = self._make_testable(estimate) or (
                    not self._is_done(estimate) and self._extend(estimate)
                )
            if not has_grown:
                # A move that ran out of time may have replaced only some of its levels.
                self.levels = sound[0]
                return estimate

    def _make_testable(self, estimate: MultilevelEstimate) -> bool:
        """Sample a level whose error cannot yet be believed, and say whether there was one."""
        return (
            self._seek_events(estimate) or self._sample_fourth_level() or self._pass_stall(estimate)
        )

    def _is_done(self, estimate: MultilevelEstimate) -> bool:
        """Say whether the tolerance is met, or is too far off to go on for."""
        run = self.run
        if np.all(
            estimate.half_width <= np.maximum(run.tolerance(estimate.value), estimate.round_off)
        ):
            return True
        may_give_up = run.has_tolerance and run.budget is None and self.work > DEFAULT_WORK
        return (
            may_give_up
            and estimate.work_to(self.goal(estimate)) > RULES.out_of_reach * run.most_work
        )

    def _extend(self, estimate: MultilevelEstimate) -> bool:
        """Make the first of these moves that is due and can be paid for. Say whether any was."""
        if self.run.limits.is_past(RULES.time_for_levels):
            return self._add_paths(estimate)
        return (
            self._halve_step(estimate)
            or (self._race is not None and self._race.advance(self, estimate))
            or self._add_paths(estimate)
        )

    def combined(self, levels: Sequence[Level]) -> MultilevelEstimate:
        """Return what some levels add up to. Its `work_to(goal)` is the work that they still need.

        Parameters
        ----------
        levels : sequence
            Such as `levels`, with some replaced.
        """
        process = self.sampler.process
        order = process.order if self.refines else None
        return MultilevelEstimate(levels, order, self.run.confidence, process)

    def goal(self, estimate: MultilevelEstimate) -> Floats:
        """Return the half-width to aim at: the tolerance, or what the whole budget should reach.

        Parameters
        ----------
        estimate : object
            From `combined`.
        """
        run = self.run
        if run.has_tolerance:
            return np.maximum(run.tolerance(np.abs(estimate.value) + estimate.half_width), 1e-300)
        spent = run.evaluations / run.budget if run.budget else self.work / run.most_work
        return np.maximum(RULES.goal_in_errors * estimate.stderr * math.sqrt(min(spent, 1)), 1e-300)

    def started(self, sampler: LevelSampler, number: int, *, relative: bool = True) -> Level:
        """Return a new level with its first batch.

        Parameters
        ----------
        sampler : LevelSampler
        number : int
            Its place in `levels`.
        relative : bool, default True
            Whether it may sample its change from the level below.
        """
        level = sampler.level(
            self.run, self._coarsest_steps, number, relative=relative and number > 0
        )
        wanted = self._first_batch * (RULES.long_path_share if level.cost > RULES.long_path else 1)
        with self._time_for_first_batch(number):
            level.tally.grow(wanted, self._first_batch)
        self.work += level.work + sampler.setup_work(level.steps)
        return level

    @contextmanager
    def _time_for_first_batch(self, number: int) -> Iterator[None]:
        """Keep one of the first levels from taking the time that the finer ones need."""
        whole, finer = self.run.limits, RULES.least_levels - 1 - number
        if self.refines and finer > 0 and number == len(self.levels):
            gone = min(whole.elapsed / whole.seconds, 1)
            share = gone + (1 - gone) * RULES.time_a_level**finer
            self.run.limits = whole.within(whole.evaluations, share)
        try:
            yield
        finally:
            self.run.limits = whole

    def double(self, level: Level) -> bool:
        """Double a level's paths, and say whether that could be paid for.

        Parameters
        ----------
        level : object
            From `levels` or `started`.
        """
        before, count = level.work, level.tally.count
        grown = self.run.limits.affords(count, before, self.work) and level.tally.grow(
            2 * count, 2 * count
        )
        self.work += level.work - before
        return grown

    @property
    def sampling_work(self) -> float:
        """The work so far, without the building of the present levels' programs."""
        return self.work - PROGRAM_WORK * len(self.levels)

    @property
    def _can_restart(self) -> bool:
        paths = 2 * RULES.least_levels * self._first_batch
        return (
            self.refines
            and self._coarsest_steps < self._most_coarsest_steps
            and self.run.limits.affords(paths, 0, self.work)
        )

    def _is_too_coarse_to_vary(self) -> bool:
        """Say whether a payoff that varies freely on the finest level never did on the coarsest."""
        coarsest, finest = self.levels[0].tally, self.levels[-1].tally
        is_still = (coarsest.plain_sd == 0) & ~varies_freely(coarsest)
        return bool(np.any(is_still & varies_freely(finest) & (finest.plain_sd > 0)))

    def _lacking_events(self, estimate: MultilevelEstimate) -> list[Level]:
        """Return the levels in use that have too seldom met a rare outcome, or a jump.

        Such a level shows no error, and no change from the one below.
        """
        # The last two changes give the bias, so the three finest levels are always in use.
        first = min(estimate.first, len(self.levels) - 3) if self.refines else estimate.first
        missing = [*self.sampler.missing_the_jump(self.levels), *undersampled(self.levels)]
        return [
            level
            for level in self.levels[first:]
            if level in missing or lacks_events(level.tally, self._exact)
        ]

    def _seek_events(self, estimate: MultilevelEstimate) -> bool:
        # If no level has seen every payoff vary, one may be constant, and the search is kept short.
        has_varied = any(level.tally.plain_sd.all() for level in self.levels)
        if self.work >= (self.run.most_work if has_varied else DEFAULT_WORK):
            return False
        base = self.levels[estimate.base]
        may_stop = self.run.has_tolerance and self._is_done(estimate)
        is_skewed = may_stop and may_outgrow_tail(
            base.tally, [level.tally for level in self.levels]
        )
        lacks_jumps = base.tally.count < least_paths(self.sampler.process.jumps)
        short = [base] if is_skewed or lacks_jumps else []
        return any(self.double(level) for level in [*self._lacking_events(estimate), *short])

    def _sample_fourth_level(self) -> bool:
        """Keep the fourth level from the top sampled, though the value has no need of it.

        It alone can show that the three above fit an order by chance. Ablation: fourth level.
        """
        if not self.refines:
            return False
        fourth, third = self.levels[-RULES.least_levels :][:2]
        lags = 2 * fourth.tally.count < third.tally.count
        is_noisier = bool(np.any(fourth.tally.stderr > third.tally.stderr))
        return lags and is_noisier and self.double(fourth)

    def _halve_step(self, estimate: MultilevelEstimate) -> bool:
        """Add a finer level, if the bias is too large or a control makes it cheaper."""
        if not self.refines:
            return False
        goal = self.goal(estimate)
        is_due = self._is_too_biased(estimate, goal) or self._is_finer_cheaper(estimate, goal)
        return is_due and self._add_level()

    def _is_too_biased(self, estimate: MultilevelEstimate, goal: Floats) -> bool:
        """Say whether the bias is too large, and not merely noisy."""
        errors = RULES.errors_a_payoff * math.log(len(goal))
        if RULES.young_share * self.levels[-1].work < estimate.work_to(goal):
            errors += RULES.errors_while_young
        sure = (estimate.sure_bias - errors * estimate.bias_error - estimate.round_off) / goal
        likely = (sure > RULES.least_sure_share) & (estimate.bias > RULES.likely_share * goal)
        return bool(np.any((sure > RULES.bias_share) | likely))

    def _pass_stall(self, estimate: MultilevelEstimate) -> bool:
        if not estimate.stalled or self._stalls >= RULES.levels_while_stalled:
            return False
        self._stalls += 1
        return not self.run.limits.is_past(RULES.time_for_levels) and self._add_level()

    def _add_level(self) -> bool:
        finest = self.levels[-1]
        most = RULES.most_steps if self.run.has_tolerance else RULES.most_steps_without_tolerance
        if finest.steps >= most:
            return False
        paths = self._first_batch + self.sampler.learning_paths
        work = self._first_batch * finest.cost + self.sampler.learning_work(2 * finest.steps)
        if not self.run.limits.affords(paths, work, self.work):
            return False
        self.levels.append(self.started(self.sampler, len(self.levels)))
        return True

    def _is_finer_cheaper(self, estimate: MultilevelEstimate, goal: Floats) -> bool:
        finest = self.levels[-1]
        if (
            not finest.control
            or finest.tally.count < RULES.well_sampled
            or self.sampler.process.erratic
        ):
            return False
        # The work that each of the two finest levels would take to meet the goal alone.
        coarser, finer = (
            level.work * np.max(level.tally.stderr / goal) ** 2 for level in self.levels[-2:]
        )
        relearning = self.sampler.setup_work(2 * finest.steps)
        return (
            bool(finer < coarser / RULES.control_saving)
            and estimate.work_to(goal) > RULES.control_repayment * relearning
        )

    def _add_paths(self, estimate: MultilevelEstimate) -> bool:
        """Double the level whose variance falls most for its cost, of those that are affordable.

        While that is cheap beside the planning of a round, go on as if it had done all it could.
        """
        variances, before = estimate.variances(self.goal(estimate)), self.work
        counts_paths = self.run.fixed_budget is not None
        while True:
            costs = [level.tally.count if counts_paths else level.work for level in self.levels]
            least = RULES.least_variance_share * variances.max()
            ranked = [k for k in np.argsort(-variances / costs) if variances[k] > least]
            doubled = next((k for k in ranked if self.double(self.levels[k])), None)
            if doubled is None:
                return self.work > before
            variances[doubled] /= RULES.hoped_fall
            if variances.sum() <= 1 or self.work - before >= RULES.round_work:
                return True

    def _report(self, estimate: MultilevelEstimate) -> None:
        shape, finest = self.problem.shape, self.levels[-1]
        growth = min(1 + estimate.work_to(self.goal(estimate)) / self.work, 1e6)
        self.run.report(
            value=shaped(estimate.value, shape),
            half_width=shaped(estimate.half_width, shape),
            plain_sd=shaped(finest.tally.plain_sd, shape),
            steps=finest.steps,
            planned=int(self.run.evaluations * growth),
        )

    def _result(self, estimate: MultilevelEstimate) -> Estimate:
        levels, run, shape = self.levels, self.run, self.problem.shape
        for doubt in doubts(self.sampler, levels, estimate, refined=self.refines):
            run.warn(doubt)
        process = self.sampler.process
        details: dict[str, Any] = {
            "scheme": process.scheme.name,
            "steps": Chain(process, 1).steps if process.keeps_steps else levels[-1].steps,
            "sampling": self.sampler.describe(),
        }
        if self.refines:
            details["extrapolation_order"] = estimate.order
        if self._race:
            details["why"] = self._race.why
        for level, value in zip(levels, estimate.by_level, strict=True):
            run.history.append(
                {
                    "level_steps": level.steps,
                    "paths": level.tally.count,
                    "level_value": shaped(value, shape),
                }
            )
        # The first tally is the one that is searched for trouble, so a level that has some leads.
        ordered = dict.fromkeys([*self._lacking_events(estimate), levels[estimate.base], *levels])
        result = conclude(
            run,
            [level.tally for level in ordered],
            estimate.value,
            estimate.stderr,
            estimate.freedom,
            shape,
            bias=estimate.bias if self.problem.steps is None else None,
            exact=self._exact.tolist(),
            details=details,
        )
        controls = [level.control for level in levels if level.control]
        return dataclasses.replace(
            result,
            control=controls[-1] if controls else None,
            _sampled=how_sampled(levels[estimate.base].alone),
        )
