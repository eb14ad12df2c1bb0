"""Estimates groups of a problem's outputs apart, where they need unlike samples."""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from quietmc._base.types import Floats
from quietmc._estimation.assessment import Assessment, conclude
from quietmc._estimation.plan import techniques_of
from quietmc._estimation.rerun import Rerun, Setting
from quietmc._estimation.simulation import Problem, estimated
from quietmc._estimation.technique import Phase, Prepared
from quietmc._parts.part import Algorithm
from quietmc._sampling.doubts import Cause
from quietmc._sampling.estimate import Estimate, shaped
from quietmc._sampling.run import Run

#: Fewer outputs than this stay together to the end.
_LEAST_TO_RETIRE = 8


def in_groups(
    problem: Problem, groups: Sequence[Sequence[int]], algorithm: Algorithm, run: Run
) -> Estimate:
    """Return the result for all the outputs. A group's share goes as the root of its size."""
    sizes = np.sqrt(list(map(len, groups)))
    parts = [
        _part(problem, outputs, algorithm, run, share=float(sizes[number] / sizes[number:].sum()))
        for number, outputs in enumerate(groups)
    ]
    return _together(problem.shape, parts, groups, run)


def retiring(
    problem: Problem, solve: Callable[[Run], Estimate], algorithm: Algorithm, run: Run
) -> Estimate:
    """Return what `solve` gives, but with any outputs that lag behind solved again by themselves.

    The others then retire, and those that are left get the steps and the techniques that they need.
    """
    size = math.prod(problem.shape)
    # An offer that was prepared for all the outputs would not serve a part of them.
    is_whole = any(isinstance(x, Prepared) for x in techniques_of(algorithm, *Phase))
    if (
        size < _LEAST_TO_RETIRE
        or not run.has_tolerance
        or run.budget
        or run._output_groups
        or is_whole
    ):
        return solve(run)
    with run._on_trial() as trial:
        with run._putting_off(size) as lagging:
            first = solve(run)
        if not lagging.any():
            return first
        first = dataclasses.replace(first, _doubts=first._doubts[trial.warnings :])
        del run.warnings[trial.warnings :], run._doubts[trial.warnings :]
    parts, groups = [first], [list(range(size))]
    with run.limits.attempt():
        outputs = np.flatnonzero(lagging).tolist()
        parts.append(_part(problem, outputs, algorithm, run, share=1))
        groups.append(outputs)
    return _together(problem.shape, parts, groups, run)


def _part(
    problem: Problem, outputs: Sequence[int], algorithm: Algorithm, run: Run, share: float
) -> Estimate:
    part = _child(run, math.prod(problem.shape), outputs, share)
    return estimated(problem._part(outputs), algorithm, part)


def _child(run: Run, size: int, outputs: Sequence[int], share: float = 1) -> Run:
    """Return the run for some of so many outputs."""
    atols, rtols = (np.broadcast_to(row, size)[list(outputs)] for row in run._tolerances)
    return run.child(share, tolerance=(atols, rtols))


class _GroupsRerun(NamedTuple):
    shape: tuple[int, ...]
    parts: Sequence[Rerun]
    groups: Sequence[Sequence[int]]

    @property
    def processes(self) -> Sequence[Any]:
        each = [part.processes for part in self.parts]
        return list(itertools.chain(*each)) if all(each) else ()

    def __call__(self, run: Run, setting: Setting) -> Estimate:
        shape, groups = setting.shape(self.shape), list(map(setting.widened, self.groups))
        parts = [
            part(_child(run, math.prod(shape), widened), setting.part(group))
            for part, group, widened in zip(self.parts, self.groups, groups, strict=True)
        ]
        return _together(shape, parts, groups, run)


def _together(
    shape: tuple[int, ...], parts: Sequence[Estimate], groups: Sequence[Sequence[int]], run: Run
) -> Estimate:
    """Return one result from those for some groups. An output is the last group's that has it."""
    owners = np.empty(math.prod(shape), dtype=int)
    for number, group in enumerate(groups):
        owners[list(group)] = number

    def joined(rows: Iterable[Any]) -> Floats:
        whole = np.empty(len(owners))
        for row, group in zip(rows, groups, strict=True):
            whole[list(group)] = np.ravel(row)
        return whole

    each = list(map(Assessment.of_result, parts))
    doubts = []
    for number, (part, group) in enumerate(zip(each, groups, strict=True)):
        places = {k: place for k, place in enumerate(group) if owners[place] == number}
        for doubt in part.without(Cause.TOLERANCE).doubts:
            concerned = dataclasses.replace(doubt, outputs=doubt.outputs or tuple(places))
            if not places.keys().isdisjoint(concerned.outputs):
                doubts.append(concerned.narrowed(places))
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
    run.report(value=shaped(whole.value, shape), half_width=shaped(whole.half_width, shape))
    reruns = [part._sampled.rerun for part in parts]
    return conclude(
        run,
        whole,
        shape,
        gain=joined(part.variance_reduction * part.evaluations / run.evaluations for part in parts),
        native=all(part.native for part in parts),
        details={
            **functools.reduce(operator.or_, (part.details for part in parts[::-1])),
            "groups": len(groups),
        },
        sampled=parts[0]._sampled._replace(
            gain=None,
            plain=None,
            on_grid=joined(part._on_grid for part in parts),
            rerun=_GroupsRerun(shape, reruns, groups) if all(reruns) else None,
        ),
    )
