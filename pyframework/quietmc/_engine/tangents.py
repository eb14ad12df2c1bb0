"""The program that gives another's derivatives by its parameters, taken forward along each path."""

import dataclasses
from collections.abc import Mapping, Sequence

from quietmc._engine.program import Failure, Program, Stage
from quietmc._graph.calculus import tangents
from quietmc._graph.expr import ONE, Expr, as_expr, leaves, variable
from quietmc._graph.recurrence import moved_by, read_by

#: A path that is clipped at zero stays there, where these would have the slope 0 × ∞.
_ROOTS = ("sqrt", "cbrt", "pow", "hypot")


def differentiated(
    program: Program, names: Mapping[str, slice], by: Sequence[Expr], kept: Sequence[int] = ()
) -> Program:
    """Return the derivatives of some outputs by each of some parameters, under new names.

    It makes the same draws, so its means are the derivatives of the other's means. Any outputs
    that are `kept` follow as they are.
    """
    *leading, last = program.stages
    wanted = [as_expr(output) for span in names.values() for output in last.outputs[span]]
    stages = [*leading, dataclasses.replace(last, outputs=wanted)]
    needed = _needed(stages)
    slopes = [_slopes(stages, needed, parameter) for parameter in by]
    extended = []
    for number, stage in enumerate(stages):
        inputs = [x for each in slopes for x in each[number][0]]
        columns = [each[number][1] for each in slopes]
        if number < len(leading):
            outputs = [*stage.outputs, *(slope for column in columns for slope in column)]
        else:
            outputs = [slope for row in zip(*columns, strict=True) for slope in row]
            outputs += [as_expr(last.outputs[place]) for place in kept]
        extended.append(
            dataclasses.replace(
                stage, inputs=[*stage.inputs, *inputs], outputs=outputs, explain=_explain
            )
        )
    sizes = {name: len(by) * (span.stop - span.start) for name, span in names.items()}
    return Program(*extended, names=sizes | ({"kept": len(kept)} if kept else {}))


def _feeds_itself(stage: Stage) -> bool:
    return stage.repeats > 1 or stage.pending is not None


def _needed(stages: Sequence[Stage]) -> list[set[int]]:
    """Return for each stage the positions of the outputs on which the last stage's depend."""
    needed, places = [], set(range(len(stages[-1].outputs)))
    for stage in reversed(stages):
        outputs = list(map(as_expr, stage.outputs))
        read = leaves(outputs[k] for k in places)
        if _feeds_itself(stage):
            carried = [stage.inputs[k] for k in places]
            read = read_by(carried, dict(zip(stage.inputs, outputs, strict=True))).union(carried)
        taken = {k for k, x in enumerate(stage.inputs) if x in read}
        needed.append(taken if _feeds_itself(stage) else places)
        places = taken
    return needed[::-1]


def _slopes(
    stages: Sequence[Stage], needed: Sequence[set[int]], parameter: Expr
) -> list[tuple[list[Expr], list[Expr]]]:
    """Return the inputs and the outputs that each stage gains for one parameter."""
    moved: list[list[int]] = [[]]
    for stage, wanted in zip(stages, needed, strict=True):
        sources = [parameter, *(stage.inputs[k] for k in moved[-1])]
        # A stage that runs once feeds variables that it does not read.
        fed = stage.inputs if _feeds_itself(stage) else [variable("fed") for _ in stage.outputs]
        reached = moved_by(sources, {}, dict(zip(fed, map(as_expr, stage.outputs), strict=True)))
        moved.append([k for k in sorted(wanted) if fed[k] in reached])
        if _feeds_itself(stage):
            moved[-2] = moved[-1]
    moved[-1] = list(range(len(stages[-1].outputs)))
    gains = []
    for stage, taken, given in zip(stages, moved, moved[1:], strict=False):
        known = {stage.inputs[k]: variable(f"the slope of {stage.inputs[k].detail}") for k in taken}
        outputs = [as_expr(stage.outputs[k]) for k in given]
        gains.append(
            (list(known.values()), tangents(outputs, known | {parameter: ONE}, flat_at_zero=_ROOTS))
        )
    return gains


def _explain(failure: Failure) -> str:
    return (
        f"A derivative along some path is {failure.value} at these values. "
        "Move them off any edge of their range, or take differences of the estimate."
    )
