"""The chance that each output passes a level."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietmc.kit import Algorithm, Expr, Run
from quietmc.kit._internal import (
    SEARCH_SHARE,
    Doubt,
    Given,
    Problem,
    Proposal,
    Solver,
    Tail,
    Target,
)
from quietmc.plugins.quantiles.entries import Entries
from quietmc.plugins.quantiles.question import TailQuestion, passing

#: An event that a pilot meets less often than this gets a proposal.
_RARE = 0.02


@dataclass(frozen=True)
class Chances(Solver):
    """Events that are not rare share their samples, and each other has a proposal of its own."""

    name = "probability"

    def solve(
        self,
        problem: Problem,
        sign: int,
        level: float,
        algorithm: Algorithm,
        run: Run,
        surrogate_errors: Sequence[float],
        given: Given | None,
    ) -> Tail:
        """Return the chances of being above a level, or with the sign -1 below it."""
        question = TailQuestion(problem, algorithm, run, given)
        hits = (sign * (question.first.values - level) > 0).sum(axis=1)
        is_rare = (hits < _RARE * question.batch) & question.may_search
        groups = [np.flatnonzero(~is_rare).tolist(), *np.argwhere(is_rare).tolist()]
        groups, entries = list(filter(None, groups)), Entries(question, problem.shape)
        for number, outputs in enumerate(groups):
            share, proposal = 1 / (len(groups) - number), None
            targets = [passing(output, sign, level) for output in outputs]
            if is_rare[outputs[0]]:
                proposal = question.search.learn(targets[0], run.child(SEARCH_SHARE * share))
            if is_rare[outputs[0]] and proposal is None and not hits[outputs[0]]:
                _bound_unmet(entries, outputs[0], question, run)
            else:
                part = run.child(share, tolerance=run._tolerances)
                _estimate(entries, question, targets, proposal, part)
        entries.plain_variance = entries.value * (1 - entries.value)
        entries.doubt_surrogate(surrogate_errors, np.full(len(hits), level))
        return entries.result(sign, run)


def _estimate(
    entries: Entries,
    question: TailQuestion,
    targets: Sequence[Target],
    proposal: Proposal | None,
    run: Run,
) -> None:
    def events(graphs: Sequence[Expr]) -> list[Expr]:
        return [target.mass(graphs) for target in targets]

    outputs = [target.output for target in targets]
    part = question.means(events, len(outputs), proposal, run)
    entries.value[outputs], entries.stderr[outputs] = np.clip(part.value, 0, 1), part.stderr
    entries.low[outputs], entries.high[outputs] = np.clip(part.interval, 0, 1)
    if not part.converged:
        # Samples that all agree show no error. Only plain ones bound the chance of the other side.
        alike = np.array(outputs)[entries.stderr[outputs] == 0]
        bound = _unmet_bound(run, question.batch if proposal else part.evaluations)
        entries.low[alike], entries.high[alike] = np.clip(
            np.add.outer([-bound, bound], entries.value[alike]), 0, 1
        )
    entries.note(outputs, part, proposal, part.bias)
    if proposal:
        entries.doubt(outputs, *proposal.doubts(entries.value[outputs[0]]))


def _unmet_bound(run: Run, samples: int) -> float:
    """Return the greatest chance that so many plain samples could well all have missed."""
    return -math.expm1(math.log1p(-run.confidence) / samples)


def _bound_unmet(entries: Entries, output: int, question: TailQuestion, run: Run) -> None:
    entries.high[output] = bound = _unmet_bound(run, question.batch)
    text = (
        "The event was never met, in a plain sample or in a search for it. Its chance is under "
        f"{bound:.2g} at this confidence, whatever the function. {question.search.assumed_bound}"
    )
    entries.doubt([output], Doubt(text.strip()))
