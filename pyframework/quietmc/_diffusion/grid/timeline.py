"""What the coefficients do in time: jump, bend, swing as seasons do, or change in a short spell.

Steps that straddle a jump, skip whole seasons or pass over a steep start can all make the same
error, which no halving would then reveal. What a coefficient does in a quiet state, it does in time
along the skeleton.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from quietmc._base.types import Floats, Integers
from quietmc._diffusion.grid.layers import featured, thinnest
from quietmc._diffusion.grid.stability import with_stiff_steps
from quietmc._diffusion.model.barrier_distance import bent_switches, switches_in_time
from quietmc._diffusion.model.dates import INSIDE, NEAR
from quietmc._diffusion.model.skeleton import (
    quiet_along,
    quiet_at_start,
    restarts,
    scheduled,
    skeleton,
)
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.discontinuities import Breaks, breaks_in_graph, jumps_on_segments
from quietmc._engine.program import Program, Stage, evaluate, given
from quietmc._engine.samples import Samples
from quietmc._graph import fn
from quietmc._graph.expr import Expr, dependents, leaves, substitute, variable
from quietmc._graph.interpolant import table
from quietmc._graph.operations import STEPS
from quietmc._graph.switches import branch_markers
from quietmc._graph.table import Table


@dataclass(frozen=True)
class Scan:
    """How the coefficients are searched in time."""

    #: The number of equal gaps of the horizon on which swings are looked for. It is prime, so that
    #: no number of seasons divides it.
    gaps: int = 1051
    #: Everything but swings is looked for on finer * gaps gaps, each a day in eleven years. A
    #: callback's pulse within one such gap can go unseen, as its comparisons cannot be read.
    finer: int = 4
    #: A graph's breaks are all followed if their number <= most_breaks. Each costs a step on every
    #: level.
    most_breaks: int = 20_000
    #: A gap may hold a callback's jump if its change > contrast * a neighbour's change. On a smooth
    #: curve the two are alike, except beside a turning point. Corners are found by the same test on
    #: second differences.
    contrast: float = 2
    #: If the gaps that may hold a callback's jump, or its kinks, number > most_searched, they are
    #: taken for noise, as from a random callback.
    most_searched: int = 1000

    #: A lag spans a swing or a pulse if the fourth difference at twice the lag < saturated * that
    #: at the lag. Doubling the lag multiplies it by 16 on a smooth curve and by 2 at a jump, so the
    #: threshold lies between 1 and 2.
    saturated: float = 1.4
    #: The size of the fourth differences at a lag is the quantile of their magnitudes at this
    #: level.
    swinging: float = 0.6
    #: The longest lag is 2**longest_lag gaps. Four such lags span a quarter of the horizon.
    longest_lag: int = 6
    #: The steps for a coefficient that varies more slowly than the longest lag can show.
    least_steps: int = 8

    #: A step is split if fine > unresolved * coarse, where coarse is the area between a curve and
    #: its chords, and fine is that area with the chords halved. The ratio is 1/4 on a smooth curve,
    #: and 1/2 if the chords pass over a spell at one end.
    unresolved: float = 0.35
    #: A step is not split if the area between a curve and its chords <= negligible * the area below
    #: the whole curve.
    negligible: float = 1e-6
    #: Steps are split only while the step ends added < most_splits. It also caps the ends that are
    #: added for peaks and kinks along the skeleton.
    most_splits: int = 400


_SCAN = Scan()


def with_time_breaks(process: Process) -> Process:
    """Return the process with a step ending at each break, and steps for each swing or spell."""
    if process.first_step < 1:
        count = round(-math.log2(process.first_step))
        early = _inner(process.horizon * 0.5 ** np.arange(1, count + 1), process)
        process = dataclasses.replace(
            process, dates=tuple(sorted({*process.dates, *early.tolist()}))
        )
    if math.isfinite(process.order) and (turning := _turning_watches(process)):
        process = with_peaks(process, [*turning, *(-watch for watch in turning)])
    if math.isfinite(process.order):
        widths = [thinnest(curves) for _, curves in _after_events(process)]
        least = max(process.least_steps, *(math.ceil(len(_scan(process)) / w) for w in widths), 1)
        process = dataclasses.replace(process, least_steps=least)
    swept, bends = _swept(process)
    if not (curves := [*_frozen(process, _varying(process)), *swept]):
        return process
    horizon, at = process.horizon, _in_time(process, curves)
    times = _scan(process)
    values, in_graph = at(times), _breaks_in_graph(process, times)
    jumps, kinks = in_graph or (times[:0], times[:0])
    jumps = np.union1d(jumps, _callback_jumps(process, at, times, values))
    bends += _callback_kinks(process, times, values, [*jumps, *kinks, *bends])
    breaks = _inner(np.unique([*jumps, *kinks, *bends]), process)
    # Seasons swing most of the time. Spells do not, and get even steps only if they are too many.
    for typical in (functools.partial(np.quantile, q=_SCAN.swinging), np.mean):
        least_steps = _resolving(values[:, :: _SCAN.finer], typical)
        knots = _inner(_graded(process, at, times, values, breaks, least_steps), process)
        if len(knots) < _SCAN.most_splits:
            break
    # A step must read a coefficient on its own side of a jump at its start. Time 0 stays as it is,
    # since a coefficient may be singular just after it.
    later = process.time + fn.minimum(process.time, INSIDE * horizon)
    inside = {process.time: later} if len(jumps) + len(kinks) else {}
    return dataclasses.replace(
        process._substituted(inside),
        dates=tuple(sorted({*process.dates, *breaks.tolist(), *knots.tolist()})),
        least_steps=max(least_steps, process.least_steps),
        erratic=process.erratic or in_graph is None,
        rounding=max(process.rounding, NEAR if inside else 0),
        _breaks=tuple(breaks.tolist()),
    )


def _turning_watches(process: Process) -> list[Expr]:
    """Return the watched functions whose extremes may be sharp, and at one time on all paths.

    Such is a distance as a body flies past.
    """
    timed = [watch for watch in process.watches if process.time in leaves([watch])]
    curved = featured(process.watches, process.dynamics.moving)
    swept = featured(curved, quiet_at_start(process.equation)) if curved else []
    return [*(timed if process.peaks else []), *swept]


def with_peaks(process: Process, functions: list[Expr]) -> Process:
    """Return the process with a step ending wherever some functions peak along the skeleton.

    A peak that falls between two steps can stay there, unseen, through several halvings. Where
    it is a corner, paths beside the skeleton round it off on some unknown scale, so the steps also
    halve toward it.
    """
    times, rows = _scan(process), zip(process.dynamics.state, _skeleton(process), strict=True)
    path = {x: row for x, row in rows if np.isfinite(row).all()}
    values = _in_time(process, _on_path(process, functions, path))(times)
    rises, falls = values[:, 1:-1] - values[:, :-2], values[:, 1:-1] - values[:, 2:]
    round_off = 1e-12 * np.abs(values).max(axis=1, keepdims=True)
    is_peak = (rises > round_off) & (falls > -round_off) & (rises + falls > round_off)
    # The top of the parabola through each three.
    shifts = (rises - falls)[is_peak] / (rises + falls)[is_peak] / 2
    peaks = times[1:-1][np.nonzero(is_peak)[1]] + shifts * times[1]
    corners = peaks[_is_corner(np.abs(rises + falls))[is_peak]]
    offsets = times[1] * 2.0 ** np.arange(math.log2(len(times) / _SCAN.least_steps))
    near = np.add.outer(corners, [*offsets, *-offsets]).ravel()
    for ends in (np.append(peaks, near[(near > 0) & (near < process.horizon)]), peaks):
        if len(ends) <= _SCAN.most_splits:
            dates = {*process.dates, *_inner(ends, process).tolist()}
            return dataclasses.replace(process, dates=tuple(sorted(dates)))
    return process


def _is_corner(bends: Floats) -> NDArray[np.bool_]:
    """Say which second differences stand out. A corner between two times is shared by both."""
    beside = np.maximum(np.roll(bends, 2, axis=1), np.roll(bends, -2, axis=1))
    return np.asarray(bends > _SCAN.contrast * beside)


def moves_breaks(process: Process, *, kinks: bool = False) -> bool:
    """Say whether the time of a jump, or of any `kinks`, depends on a parameter that varies."""
    if not _varying(process):
        return False
    times, jump_times = _scan(process), []
    # The parameters are moved a little, and then nine times as far.
    for nudge in (1, 9):
        at = _in_time(process, _frozen(process, _varying(process), nudge))
        in_graph = _breaks_in_graph(process, times, nudge)
        searched = _callback_jumps(process, at, times, at(times))
        known = in_graph[: 1 + kinks] if in_graph else ()
        jump_times.append(np.unique(np.concatenate([*known, searched])))
    near, far = jump_times
    return len(near) != len(far) or not np.allclose(near, far, rtol=1e-8, atol=NEAR * times[-1])


def hides_breaks(process: Process) -> bool:
    """Say whether a coefficient jumps in a state that has no noise to blur the moment.

    That state moves, or else the time moves past it. One that holds a date blurs nothing, even if
    it holds different dates on different paths.
    """
    dynamics, known = process.dynamics, scheduled(process.equation)
    changes = [(rule, x) for rule in process.equation.rules for x in rule.changes if x not in known]
    dated = [x for rule, x in changes if not rule.ranks and rule.row in leaves([rule.changes[x]])]
    if any(part.op in STEPS for part in _timed(process, set(dated) - set(dynamics.moving))):
        return True
    if _calls_back_in_time(process) and any(
        _has_jump(np.hsplit(curves, 2)[1])
        for is_dated, curves in _after_events(process)
        if is_dated
    ):
        return True
    varying = dependents(_coefficients(process), dynamics.moving)
    varying |= _timed(process, [x for _, x in changes])
    jumps = [part for part in varying if part.op in STEPS]
    # A process of derivatives has state variables of its own.
    renamed = dict(zip(dynamics.state, process.state, strict=False))
    return not all(map(process.is_random, substitute(jumps, renamed)))


def _has_jump(curves: Floats) -> bool:
    changes = np.abs(np.diff(curves))
    is_large = changes > 1e-9 * np.abs(curves).max(axis=1, keepdims=True)
    return bool(np.any((_is_corner(changes) & is_large)[:, 2:-2]))


def _timed(process: Process, states: Collection[Expr]) -> set[Expr]:
    """Return the parts of the coefficients that read the time together with some states."""
    coefficients = _coefficients(process)
    return dependents(coefficients, [process.time]) & dependents(coefficients, states)


def _coefficients(process: Process) -> list[Expr]:
    dynamics = process.dynamics
    rates = [rule.rate for rule in process.equation.rules if rule.rate is not None]
    levels = [side for wall in dynamics.walls for side in wall.args]
    levels += [switch for wall in dynamics.walls for switch in switches_in_time(wall, process.time)]
    drift_and_diffusion = dynamics._coefficients
    return [*drift_and_diffusion, *rates, *levels, *process.watches]


def _varying(process: Process) -> list[Expr]:
    """Return the coefficients that depend on the time, with any scheduled states in time too."""
    coefficients = list(dict.fromkeys(_coefficients(process)))
    in_time = dependents(coefficients, [process.time])
    varying = [coefficient for coefficient in coefficients if coefficient in in_time]
    return substitute(varying, scheduled(process.equation))


def _scan(process: Process) -> Floats:
    return np.linspace(0, process.horizon, _SCAN.gaps * _SCAN.finer + 1)


def _inner(times: Floats, process: Process) -> Floats:
    """Return the times that are not one with either end, or with a date, which stays exact."""
    fixed = np.unique([0, *process.dates, process.horizon])
    nearest = fixed[np.searchsorted((fixed[1:] + fixed[:-1]) / 2, times)]
    return np.extract(np.abs(times - nearest) > NEAR * process.horizon, times)


def _parameters(process: Process, nudge: int) -> dict[Expr, float]:
    """Return values just off the usual ones, at which a term such as a - b could hide a jump."""
    return {
        x: usual + 1e-4 * nudge * number * (abs(usual) or 1)
        for number, (x, usual) in enumerate(process.dynamics.nominal.items(), 1)
    }


def _breaks_in_graph(process: Process, times: Floats, nudge: int = 1) -> Breaks | None:
    functions = substitute(_varying(process), _parameters(process, nudge))
    return breaks_in_graph(functions, process.time, times, _SCAN.most_breaks)


def _frozen(process: Process, functions: Sequence[Expr], nudge: int = 1) -> list[Expr]:
    """Return functions of the time alone, with the states held near their starts."""
    starts = zip(process.dynamics.state, process.equation.x0.values(), strict=True)
    # The states are moved off their starts too, at which a term such as x - 1 could be zero.
    near = {x: 1.01 * start + 0.003 for x, start in starts} | _parameters(process, nudge)
    return substitute(functions, near)


def _swept(process: Process) -> tuple[list[Expr], list[float]]:
    """Return in time the coefficients that may have features in quiet states, and their kinks.

    A jump is left to the grading, since a step that starts on one may read either side of it.
    """
    equation, times = process.equation, _scan(process)
    if not (
        _featured(process, process.dynamics.moving) and _featured(process, quiet_at_start(equation))
    ):
        return [], []
    quiet = quiet_along(equation, times, _skeleton(process))
    functions = _featured(process, list(quiet))
    jumps = set(branch_markers(functions, kinks=False))
    kinks = [marker for marker in branch_markers(functions, kinks=True) if marker not in jumps]
    markers = _on_path(process, [kink for kink in kinks if leaves([kink]) & quiet.keys()], quiet)
    return _on_path(process, functions, quiet), _changes(process, markers) if markers else []


def _after_events(process: Process) -> Iterator[tuple[bool, Floats]]:
    """Yield whether each event is dated, and the coefficients for a horizon on either side of it.

    An event can start a clock, such as the length of a sickness, at any time. So no step can be
    made to end on its features, and all must be shorter than they are. The clock is a state that
    moves, or else the time less a state that holds the time of the event.
    """
    equation, times, state = process.equation, _scan(process), process.dynamics.state
    if not _featured(process, state):
        return
    for time, start, moved, stored, is_dated in restarts(equation):
        stamps = {x: stamp for x, stamp in stored.items() if _timed(process, [x])}
        if not _featured(process, [*moved, *stamps]):
            continue
        path = skeleton(equation, len(times) - 1, with_stiff_steps(process).least_steps, start)
        clocks = quiet_along(equation, times, path)
        clocks |= {x: stamp - times for x, stamp in stamps.items()}
        if not (functions := _featured(process, [x for x in (*moved, *stamps) if x in clocks])):
            continue
        # The event itself may be one side of a pulse, so the time before it is scanned too.
        rows = [
            np.append(np.full(len(times), before), clocks.get(x, np.full(len(times), after)))
            for x, before, after in zip(state, equation.x0.values(), start, strict=True)
        ]
        usual = {**process.dynamics.nominal, process.time: time if stamps else process.horizon / 2}
        with np.errstate(all="ignore"):
            curves = evaluate(substitute(functions, usual), state, rows)
        yield is_dated, np.nan_to_num(curves, posinf=0, neginf=0)


def _changes(process: Process, markers: list[Expr]) -> list[float]:
    """Return the times at which some step functions of the time change, unless they are many."""
    at, times = _in_time(process, markers), _scan(process)
    (gaps,) = np.nonzero(np.diff(at(times)).any(axis=0))
    return _jumps_in(at, times, gaps).tolist() if len(gaps) <= _SCAN.most_splits else []


def _featured(process: Process, states: Sequence[Expr]) -> list[Expr]:
    """Return the coefficients that are no polynomials in some states, and any walls that bend."""
    walls = [switch for wall in process.dynamics.walls for switch in bent_switches(wall, states)]
    return [*featured(_coefficients(process), states), *walls]


def _skeleton(process: Process) -> Floats:
    return skeleton(
        process.equation, len(_scan(process)) - 1, with_stiff_steps(process).least_steps
    )


def _on_path(process: Process, functions: list[Expr], path: Mapping[Expr, Floats]) -> list[Expr]:
    """Return functions of the time alone, with some states on a path over the scan's times."""
    read, times = leaves(functions), _scan(process)
    moving = {x: table(times, row)(process.time) for x, row in path.items() if x in read}
    return _frozen(process, substitute(functions, moving))


def _in_time(process: Process, functions: Sequence[Expr]) -> Callable[[Floats], Floats]:
    """Return what evaluates functions of the time alone, with a row for each."""
    together = Program(Stage([process.time], functions), require_finite=False)

    def in_turn(times: Floats) -> Floats:
        # A callback gets the time as one float, so each time is a repeat of its own.
        clock, frames = variable("clock"), np.empty((len(times), len(functions), 1))
        timed = substitute(functions, {process.time: Table(times)[clock]})
        stage = Stage([variable("last") for _ in timed], timed, (), len(times), clock)
        blank = Samples(1, [np.zeros(1)] * len(timed))
        Program(stage, require_finite=False).record(blank, frames)
        return frames[..., 0].T

    def at(times: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = together.values(given([times])) if together.native else in_turn(times)
        return np.nan_to_num(values, posinf=0, neginf=0)

    return at


def _callback_jumps(
    process: Process, at: Callable[[Floats], Floats], times: Floats, values: Floats
) -> Floats:
    """Search each gap whose change stands out, if there is a callback to hide a jump."""
    if not _calls_back_in_time(process):
        return times[:0]
    changes = np.abs(np.diff(values))
    padded = np.pad(changes, ((0, 0), (1, 1)), mode="reflect")
    least = _SCAN.contrast * np.minimum(padded[:, :-2], padded[:, 2:])
    (gaps,) = np.nonzero((changes > least + 1e-12 * np.abs(values[:, 1:])).any(axis=0))
    if len(gaps) > _SCAN.most_searched:
        return times[:0]
    return _jumps_in(at, times, gaps)


def _callback_kinks(
    process: Process, times: Floats, values: Floats, known: list[float]
) -> list[float]:
    """Return the corners that are not beside a known break, if there is a callback to hide one."""
    if not _calls_back_in_time(process):
        return []
    bends = np.abs(np.diff(values, 2))
    before, after = np.roll(bends, 1, axis=1), np.roll(bends, -1, axis=1)
    is_kink = _is_corner(bends) & (bends >= before) & (bends > after)
    is_kink &= bends > 1e-9 * np.abs(values).max(axis=1, keepdims=True)
    # The two times on either side share the bend in proportion to their nearness.
    shifts = (after - before)[is_kink] / (before + bends + after)[is_kink]
    kinks = times[1:-1][np.nonzero(is_kink)[1]] + shifts * times[1]
    if len(kinks) > _SCAN.most_searched:
        return []
    gaps = np.abs(np.subtract.outer(kinks, known)).min(axis=1, initial=np.inf)
    return list(kinks[gaps > 2 * times[1]].tolist())


def _calls_back_in_time(process: Process) -> bool:
    return any(part.op == "call" for part in dependents(_varying(process), [process.time]))


def _jumps_in(at: Callable[[Floats], Floats], times: Floats, gaps: Integers) -> Floats:
    starts, ends = times[np.newaxis, gaps], times[np.newaxis, gaps + 1]
    return np.asarray(jumps_on_segments(lambda rows: at(rows[0]), starts, ends)[1][0])


def _graded(
    process: Process,
    at: Callable[[Floats], Floats],
    times: Floats,
    values: Floats,
    breaks: Floats,
    steps: int,
) -> Floats:
    """Return the ends of the steps that must be split, until the first levels follow each curve."""
    knots = np.union1d(np.linspace(0, process.horizon, steps + 1), [*breaks, *process.dates])
    lows, highs, added = knots[:-1], knots[1:], list[float]()
    # A step that is shorter than a gap between two breaks has no room for a spell.
    is_long = highs - lows > times[1]
    lows, highs, margin = lows[is_long], highs[is_long], INSIDE * process.horizon
    areas = np.abs(values).mean(axis=1) * process.horizon
    while len(lows) and len(set(added)) < _SCAN.most_splits:
        # The chords are over halves and then quarters of a step, as on a run's next two levels.
        nodes = np.linspace(lows + margin, highs - margin, 17, axis=1)
        heights, split = at(nodes.ravel()).reshape(-1, *nodes.shape), []
        for step_nodes, step_heights in zip(nodes, heights.swapaxes(0, 1), strict=True):
            inside = slice(*np.searchsorted(times, step_nodes[[0, -1]]))
            points = np.append(step_nodes, times[inside])
            order = np.argsort(points)
            curves = np.hstack([step_heights, values[:, inside]])[:, order]
            coarse, fine = (
                _areas_off_chords(
                    points[order], curves, step_nodes[::stride], step_heights[:, ::stride]
                )
                for stride in (8, 4)
            )
            split.append(
                np.any(fine > np.maximum(_SCAN.unresolved * coarse, _SCAN.negligible * areas))
            )
        lows, highs = lows[split], highs[split]
        middles = (lows + highs) / 2
        added += [*lows, *middles, *highs]
        lows, highs = np.append(lows, middles), np.append(middles, highs)
    return np.unique(added)


def _areas_off_chords(times: Floats, curves: Floats, nodes: Floats, heights: Floats) -> Floats:
    chords = np.array([np.interp(times, nodes, row) for row in heights])
    return np.asarray(np.trapezoid(np.abs(curves - chords), times))


def _resolving(values: Floats, typical: Callable[..., Floats]) -> int:
    """Return about one step for each swing of the fastest coefficient."""
    lags, sizes = [2**power for power in range(_SCAN.longest_lag + 1)], []
    for lag in lags:
        differences = np.pad(values, ((0, 0), (2 * lag, 2 * lag)), "reflect", reflect_type="odd")
        for _ in range(4):
            differences = differences[:, lag:] - differences[:, :-lag]
        sizes.append(typical(np.abs(differences), axis=1))
    round_off = 1e-6 * np.abs(values).max(axis=1)
    for lag, (size, doubled) in zip(lags, itertools.pairwise(sizes), strict=False):
        if np.any((size > round_off) & (doubled < _SCAN.saturated * size)):
            # An odd count seldom divides the number of seasons.
            return int(_SCAN.gaps // (2 * lag) | 1)
    return _SCAN.least_steps
