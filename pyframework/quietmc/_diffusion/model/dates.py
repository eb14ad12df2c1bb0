"""Dates that a user names, and finding them from inside a step."""

from fractions import Fraction

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._base.validate import require_integer, require_numbers, shown
from quietmc._graph import fn
from quietmc._graph.expr import Expr, leaves, substitute
from quietmc._graph.pieces import Pieces
from quietmc._graph.switches import exact_at_ties
from quietmc._graph.table import MOST_COMPARED, Table, search

MOST_DATES = 100_000
#: Times this close, as a share of the horizon, are one date.
NEAR = 1e-9
#: A step reads its coefficients this share of the horizon inside its ends, which puts it on its own
#: side of any jump there.
INSIDE = 1e-11
#: What jumps in time is read this share of the horizon inside a step's end. It outweighs the
#: `INSIDE` by which the whole step may be moved.
CLEAR_OF_JUMPS = 4 * INSIDE
#: In this share of the horizon a path moves by 0.4% of its final spread.
SHORTEST_FIRST_STEP = 2.0**-16
_MOST_DENOMINATOR = 10**6


def require_dates(dates: object, horizon: float, name: str = "dates") -> Floats:
    """Return the times that a list gives, or a count of even ones that end at the horizon.

    Examples
    --------
    >>> require_dates(4, horizon=2.0)
    array([0.5, 1. , 1.5, 2. ])
    """
    if not np.iterable(dates):
        count = require_integer("dates, as a count,", dates, at_most=MOST_DATES)
        # As a fraction, 0.7 gives the dates that a user would type, and not 0.29999999999999993.
        simple = Fraction(horizon).limit_denominator(_MOST_DENOMINATOR)
        top, bottom = simple.as_integer_ratio() if float(simple) == horizon else (horizon, 1)
        return np.append(np.arange(1.0, count) * top / (bottom * count), horizon)
    times = require_numbers(name, dates)
    require_integer("The number of dates", times.size, at_most=MOST_DATES)
    rising = times.ndim == 1 and np.all(np.diff(times) > 10 * NEAR * horizon)
    if not (rising and times[0] >= 0 and times[-1] <= horizon * (1 + NEAR)):
        raise InputError(
            f"{name} must rise, from 0 to at most the horizon {horizon:g}, got "
            f"{shown(times.tolist())}. Sort them, give each once, and drop those outside."
        )
    return np.minimum(times, horizon)


def dates_passed(dates: Floats, time: Expr, horizon: float) -> Expr:
    """Return how many of the dates are at or before a time.

    Parameters
    ----------
    dates : ndarray, shape (n,)
        In rising order.
    time : Expr
    horizon : float
        It sets the allowance for round-off: a date up to 1e-9 of it after `time` also counts.

    Examples
    --------
    >>> from quietmc.kit import as_expr
    >>> dates_passed(np.array([0.1, 0.3, 0.5]), as_expr(0.1 + 0.2), horizon=1).value
    2.0
    """
    edges = dates - NEAR * horizon
    if len(edges) <= MOST_COMPARED:
        return search(edges, time)
    return Pieces.steps([edges], np.arange(len(edges) + 1.0)).at([time])


def exact_on_dates(function: Expr, time: Expr, dates: Floats, horizon: float) -> Expr:
    """Return a user's function that sees each date as its exact number, and ties as ties."""
    if time not in leaves([function]):
        return function
    nearest = Table(dates)[search((dates[1:] + dates[:-1]) / 2, time)]
    exact = fn.where(abs(time - nearest) <= NEAR * horizon, nearest, time)
    return substitute([exact_at_ties(function, time, NEAR * horizon)], {time: exact})[0]
