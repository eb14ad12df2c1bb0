"""Means at halving step sizes, grown until noise and bias together meet the tolerance.

Every choice rests on counted work and never on the clock, `max_seconds` apart.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.chain import Chain
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.stability import stable_steps
from quietmc._diffusion.timeline import hides_breaks
from quietmc._engine.program import NotFiniteError
from quietmc._methods.outlook import Outlook
from quietmc._methods.rungs import Method, Rung
from quietmc._sampling.averaging import FIRST_BATCH, conclude
from quietmc._sampling.diagnostics import is_starved
from quietmc._sampling.estimate import Estimate, shaped
from quietmc._sampling.run import DEFAULT_WORK, Run

#: The rungs that it takes to see the order of the bias.
_LEAST_RUNGS = 4
_MOST_STEPS, _MOST_RESTART_STEPS = 2**18, 512
#: A smaller budget cannot pay for the rungs.
_LEAST_BUDGET = 512
#: The share of the tolerance that the bias may take.
_BIAS_SHARE = 0.3
#: The paths that it takes to trust a rung's variance.
_WELL_SAMPLED = 4096
#: The work of building a rung's program.
_OVERHEAD = 4e7


class Ladder:
    """Estimates an expectation in continuous time, or at the user's `steps` if they gave any.

    Parameters
    ----------
    problem : Expectation
    run : Run
    method : Method
    rivals : sequence of Method
        Each is tried once the work that is left would repay its trial, and taken if it wins.
    """

    def __init__(
        self, problem: Expectation, run: Run, method: Method, rivals: Sequence[Method] = ()
    ) -> None:
        self.problem, self.run, self.method, self.rivals = problem, run, method, rivals
        process = method.process
        self._exact = np.array([not process.is_random(payoff) for payoff in process.payoffs])
        self._refines = problem.steps is None and math.isfinite(process.order)
        self._first = min(FIRST_BATCH, max((run.budget or 10**9) // 32, 16))
        self._rungs: list[Rung] = []
        self._base, self._work = 1, 0.0
        self._tried: dict[tuple[Method, int], float] = {}
        self._reasons: list[str] = []

    def estimate(self, *, levels: int = 1) -> Estimate:
        """Return the estimate. At the user's `steps`, `levels` rungs lead up to them."""
        if (self.run.budget or _LEAST_BUDGET) < _LEAST_BUDGET:
            return self.problem.estimate(
                self.run, Chain(self.method.process, self.problem.steps or 64)
            )
        self._base = (
            stable_steps(self.method.process, self.run)
            if self._refines
            else (self.problem.steps or 1) >> (levels - 1)
        )
        while True:
            try:
                return self._concluded(self._climbed(_LEAST_RUNGS if self._refines else levels))
            except NotFiniteError:
                # Long steps reach states that the true process never does.
                if (
                    not self._refines
                    or self._base >= _MOST_RESTART_STEPS
                    or not self._affords(8 * self._first, 0)
                ):
                    raise
                self._base *= 4

    def _climbed(self, least: int) -> Outlook:
        self._rungs = []
        while len(self._rungs) < least:
            self._rungs.append(self._sampled(self.method, len(self._rungs)))
        while True:
            outlook = self._outlook(self._rungs)
            shape = self.problem.shape
            self.run.report(
                value=shaped(outlook.value, shape),
                half_width=shaped(outlook.half_width, shape),
                plain_sd=shaped(self._rungs[-1].tally.plain_sd, shape),
                steps=self._rungs[-1].steps,
                planned=int(
                    self.run.evaluations
                    * min(1 + outlook.work_to(self._goal(outlook)) / self._work, 1e6)
                ),
            )
            # A rung that has met no rare event shows no error, and no change from the one below.
            hopeful = any(rung.tally.plain_sd.all() for rung in self._rungs)
            if self._work < (self.run.most_work if hopeful else DEFAULT_WORK) and any(
                map(self._double, self._starved(outlook))
            ):
                continue
            if self._catch_up():
                continue
            if self._is_done(outlook) or not (
                self._uncouple()
                or self._refine(outlook)
                or self._switch(outlook)
                or self._grow(outlook)
            ):
                return outlook

    def _starved(self, outlook: Outlook) -> list[Rung]:
        used = self._rungs[min(outlook.base, len(self._rungs) - 3 * self._refines) :]
        blind = self.method.blind(self._rungs)
        return [rung for rung in used if rung in blind or is_starved(rung.tally, self._exact)]

    def _outlook(self, rungs: Sequence[Rung]) -> Outlook:
        order = self.method.process.order if self._refines else None
        return Outlook(rungs, order, self.run.confidence, erratic=self.method.process.erratic)

    def _goal(self, outlook: Outlook) -> Floats:
        """Return the half-width to aim at: the tolerance, or what the means should buy."""
        run = self.run
        if run.has_tolerance:
            return np.maximum(run.tolerance(np.abs(outlook.value) + outlook.half_width), 1e-300)
        spent = run.evaluations / run.budget if run.budget else self._work / run.most_work
        return np.maximum(3.5 * outlook.stderr * math.sqrt(min(spent, 1)), 1e-300)

    def _is_done(self, outlook: Outlook) -> bool:
        run = self.run
        if np.all(
            outlook.half_width <= np.maximum(run.tolerance(outlook.value), outlook.round_off)
        ):
            return True
        hopeless = run.has_tolerance and run.budget is None and self._work > DEFAULT_WORK
        return hopeless and outlook.work_to(self._goal(outlook)) > 300 * run.most_work

    def _affords(self, samples: float, work: float) -> bool:
        run = self.run
        in_time = run.seconds * (1 + work / max(self._work, _OVERHEAD)) < run.max_seconds
        if run.budget is not None:
            return in_time and run.evaluations + samples <= run.budget
        return in_time and self._work + work <= run.most_work

    def _sampled(self, method: Method, level: int, *, relative: bool = True) -> Rung:
        rung = method.rung(self.run, self._base, level, relative=relative and level > 0)
        # A fine rung has little variance to measure, and long paths.
        rung.tally.grow(self._first / (4 if rung.cost > 1e5 else 1), self._first)
        self._work += rung.work + _OVERHEAD + method.learning_work(rung.steps)
        return rung

    def _double(self, rung: Rung) -> bool:
        before, count = rung.work, rung.tally.count
        grown = self._affords(count, before) and rung.tally.grow(2 * count, 2 * count)
        self._work += rung.work - before
        return grown

    def _catch_up(self) -> bool:
        """Keep the fourth rung from the top sampled, though the value has no need of it.

        It alone can show that the three above fit an order by chance.
        """
        if not self._refines:
            return False
        witness, above = self._rungs[-_LEAST_RUNGS:][:2]
        lags = 2 * witness.tally.count < above.tally.count
        noisier = np.any(witness.tally.stderr > above.tally.stderr)
        return bool(lags and noisier) and self._double(witness)

    def _uncouple(self) -> bool:
        """Sample a rung by itself if the one below is too unlike it to help."""
        for level, rung in reversed(list(enumerate(self._rungs))):
            if not rung.relative:
                break
            spread = rung.tally.moments.sd[: rung.tally.outputs]
            if np.any((spread > rung.tally.plain_sd) & (rung.tally.plain_sd > 0)) and self._affords(
                self._first, 0
            ):
                self._rungs[level] = self._sampled(self.method, level, relative=False)
                return True
        return False

    def _refine(self, outlook: Outlook) -> bool:
        """Halve the step, if the bias is too large and not merely noisy, or if that is cheaper."""
        top, goal = self._rungs[-1], self._goal(outlook)
        most = _MOST_STEPS if self.run.has_tolerance else _MOST_STEPS // 64
        if not self._refines or top.steps >= most:
            return False
        sure = (outlook.sure_bias - outlook.round_off) / goal
        biased = np.any(
            (sure > _BIAS_SHARE) | ((sure > 0.05) & (outlook.bias > 1.5 * _BIAS_SHARE * goal))
        )
        # A control can gain more from shorter steps than they cost.
        below, above = (
            rung.work * np.max(rung.tally.stderr / goal) ** 2 for rung in self._rungs[-2:]
        )
        cheaper = (
            top.control
            and top.tally.count >= _WELL_SAMPLED
            and not self.method.process.erratic
            and above < below / 2
            and outlook.work_to(goal) > 10 * (self.method.learning_work(2 * top.steps) + _OVERHEAD)
        )
        if not (biased or cheaper):
            return False
        if not self._affords(
            self._first + self.method.learning_paths,
            self._first * top.cost + self.method.learning_work(2 * top.steps),
        ):
            return False
        self._rungs.append(self._sampled(self.method, len(self._rungs)))
        return True

    def _switch(self, outlook: Outlook) -> bool:
        """Try a rival on the finest rung, and its control on the coarsest. Keep what saves work."""
        goal, top = self._goal(outlook), len(self._rungs) - 1
        left, sampling = outlook.work_to(goal), self._work - _OVERHEAD * len(self._rungs)
        for rival in self.rivals:
            for level in dict.fromkeys([top, outlook.base] if rival.learn else [top]):
                trial = rival.learning_work(self._rungs[level].steps) + _OVERHEAD
                stake = left if level == top else left * outlook.shares(goal)[level]
                # Sobol points look poor on a pilot, so a forecast must settle, and may age.
                due = sampling >= max(2 * trial, 10 * self._tried.get((rival, level), 0))
                is_new = rival is not self.method and not (self.method.learn and not rival.learn)
                paths = max(self.run.evaluations, 2**16) + 3 * rival.learning_paths
                if due and is_new and stake >= 8 * trial and self._affords(paths, 3 * trial):
                    self._tried[rival, level] = sampling
                    self._contest(rival, level, left, goal)
                    return True
        return False

    def _contest(self, rival: Method, level: int, left: float, goal: Floats) -> None:
        fresh, rungs = self._sampled(rival, level, relative=False), list(self._rungs)
        while 16 * fresh.work < self._work and fresh.tally.count < 2**15 and self._double(fresh):
            pass
        # On the finest rung it must also take the two below, which should vary as it does.
        below = range(level - 2, level) if self._refines and level == len(rungs) - 1 else range(0)
        rungs[level] = fresh
        for lower in below:
            rungs[lower] = dataclasses.replace(fresh, cost=fresh.cost / 2 ** (level - lower))
        work = self._outlook(rungs).work_to(goal) + rival.learning_work(fresh.steps) * bool(below)
        wins = work < left / 2
        self._reasons.append(
            f"{rival.describe()} at {fresh.steps} steps: {'kept' if wins else 'dropped'}, at "
            f"{work / left:.2g} times the work"
        )
        if wins:
            self._rungs[level] = fresh
            for lower in below:
                self._rungs[lower] = self._sampled(rival, lower, relative=False)
            self.method = rival if level == len(rungs) - 1 else self.method

    def _grow(self, outlook: Outlook) -> bool:
        """Double the rung whose variance falls most for its work, of those that can be paid for."""
        variances = outlook.variances(self._goal(outlook))
        counts_paths = self.run.fixed_budget is not None
        gains = variances / [
            rung.tally.count if counts_paths else rung.work for rung in self._rungs
        ]
        worthwhile = [
            level for level in np.argsort(-gains) if variances[level] > 0.02 * variances.max()
        ]
        return any(self._double(self._rungs[level]) for level in worthwhile)

    def _concluded(self, outlook: Outlook) -> Estimate:
        rungs, run = self._rungs, self.run
        if self._refines and hides_breaks(self.method.process):
            run.warn(
                "A coefficient jumps in a state that has no noise, so every step size may "
                "misplace the jump alike, and the bias may be understated. Write the jump in "
                "terms of t."
            )
        if rungs[-1] in self.method.blind(rungs):
            run.warn(
                "No path crossed the payoff's jump or kink at the smallest bump, so the "
                "derivative may leave it out. Raise the budget."
            )
        if outlook.stalled:
            run.warn(
                "The discretisation error does not shrink with the step, up to "
                f"{rungs[-1].steps:,} steps, so the interval may miss the true value. Check that "
                "the SDE has a solution with a finite mean, and give it bounds where a "
                "coefficient is singular."
            )
        details: dict[str, Any] = {
            "scheme": self.method.process.scheme.name,
            "steps": rungs[-1].steps,
            "sampling": self.method.describe(),
        }
        if self._refines:
            details["extrapolation_order"] = outlook.order
        if self.rivals:
            details["why"] = (
                "; ".join(self._reasons[-2:])
                or "the work left never came to enough to repay learning a control"
            )
        for rung, value in zip(rungs, outlook.by_level, strict=True):
            run.history.append(
                {
                    "level_steps": rung.steps,
                    "paths": rung.tally.count,
                    "level_value": shaped(value, self.problem.shape),
                }
            )
        result = conclude(
            run,
            [
                rung.tally
                for rung in dict.fromkeys([*self._starved(outlook), rungs[outlook.base], *rungs])
            ],
            outlook.value,
            outlook.stderr,
            outlook.freedom,
            self.problem.shape,
            bias=outlook.bias if self.problem.steps is None else None,
            exact=self._exact.tolist(),
            details=details,
        )
        controls = [rung.control for rung in rungs if rung.control]
        return dataclasses.replace(result, control=controls[-1] if controls else None)
