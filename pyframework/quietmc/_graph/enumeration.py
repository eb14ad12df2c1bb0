"""How ``values[np.searchsorted(knots, x)]`` is traced.

NumPy asks no stand-in what an index means. So `searchsorted` returns real integers: every result
that it could give, along an axis of its own that lies far to the left of any real one. Whatever
NumPy then does to them, as in indexing, it does to each possible result. An array that has such an
axis is therefore a table of steps in x.
"""

import itertools
from collections.abc import Callable, Collection, Iterator
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

import numpy as np

from quietmc._base.types import Floats, Integers
from quietmc._graph.expr import Expr
from quietmc._graph.pieces import Pieces

_Result = TypeVar("_Result")

#: No array of a user's is taken to have more dimensions than this.
_REAL_AXES = 8
#: As many as a table has axes.
_MOST_IN_ONE_TABLE = 3
#: An index that overruns is looked for among so many of the first searches.
_MOST_RETRIED = 4


class _Search(NamedTuple):
    x: Expr
    knots: tuple[float, ...]
    side: str


class _Trace(NamedTuple):
    searches: list[_Search]
    #: The numbers of the searches whose greatest result is left out.
    short: Collection[int]


_TRACE = ContextVar[_Trace]("trace")


def with_searches(trace: Callable[[], _Result]) -> _Result:
    """Run a trace in which `searched` may be called.

    Code often has no entry for a point beyond the last knot, because it never meets one. The trace
    is then tried again without that result.
    """
    for short in _subsets(_MOST_RETRIED):
        token = _TRACE.set(_Trace(searches := list[_Search](), short))
        try:
            return trace()
        except IndexError:
            if not searches:
                raise
        finally:
            _TRACE.reset(token)
    raise IndexError("an index is out of range")


def _subsets(size: int) -> Iterator[tuple[int, ...]]:
    for count in range(size + 1):
        yield from itertools.combinations(range(size), count)


def searched(knots: Floats, x: Expr, side: str) -> Integers:
    """Return each result that `np.searchsorted` could give, along an axis of its own."""
    if knots.ndim != 1 or not (np.isfinite(knots).all() and np.all(np.diff(knots) > 0)):
        raise ValueError("knots must rise")
    (searches, short), search = _TRACE.get(), _Search(x, tuple(knots.tolist()), side)
    if search not in searches:
        searches.append(search)
    number = searches.index(search)
    return np.arange(len(knots) + (number not in short)).reshape(-1, *[1] * (_REAL_AXES + number))


def is_enumerated(numbers: Floats) -> bool:
    """Say whether an array derives from the results of `searched`."""
    return numbers.ndim > _REAL_AXES


def as_steps(numbers: Floats) -> Expr:
    """Return the table of steps that such an array stands for."""
    searches, short = _TRACE.get()
    own = numbers.T.reshape(numbers.T.shape[_REAL_AXES:]).astype(np.float64)
    used = np.flatnonzero(np.array(own.shape) > 1).tolist()
    if not 1 <= len(used) <= _MOST_IN_ONE_TABLE:
        raise ValueError("a table has one to three axes")
    shape = [len(searches[number].knots) + (number not in short) for number in used]
    padding = [(0, int(number in short)) for number in used]
    values = np.pad(own.reshape(shape), padding, constant_values=np.nan)
    knots, point = [], []
    for axis, (x, edges, side) in enumerate(searches[number] for number in used):
        # A cell holds its lower knot. To hold its upper one instead, the axis is reversed.
        sign = 1 if side == "right" else -1
        knots.append(sign * np.array(edges)[::sign])
        point.append(sign * x)
        values = values if sign > 0 else np.flip(values, axis)
    return Pieces.steps(knots, values).at(point)
