"""The default for integrals: learn while that pays, and otherwise use Sobol points alone.

Every choice rests on counted work and never on the clock, so a seed always repeats.
"""

import math
from dataclasses import dataclass

import numpy as np

from quietmc import Estimate
from quietmc.kit import (
    DEFAULT_WORK,
    Algorithm,
    Floats,
    Integral,
    Run,
    Scrambled,
    Surrogate,
    as_basis,
    require_orthonormal,
    samples_needed,
)
from quietmc.plugins.salt.learner import Learner
from quietmc.plugins.salt.least_squares import AdaptiveLeastSquares

#: A callback is planned for as if it cost at least this, as its evaluations may be precious.
_PRECIOUS = 1e5
_DEFAULT_BUDGET = 2**20
_PROBE = 256
_MOST_STRETCHED = 4


@dataclass(frozen=True)
class Auto(Algorithm):
    """Learn a surrogate while that pays, and average what it leaves on Sobol points."""

    name = "auto"

    def approximate(self, problem: Integral, run: Run) -> Surrogate:
        """Fit by adaptive least squares."""
        return AdaptiveLeastSquares().approximate(problem, run)

    def integrate(self, problem: Integral, run: Run) -> Estimate:
        """Race a growing fit against plain Sobol points, and finish with the better."""
        race = _Race(problem, run)
        tally = race.to_tolerance() if run.has_tolerance else race.within_budget()
        choices = (
            {"control": "none"}
            if tally is race.plain
            else {"control": "least-squares", "size": race.learner.size}
        )
        return problem.estimate(tally, least=1024 if tally.program.native else _PROBE, **choices)


class _Race:
    def __init__(self, problem: Integral, run: Run) -> None:
        self.problem, self.run, program = problem, run, problem.program()
        self.price = program.cost if program.native else max(program.cost, _PRECIOUS)
        self.patience = 1.0 if run.budget or not program.native else 0.0
        if run.budget is None and not run.has_tolerance and run.max_seconds == math.inf:
            run.budget = min(
                run.affordable(self.price if not program.native else program.cost), _DEFAULT_BUDGET
            )
        self.budget = run.affordable(program.cost)
        # An eighth is kept back for trying the fit. Losing it costs one scramble in eight.
        self.plain = Scrambled(
            run,
            program,
            len(problem.functions),
            run.fixed_budget and run.fixed_budget - run.fixed_budget // 8,
        )
        self.learner = Learner(problem, run, require_orthonormal(as_basis("orthonormal")))
        #: The samples and the error after each stage of the fit.
        self._stages: list[tuple[int, Floats]] = []

    def to_tolerance(self) -> Scrambled:
        """Learn for as long as it has cost less than finishing would."""
        run, learner, plain = self.run, self.learner, self.plain
        plain.grow(max(_PROBE, min(8192, 1e6 / self.price)), max(self.budget // 4, plain.scrambles))
        plain = self.plain = self._stretched_if_better(plain) if plain.count else plain
        while plain.count and not learner.is_exact and not self._is_late:
            spent = learner.work + learner.samples * self.price
            # The plain points keep pace, which sharpens the forecast for them.
            while (
                samples_needed(plain) > plain.count
                and 16 * plain.count * self.price < spent
                and (plain.program.native or 2 * plain.count < learner.samples)
                and plain.grow(np.inf, self.budget // 4)
            ):
                pass
            samples, work = learner.next_stage()
            finishing = min(self._plain_cost(), self._controlled_cost(learner.error))
            is_out_of_reach = samples_needed(plain) > self.budget and learner.work > DEFAULT_WORK
            stalled = (spent > finishing / 20 or is_out_of_reach) and self._controlled_cost(
                self._forecast(8 * learner.samples)
            ) > self._plain_cost()
            if (
                stalled
                or spent + work + samples * self.price > finishing / 2
                or learner.work > 30 * DEFAULT_WORK + learner.samples * self.price
            ):
                break
            if not self._advance(min(self.budget // 2, self.budget - plain.count)):
                break
        if not plain.count or self._controlled_cost(learner.error / 4) >= self._plain_cost():
            return plain
        controlled = self._controlled(None)
        if not controlled.grow(
            max(_PROBE, min(plain.count // 2, learner.samples)), self.budget - run.evaluations
        ):
            return plain
        cost = (samples_needed(controlled) - controlled.count) * self._controlled_price
        return controlled if cost < self._plain_cost() or learner.is_exact else plain

    def within_budget(self) -> Scrambled:
        """Learn on an eighth of the budget, and on half of it if the forecast is good."""
        learner, plain, budget = self.learner, self.plain, self.budget
        if budget < 32 * (len(self.problem.ranks) + 2) or self._is_out_of_work:
            self.plain = Scrambled(self.run, plain.program, plain.outputs, self.run.fixed_budget)
            return self.plain
        plain.grow(budget / 32, budget // 2)
        # So few points understate how fast the error of Sobol points will fall.
        plain_error = plain.stderr * (plain.count / budget) ** max(plain.rate, 0.8)
        trying = True
        while not (learner.is_exact or self._is_out_of_work or self._is_late):
            if not self._advance(budget // 8 if trying else budget // 2 - plain.count):
                if not trying or np.any(
                    self._forecast(budget // 2) > plain_error * math.sqrt(budget / 2)
                ):
                    break
                trying = False
        left = budget - self.run.evaluations
        # Sobol points gain little on a rough residual, and the forecast for them is vague.
        pays = np.all(1.5 * learner.error <= plain_error * math.sqrt(left)) or learner.is_exact
        return self._controlled(left) if pays or not trying else plain

    def _stretched_if_better(self, plain: Scrambled) -> Scrambled:
        """Sample more of the tails, where a few extreme points hold the error up."""
        problem, axes = self.problem, range(len(self.problem.ranks))
        hurried = samples_needed(plain) < 4 * plain.count or 8 * plain.count > self.budget
        if (
            hurried
            or len(axes) > _MOST_STRETCHED
            or not plain.program.native
            or np.all(2 * plain.tail_error < plain.noise)
        ):
            return plain
        # The weights would turn a large constant into noise.
        centres = np.where(np.abs(plain.value) > 5 * plain.plain_sd, plain.value, 0)
        constant = problem.zero(self.learner.fit.basis).plus(centres[:, np.newaxis])
        rival = Scrambled(self.run, problem.program(constant, axes), plain.outputs)
        rival.grow(plain.count, plain.count)
        return rival if np.all(rival.stderr < plain.stderr) else plain

    def _advance(self, most: int) -> bool:
        moved = self.learner.advance(most - self.learner.samples)
        self._stages += [(self.learner.samples, self.learner.error)] * moved
        return moved

    def _forecast(self, samples: int) -> Floats:
        """Return the fit's error on more samples, if it falls as it lately has."""
        if len(self._stages) < 6:
            return np.asarray(self.learner.error / 16)
        (few, before), (many, now) = self._stages[-4], self._stages[-1]
        fall: Floats = np.minimum(now / np.maximum(before, 1e-300), 1)
        return now * fall ** (math.log(samples / many) / math.log(many / few))

    def _controlled(self, budget: int | None) -> Scrambled:
        return Scrambled(self.run, self.learner.controlled(), self.plain.outputs, budget, label=1)

    @property
    def _controlled_price(self) -> float:
        return self.price + 3 * self.learner.size

    def _plain_cost(self) -> float:
        needed = samples_needed(self.plain)
        # A tolerance beyond the budget makes any fit worth trying.
        return (needed - self.plain.count) * self.price * (1 if needed <= self.budget else 1e3)

    def _controlled_cost(self, error: Floats) -> float:
        """Return the work of averaging a residual of this size, as if on independent samples."""
        with np.errstate(all="ignore"):
            excess = np.max(
                np.nan_to_num(2.4 * error / self.run.tolerance(self.plain.value), nan=0.0)
            )
        needed = max(float(min(excess, 1e100)) ** 2, _PROBE)
        return needed * self._controlled_price * (1 if needed <= self.budget else 1e3)

    @property
    def _is_out_of_work(self) -> bool:
        return (
            self.learner.work + self.learner.next_stage()[1]
            > self.patience * DEFAULT_WORK + self.budget * self.price
        )

    @property
    def _is_late(self) -> bool:
        return self.run.seconds > self.run.max_seconds / 3
