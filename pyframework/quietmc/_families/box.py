"""The parameters of a family: a box, or a table of trial values."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.frames import columns_of
from quietmc._base.types import Floats
from quietmc._base.validate import require_finite, require_integer, require_number, shown
from quietmc._engine.program import Program, Stage
from quietmc._graph.expr import draw
from quietmc._regression.columns import read_columns
from quietmc._sampling.run import Run


class Box:
    """A range for each parameter, and the user's own trial values if they gave a table."""

    def __init__(self, parameters: Any) -> None:
        if (table := columns_of(parameters)) is None:
            raise InputError(
                "parameters must be a dict of name to (low, high), or a table of trial values, "
                f"got {shown(parameters)}."
            )
        self.table: Floats | None = None
        ranges = isinstance(parameters, Mapping) and all(
            isinstance(ends, list | tuple) and len(ends) == 2 for ends in parameters.values()
        )
        self.names, columns, _ = read_columns("parameters", table)
        require_integer("The number of parameters", len(self.names), at_most=1000)
        if ranges:
            for name, (low, high) in zip(self.names, columns, strict=True):
                require_number(
                    f"The high end of {name}",
                    high,
                    at_least=require_number(f"The low end of {name}", low),
                )
        else:
            require_integer("The number of trial values", columns.shape[1])
            require_finite(list(columns), self.names)
            self.table = columns[:, np.sort(np.unique(columns, axis=1, return_index=True)[1])]
        self.low, self.high = columns.min(axis=1), columns.max(axis=1)

    def random(self, run: Run, count: int, *, even: bool = False) -> Floats:
        """Return the table, or points of the box, with shape (parameters, points).

        `even` points are Sobol's and the corners, and of a table at most `count` of its rows.
        """
        if self.table is not None:
            order = Program(Stage([], [u := draw("uniform")], [u])).values(
                run.stream().take(self.table.shape[1])
            )
            return self.table[:, np.sort(np.argsort(order[0])[:count])] if even else self.table
        ranks, stream = [draw("uniform") for _ in self.names], run.stream()
        samples = stream.sobol(1 << (count - 1).bit_length()) if even else stream.take(count)
        shares = Program(Stage([], ranks, ranks)).values(samples)[:, :count]
        if even and 2 ** (len(ranks) + 1) <= count:
            shares[:, -(2 ** len(ranks)) :] = np.transpose(
                list(itertools.product([0, 1], repeat=len(ranks)))
            )
        return np.asarray(self.low[:, np.newaxis] + (self.high - self.low)[:, np.newaxis] * shares)

    def _scattered(self, run: Run, count: int) -> Floats:
        return self.random(run, count, even=True)
