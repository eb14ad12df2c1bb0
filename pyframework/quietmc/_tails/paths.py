"""Importance sampling of an SDE, by tilts that close in on a goal."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.grid.stability import on_stable_steps
from quietmc._diffusion.model.scheme import Scheme
from quietmc._diffusion.stepping.chain import Chain
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.program import NotFiniteError
from quietmc._graph import fn
from quietmc._graph.expr import ZERO, Expr, substitute, variable
from quietmc._parts.build import as_algorithm, solved
from quietmc._sampling.controls import Mix
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._tails.subject import Goal, Learned, each_way
from quietmc._tails.tilt import RULES as TILTS
from quietmc._tails.tilt import Tilt, Totals, tilted
from quietmc._tails.weights import ELITE, Sample, clustered, effective_size, next_target


@dataclass(frozen=True)
class PathRules:
    """How much is spent on a tilt."""

    #: A round has as many paths as this work buys, within these limits and a share of a budget.
    round_work: float = 1e8
    least_batch: int = 512
    most_batch: int = 8192
    budget_share: int = 24
    #: A tilt biases nothing, so it is learned on few steps.
    steps: int = 24
    #: There are at most so many rounds. They end at this effective share of the sample, or after so
    #: many that gain under this factor.
    most_rounds: int = 30
    good: float = 0.8
    idle_rounds: int = 2
    least_gain: float = 1.1
    #: There are two tilts for each motion at first, up to so many. Those whose drifts differ by
    #: under this squared distance are then merged.
    most_tilts: int = 6
    apart: float = 2
    #: This part of the paths is spread evenly over the ways of a union, so that none is starved.
    even: float = 0.2


RULES = PathRules()


class _Way(NamedTuple):
    """The paths to a goal on which one kind of rare jump fires, or on which none of them does."""

    goal: Goal
    rare_jumps: list[int]
    through: int | None

    def is_taken(self, totals: Totals) -> Floats:
        """Say of each path whether it is one of them."""
        counts = totals.jumps[:, 0]
        if self.through is None:
            return np.asarray(~counts[self.rare_jumps].any(axis=0))
        return np.asarray(counts[self.through] > 0)

    def first_tilts(self, process: Process) -> list[Tilt]:
        """Return the law to search from, under which its jump fires about once a path."""
        none = Tilt.none(process)
        if self.through is None:
            return [none]
        factors = none.factors.copy()
        factors[self.through] = 1 / process.jumps[self.through].arrivals.expected
        often = dataclasses.replace(none, share=1 - TILTS.defensive, factors=factors)
        return [Tilt.none(process, TILTS.defensive), often]


class OfPaths:
    """The payoffs of an SDE."""

    assumed_bound = ""
    surrogate_errors: Sequence[float] = ()
    # A tilt takes about five rounds to learn.
    dear_work = 5 * RULES.round_work

    def __init__(self, problem: Expectation, run: Run, at: Sequence[float] | None = None) -> None:
        self._problem, self._run, self.shape = problem, run, problem.shape
        process = problem.process()
        times = [process.horizon] if at is None else at
        #: For each payoff, the time after which nothing need be tilted.
        self._ends = np.repeat(times, len(process.payoffs) // len(times)).tolist()
        self._step(process)
        most = int(np.clip(RULES.round_work / self.cost, RULES.least_batch, RULES.most_batch))
        self.batch = run.limits.share(RULES.budget_share, most=most, least=128)

    def sample(self, count: int) -> Sample:
        """Return a plain sample, and charge the run for it."""
        self._run.spend(count)

        def take(process: Process) -> Sample:
            if process is not self._process:
                self._step(process)
            return Sample(self._plain.values(self._run.stream().take(count)), np.ones(count))

        return take(self._process) if self._problem.steps else on_stable_steps(self._process, take)

    def _step(self, process: Process) -> None:
        """Take a process, and the steps on which its pilots and samplers are run."""
        self._process, self._steps = process, self._problem.steps or 1
        if self._problem.steps is None and math.isfinite(process.order):
            self._steps = max(RULES.steps, 2 * process.least_steps)
        chain = Chain(process, self._steps)
        self._plain = chain.program(chain.payoffs)
        self.native, self.cost = self._plain.native, self._plain.cost

    def learn(self, goal: Goal) -> Learned | None:
        """Return tilts for a goal, unless nothing of it was found."""
        # Levels follow the elite paths. A rarer jump is too seldom among them to be followed, and
        # if it does lead straight to the goal, it takes over from all other ways.
        jumps = enumerate(self._process.jumps)
        rare = [number for number, jump in jumps if 0 < jump.arrivals.expected < ELITE]
        ways = [
            _Way(term, rare, through)
            for term in goal.ways(self._process.payoffs)
            for through in (None, *rare)
        ]
        found = each_way(ways, self._by_levels, self._run)
        if len(found) < 2:
            return next(iter(found), None)
        until, masses = found[0].sampler[1], np.array([own.weights.mean() for own in found])
        shares = (1 - RULES.even) * masses / masses.sum() + RULES.even / len(found)
        parts = [
            dataclasses.replace(tilt, share=share * tilt.share)
            for own, share in zip(found, shares, strict=True)
            for tilt in own.sampler[0][1:]
        ]
        tilts = [Tilt.none(self._process, 1 - sum(own.share for own in parts)), *parts]
        _, masses, sample, *_ = self._round(goal, tilts, until)
        return self._learned(tilts, until, sample, masses)

    def _learned(
        self, tilts: Sequence[Tilt], until: float, sample: Sample, masses: Floats
    ) -> Learned:
        words = f"{len(tilts)} learned law(s) for the paths"
        return Learned((tilts, until), sample, sample.ratios * masses, words, self._drivers(tilts))

    def _by_levels(self, way: _Way) -> Learned | None:
        process, limits, goal = self._process, self._run.limits, way.goal
        tilts, best, most, idle, level = way.first_tilts(process), None, 0.0, 0, np.inf
        until = self._ends[goal.output] or process.horizon
        for _ in range(RULES.most_rounds if process.is_gaussian else 0):
            if limits.left < self.batch or self._run.out_of_time:
                break
            try:
                margins, masses, sample, logs, totals = self._round(goal, tilts, until)
            except NotFiniteError:
                break
            is_taken = way.is_taken(totals)
            margins, masses = np.where(is_taken, margins, np.inf), masses * is_taken
            weights, is_reached = next_target(sample.ratios, margins, masses)
            size = effective_size(sample.ratios * masses) / self.batch
            reached = np.quantile(margins, ELITE, method="lower")
            has_gained = size > RULES.least_gain * most if is_reached else reached < level
            idle, level = 0 if has_gained else idle + 1, min(level, reached)
            if size and (size > most or best is None or not is_reached):
                best, most = self._learned(tilts, until, sample, masses), size * is_reached
            if size >= RULES.good or idle >= RULES.idle_rounds or not weights.any():
                break
            tilts = self._refitted(totals, weights, logs, until)
        return best

    def _round(
        self, goal: Goal, tilts: Sequence[Tilt], until: float
    ) -> tuple[Floats, Floats, Sample, Floats, Totals]:
        process, nearest = _with_nearest_approach(self._process)
        found, payoffs = tilted(process, tilts, until, with_totals=True), list(process.payoffs)
        chain = Chain(found.process, self._steps)
        outputs = [goal.margin(payoffs), goal.mass(payoffs), nearest, found.ratio]
        program = chain.program(chain.timed([*outputs, *payoffs, *found.logs, *found.totals]))
        rows = program.values(self._run.stream().take(self.batch))
        self._run.spend(self.batch)
        (margins, masses, gaps, ratios), values, logs, totals = np.split(
            rows, np.cumsum([4, len(payoffs), len(tilts)])
        )
        # A flag says nothing of how near a path came, but the wall that sets it does.
        if np.quantile(margins, ELITE) == np.median(margins):
            margins = np.where(margins < np.median(margins), -np.inf, gaps)
        return (
            margins.clip(-1e300),
            masses,
            Sample(values, ratios),
            logs,
            Totals.of(process, totals),
        )

    def _refitted(self, totals: Totals, weights: Floats, logs: Floats, until: float) -> list[Tilt]:
        """Take one step of the EM algorithm. At first the paths are split by where they went."""
        if len(logs) == 1 and len(totals.increments):
            ends = totals.increments[:, 0] / math.sqrt(until)
            centres = clustered(ends, weights, min(2 * len(ends), RULES.most_tilts))
            logs = -((ends.T[:, np.newaxis] - centres) ** 2).sum(axis=2).T
        elif len(logs) > 1:
            logs = logs[1:]
        parts = list(weights * np.exp(logs - np.logaddexp.reduce(logs, axis=0)))
        merged: list[Floats] = []
        for part in (own for own in parts if own.sum() > 1e-3 * weights.sum()):
            drifts = Tilt.fitted(totals, part).drifts
            gaps = [
                self._energies(Tilt.fitted(totals, own).drifts - drifts).sum() for own in merged
            ]
            if min(gaps, default=np.inf) < RULES.apart:
                merged[int(np.argmin(gaps))] += part
            else:
                merged.append(part)
        shares = np.array([own.sum() for own in merged]) / weights.sum()
        shares = np.maximum(shares, TILTS.defensive)
        is_brief = totals.products[0] @ weights < until / 2 * weights.sum()
        defensive = TILTS.brief_defensive if is_brief else TILTS.defensive
        return [
            Tilt.none(self._process, defensive),
            *(
                dataclasses.replace(Tilt.fitted(totals, part), share=(1 - defensive) * share)
                for part, share in zip(merged, shares / shares.sum(), strict=True)
            ),
        ]

    def _energies(self, drifts: Floats) -> Floats:
        """Return the integral of each motion's squared drift."""
        return np.asarray(drifts**2 @ [1, 1 / 3] * self._process.horizon)

    def _drivers(self, tilts: Sequence[Tilt]) -> dict[str, float]:
        """Return each motion's share of the drift, where there is nothing else to tilt."""
        energies = sum(own.share * self._energies(own.drifts) for own in tilts) + np.zeros(
            len(self._process.noise)
        )
        if tilts[0].lines or len(tilts[0].factors) or not energies.any():
            return {}
        return {f"motion {k + 1}": float(own / energies.sum()) for k, own in enumerate(energies)}

    def means(
        self, learned: Learned | None, mix: Mix, size: int, algorithm: Any, run: Run
    ) -> Estimate:
        """Estimate the means of so many functions of the payoffs, on fresh paths."""

        def discretise(scheme: Scheme) -> Process:
            process = self._problem._discretise(scheme)
            payoffs = mix(process.payoffs)
            if learned:
                process, ratio, *_ = tilted(process, *learned.sampler)
                payoffs = [ratio * own for own in payoffs]
            return dataclasses.replace(process, payoffs=tuple(payoffs))

        if learned:
            algorithm = as_algorithm(
                {"name": "auto", "smoothing": False, "control": "none", "importance": False},
                "expect",
            )
        problem = dataclasses.replace(self._problem, _discretise=discretise, shape=(size,))
        return solved(algorithm, "expect", Estimate, problem, run)


def _with_nearest_approach(process: Process) -> tuple[Process, Expr]:
    """Return the process with the least share of the way to any wall that a path has had left."""
    starts = {**dict(zip(process.state, process.start, strict=True)), process.time: ZERO}
    gaps = [
        a - b
        for a, b in (own.holds.args for own in process.equation.rules if own.holds is not None)
    ]
    shares = [
        process.later(gap / first)
        for gap, first in zip(gaps, substitute(gaps, starts), strict=True)
        if first.value
    ]
    nearest = variable("the nearest approach")
    return process.extended(
        [nearest], [1], [fn.minimum(nearest, *shares) if shares else nearest]
    ), nearest
