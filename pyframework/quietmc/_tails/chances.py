"""The chance that each output passes a level."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from quietmc._graph.expr import Expr
from quietmc._sampling.run import Run
from quietmc._tails.parts import LEARNING_SHARE, doubts_of, part_of
from quietmc._tails.result import Findings, Tail
from quietmc._tails.subject import Learned, Subject, passing

#: An event that a pilot meets less often than this gets an importance sampler.
_RARE = 0.02


def chances(subject: Subject, sign: int, level: float, algorithm: Any, run: Run) -> Tail:
    """Return them. Those that are not rare share their samples, and each other has its own."""
    pilot = subject.sample(subject.batch)
    hits = (sign * (pilot.values - level) > 0).sum(axis=1)
    is_rare = (hits < _RARE * subject.batch) & (algorithm.name == "auto")
    groups = [np.flatnonzero(~is_rare).tolist(), *([k] for k in np.flatnonzero(is_rare).tolist())]
    groups, found = list(filter(None, groups)), Findings(subject, subject.shape, pilot, run)
    for number, outputs in enumerate(groups):
        share, learned = 1 / (len(groups) - number), None
        if is_rare[outputs[0]]:
            with run._within(LEARNING_SHARE * share):
                learned = subject.learn(passing(outputs[0], sign, level))
            if learned is None and not hits[outputs[0]]:
                _nothing_found(found, outputs[0], subject, run)
                continue
        _estimate(found, subject, learned, outputs, (sign, level), algorithm, run, share)
    found.plain_variance = found.value * (1 - found.value)
    return found.result(sign, level)


def _estimate(
    found: Findings,
    subject: Subject,
    learned: Learned | None,
    outputs: list[int],
    event: tuple[int, float],
    algorithm: Any,
    run: Run,
    share: float,
) -> None:
    def mix(graphs: Sequence[Expr]) -> list[Expr]:
        return [passing(k, *event).mass(graphs) for k in outputs]

    goal = {"atol": np.full(len(outputs), run.atol), "rtol": run.rtol}
    part = part_of(subject, learned, mix, len(outputs), algorithm, run, share, **goal)
    found.value[outputs], found.stderr[outputs] = np.clip(part.value, 0, 1), part.stderr
    found.low[outputs], found.high[outputs] = np.clip(part.interval, 0, 1)
    if not part.converged:
        # Samples that all agree show no error. Only plain ones bound the chance of the other side.
        alike = np.array(outputs)[found.stderr[outputs] == 0]
        bound = _unmet_bound(run, subject.batch if learned else part.evaluations)
        found.low[alike], found.high[alike] = np.clip(
            np.add.outer([-bound, bound], found.value[alike]), 0, 1
        )
    found.note(outputs, part, learned, part.bias)
    for doubt in doubts_of(learned, found.value[outputs[0]]):
        found.doubt(outputs, doubt)


def _unmet_bound(run: Run, samples: int) -> float:
    """Return the greatest chance that so many plain samples could well all have missed."""
    return -math.expm1(math.log1p(-run.confidence) / samples)


def _nothing_found(found: Findings, output: int, subject: Subject, run: Run) -> None:
    found.high[output] = bound = _unmet_bound(run, subject.batch)
    found.doubt(
        [output],
        f"The event was never met, in a plain sample or in a search for it. Its chance is under "
        f"{bound:.2g} at this confidence, whatever the function. {subject.assumed_bound}".strip(),
    )
