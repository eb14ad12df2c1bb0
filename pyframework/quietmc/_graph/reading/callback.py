"""Calling users' Python functions on batches, and making sense of what they return."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from quietmc._base.arrow import decoded
from quietmc._base.deadline import OutOfTimeError, current_deadline
from quietmc._base.errors import InputError
from quietmc._base.records import stored
from quietmc._base.types import Floats, Function
from quietmc._base.validate import require_choice, require_flag, shown
from quietmc._graph.reading.binding import Bound, Scaled

HOW_TO_WRAP = "If it takes one point at a time, pass qm.blackbox(f, vectorized=False)."
#: A result may differ on another machine by up to _SHARE_OF_SIZE * its size.
#: Beside a large constant that would hide an edit, so the difference must also be at most
#: max(_SHARE_OF_SPREAD * the results' spread, _ROUND_OFF * its size).
_SHARE_OF_SIZE, _SHARE_OF_SPREAD, _ROUND_OFF = 1e-9, 1e-6, 1e-14
#: The search for a threshold compares this many points on each side, which takes 32 MB.
_MOST_COMPARED = 2048
#: A call on an array shows what a point costs if points >= _TELLING_BATCH, or if seconds per point
#: > _TELLING_PACE. Otherwise the cost of the call itself hides that of a point.
_TELLING_BATCH, _TELLING_PACE = 1024, 2e-3
#: The number of times at which a call with an array for `t` is compared with calls with a float. A
#: callback is scanned at the same number of times.
_SCANNED_TIMES = 4204


@dataclass(frozen=True)
class Blackbox:
    """A callable that is never traced."""

    function: Callable[..., Any]
    vectorized: bool
    failures: str = "raise"

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.function(*args, **keywords)


def blackbox(
    f: Callable[..., Any], vectorized: bool = False, *, failures: str = "raise"
) -> Blackbox:
    """Mark a simulator that must really be called, and never traced.

    Parameters
    ----------
    f : callable
        The simulator.
    vectorized : bool, default False
        Whether `f` takes arrays of points. Otherwise it is called once a point, with a float
        for each scalar variable and a 1-d array for each vector.
    failures : {"raise", "skip"}, default "raise"
        With "skip", `integrate` and `approximate` go on past a run that raises an exception, or
        returns None, NaN or an infinity. They warn, and a mean is then that given success.

    Returns
    -------
    callable
        To be passed wherever a function is expected.

    Examples
    --------
    >>> import math
    >>> sde = qm.SDE(x0={"x": 0.0}, drift="0", diffusion="1", horizon=1.0)
    >>> payoff = qm.blackbox(lambda x: math.cos(x) if x > 0 else 1.0)
    >>> qm.expect(sde, payoff, algorithm="plain", steps=1, budget=1000, rng=1).native
    False
    """
    if not callable(f):
        raise InputError(f"blackbox needs a callable, got {shown(f)}.")
    failures = require_choice("failures", failures, ("raise", "skip"))
    return Blackbox(f, require_flag("vectorized", vectorized), failures)


def scaled(function: Function, variable: str) -> Function:
    """Return a user's function times one of its variables, for a model to use as a coefficient.

    A callable still gets the arguments that it would get on its own, and a black box stays one.

    Parameters
    ----------
    function : str, float or callable
    variable : str

    Examples
    --------
    >>> scaled("0.1 + t", "s")
    '(0.1 + t) * s'
    """
    if isinstance(function, Blackbox):
        return dataclasses.replace(function, function=Scaled(function.function, variable))
    return Scaled(function, variable) if callable(function) else f"({function}) * {variable}"


class ShapeError(InputError):
    """What a callable returned cannot be read as the same outputs for each point."""


@stored(
    None, "what", "widths", "timed", "vectorized", "marked", "probes", "shape", "reason", "horizon"
)
@dataclass(eq=False)
class Callback:
    """A user's function as the engine calls it: from columns to columns."""

    function: Bound
    what: str
    #: For each argument, the number of columns in a vector, or None for a scalar.
    widths: Sequence[int | None]
    #: Whether the first argument is the time, which a whole batch shares and gets as a float.
    timed: bool = False
    vectorized: bool = True
    #: Whether the user called it a black box, and so one whose evaluations are precious.
    marked: bool = False
    #: A few typical points, with a row for each column that it takes.
    probes: Floats = field(default_factory=lambda: np.empty((0, 0)))
    #: The shape of the result for one point.
    shape: tuple[int, ...] = ()
    #: Why it is not part of the graph.
    reason: str = "it is marked as a black box"
    #: Whether a point at which it raises or returns None gets NaN.
    skips_failures: bool = False
    #: The latest time that it is given. It is 0 where that is not known.
    horizon: float = 0.0

    @property
    def description(self) -> str:
        return f"{self.what} runs as a Python callback, because {self.reason}"

    def __call__(self, columns: list[Floats]) -> list[Floats]:
        if self.skips_failures:
            return list(self._past_failures(np.array(columns)))
        shared = columns[len(columns) - len(self.function.shared) :]
        if shared and len(changes := np.flatnonzero(np.diff(shared).any(axis=0)) + 1):
            runs = zip(*(np.split(column, changes) for column in columns), strict=True)
            return list(np.hstack([self(list(run)) for run in runs]))
        if self.timed and self.vectorized and np.ptp(columns[0]) > 0:
            return self._at_many_times(columns)
        return self._on_batch(columns)

    def _past_failures(self, points: Floats) -> Floats:
        """Return the results, with NaN at each failure. An array that fails is tried in halves."""
        count = points.shape[1]
        if count > 1 and not self.vectorized:
            return np.hstack([self._past_failures(point) for point in np.hsplit(points, count)])
        try:
            return np.array(self._on_batch(list(points.copy())))
        except (OutOfTimeError, ShapeError):
            raise
        except Exception:  # noqa: BLE001 - the user asked to go on past any
            if count == 1:
                return np.full((math.prod(self.shape), 1), np.nan)
        return np.hstack([self._past_failures(half) for half in np.array_split(points, 2, axis=1)])

    def _at_many_times(self, columns: list[Floats]) -> list[Floats]:
        """Return the results on paths that have jumped or hit a wall, each at its own time.

        The function is promised one float for `t`. An array is far quicker, and is used if it gives
        the same results over the whole horizon, and at the earliest and the latest of these times.
        """
        times = columns[0]
        ends = [int(np.nanargmin(times)), int(np.nanargmax(times))]
        if self._takes_many_times and (together := self._together(columns, ends)) is not None:
            return list(together)
        order, results = np.argsort(times), np.empty((math.prod(self.shape), len(times)))
        for rows in np.split(order, np.flatnonzero(np.diff(times[order])) + 1):
            results[:, rows] = self._on_batch([x[rows] for x in columns])
        return list(results)

    @functools.cached_property
    def _takes_many_times(self) -> bool:
        times = self.horizon * (np.arange(_SCANNED_TIMES) + 0.5) / _SCANNED_TIMES
        columns = [times, *(np.resize(row, len(times)) for row in self.probes[1:])]
        with np.errstate(all="ignore"):
            return self.horizon > 0 and self._together(columns, range(len(times))) is not None

    def _together(self, columns: list[Floats], tried: Sequence[int]) -> Floats | None:
        """Return the results with an array for `t`, if at some points they are those of a float."""
        with contextlib.suppress(TypeError, ValueError, LookupError, ArithmeticError):
            untimed = dataclasses.replace(self, timed=False)
            together = np.array(untimed._on_batch([x.copy() for x in columns]))
            singly = np.hstack([self._on_batch([x[[k]] for x in columns]) for k in tried])
            if np.allclose(together[:, tried], singly, rtol=_SHARE_OF_SIZE, atol=0, equal_nan=True):
                return together
        return None

    def _on_batch(self, columns: list[Floats]) -> list[Floats]:
        count = padded = len(columns[0])
        # With as many points as outputs, the axes of the result could not be told apart.
        while self.vectorized and padded > 1 and padded in self.shape:
            padded += 1
        columns = columns if padded == count else [np.resize(x, padded) for x in columns]
        result = self._result(columns)
        parts = list(result) if isinstance(result, list | tuple) else [result]
        # The usual result needs no copying or second look.
        if (
            self.vectorized
            and padded == count
            and len(parts) == math.prod(self.shape)
            and all(
                type(x) is np.ndarray and x.shape == (count,) and x.dtype == np.float64
                for x in parts
            )
        ):
            return parts
        values = self._values(result, padded)
        if self.skips_failures and np.isnan(values).all():
            return list(np.full((math.prod(self.shape), count), np.nan))
        if values.size != padded * math.prod(self.shape):
            raise ShapeError(
                f"{self.what.capitalize()} must always return the same outputs for each point. "
                f"Their shape was {self.shape}, and then {values.shape[:-1]}. {HOW_TO_WRAP}"
            )
        return list(values.reshape(-1, padded)[:, :count])

    def probe_results(self) -> Floats:
        """Return the results on the probes, by which the function can be known again."""
        return self._at(self.probes)

    def matches(self, points: Floats, results: Floats) -> bool:
        """Say whether this may be the function that gave these results, a column a point.

        It is tried at three of them, since a call may be expensive.
        """
        finite = np.isfinite(results).all(axis=0)
        if finite.any():
            points, results = points[:, finite], results[:, finite]
        with np.errstate(invalid="ignore"):
            spread = np.nan_to_num(np.ptp(results, axis=1, keepdims=True))
        for column in _telling(points, results[0]):
            point, then = points[:, [column]], results[:, [column]]
            now = self._at(point)
            if now.shape != then.shape or not _is_same(now, then, spread):
                # One that differs from itself is a random simulator, and is taken on trust.
                return not np.array_equal(now, self._at(point), equal_nan=True)
        return True

    def _at(self, points: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.array(self(list(points.copy())))

    def evaluate(self, columns: Sequence[Floats]) -> Floats:
        """Call the function, and return its results with the points along the last axis."""
        return self._values(self._result(columns), len(columns[0]))

    def _values(self, result: Any, count: int) -> Floats:
        return (
            self._unpack(result, count)
            if self.vectorized
            else np.moveaxis(self._numbers(result), 0, -1)
        )

    def _result(self, columns: Sequence[Floats]) -> Any:
        remaining = iter(columns)
        arguments: list[Any] = [
            next(remaining)
            if width is None
            else np.column_stack([next(remaining) for _ in range(width)])
            for width in self.widths
        ]
        function = self.function.given([float(column[0]) for column in remaining])
        deadline, doing, began = current_deadline(), f"calling {self.what}", time.perf_counter()
        if self.vectorized:
            if self.timed:
                arguments[0] = float(arguments[0][0])
            deadline.require_time(doing)
            # Trial steps may blow up, and are then dropped. Results are checked in any case.
            with np.errstate(all="ignore" if self.horizon else None):
                result = function(*arguments)
        else:
            result = []
            for point in zip(*(x.tolist() if x.ndim == 1 else x for x in arguments), strict=True):
                deadline.require_time(doing)
                try:
                    result.append(function(*point))
                except Exception as error:
                    names = self.function.names
                    place = ", ".join(f"{a} = {x}" for a, x in zip(names, point, strict=True))
                    error.add_note(f"It was raised by {self.what} at {place}.")
                    raise
        count = len(columns[0])
        pace = (time.perf_counter() - began) / count
        if not self.vectorized:
            deadline.paces[self] = pace
        elif count >= _TELLING_BATCH or pace > _TELLING_PACE:
            deadline.paces[self] = min(pace, deadline.paces.get(self, pace))
        elif deadline.paces.get(self, 0) > _TELLING_PACE:
            # The slow call before this one was a stall, or a warm-up.
            del deadline.paces[self]
        return result

    def _unpack(self, result: Any, count: int) -> Floats:
        if isinstance(result, list | tuple) and any(map(_holds_array, result)):
            parts = [self._unpack(part, count) for part in result]
            if len({part.shape for part in parts}) > 1:
                raise ShapeError(f"The parts that {self.what} returns must all have one shape.")
            return np.stack(parts)
        values = self._numbers(result)
        if values.shape.count(count) > 1 and count > 1:
            raise ShapeError(
                f"{self.what.capitalize()} returned shape {values.shape} for {count} points."
            )
        if count in values.shape:
            return np.moveaxis(values, values.shape.index(count), -1)
        return np.repeat(values[..., np.newaxis], count, axis=-1)

    def _numbers(self, result: Any) -> Floats:
        try:
            # What a masked array hides is not a value.
            values = np.asarray(
                result.filled(np.nan) if hasattr(result, "filled") else decoded(result)
            )
        except ValueError:
            raise ShapeError(
                f"The parts that {self.what} returns must all have one shape."
            ) from None
        if self.skips_failures and values.dtype.kind == "O":
            with contextlib.suppress(TypeError, ValueError):
                values = values.astype(np.float64)
        if values.dtype.kind not in "biuf" or values.size == 0:
            raise InputError(
                f"{self.what.capitalize()} must return real numbers, got {shown(result)}."
            )
        return values.astype(np.float64, copy=False)


def _telling(points: Floats, results: Floats) -> list[int]:
    """Return the points with the least, the middle and the greatest result.

    An edit to a cap shows at an extreme. Where many points share one, as for an indicator, it is
    the one nearest to a point that does not, since an edit to a threshold shows there first.
    """
    scaled = (points - points[:, :1]) / np.maximum(np.ptp(points, axis=1, keepdims=True), 1e-300)
    order = np.argsort(np.nan_to_num(results)).tolist()

    def at_the_edge(extreme: int) -> int:
        is_tied = results == results[extreme]
        tied, others = (np.flatnonzero(mask)[:_MOST_COMPARED] for mask in (is_tied, ~is_tied))
        if len(tied) < 2 or not len(others):
            return extreme
        a, b = scaled[:, tied], scaled[:, others]
        distances = (a * a).sum(axis=0)[:, np.newaxis] + (b * b).sum(axis=0) - 2 * a.T @ b
        return int(tied[np.argmin(distances.min(axis=1))])

    return [at_the_edge(order[0]), order[len(order) // 2], at_the_edge(order[-1])]


def _is_same(now: Floats, then: Floats, spread: Floats) -> bool:
    size = np.nan_to_num(np.abs(then), posinf=0)
    allowed = np.clip(_SHARE_OF_SPREAD * spread, _ROUND_OFF * size, _SHARE_OF_SIZE * size)
    return bool(np.isclose(now, then, rtol=0, atol=allowed, equal_nan=True).all())


def _holds_array(result: Any) -> bool:
    """Tell a list of outputs from plain numbers, such as a comprehension over the points gives."""
    if isinstance(result, list | tuple):
        return any(map(_holds_array, result))
    return np.ndim(result) > 0
