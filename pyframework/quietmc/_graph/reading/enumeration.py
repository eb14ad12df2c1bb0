"""How ``values[np.searchsorted(knots, x)]`` is traced.

NumPy asks no stand-in what an index means. So `searchsorted` returns real integers: every result
that it could give, along an axis of its own that lies far to the left of any real one. Whatever
NumPy then does to them, as in indexing, it does to each possible result. An array that has such an
axis is therefore a table of steps in x.

A reduction or an index that mixes those results cannot be seen here, and fails the check against
real calls. Where x is one number for the whole batch, as the time is, the code is then traced once
for each result in turn. That is exact, but the graph holds a copy for each.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from quietmc._base.types import Floats
from quietmc._graph import fn
from quietmc._graph.expr import Expr, as_expr
from quietmc._graph.pieces import Pieces

_Tracing: TypeAlias = Callable[[], list[Expr]]

#: No array of a user's is taken to have more dimensions than this.
_REAL_AXES = 8
#: The most searches that may index one table, which has at most three axes.
_MOST_IN_ONE_TABLE = 3
#: An index that overruns is looked for among the first `_MOST_RETRIED` searches.
_MOST_RETRIED = 4
#: With more copies than this, a graph is no quicker than a callback.
_MOST_CASES = 64


class _Search(NamedTuple):
    x: Expr
    knots: tuple[float, ...]
    side: str
    #: Whether x is one number for the whole batch.
    is_shared: bool

    @property
    def cell(self) -> Expr:
        """A function that turns wherever its result does."""
        cells = np.arange(len(self.knots) + 1.0)
        return Pieces.steps([np.array(self.knots)], cells).at([self.x])


class _Trace(NamedTuple):
    searches: list[_Search]
    #: The numbers of the searches whose greatest result is left out.
    short: Collection[int]
    #: In a trace of one case, the result of each shared search.
    case: dict[_Search, int] | None


_TRACE = ContextVar[_Trace]("trace")


def with_searches(trace: _Tracing, check: Callable[[list[Expr], list[Expr]], None]) -> list[Expr]:
    """Return a trace in which `searched` may be called.

    `check` raises if one is wrong. It also gets each search's cell, which a wrong one may lack.
    """
    searches: list[_Search] = []
    try:
        graph = _enumerated(trace, searches)
        check(graph, [search.cell for search in searches])
    except Exception:
        if not any(search.is_shared for search in searches):
            raise
        graph = _by_cases(trace, {})
        check(graph, [search.cell for search in searches])
    return graph


def _enumerated(
    trace: _Tracing, searches: list[_Search], case: dict[_Search, int] | None = None
) -> list[Expr]:
    """Run a trace, and leave in `searches` those that took an axis.

    Code often has no entry for a point beyond the last knot, because it never meets one. The trace
    is then tried again without that result.
    """
    for short in _subsets(_MOST_RETRIED):
        searches.clear()
        token = _TRACE.set(_Trace(searches, short, case))
        try:
            return trace()
        except IndexError:
            if not searches:
                raise
        finally:
            _TRACE.reset(token)
    raise IndexError("an index is out of range")


def _by_cases(trace: _Tracing, decided: dict[_Search, int]) -> list[Expr]:
    """Return the trace for every result of the shared searches that are not yet decided."""
    graph = _enumerated(trace, [], case := dict(decided))
    if len(case) == len(decided):
        return graph
    if math.prod(len(search.knots) + 1 for search in case) > _MOST_CASES:
        raise ValueError("too many cases")
    search = list(case)[len(decided)]
    graph = _by_cases(trace, decided | {search: 0})
    for result, knot in enumerate(search.knots, 1):
        try:
            later = _by_cases(trace, decided | {search: result})
        except IndexError:
            later = [as_expr(math.nan)] * len(graph)
        is_past = search.x >= knot if search.side == "right" else search.x > knot
        graph = [fn.where(is_past, *pair) for pair in zip(later, graph, strict=True)]
    return graph


def _subsets(size: int) -> Iterator[tuple[int, ...]]:
    for count in range(size + 1):
        yield from itertools.combinations(range(size), count)


def searched(knots: Floats, x: Expr, side: str, *, is_shared: bool) -> Any:
    """Return each result that `np.searchsorted` could give, along an axis of its own."""
    if knots.ndim != 1 or not (np.isfinite(knots).all() and np.all(np.diff(knots) > 0)):
        raise ValueError("knots must rise")
    (searches, short, case), search = (
        _TRACE.get(),
        _Search(x, tuple(knots.tolist()), side, is_shared),
    )
    if is_shared and case is not None:
        return np.intp(case.setdefault(search, 0))
    if search not in searches:
        searches.append(search)
    number = searches.index(search)
    return np.arange(len(knots) + (number not in short)).reshape(-1, *[1] * (_REAL_AXES + number))


def is_enumerated(numbers: Floats) -> bool:
    """Say whether an array derives from the results of `searched`."""
    return numbers.ndim > _REAL_AXES


def as_steps(numbers: Floats) -> tuple[Expr, bool]:
    """Return the table of steps that such an array stands for, and whether a batch shares it."""
    searches, short, _ = _TRACE.get()
    outcomes = numbers.T.reshape(numbers.T.shape[_REAL_AXES:]).astype(np.float64)
    used = np.flatnonzero(np.array(outcomes.shape) > 1).tolist()
    if not 1 <= len(used) <= _MOST_IN_ONE_TABLE:
        raise ValueError("a table has one to three axes")
    shape = [len(searches[number].knots) + (number not in short) for number in used]
    padding = [(0, int(number in short)) for number in used]
    values = np.pad(outcomes.reshape(shape), padding, constant_values=np.nan)
    knots, point = [], []
    for axis, (x, edges, side, _) in enumerate(searches[number] for number in used):
        # A cell holds its lower knot. To hold its upper one instead, the axis is reversed.
        sign = 1 if side == "right" else -1
        knots.append(sign * np.array(edges)[::sign])
        point.append(sign * x)
        values = values if sign > 0 else np.flip(values, axis)
    return Pieces.steps(knots, values).at(point), all(searches[k].is_shared for k in used)
