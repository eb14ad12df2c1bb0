"""Finding where functions jump: from a graph's own switches, or by searching their values."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from quietmc._base.types import Floats
from quietmc._engine.program import Program, Stage, given
from quietmc._graph.expr import Expr
from quietmc._graph.switches import switches

#: A switch is placed within this share of the range that is searched.
_PRECISION = 1e-13
#: Each round cuts a gap into `_PARTS` parts.
#: A search on values takes up to `_ROUNDS` rounds, which shrink a segment to 2e-10 of itself.
_PARTS, _ROUNDS = 4, 16
#: The most points that the search of one segment takes.
MOST_POINTS = (_PARTS + 1) * _ROUNDS
#: A change is a jump if its size > _KEPT * its size in the round before. A slope keeps a quarter of
#: its size, and even the root at zero keeps only half.
_KEPT = 0.7
#: A search is over once its change <= _ROUND_OFF * the size of the values, which is round-off, or
#: once its change <= _FADED * its largest change so far.
_ROUND_OFF, _FADED = 1e-11, 1e-3
#: Breaks in time are looked for on this many gaps. It is prime, so that no period divides it.
_TIME_GAPS = 1051
#: The most breaks in time that are followed, which is a daily knot for fifty years.
_MOST_BREAKS = 20_000
#: The number of even spells that the horizon is cut into, besides the cuts at its breaks.
_LEAST_SPELLS = 8
#: A spell under this share of the horizon is a tie, which round-off decides.
_TIE = 1e-9
#: A spell is tried at this share of its length, where a simple function has no zero or tie.
_GOLDEN = 0.6180339887


class Breaks(NamedTuple):
    """Where functions of one variable jump, and where their slopes do, each in rising order."""

    jumps: Floats
    kinks: Floats


def breaks_in_graph(functions: Sequence[Expr], x: Expr, scan: Floats, most: int) -> Breaks | None:
    """Return the breaks of the parts in x alone, or None if there are over `most`.

    Each comparison is followed by itself, so a pulse is found however much finer than the scan.
    """
    jumps, kinks, turns = switches(functions, x)
    if not (jumps or kinks):
        return Breaks(np.empty(0), np.empty(0))
    program = Program(Stage([x], [*jumps, *kinks, *turns]), require_finite=False)
    rows, precision = scan[np.newaxis], _PRECISION * np.abs(scan).max()
    while True:
        values = np.nan_to_num(program.values(given([rows.ravel()]))).reshape(-1, *rows.shape)
        changes = np.diff(values) != 0
        where = changes.any(axis=0)
        lows, highs = rows[:, :-1][where], rows[:, 1:][where]
        # A sign changes twice where it passes through zero, and turns come on top.
        if len(lows) > 4 * most:
            return None
        if np.all(highs - lows <= precision):
            break
        rows = np.linspace(lows, highs, _PARTS + 1, axis=1)
    marked = np.split(changes[:, where], [len(jumps), len(jumps) + len(kinks)])[:2]
    by_kind = [highs[changed.any(axis=0)] for changed in marked]
    return Breaks(*(places[np.diff(places, append=np.inf) > 2 * precision] for places in by_kind))


def times_between_breaks(functions: Sequence[Expr], time: Expr, horizon: float) -> Floats:
    """Return time 0, and a time in each spell in which no comparison or look-up in time turns.

    If one turns at the horizon itself, the last time is just beyond that.
    """
    scan = np.linspace(0, horizon * (1 + 4 * _TIE), _TIME_GAPS + 1)
    breaks = np.concatenate(breaks_in_graph(functions, time, scan, _MOST_BREAKS) or [scan])
    ends = np.union1d(breaks, np.linspace(0, scan[-1], _LEAST_SPELLS + 1))
    lengths = np.diff(ends)
    return np.append(0, (ends[:-1] + _GOLDEN * lengths)[lengths > _TIE * horizon])


def jumps_on_segments(
    at: Callable[[Floats], Floats], starts: Floats, ends: Floats
) -> tuple[Floats, Floats]:
    """Return the points just before and just after each jump that is found on some segments.

    `at` takes points as `starts` has them, a column each, and returns a row for each output. Each
    round keeps the quarter whose change is least like the others', so a steep trend hides no jump.
    """
    shares = np.linspace(0, 1, _PARTS + 1)
    first = last = np.zeros(starts.shape[1])
    scales, is_steady = None, np.zeros(len(last), dtype=bool)
    for _ in range(_ROUNDS):
        if not len(last):
            break
        points = starts[..., np.newaxis] + (ends - starts)[..., np.newaxis] * shares
        values = at(points.reshape(len(points), -1)).reshape(-1, len(last), _PARTS + 1)
        values = np.where(np.isfinite(values), values, np.nan)
        if scales is None:
            scales = np.nan_to_num(np.abs(values)).max(axis=(1, 2), keepdims=True) + 1e-300
        changes = np.diff(values) / scales
        odd = np.nan_to_num(np.abs(changes - np.median(changes, axis=-1, keepdims=True))).max(
            axis=0
        )
        each, part, size = np.arange(len(last)), odd.argmax(axis=1), odd.max(axis=1)
        first = np.maximum(first, size)
        is_steady, kept = size > _KEPT * last, size > np.maximum(_ROUND_OFF, _FADED * first)
        starts, ends = points[:, each, part][:, kept], points[:, each, part + 1][:, kept]
        first, last, is_steady = first[kept], size[kept], is_steady[kept]
    return starts[:, is_steady], ends[:, is_steady]
