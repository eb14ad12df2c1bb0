"""Importance sampling of random inputs, by a mixture of normal laws for their scores."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietmc import _core
from quietmc._base.errors import AccuracyWarning, InputError
from quietmc._base.types import Floats
from quietmc._calls.integrate import approximate
from quietmc._engine.program import Program, Stage, evaluate
from quietmc._graph import fn
from quietmc._graph.expr import Expr, draw, substitute, variable
from quietmc._integrals.designs import runs
from quietmc._integrals.integral import Integral
from quietmc._laws.distribution import FARTHEST_SCORE, Coordinate
from quietmc._parts.build import solved
from quietmc._sampling.averaging import FIRST_BATCH, average
from quietmc._sampling.budget import DEFAULT_WORK
from quietmc._sampling.controls import Mix
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._sampling.sobol import SobolTally
from quietmc._sampling.tally import Tally
from quietmc._tails.mixture import Component, Mixture
from quietmc._tails.modes import RULES as SEARCH
from quietmc._tails.modes import Modes
from quietmc._tails.subject import Goal, Learned, each_way
from quietmc._tails.weights import Sample, clustered, effective_size, next_target


@dataclass(frozen=True)
class LearningRules:
    """How much is spent on a sampler."""

    #: The size of a round's sample, for a callback and for a graph, and its share of a budget.
    dear_batch: int = 256
    cheap_batch: int = 2048
    budget_share: int = 24
    least_batch: int = 32
    #: A search ends after so many descents in a row that find nothing new.
    dear_patience: int = 4
    cheap_patience: int = 12
    #: There are at most so many rounds. They end at this effective share of the sample, for a
    #: region and for a peak, or after so many that gain under this factor.
    most_rounds: int = 30
    good_region: float = 0.08
    good_peak: float = 0.5
    idle_rounds: int = 2
    least_gain: float = 1.2
    #: A peak starts with this many components, so that several can be kept.
    peaks: int = 4
    #: A function that may break is tried out to where this share of the chance is left.
    left_out: float = 1e-4
    #: While it is searched for, it is tried out to this many of the present spreads.
    search_reach: float = 2.8
    #: With no bound on the mass, a far mode may matter. This spread meets one at 6 once in 44.
    unbounded_spread: float = 3
    #: A mass that falls as a lower power of the chance than this, or grows, is put at this power.
    least_power: float = 0.01
    #: A surrogate is a control if independent samples would need more runs than this, and if its
    #: error is under this share of its spread. Its own mean takes so many samples.
    worth_a_surrogate: int = 8192
    surrogate_error: float = 0.1
    surrogate_samples: int = 2**20


RULES = LearningRules()


class OfInputs:
    """The outputs of an integral, as functions of the normal scores of its coordinates."""

    assumed_bound = ""
    # Sobol points gain far more on the inputs as they are than on a mixture.
    dear_work = 10 * DEFAULT_WORK

    def __init__(self, problem: Integral, run: Run, surrogate_errors: Sequence[float] = ()) -> None:
        self.surrogate_errors = surrogate_errors
        self._problem, self._run, self.shape = problem, run, problem.shape
        self.native, self.cost = problem.program().native, problem.program().cost
        most = RULES.dear_batch if problem.is_black_box else RULES.cheap_batch
        self.batch = run.limits.share(RULES.budget_share, most=most, least=RULES.least_batch)
        self._scores = [variable("score") for _ in problem.ranks]
        self._graphs = _of_scores(problem, self._scores)
        self._draws = [draw("uniform") for _ in range(1 + len(self._scores))]
        self._normals = list(map(fn.normal_quantile, self._draws[1:]))
        self._drawing = Program(Stage([], [self._draws[0], *self._normals], self._draws))
        #: The scores and the outputs of the last sample, which a surrogate can be fitted to.
        self._last: tuple[Floats, Floats] | None = None

    def _drawn(self, count: int) -> tuple[Floats, Floats]:
        samples = self._run.stream().sobol(1 << (count - 1).bit_length())
        drawn = self._drawing.values(samples)[:, :count]
        return drawn[0], drawn[1:]

    def sample(self, count: int) -> Sample:
        """Return a plain sample, and charge the run for it."""
        scores = self._drawn(count)[1]
        ranks = evaluate(list(map(fn.normal_cdf, self._scores)), self._scores, list(scores))
        values = self._problem.at_ranks(self._problem.functions).values(
            self._run.given(list(ranks))
        )
        self._run.spend(count)
        self._last = scores, values
        return Sample(values, np.ones(count))

    def _may_learn(self) -> bool:
        return self.batch <= self._run.limits.left and not self._run.out_of_time

    def learn(self, goal: Goal) -> Learned | None:
        """Return a mixture for a goal, unless nothing of it was found."""
        at, found = self._looking_at(goal), each_way(goal.ways(self._graphs), self._one, self._run)
        if not found:
            return None
        learned = found[0]
        if len(found) > 1:
            parts = [
                dataclasses.replace(part, share=part.share * own.weights.mean())
                for own in found
                for part in own.sampler.components[1:] or own.sampler.components
            ]
            widest = max((own.sampler.components[0] for own in found), key=lambda own: own.rest)
            mixture = Mixture.of(widest, parts, max(own.sampler.reach for own in found))
            learned = self._learned(mixture, *self._round(mixture, at))
        return learned._replace(
            is_region=goal.is_region,
            is_cut_short=any(own.is_cut_short for own in found),
            out_of_reach=0.0 if goal.is_bounded else self._out_of_reach(at),
        )

    def _out_of_reach(self, at: Callable[..., Floats]) -> float:
        """Extrapolate each axis's mass past the farthest score, as a power of the chance."""
        axes = np.hstack([np.eye(len(self._scores)), -np.eye(len(self._scores))])
        scores = (FARTHEST_SCORE - 1, FARTHEST_SCORE)
        chances = [_core.apply("ndtr", [-own]) for own in scores]
        near, far = (at(z * axes)[1] * p for z, p in zip(scores, chances, strict=True))
        with np.errstate(all="ignore"):
            powers = np.log(near / far) / math.log(chances[0] / chances[1])
        return float(np.nansum(far / powers.clip(RULES.least_power, 1)))

    def _looking_at(self, goal: Goal) -> Callable[..., Floats]:
        """Return a function from columns of scores to the margin, the mass and the outputs."""
        outputs = [goal.margin(self._graphs), goal.mass(self._graphs), *self._graphs]
        program = Program(Stage(self._scores, outputs), require_finite=False)

        def at(scores: Floats, reach: float = FARTHEST_SCORE) -> Floats:
            self._run.spend(scores.shape[1])
            with np.errstate(all="ignore"):
                found = program.values(self._run.given(list(scores.clip(-reach, reach))))
            # A point where f has no value is no part of the goal. The estimate would refuse it.
            found[:2, ~np.isfinite(found[2:]).all(axis=0)] = np.array([[np.inf], [0]])
            return found

        return at

    def _one(self, goal: Goal) -> Learned | None:
        at = self._looking_at(goal)
        if not (goal.is_region and (modes := self._searched(at)).points):
            return self._refined(None, at, may_narrow=True)
        learned = self._refined(self._on_modes(goal, modes), at, may_narrow=False)
        return learned and learned._replace(is_cut_short=modes.is_cut_short)

    def _searched(self, at: Callable[..., Floats]) -> Modes:
        patience = RULES.dear_patience if self._problem.is_black_box else RULES.cheap_patience
        modes = Modes(lambda scores: at(scores)[0], len(self._scores), patience)

        def explore(spread: float) -> bool:
            reach = min(RULES.search_reach * spread, FARTHEST_SCORE)
            scores = (spread * self._drawn(self.batch)[1]).clip(-reach, reach)
            return modes.examine(scores[:, at(scores)[0] < 0], self._may_learn)

        for spread in SEARCH.spreads if modes.can_descend else ():
            if not self._may_learn() or explore(spread):
                break
            # A half-space any nearer would have been met, with a chance of 95%.
            bound = _core.apply("ndtr", [spread * _core.apply("ndtri", [3 / self.batch])])
            self.assumed_bound = (
                f"If the event is a half-space in the inputs' normal scores, or nearly one, its "
                f"chance is under {max(bound, 1e-16):.1g}."
            )
        while modes.points and self._may_learn() and explore(modes.spread):
            pass
        return modes

    def _on_modes(self, goal: Goal, modes: Modes) -> Mixture:
        """Return a component at each design point, and a shell for a region that surrounds them."""
        squares = np.array([own @ own for own in modes.points]) - modes.distance**2
        found = [
            Component.at_boundary(math.exp(-excess / 2), point)
            for point, excess in zip(modes.points, squares, strict=True)
            if excess < 2 * SEARCH.minor
        ]
        inputs, origin = len(self._scores), np.zeros(len(self._scores))
        shell = Component.round(0.1, origin, math.sqrt(max(modes.distance**2 / inputs, 1)))
        if len(found) > 1:
            # Points along one ridge are better served by one broad component.
            centre = np.average([own.mean for own in found], 0, [own.share for own in found])
            found.append(dataclasses.replace(Component.at_boundary(0.2, centre), rest=1.5))
        reach = FARTHEST_SCORE
        if goal.is_bounded and not self._problem._tails.is_tame:
            left_out = RULES.left_out * _core.apply("ndtr", [-modes.distance]) / (2 * inputs)
            reach = min(-_core.apply("ndtri", [left_out]), reach)
        spread = modes.spread if goal.is_bounded else max(modes.spread, RULES.unbounded_spread)
        return Mixture.of(Component.round(1, origin, spread), [shell, *found], reach)

    def _round(self, mixture: Mixture, at: Callable[..., Floats]) -> tuple[Floats, Floats, Floats]:
        """Return a sample's scores, what was found at them, and their ratios."""
        scores = mixture.placed(*self._drawn(self.batch))
        return scores, at(scores, mixture.reach), mixture.ratios(scores)[0]

    def _refined(
        self, mixture: Mixture | None, at: Callable[..., Floats], *, may_narrow: bool
    ) -> Learned | None:
        """Fit the mixture to its own samples, round by round, and return the best."""
        plain = Component.round(1, np.zeros(len(self._scores)), 1)
        present, good = (
            mixture or Mixture([plain]),
            RULES.good_peak if may_narrow else RULES.good_region,
        )
        best, most, idle, level = None, 0.0, 0, np.inf
        for number in range(RULES.most_rounds):
            if (best or may_narrow) and not self._may_learn():
                break
            scores, found, ratios = self._round(present, at)
            weights, is_reached = next_target(ratios, found[0], found[1])
            size = effective_size(ratios * found[1]) / self.batch
            has_gained = (
                size > RULES.least_gain * most if is_reached else np.median(found[0]) < level
            )
            idle, level = 0 if has_gained else idle + 1, min(level, np.median(found[0]))
            # A sample that has hardly met the goal can have even weights by luck.
            if size and (size > most or best is None or not is_reached):
                best, most = (present, scores, found, ratios), size * is_reached
            is_enough = size >= good and (number or self._problem.is_black_box)
            if is_enough or idle >= RULES.idle_rounds or not weights.any():
                break
            if len(present.components) == 1:
                sd = math.sqrt(
                    np.cov(scores, aweights=weights, ddof=0).reshape(len(scores), -1).trace()
                    / len(scores)
                )
                centres = clustered(
                    scores, weights, RULES.peaks if self.batch >= RULES.cheap_batch else 2
                )
                # What lies beyond a far peak is left to the defensive law, which must reach it.
                spread = math.sqrt(max(np.average(scores**2, 1, weights).mean(), 1))
                present = Mixture.of(
                    dataclasses.replace(plain, rest=spread),
                    [Component.round(1, own, sd or 1) for own in centres],
                    FARTHEST_SCORE,
                )
            present = present.fitted(scores, weights, may_narrow=may_narrow)
        return best and self._learned(*best)

    def _learned(self, mixture: Mixture, scores: Floats, found: Floats, ratios: Floats) -> Learned:
        is_finite, weights = np.isfinite(found[2:]).all(axis=0), ratios * found[1]
        near = is_finite & (ratios > 0) & (np.abs(scores).max(axis=0) < mixture.reach)
        self._last = scores[:, near], found[2:, near]
        # The scores' mean squares exceed 1 by their parts of the squared distance to the goal.
        moves, drivers = np.abs(scores**2 @ weights / weights.sum() - 1), dict[str, float]()
        for name, move in zip(self._problem._inputs.owners, moves / moves.sum(), strict=False):
            drivers[name] = drivers.get(name, 0) + float(move)
        sample = Sample(np.where(is_finite, found[2:], 0), ratios * is_finite)
        words = f"a mixture of {len(mixture.components)} normal laws"
        return Learned(mixture, sample, weights, words, drivers)

    def means(
        self, learned: Learned | None, mix: Mix, size: int, algorithm: Any, run: Run
    ) -> Estimate:
        """Estimate the means of so many functions of the outputs, on fresh samples."""
        problem = self._problem
        stand_in = self._surrogate(learned, mix, run) if run.algorithm == "auto" else None
        if learned is None and stand_in is None:
            return solved(
                algorithm, "integrate", Estimate, problem._of(mix(problem._graph), (size,)), run
            )
        scores, ratio, reach = self._normals, fn.total([1]), FARTHEST_SCORE
        if learned:
            (scores, ratio), reach = (
                learned.sampler.on_graph(self._draws[0], scores),
                learned.sampler.reach,
            )
        moved = {x: fn.clip(z, -reach, reach) for x, z in zip(self._scores, scores, strict=True)}

        def weighted(graphs: list[Expr]) -> list[Expr]:
            return [ratio * own for own in substitute(mix(graphs), moved)]

        plain = value = weighted(self._graphs)
        if stand_in:
            cheap = SobolTally(
                self._run, Program(Stage([], control := weighted(stand_in), self._draws))
            )
            cheap.allow_for(jumps=True)
            cheap.grow(RULES.surrogate_samples, RULES.surrogate_samples)
            self._run.spend(-cheap.count)
            value = [
                a - b + mean
                for a, b, mean in zip(plain, control, cheap.value.tolist(), strict=True)
            ]
        stage = Stage([], [*value, *plain] if stand_in else value, self._draws, explain=_explain)
        tally: Tally = SobolTally(run, Program(stage), size, budget=run.fixed_budget)
        tally.allow_for(jumps=learned is None or learned.is_region)
        least, details = FIRST_BATCH if self.native else RULES.dear_batch, {}
        if stand_in:
            tally.grow(least, run.affordable(tally.program.cost))
            if tally.count and _pays(cheap, tally):
                tally._told(further=cheap.stderr)
                details["control"] = "surrogate"
            else:
                tally = tally._reading("plain")
        return average(tally, (size,), exact=[False] * size, least=least, details=details)

    def _surrogate(self, learned: Learned | None, mix: Mix, run: Run) -> list[Expr] | None:
        """Return the graphs of a good fit to a black box's last sample, if it would save runs."""
        if not self._problem.is_black_box or self._last is None:
            return None
        (scores, values), outputs = self._last, [variable("output") for _ in self._graphs]
        if run.has_tolerance:
            sample = learned.sample if learned else Sample(values, np.ones(values.shape[1]))
            tried = evaluate(mix(outputs), outputs, list(sample.values)) * sample.ratios
            tolerance = np.maximum(run.tolerance(tried.mean(axis=1)), 1e-150)
            if np.max(2 * tried.std(axis=1) / tolerance) ** 2 < RULES.worth_a_surrogate:
                return None
        laws = [{"name": "normal", "mean": own.mean(), "sd": own.std()} for own in scores]
        try:
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
                fit = approximate(runs(scores.T, values.T), laws, workers=run.workers)
        except InputError:
            return None
        if np.any(fit.error > RULES.surrogate_error * values.std(axis=1)):
            return None
        return substitute(fit._functions, dict(zip(fit._leaves, self._scores, strict=True)))


def _pays(control: Tally, sample: Tally) -> bool:
    """Say whether a control lessens the spread of every output on a first sample.

    A fit that is good on the scale of f may still put the event in the wrong place. Where that
    place has large weights the first sample may miss it, but the control's own spread shows it:
    the spread of a difference is at least the difference of the spreads.
    """
    left = np.maximum(sample.sd_of("value"), control.plain_sd - sample.plain_sd)
    return bool(np.all(left <= sample.plain_sd))


def _of_scores(problem: Integral, scores: list[Expr]) -> list[Expr]:
    """Return the outputs, with each law reading its score, since a rank near 1 has few digits."""
    ranks = list(map(fn.normal_cdf, scores))
    coordinates = [
        # A checkpoint knows a black box's points by their bits, which the score would change.
        x
        if problem.is_black_box and not x.law.discrete
        else Coordinate(x.law, x.law.quantile(u), u)
        for x, u in zip(problem.coordinates, ranks, strict=True)
    ]
    graphs = problem._inputs.on_coordinates(problem._graph, coordinates)
    return substitute(graphs, dict(zip(problem.ranks, ranks, strict=True)))


def _explain(failure: Any) -> str:
    return (
        f"f must be finite wherever its inputs can fall, but it is {failure.value} far in their "
        "tails, where the rare outcome is looked for. Truncate the laws, or give f a value there."
    )
