"""Quantiles, and the shortfall beyond them.

A plain sample brackets each quantile, and `Stages` narrow it. The shortfall is the least over t of
t + E[(f - t)⁺]/p, which the quantile attains, as Rockafellar and Uryasev's "Optimization of
conditional value-at-risk" shows. So an error in the quantile moves it only to second order, and
that bound is part of its interval.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietmc import Estimate
from quietmc.kit import Algorithm, Expr, Floats, Run, fn
from quietmc.kit._internal import (
    SEARCH_SHARE,
    Assessment,
    Cause,
    Doubt,
    Given,
    Problem,
    Proposal,
    Repeated,
    Solver,
    Tail,
    refine,
)
from quietmc.plugins.quantiles.entries import Entries
from quietmc.plugins.quantiles.question import TailQuestion, passing
from quietmc.plugins.quantiles.search import QuantileSearch
from quietmc.plugins.quantiles.stages import Stages, grid_size
from quietmc.plugins.quantiles.tuning import RULES


@dataclass(frozen=True)
class QuantileSolver(Solver):
    """Levels that are not far out share their samples, and each other has its own proposal."""

    name = "quantile"

    def solve(
        self,
        problem: Problem,
        levels: Floats,
        tail: int,
        algorithm: Algorithm,
        run: Run,
        surrogate_errors: Sequence[float],
        given: Given | None,
    ) -> Tail:
        """Return each output's quantiles, or with a `tail` of 1 or -1 their shortfalls."""
        quantiles = Quantiles(TailQuestion(problem, algorithm, run, given), levels, tail, run)
        quantiles.entries.doubt_surrogate(surrogate_errors, quantiles.entries.value)
        return quantiles.entries.result(quantiles.sign, run)


class Quantiles:
    """Fills in `entries` as it is made."""

    def __init__(self, question: TailQuestion, levels: Floats, tail: int, run: Run) -> None:
        self._question, self._tail, self._run = question, tail, run
        self.entries = Entries(question, question.problem.shape + levels.shape)
        searches = [
            QuantileSearch(output * levels.size + k, output, level, tail)
            for output in range(len(question.first.values))
            for k, level in enumerate(levels.ravel().tolist())
        ]
        for search in searches:
            search.start(question.first)
        self.sign, far = searches[-1].sign, list(filter(self._needs_proposal, searches))
        near = [search for search in searches if search not in far]
        # Where a grid costs more than f, each quantile is best left to take only what it needs.
        is_apart = run.has_tolerance and question.cost < RULES.level_work * grid_size(question)
        groups = [[search] for search in near] if is_apart or not near else [near]
        groups += [[search] for search in far]
        for number, group in enumerate(groups):
            part, proposal = run.child(1 / (len(groups) - number)), None
            if group[0] in far:
                proposal = self._proposal(group[0], part.child(SEARCH_SHARE))
            (self._shortfalls if tail else self._quantiles)(group, proposal, part)
            if proposal:
                self.entries.doubt([search.entry for search in group], *proposal.doubts())

    def _tolerance(self, value: float) -> float:
        return max(float(self._run.tolerance(np.array(value))), 1e-300)

    def _excess(self, search: QuantileSearch) -> float:
        return search.half_width / self._tolerance(search.value)

    def _needs_proposal(self, search: QuantileSearch) -> bool:
        question = self._question
        most = RULES.shortfall_tail if self._tail else RULES.tail
        if not question.may_search or search.chance > most:
            return False
        if self._tail or search.chance * question.batch < RULES.least_seen or not question.native:
            return True
        # With no tolerance the excess is vast.
        plain_work = question.batch * min(self._excess(search), 1e9) ** 2 * question.cost
        return plain_work > question.search.repaid_work

    def _proposal(self, search: QuantileSearch, run: Run) -> Proposal | None:
        """Learn proposals for further and further levels, until one is for the quantile."""
        sample, proposal = self._question.first, None
        for _ in range(RULES.most_proposals):
            values = search.sign * sample.values[search.output]
            passed = max(int(RULES.least_passing * len(values)), 1)
            seen = np.sort(values[sample.ratios > 0])[-passed - 1]
            is_near = search.value <= seen or (
                proposal is None and search.chance * len(values) >= RULES.least_seen
            )
            level = float(search.sign * np.nextafter(search.value if is_near else seen, -np.inf))
            by_excess = bool(self._tail) and is_near
            target = passing(search.output, search.sign, level, by_excess=by_excess)
            if (further := self._question.search.learn(target, run)) is None:
                break
            proposal, sample = further, further.sample
            search.start(sample)
            if is_near:
                break
        return proposal

    def _quantiles(self, group: list[QuantileSearch], proposal: Proposal | None, run: Run) -> None:
        refine(Stages(self._question, group, proposal, self._excess, run))
        entries = self.entries
        for search in group:
            k, sign, chance = search.entry, search.sign, search.chance
            entries.value[k], entries.stderr[k] = sign * search.value, search.stderr
            entries.low[k], entries.high[k] = sorted([sign * search.low, sign * search.high])
            slope = search.half_width / (search.error or 1)
            entries.plain_variance[k] = chance * (1 - chance) * slope**2
            self._note(search, proposal)

    def _note(self, search: QuantileSearch, proposal: Proposal | None) -> None:
        # A level at the end of a grid may be passed by all the samples or by none.
        self.entries.note([search.entry], search.part, proposal, search.bias, Cause.FEW_EVENTS)
        if not search.is_held:
            text = (
                "Too few samples fell beyond the quantile to bound it, so it may lie outside the "
                "interval. Raise the budget."
            )
            self.entries.doubt([search.entry], Doubt(text))
        elif search.is_flat and not self._tail:
            text = (
                "The distribution is flat at this level, or nearly so. Any value in the interval "
                "may be the quantile."
            )
            self.entries.doubt([search.entry], Doubt(text))

    def _shortfalls(self, group: list[QuantileSearch], proposal: Proposal | None, run: Run) -> None:
        sample, entries = proposal.sample if proposal else self._question.first, self.entries

        def excess(search: QuantileSearch) -> float:
            allowed = RULES.second_order * self._tolerance(search.rough_shortfall(sample)[0])
            return math.sqrt(search.second_order / allowed)

        refine(Stages(self._question, group, proposal, excess, run.child(RULES.quantile_share)))
        places = [search.entry for search in group]
        sizes, variances = np.transpose([search.rough_shortfall(sample) for search in group])
        shortfalls, part = self._beyond(group, proposal, sizes, run)
        entries.value[places], entries.stderr[places] = self._tail * shortfalls.value, part.stderr
        ends = np.sort(self._tail * np.array(shortfalls.interval), axis=0)
        entries.low[places], entries.high[places] = ends
        entries.plain_variance[places] = variances
        for search, half_width in zip(group, shortfalls.half_width, strict=True):
            self._note(search, proposal)
            if proposal:
                doubts = proposal.beyond_reach(half_width, "shortfall", 1 / search.chance)
                entries.doubt([search.entry], *doubts)
        entries.note(places, part, None, part.bias)

    def _beyond(
        self, group: list[QuantileSearch], proposal: Proposal | None, sizes: Floats, run: Run
    ) -> tuple[Assessment, Estimate]:
        """Return the shortfalls beyond some quantiles, and the estimate of the mean excesses."""
        levels, slack = np.transpose([(search.value, search.second_order) for search in group])
        parts: list[Estimate] = []

        def excesses(graphs: Sequence[Expr]) -> list[Expr]:
            return [
                fn.maximum(search.sign * graphs[search.output] - search.value, 0) / search.chance
                for search in group
            ]

        def solve(tolerance: Floats) -> Assessment:
            # The size is rough, so a little of the tolerance is kept in hand.
            atol = np.maximum(0.97 * tolerance - slack / 2, tolerance / 2)
            child = run.child(tolerance=(atol + 1e-300 * run.has_tolerance, 0))
            parts.append(self._question.means(excesses, len(group), proposal, child))
            means = Assessment.of_result(parts[-1]).shifted(levels)
            return dataclasses.replace(means, below=means.below + slack)

        return refine(Repeated(solve, sizes, (-1,), run)), parts[-1]
