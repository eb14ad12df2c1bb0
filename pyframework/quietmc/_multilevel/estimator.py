"""Means at halving step sizes, grown until noise and bias together meet the tolerance.

The method is that of Giles's "Multilevel Monte Carlo path simulation". If paths blow up on the
longest steps, all the levels are dropped and it starts again on shorter ones.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from quietmc._base.deadline import OutOfTimeError
from quietmc._base.renaming import formerly
from quietmc._base.types import Floats
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.grid.stability import stable_steps
from quietmc._diffusion.stepping.chain import DEFAULT_STEPS, Chain
from quietmc._diffusion.stepping.jumps import least_paths
from quietmc._engine.program import NotFiniteError, calls_black_box, runs_in
from quietmc._estimation.assessment import Assessment
from quietmc._estimation.estimators.mean import FIRST_BATCH, how_sampled, tallied_result
from quietmc._estimation.estimators.refined import LEAST_LEVELS, Refined
from quietmc._estimation.refine import Move, refine
from quietmc._multilevel.doubts import level_doubts, too_few_in_time, too_long_steps
from quietmc._multilevel.estimate import MultilevelEstimate
from quietmc._multilevel.far_outputs import bound_far_outputs
from quietmc._multilevel.levels import Level, LevelSampler, blown_up, undersampled
from quietmc._multilevel.race import LevelRace
from quietmc._multilevel.rerun import LevelsRerun
from quietmc._multilevel.tuning import RULES
from quietmc._sampling.account import TimeGrid
from quietmc._sampling.budget import DEFAULT_WORK
from quietmc._sampling.diagnostics import (
    lacks_events,
    may_outgrow_tail,
    shortfall_of_events,
    varies_freely,
)
from quietmc._sampling.doubts import Doubt
from quietmc._sampling.estimate import Estimate, shaped
from quietmc._sampling.run import Run

#: Fewer paths than this too often all miss an outcome that has a chance of one in twenty.
_LEAST_PATHS = 64


class _StepsTooLongError(Exception):
    """The levels must start again, after so many halvings of the longest steps."""

    def __init__(self, halvings: int) -> None:
        self.halvings = halvings


class RacePolicy(Protocol):
    """A policy for changing an estimator's sampler as it runs."""

    @property
    def why(self) -> str:
        """What it tried and what it kept, for `Estimate.details`."""

    def advance(self, estimator: "MultilevelEstimator", estimate: MultilevelEstimate) -> bool:
        """Try another sampler if that is due, and say whether it was."""


@formerly(method="sampler")
class MultilevelEstimator(Refined[Level]):
    """Estimates an expectation in continuous time, or at the user's `steps` if they gave any.

    A budget under 512 cannot pay for levels. It is spent on independent paths of the sampler's
    process at fixed steps, and the result says that it leaves their bias out.

    Parameters
    ----------
    problem : Expectation
    run : Run
    sampler : LevelSampler
    rivals : sequence of LevelSampler, optional
        Other samplers, which are tried against it once the run is long enough.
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
        race: RacePolicy | None = None,
    ) -> None:
        self.problem, self.run, self.sampler, self.rivals = problem, run, sampler, rivals
        self.shape, self._race = problem.shape, LevelRace(rivals) if rivals else race
        process = sampler.process
        self.refines = problem.steps is None and math.isfinite(process.order)
        self.levels: list[Level] = []
        self.work = self._building_work = 0.0
        self._exact = ~np.array(process._are_random(process.payoffs))
        #: The most runs of a black box that a sample of a level takes.
        self._runs = runs_in(process.payoffs)
        if sampler.coupled and calls_black_box(process.payoffs):
            self._runs *= 1 + min(len(process.noise), 2)
        self._first_batch = run.limits.share(
            RULES.first_one_in * self._runs, most=FIRST_BATCH, least=RULES.least_first_batch
        )
        self._coarsest_steps, self._most_coarsest_steps, self._stalls = 1, 1, 0
        #: The last levels on which no path had blown up, and whether some have since.
        self._sound: list[Level] = []
        self._has_blown_up = False

    def estimate(self, *, levels: int = 1) -> Estimate:
        """Run to the tolerance or the budget, and return the result.

        Parameters
        ----------
        levels : int, default 1
            If the user fixed the steps, how many levels lead up to them.
        """
        process, steps, limits = self.sampler.process, self.problem.steps, self.run.limits
        least = max(RULES.least_budget, 2 * LEAST_LEVELS * RULES.least_first_batch * self._runs)
        if min(limits.total, limits.in_time) < least:
            chain = Chain(process, steps or max(DEFAULT_STEPS, process.least_steps))
            if self.refines and self.run.has_tolerance:
                self.run.warn(
                    f"The budget or the time allows under {least} paths, too few to "
                    "measure the bias of the steps, so the tolerance may not hold for the "
                    "continuous problem. Raise it, or give steps."
                )
            return self.problem.estimate(self.run, chain)
        if self.refines:
            self._coarsest_steps = max(stable_steps(process, self.run), self.sampler._free_steps)
            levels = LEAST_LEVELS
            self._most_coarsest_steps = RULES.most_restart_growth * self._coarsest_steps
        else:
            self._coarsest_steps = (steps or 1) >> (levels - 1)
        while True:
            try:
                self._start(levels)
                return self._result(refine(self))
            except _StepsTooLongError as restart:
                self._coarsest_steps <<= restart.halvings
            except NotFiniteError:
                if not self._can_restart:
                    raise
                self._coarsest_steps *= RULES.restart_factor

    def _start(self, levels: int) -> None:
        self.levels, self._sound = [], []
        for number in range(levels):
            self.levels.append(self.started(self.sampler, number))
        if self._is_too_coarse_to_vary() and self._can_restart:
            raise _StepsTooLongError(1)

    def assess(self) -> Assessment:
        """Return what the levels add up to."""
        if self.refines and (halvings := blown_up(self.levels, self.run.atol)):
            if self._can_restart and not self.run.limits.is_past(RULES.time_for_levels):
                raise _StepsTooLongError(halvings)
            self.run.warn(too_long_steps(self.levels[-1].steps))
            self.levels, self._has_blown_up = self._sound or self.levels, True
        bound_far_outputs(self.sampler, self.levels, self.run._tolerances[0])
        self._sound, self._sum = list(self.levels), self.combined(self.levels)
        return self._sum.assessment

    def moves(self, now: Assessment, is_done: bool) -> Iterator[Move]:
        """Return the ways to go on, the best first.

        Parameters
        ----------
        now : object
            From `assess`.
        is_done : bool
            Whether only those are wanted without which the error cannot be believed.
        """
        return iter(()) if self._has_blown_up else super().moves(now, is_done)

    def _checks(self, now: Assessment, *, is_done: bool) -> Iterator[Move]:
        yield from map(self._doubling, self._short_of_events(is_done=is_done))
        yield from map(self._doubling, self._lagging_fourth_level())
        if self._sum.stalled and self._stalls < RULES.levels_while_stalled:
            self._stalls += 1
            yield from (move._replace(is_required=True) for move in self._finer_level())

    def _needs_finer_level(self, now: Assessment) -> bool:
        estimate, goal = self._sum, self.goal(self._sum)
        return self.refines and (
            self._is_too_biased(estimate, goal) or self._is_finer_cheaper(estimate, goal)
        )

    def _finer_level(self) -> Iterator[Move]:
        def add() -> bool:
            self.levels.append(self.started(self.sampler, len(self.levels)))
            return True

        finest = self.levels[-1]
        most = RULES.most_steps if self.run.has_tolerance else RULES.most_steps_without_tolerance
        if finest.steps < most:
            paths = self._first_batch * self._runs + self.sampler.learning_paths
            work = self._first_batch * finest.cost + self.sampler.learning_work(2 * finest.steps)
            yield Move(add, paths, work, latest_start=RULES.time_for_levels)

    def _sampling(self, now: Assessment) -> Iterator[Move]:
        if self._race is not None:
            yield Move(
                functools.partial(self._raced, self._race), latest_start=RULES.time_for_levels
            )
        yield self._more_samples(self._sum.variances(self.goal(self._sum)))

    def _raced(self, race: RacePolicy) -> bool:
        try:
            return race.advance(self, self._sum)
        except OutOfTimeError:
            # It may have replaced only some of the levels.
            self.levels = list(self._sound)
            raise

    def _need_of_events(self) -> Floats | None:
        tally = self.levels[self._sum.base].tally
        return shortfall_of_events(tally, self._exact) if tally.program.native else None

    def _least_work_left(self, now: Assessment) -> float:
        return self._sum.work_to(self.goal(self._sum)) / RULES.forecast_error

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
            return np.clip(
                run.tolerance(np.abs(estimate.value) + estimate.half_width), 1e-300, 1e300
            )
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
        if self.run._is_kept and self._first_batch == FIRST_BATCH:
            # Other values cannot ask for more paths, so cheap ones start as an integral's do.
            most = self.run.limits.share(RULES.first_one_in, most=RULES.most_kept_first)
            wanted = max(wanted, min(RULES.kept_first_work / level.cost, most))
        allowed = max(int(wanted), self._first_batch)
        # One of the first levels must not take the time that the finer ones need.
        is_first = self.refines and number == len(self.levels)
        finer = max(LEAST_LEVELS - 1 - number, 0) if is_first else 0
        level.tally.run = self.run.child(
            RULES.time_a_level**finer, budget=allowed * level.tally.program._runs
        )
        level.tally.grow(wanted, allowed)
        level.tally.run = self.run
        self.work += level.work + sampler.setup_work(level.steps)
        self._building_work += sampler._building_work
        return level

    @property
    def sampling_work(self) -> float:
        """The work so far, without the building of programs."""
        return self.work - self._building_work

    @property
    def _can_restart(self) -> bool:
        paths = 2 * LEAST_LEVELS * self._first_batch * self._runs
        return (
            self.refines
            and self._coarsest_steps < self._most_coarsest_steps
            and self.run.limits.affords(paths, 0, self.work)
        )

    def _is_too_coarse_to_vary(self) -> bool:
        """Say whether a payoff that varies freely on the finest level never did on the coarsest."""
        coarsest, finest = self.levels[0].tally, self.levels[-1].tally
        is_still = (coarsest.plain_sd == 0) & ~varies_freely(coarsest)
        is_common = varies_freely(finest) & (finest.plain_sd > 0)
        if finest._evidence.is_smoothed:
            is_still &= coarsest.sd_of("value") == 0
        return bool(np.any(is_still & is_common))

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

    def _short_of_events(self, *, is_done: bool) -> list[Level]:
        """Return the levels that must meet more of a rare outcome, a jump or a heavy tail."""
        # If no level has seen every payoff vary, one may be constant, and the search is kept short.
        has_varied = any(
            np.all(level.tally.plain_sd + level.tally._evidence.missed) for level in self.levels
        )
        if self.work >= self.run.most_work:
            return []
        base, tallies = self.levels[self._sum.base], [level.tally for level in self.levels]
        is_skewed = is_done and may_outgrow_tail(base.tally, tallies)
        is_small = base.tally.count < max(least_paths(self.sampler.process.jumps), _LEAST_PATHS)
        short = [*self._lacking_events(self._sum), *([base] if is_skewed or is_small else [])]
        most = math.inf if has_varied else max(DEFAULT_WORK, self.work) / (2 * len(self.levels))
        return [level for level in short if level.work < most]

    def _lagging_fourth_level(self) -> list[Level]:
        """Return the fourth level from the top if it needs paths, though the value does not.

        It alone can show that the three above fit an order by chance. Ablation: fourth level.
        """
        if not self.refines:
            return []
        fourth, third = self.levels[-LEAST_LEVELS:][:2]
        lags = 2 * fourth.tally.count < third.tally.count
        return [fourth] if lags and np.any(fourth.tally.stderr > third.tally.stderr) else []

    def _is_too_biased(self, estimate: MultilevelEstimate, goal: Floats) -> bool:
        """Say whether the bias is too large, and not merely noisy."""
        errors = RULES.errors_a_payoff * math.log(len(goal))
        if self.levels[-1].work < RULES.early_share * estimate.work_to(goal):
            errors += RULES.errors_while_early
        sure = (estimate.sure_bias - errors * estimate.bias_error - estimate.round_off) / goal
        likely = (sure > RULES.least_sure_share) & (estimate.bias > RULES.likely_share * goal)
        return bool(np.any((sure > RULES.bias_share) | likely))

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

    def _record(self, now: Assessment) -> Mapping[str, Any]:
        finest = self.levels[-1]
        growth = min(1 + self._sum.work_to(self.goal(self._sum)) / self.work, 1e6)
        return {
            **(super()._record(now) or {}),
            "plain_sd": shaped(finest.tally.plain_sd, self.shape),
            "steps": finest.steps,
            "planned": int(self.run.evaluations * growth),
        }

    def _rerun(self) -> LevelsRerun:
        return LevelsRerun(
            self.sampler.process,
            self.levels,
            self._sum,
            refines=self.refines,
            has_bias=not self.problem.steps,
            shape=self.shape,
            exact=self._exact,
        )

    def _result(self, now: Assessment) -> Estimate:
        levels, run, shape, estimate = self.levels, self.run, self.shape, self._sum
        doubts = level_doubts(self.sampler, levels, estimate, refined=self.refines)
        now = now.with_doubts(map(Doubt, doubts))
        if (paths := levels[estimate.base].tally.count) < _LEAST_PATHS and run.limits._is_timed:
            now = now.with_doubts([Doubt(too_few_in_time(paths))])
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
        summary = how_sampled(levels[estimate.base].alone)
        result = tallied_result(
            [level.tally for level in ordered],
            dataclasses.replace(now, bias=None) if self.problem.steps else now,
            shape,
            exact=self._exact.tolist(),
            details=details,
            sampled=summary._replace(
                applied=self.sampler._applied,
                plain=how_sampled(levels[-1].tally).plain,
                grid=TimeGrid(self._coarsest_steps, len(levels) - 1),
                on_grid=estimate.by_level[-1],
                rerun=self._rerun() if run._is_kept else None,
            ),
        )
        controls = [level.control for level in levels if level.control]
        # One that was learned on fewer states than the user wrote would not fit their SDE.
        is_kept = controls and not self.problem._is_simplified
        return dataclasses.replace(result, control=controls[-1] if is_kept else None)
