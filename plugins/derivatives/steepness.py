"""Steps in a function's values that no comparison on its graph shows.

|x|/x jumps, and so does the slope of the root of x². A derivative along paths loses such a jump
altogether. tanh(500x) is smooth, but its derivative is all in a sliver that no path may meet, and
the sample then shows no sign of it. These have endless spellings, so the values are searched, along
chords that cross the cloud of the paths' final states and reach far into its tails.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from quietmc.kit import (
    Expr,
    Floats,
    Integers,
    Process,
    Program,
    Stage,
    as_expr,
    dependents,
    fn,
    substitute,
)
from quietmc.kit._internal import STEPS, branch_markers, given, tangents, walk


@dataclass(frozen=True)
class SteepnessRules:
    """The sizes of the search. A width is a share of a chord, of up to 12 deviations."""

    #: The number of chords. Each joins two final states.
    chords: int = 16
    #: A chord's ends are moved this many times as far from the middle, to about 6 deviations at
    #: most.
    stretch: float = 3
    #: A chord is first cut into this many cells.
    cells: int = 256
    #: A window of two cells holds a step if excess > contrast * difference. The excess is how far
    #: its change lies beyond those of both its neighbours, and the difference is how much they
    #: differ from their own neighbours. At a smooth peak of the slope the ratio is 1/3, and at a
    #: kink it is 0.
    contrast: float = 4
    #: A step counts only if step > least_step * the function's spread.
    least_step: float = 1e-6
    #: A step counts only if step > round_off * the function's size. Anything less is round-off.
    round_off: float = 1e-9
    #: At most this many windows are followed.
    most_windows: int = 64
    #: Each round looks at a window again on cells that are this many times as fine.
    zoom: int = 4
    #: The most rounds of zooming, which reach a width of 1e-10.
    rounds: int = 13
    #: A step that lasts through all rounds is a jump if last size > kept * first size. A cusp
    #: fades.
    kept: float = 0.5
    #: A step is a pole if last size > pole * first size. Paths near one show it by their tails.
    pole: float = 16
    #: A step is steep if width < steep. Some twice that share of the paths meet it, so the thousand
    #: that a run may stop at could all miss it.
    steep: float = 1e-3
    #: Paths have met a step some ten times if paths * width > met.
    met: float = 5


RULES = SteepnessRules()
#: A window and its two neighbours on each side span this many cells.
_SPAN = 10


def narrowest(
    functions: Sequence[Expr],
    process: Process,
    ends: Floats,
    moved: Collection[Expr],
    order: int,
    *,
    past_kinks: bool = True,
) -> float:
    """Return the width of the narrowest step in some functions, or for order 2 in their slopes.

    It is 0 for a jump, and infinite if there is none. Only what the `moved` parts reach counts. A
    ramp between two kinks counts only if the search goes `past_kinks`.
    """
    source = np.random.default_rng(0)
    opaque = dependents(functions, [part for part in walk(functions) if part.op == "call"])
    varying = dependents(functions, moved) - opaque
    functions = [function for function in dict.fromkeys(functions) if function in varying]
    if order > 1:
        direction = {x: as_expr(source.uniform(1, 2)) for x in walk(functions) if x in moved}
        functions = tangents(functions, direction)
    functions = substitute(functions, process.dynamics.nominal)
    curved = _curved(functions, process.state)
    if not (functions := [function for function in functions if function in curved]):
        return math.inf
    # What the graph shows has been judged already, so a window across a branch is passed over.
    markers = branch_markers(functions, kinks=not past_kinks)
    branch = fn.dot(source.uniform(1, 2, len(markers)).tolist(), markers)
    held = _held(process, source)
    program = Program(Stage([*process.state, *held], [*functions, branch]), require_finite=False)
    along = _chords(ends[: len(process.state)])

    def at(chords: Integers, shares: Floats) -> Floats:
        each = np.repeat(chords, shares.shape[1])
        columns = [*along(each, shares.ravel()), *(column[each] for column in held.values())]
        return program.values(given(columns)).reshape(-1, *shares.shape)

    with np.errstate(all="ignore"):
        return _searched(at)


def _curved(functions: Sequence[Expr], state: Sequence[Expr]) -> set[Expr]:
    """Return the parts that are not polynomials in the state between the jumps that they show."""
    varying, plain = dependents(functions, state), {"variable", "add", "sub", "neg", "mul", *STEPS}
    return dependents(functions, [part for part in varying if part.op not in plain])


def _held(process: Process, source: np.random.Generator) -> dict[Expr, Floats]:
    """Return for each chord a value of every variable but the state."""
    times = source.uniform(0, process.horizon, RULES.chords)
    held = {process.time: times, process.fineness: np.ones(RULES.chords)}
    for rule in process.equation.rules:
        rows = 1 if rule.dates is None else len(rule.dates)
        held[rule.row] = np.resize(source.permutation(rows), RULES.chords).astype(np.float64)
        held |= {rank: source.random(RULES.chords) for rank in rule.ranks}
    return held


def _chords(ends: Floats) -> Callable[[Integers, Floats], Floats]:
    """Return the function from chords' numbers and shares of their lengths to states.

    A state keeps any sign that it has on all the paths, and a count or a flag keeps its value.
    """
    is_positive = np.all(ends > 0, axis=1, keepdims=True)
    floors = np.where(np.all(ends >= 0, axis=1, keepdims=True), 0, -np.inf)
    is_whole = np.all(ends == np.round(ends), axis=1, keepdims=True)
    scores = np.where(is_positive, np.log(np.where(is_positive, ends, 1)), ends)
    middle, paths = np.median(scores, axis=1, keepdims=True), np.arange(2 * RULES.chords)
    far = middle + RULES.stretch * (scores - middle).take(paths, axis=1, mode="wrap")
    counts = ends.take(paths[::2], axis=1, mode="wrap")

    def along(chords: Integers, shares: Floats) -> Floats:
        first, last = far[:, 2 * chords], far[:, 2 * chords + 1]
        points = first + shares * (last - first)
        points = np.where(is_positive, np.exp(points), np.maximum(points, floors))
        return np.where(is_whole, counts[:, chords], points)

    return along


def _searched(at: Callable[[Integers, Floats], Floats]) -> float:
    """Return the narrowest width, by following each window that holds a step while it does."""
    cell = 1 / RULES.cells
    values = at(
        np.arange(RULES.chords), np.tile(np.arange(RULES.cells + 1) * cell, (RULES.chords, 1))
    )
    coarse = np.nan_to_num(values[:-1, :, ::_SPAN], posinf=0, neginf=0).reshape(len(values) - 1, -1)
    least = RULES.least_step * np.ptp(np.quantile(coarse, [0.1, 0.9], axis=1), axis=0)
    steps = _steps(values, least)
    chords, places = np.nonzero(steps.any(axis=0))
    kept = slice(None, None, len(chords) // RULES.most_windows + 1)
    chords, places = chords[kept], places[kept]
    outputs = (steps[:, chords, places] / (least[:, np.newaxis] + 1e-300)).argmax(axis=0)
    first = steps[outputs, chords, places]
    last, starts, widths = first.copy(), places * cell, np.full(len(first), 2 * cell)
    followed = np.arange(len(first))
    for _ in range(RULES.rounds):
        if not len(followed):
            break
        cell /= RULES.zoom
        shares = starts[followed, np.newaxis] + np.arange(_SPAN * RULES.zoom + 1) * cell
        steps = _steps(at(chords[followed], shares), least)[
            outputs[followed], np.arange(len(shares))
        ]
        followed, steps = followed[steps.any(axis=1)], steps[steps.any(axis=1)]
        starts[followed] += steps.argmax(axis=1) * cell
        last[followed], widths[followed] = steps.max(axis=1), 2 * cell
    widths[followed[last[followed] > RULES.kept * first[followed]]] = 0
    return float(widths[last < RULES.pole * first].min(initial=math.inf))


def _steps(values: Floats, least: Floats) -> Floats:
    """Return the step in the middle of each `_SPAN` cells, or 0. The last row is the branch."""
    spans = np.lib.stride_tricks.sliding_window_view(values, _SPAN + 1, axis=-1)
    is_one_branch = np.ptp(spans[-1], axis=-1) == 0
    changes = values[:-1, :, 2:] - values[:-1, :, :-2]
    count = spans.shape[2]
    far_left, left, middle, right, far_right = (
        changes[..., k : k + count] for k in range(0, _SPAN, 2)
    )
    steps = np.maximum(middle - np.maximum(left, right), np.minimum(left, right) - middle)
    smooth = RULES.contrast * np.maximum(np.abs(far_left - left), np.abs(far_right - right))
    noise = least[:, np.newaxis, np.newaxis] + RULES.round_off * np.abs(spans[:-1, ..., _SPAN // 2])
    return np.where(is_one_branch & (steps > smooth + noise) & np.isfinite(steps), steps, 0)
