"""Stages whose parameters choose between branches, compiled once for each choice that is met.

A tape computes both branches of a `where` for every sample. If the condition is the same for all
of them, that work is wasted, and it may be most of a step's.
"""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from quietmc._engine.program import Program, Stage
from quietmc._engine.schedule import Schedule
from quietmc._graph.expr import Expr, as_expr, parts_of, substitute
from quietmc._graph.recurrence import functions_of_only

_COMPARISONS = ("less", "less_equal", "equal", "not_equal")
#: The most choices whose programs are kept.
_MOST_KEPT = 8


class Variants:
    """Takes the arguments of a `Program`, and the parameters that its stages may read."""

    def __init__(
        self, stages: Sequence[Stage], names: Mapping[str, int] | None, parameters: Collection[Expr]
    ) -> None:
        self._arguments = stages, names, parameters
        outputs = [as_expr(output) for stage in stages for output in stage.outputs]
        common = functions_of_only(outputs, parameters)
        choices = [part for part in parts_of(outputs, ["where"]) if part not in common]
        tests = [x.args[0] for x in choices if x.args[0] in common]
        self._conditions = [x for x in dict.fromkeys(tests) if x.op in _COMPARISONS]
        self._test = Schedule(self._conditions, None, 1)
        self._compiled = functools.lru_cache(_MOST_KEPT)(self._compile)

    def __reduce__(self) -> tuple[Any, ...]:
        return Variants, self._arguments

    def chosen(self, values: Mapping[Expr, float]) -> Program:
        """Return the program that serves some values. `Program._at` gives them to it."""
        truths = self._test.at(values).tolist()
        return self._compiled(tuple(truths))

    def _compile(self, truths: Sequence[float]) -> Program:
        (stages, names, _), known = (
            self._arguments,
            dict(zip(self._conditions, truths, strict=True)),
        )
        settled = [
            dataclasses.replace(stage, outputs=substitute(list(map(as_expr, stage.outputs)), known))
            for stage in stages
        ]
        program = Program(*settled, names=names)
        program._variants = self
        return program
