"""What every fitted model has."""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from quietmc._base.errors import InputError, warn
from quietmc._base.frames import frame_of, joined
from quietmc._base.records import stored
from quietmc._base.types import Floats
from quietmc._display.canvas import Panel, Series
from quietmc._display.result import Displayed
from quietmc._engine.program import Program, Stage, describe_point, given
from quietmc._graph import fn
from quietmc._graph.expr import ZERO, Expr
from quietmc._graph.reading.parser import Value, entries
from quietmc._models.doubts import pass_on
from quietmc._models.points import read_points
from quietmc._models.storage import Saved
from quietmc._sampling.estimate import plain_data

_MOST_PANELS = 4


def middle_of(box: Mapping[str, tuple[float, float]]) -> dict[str, Any]:
    """Return the point at the middle of each range."""
    return {name: sum(ends) / 2 for name, ends in box.items()}


def box_of(names: Iterable[str], sample: Floats) -> dict[str, tuple[float, float]]:
    """Return the range of each row of a sample, without its rarest values."""
    lows, highs = np.quantile(
        sample[:, :: sample.shape[1] // 10_000 + 1], [0.005, 0.995], axis=1
    ).tolist()
    return dict(zip(names, zip(lows, highs, strict=True), strict=True))


def far_outside(variables: Sequence[Expr], sample: Floats) -> Expr:
    """Return 1 at points beyond the box of a sample by over half its width, and 0 elsewhere."""
    ends = zip(variables, sample.min(axis=1).tolist(), sample.max(axis=1).tolist(), strict=True)
    return fn.maximum(*(abs(x - (low + high) / 2) > high - low for x, low, high in ends))


@stored(None, "algorithm", "evaluations", "size", "history", "warnings", "_variables")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fitted(Displayed, Saved):
    """The base of every fitted model. Call one to evaluate it at points.

    Attributes
    ----------
    algorithm : str
    evaluations : int
        Of the user's function, or the rows of data.
    size : int
        The number of basis functions.
    history : tuple of dict
        A record for each stage of the fit.
    warnings : tuple of str
    """

    algorithm: str
    evaluations: int
    size: int
    history: tuple[Mapping[str, Any], ...]
    warnings: tuple[str, ...]
    _variables: Mapping[str, Value]
    _points_drawn: ClassVar[int] = 200

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of what it is a function of, in order."""
        return tuple(self._variables)

    @property
    def converged(self) -> bool:
        """False if the fit warned, as it does of a missed tolerance."""
        return not self.warnings

    def _rows(self) -> dict[str, object]:
        cost = f"{self.evaluations:,} evaluations for {self.size:,} functions"
        return {**self._headlines(), "algorithm": self.algorithm, "cost": cost}

    def to_dict(self) -> dict[str, Any]:
        """Return the public fields as JSON can hold them."""
        public = [item.name for item in fields(self) if not item.name.startswith("_")]
        return {
            name: plain_data(getattr(self, name)) for name in [*public, "variables", "converged"]
        }

    def to_frame(self, points: Any, library: str = "pandas") -> Any:
        """Return a data frame of some points, with the columns that ``quietmc eval`` would add.

        Parameters
        ----------
        points : mapping, data frame or array of shape (n, d)
        library : {"pandas", "polars", "pyarrow"}, default "pandas"

        Examples
        --------
        >>> square = qm.approximate("x^2", "normal(0, 1)", rng=1)
        >>> square.to_frame({"x": [1, 2]}).round(6)
             x  value
        0  1.0    1.0
        1  2.0    4.0
        """
        columns, _ = read_points(self._variables, [points], {})
        given = {x.detail: column for x, column in zip(self._leaves, columns, strict=True)}
        frame = frame_of(joined(given, self._flat_columns(np.transpose(columns))[0]), library)
        if library == "pandas" and isinstance(points, type(frame)):
            frame.index = points.index
        return frame

    def _check(self) -> None:
        """Raise if the fields do not fit together, as those from a file may not."""
        self.summary()

    def _headlines(self) -> dict[str, str]:
        return {}

    def __call__(self, /, *args: Any, **named: Any) -> Any:
        """Return the model's answer at some points.

        Parameters
        ----------
        *args, **named : array_like
            An array for each of `variables`, by position or by name. They are broadcast together,
            and a vector's entries lie along its last axis. One (n, d) array, or one mapping such as
            a data frame, may give them all instead.
        """
        raise NotImplementedError

    @property
    def _model(self) -> "Fitted":
        """What ``--save`` writes and ``quietmc eval`` calls."""
        return self

    def _figures(self) -> dict[str, Any]:
        """Return the `error` that ``quietmc compare`` ranks it by, and any `value`."""
        raise InputError(f"A {type(self).__name__} has no one error to be compared by.")

    def _columns(self, points: Floats) -> tuple[dict[str, Any], bool]:
        """Return the columns that ``quietmc eval`` adds, and whether they can be trusted."""
        return {"value": self(points)}, True

    def _flat_columns(self, points: Floats) -> tuple[dict[str, Floats], bool]:
        """Return `_columns` with a numbered column for each of several outputs."""
        added, converged = self._columns(points)
        tables = {name: values.reshape(len(points), -1).T for name, values in added.items()}
        columns = {
            name if len(table) == 1 else f"{name}_{number}": column
            for name, table in tables.items()
            for number, column in enumerate(table, 1)
        }
        return columns, converged

    def _with_interval(self, points: Mapping[str, Any]) -> tuple[Any, Any, bool]:
        """Return the values at points, the half-widths or None, and whether they can be trusted."""
        return self(points), None, self.converged

    def _own_panels(self) -> Iterator[Panel]:
        box: Mapping[str, tuple[float, float]] = getattr(self, "box", {})
        return (self._along(name, box) for name in list(box)[:_MOST_PANELS])

    def _along(self, name: str, box: Mapping[str, tuple[float, float]]) -> Panel:
        """Return the model along one variable, with the others at the middle of their ranges."""
        line = np.linspace(*box[name], self._points_drawn)
        values, half_widths, _ = self._with_interval(middle_of(box) | {name: line})
        first = values.reshape(len(line), -1)[:, 0]
        series = [Series("value", line, first)]
        if half_widths is not None:
            reach = np.outer([-1, 1], half_widths.reshape(len(line), -1)[:, 0])
            series.append(Series("interval", line, first + reach, "band"))
        return Panel(f"Along {name}", name, "value", series)

    @property
    def _leaves(self) -> list[Expr]:
        return [entry for value in self._variables.values() for entry in entries(value)]

    def __repr__(self) -> str:
        names = ", ".join(self.variables[:8]) + (", ..." if len(self.variables) > 8 else "")
        return (
            f"<{type(self).__name__} of {names}: {self.size:,} functions from {self.evaluations:,} "
            "evaluations>"
        )


@stored(None, "_functions", "_shape", "_outside")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FittedFunction(Fitted):
    """A model that is a native function of its variables."""

    _functions: Sequence[Expr]
    #: The shape of the result at one point.
    _shape: tuple[int, ...]

    #: Not zero where the fit has nothing to go on.
    _outside: Expr = ZERO

    def __call__(self, /, *args: Any, **named: Any) -> Any:
        """Return the values, with the shape of the points and then that of the outputs.

        The points are given as for `Fitted.__call__`.
        """
        return self._evaluate(self._program, args, named)

    def _check(self) -> None:
        super()._check()
        # No point is needed for the core to check the tables.
        self._program.values(given([np.empty(0)] * len(self._leaves)))
        if math.prod(self._shape) != len(self._functions):
            raise ValueError("the outputs do not match their shape")

    def _evaluate(self, program: Program, args: Sequence[Any], named: Mapping[str, Any]) -> Any:
        columns, shape = read_points(self._variables, args, named)
        pass_on(self.warnings)
        values = program.values(given(columns))
        if values[-1].any():
            first = [column[np.argmax(values[-1])] for column in columns]
            warn(
                f"{np.count_nonzero(values[-1]):,} point(s) lie where the fit had no data, such "
                f"as {describe_point(self._leaves, first)}. The values there are extrapolated, "
                "and may be far off."
            )
        return np.transpose(values[:-1]).reshape(shape + self._shape)[()]

    @functools.cached_property
    def _program(self) -> Program:
        return Program(Stage(self._leaves, [*self._functions, self._outside]))
