"""One output of a family, on every pair of a parameter and a sample."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from quietmc._base.records import stored
from quietmc._base.types import Floats
from quietmc._core import LANES
from quietmc._engine.program import Failure, Program, Stage, describe_point, given
from quietmc._engine.samples import Samples
from quietmc._graph.expr import as_expr, variable
from quietmc._graph.recurrence import split_off

#: How many values are held at once. This many stay in the cache.
_BLOCK = 2**17


@stored("sampler", "stages")
@dataclass(frozen=True, eq=False)
class Sampler:
    """Stages from the parameters to one value. Every parameter gets the same random numbers.

    Points have shape (parameters, n).

    Examples
    --------
    >>> from quietmc.kit import Run, draw, variable
    >>> k, u = variable("k"), draw("uniform")
    >>> sampler = Sampler([Stage([k], [k * u], [u])])
    >>> values = sampler.values(np.array([[1.0, 2.0]]), Run().stream().take(3))
    >>> values[1] / values[0]
    array([2., 2., 2.])
    """

    stages: Sequence[Stage]

    @functools.cached_property
    def program(self) -> Program:
        """The stages, compiled."""
        return Program(*self.stages)

    def at(self, point: Floats) -> Program:
        """Return the program for one point."""
        return Program(Stage([], point.tolist()), *self.stages)

    def values(self, points: Floats, samples: Samples) -> Floats:
        """Return the table of values, with a row for each point."""
        return np.vstack([np.empty((0, samples.count)), *self.blocks(points, samples)])

    def blocks(self, points: Floats, samples: Samples) -> Iterator[Floats]:
        """Yield that table, a few rows at a time."""
        program, outer, inner, width = (
            self.program,
            list(points),
            [],
            -(-samples.count // LANES) * LANES,
        )
        if len(self.stages) == 1:
            of_parameters, of_draws, program = self._separated
            outer, inner = list(of_parameters.values(given(outer))), list(of_draws.values(samples))
            width, samples = samples.count, dataclasses.replace(samples, net=None)
        else:
            samples = dataclasses.replace(samples, period=width)
        count, height = samples.count, max(_BLOCK // width, 1)
        for start in range(0, points.shape[1], height):
            rows = [column[start : start + height] for column in outer]
            pairs = dataclasses.replace(
                samples,
                count=len(rows[0]) * width,
                data=[*rows, *inner],
                strides=[width] * len(rows),
            )
            yield program.values(pairs).reshape(-1, width)[:, :count]

    def means(self, points: Floats, samples: Samples) -> Floats:
        """Return the mean on each scramble of Sobol points, with a row for each point."""
        pairs = dataclasses.replace(
            samples,
            count=points.shape[1] * samples.count,
            data=list(points),
            strides=[samples.count] * len(points),
            period=samples.count,
        )
        return self.program.moments(pairs).table[1, :, 0].reshape(points.shape[1], -1)

    @functools.cached_property
    def _separated(self) -> tuple[Program, Program, Program]:
        """Programs for the parts in the parameters alone, in the draws alone, and for the rest."""
        (stage,) = self.stages
        outer, rest = split_off([*stage.inputs, *map(as_expr, stage.outputs)], stage.inputs)
        inner, rest = split_off(rest[-1:], stage.draws)

        def explain(failure: Failure) -> str:
            return (
                f"f must be finite for all its inputs and parameters, but it is {failure.value} "
                f"for some inputs at {describe_point(stage.inputs, failure.inputs)}. Narrow the "
                "laws or the box, or give f the value that such a point should count as."
            )

        return (
            Program(Stage(stage.inputs, list(outer)), require_finite=False),
            Program(Stage([], [*inner, 0], stage.draws), require_finite=False),
            Program(
                Stage([*outer.values(), *inner.values(), variable("spare")], rest, explain=explain)
            ),
        )
