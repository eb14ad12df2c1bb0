"""Estimates groups of a problem's outputs apart, where they need different samples."""

import dataclasses
import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from quietmc._base.types import Floats
from quietmc._estimation.assessment import Assessment, conclude
from quietmc._estimation.simulation import Problem, estimated
from quietmc._parts.part import Algorithm
from quietmc._sampling.doubts import Cause
from quietmc._sampling.estimate import Estimate, shaped
from quietmc._sampling.run import Run


def in_groups(
    problem: Problem, groups: Sequence[Sequence[int]], algorithm: Algorithm, run: Run
) -> Estimate:
    """Return the result for all the outputs. Each group gets an equal part of what is left."""
    size, parts = math.prod(problem.shape), list[Estimate]()
    atols = run.tolerance(np.zeros(size))
    for number, outputs in enumerate(groups):
        child = run.child(1 / (len(groups) - number), tolerance=(atols[list(outputs)], run.rtol))
        parts.append(estimated(problem._part(outputs), algorithm, child))
    order = np.argsort(np.concatenate(groups))

    def joined(rows: Iterable[Any]) -> Floats:
        each = zip(rows, groups, strict=True)
        return np.concatenate([np.broadcast_to(row, len(group)) for row, group in each])[order]

    each = list(map(Assessment.of_result, parts))
    doubts = [
        dataclasses.replace(
            doubt, outputs=tuple(group[k] for k in doubt.outputs or range(len(group)))
        )
        for part, group in zip(each, groups, strict=True)
        for doubt in part.without(Cause.TOLERANCE).doubts
    ]
    value, stderr, below, above = (
        joined(getattr(part, name) for part in each)
        for name in ("value", "stderr", "below", "above")
    )
    is_refined = all(part.bias is not None for part in each)
    whole = Assessment(
        value,
        stderr,
        below,
        above,
        joined(part.bias for part in each) if is_refined else None,
        tuple(doubts),
    )
    run.report(
        value=shaped(whole.value, problem.shape), half_width=shaped(whole.half_width, problem.shape)
    )
    return conclude(
        run,
        whole,
        problem.shape,
        gain=joined(part.variance_reduction * part.evaluations / run.evaluations for part in parts),
        native=all(part.native for part in parts),
        details={
            **functools.reduce(operator.or_, (part.details for part in parts)),
            "groups": len(groups),
        },
        sampled=parts[-1]._sampled._replace(gain=None),
    )
