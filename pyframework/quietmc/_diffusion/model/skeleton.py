"""The path with no noise, which the quiet states follow closely enough to act as clocks.

An age, a phase or a position in flight carries every path past a narrow feature of a coefficient
at about the same time. Steps can then pass over it just as they can over a short spell in `t`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.model.compiled_events import CompiledEvent
from quietmc._diffusion.model.dates import dates_passed
from quietmc._diffusion.model.equation import Equation
from quietmc._engine.program import Program, Stage, evaluate
from quietmc._engine.samples import Samples
from quietmc._graph import fn
from quietmc._graph.expr import ONE, Expr, leaves, substitute, variable
from quietmc._graph.recurrence import read_by

#: A state is quiet if its travel > _OUTRUN * the spread from its own noise. With any less, the
#: paths at the ends of eight steps overlap, so that some are always on a feature.
_OUTRUN = 4
#: The number of times at which the coefficients are read. No usual number of seasons divides it.
_TIMES = 13


def quiet_at_start(equation: Equation, start: Floats | None = None) -> list[Expr]:
    """Return the moving states whose drift outruns their noise where the paths begin."""
    dynamics, times = equation.dynamics, np.linspace(0, equation.horizon, _TIMES + 1)[:-1]
    starts = np.repeat(np.c_[_start_of(equation, start)], _TIMES, axis=1)
    speeds = np.abs(_along(equation, dynamics.drift, times, starts)).max(axis=1)
    is_quiet = speeds * equation.horizon >= _OUTRUN * _spreads(equation, times, starts)
    moving = set(dynamics.moving)
    return [x for x, quiet in zip(dynamics.state, is_quiet, strict=True) if quiet and x in moving]


def quiet_along(
    equation: Equation, times: Floats, path: Floats, least_spreads: Floats | float = 0.0
) -> dict[Expr, Floats]:
    """Return the rows of a skeleton on which the state outruns its noise."""
    few = slice(None, None, len(times) // _TIMES)
    spreads = np.maximum(_spreads(equation, times[few], path[:, few]), least_spreads)
    is_quiet = np.ptp(path, axis=1) > _OUTRUN * spreads
    rows = zip(equation.dynamics.state, path, is_quiet & np.isfinite(path).all(axis=1), strict=True)
    return {x: row for x, row, quiet in rows if quiet}


def skeleton(
    equation: Equation, gaps: int, stable_steps: int, start: Floats | None = None
) -> Floats:
    """Return each state at the ends of some equal gaps, with no noise and no later events.

    It is found by the midpoint rule, on at least `stable_steps` steps.
    """
    dynamics, each = equation.dynamics, math.ceil(stable_steps / gaps)
    step, dt = variable("step"), equation.horizon / (gaps * each)
    drift = substitute(dynamics.drift, dynamics.nominal)

    def moved(at: Mapping[Expr, Expr], share: float) -> dict[Expr, Expr]:
        slopes = zip(dynamics.state, substitute(drift, at), strict=True)
        return {x: x + (share * dt) * slope for x, slope in slopes}

    middle = moved({dynamics.time: step * dt}, 0.5)
    ends = moved({**middle, dynamics.time: (step + 0.5) * dt}, 1)
    stage = Stage(dynamics.state, list(ends.values()), (), gaps * each, step)
    starts, frames = _start_of(equation, start), np.empty((gaps * each, len(ends), 1))
    with np.errstate(all="ignore"):
        Program(stage, require_finite=False).record(Samples(1, list(np.c_[starts])), frames)
    return np.column_stack([starts, frames[each - 1 :: each, :, 0].T])


def scheduled(equation: Equation) -> dict[Expr, Expr]:
    """Return as functions of the time the states that only one dated event sets, to known values.

    Such is the date of the last dividend, from which a coefficient may measure the time.
    """
    dynamics, values = equation.dynamics, {}
    for x, start in zip(dynamics.state, equation.start, strict=True):
        rules = [rule for rule in equation.rules if x in rule.changes]
        if len(rules) != 1 or (rule := rules[0]).dates is None or x in dynamics.moving:
            continue
        if leaves([rule.changes[x]]) <= {rule.row, *dynamics.nominal}:
            passed = dates_passed(rule.dates, dynamics.time, horizon=0)
            (last,) = substitute([rule.changes[x]], {rule.row: fn.maximum(passed - 1, 0)})
            values[x] = fn.where(passed, last, start)
    return values


class Restart(NamedTuple):
    """What an event does to the start, if it fires on its first date or else halfway."""

    time: float
    start: Floats
    #: The quiet states whose course it changes.
    moved: list[Expr]
    #: The still states in which it may store a time, and that time. None is `scheduled`.
    stamps: dict[Expr, float]
    is_dated: bool


def restarts(equation: Equation) -> Iterator[Restart]:
    """Yield what each event does.

    One whose rate is zero at the start is passed over, since it may lead to a state that no path
    visits, at which a callback could break.
    """
    dynamics, before = equation.dynamics, np.c_[list(equation.x0.values())]
    drifts = dict(zip(dynamics.state, dynamics.drift, strict=True))
    settled = {*dynamics.moving, *scheduled(equation)}
    for rule in equation.rules:
        time = np.full(1, equation.horizon / 2 if rule.dates is None else rule.dates[0])
        rate = ONE if rule.rate is None else rule.rate
        if rule.changes and rule.stop is not ONE and _along(equation, [rate], time, before) > 0:
            start = _after(equation, rule, time, before[:, 0])
            quiet = quiet_at_start(equation, start)
            moved = [x for x in quiet if read_by([x], drifts) & rule.changes.keys()]
            # A condition may keep the old value at the start, and store the time on other paths.
            stored = zip(dynamics.state, np.where(start == before[:, 0], time, start), strict=True)
            stamps = {
                x: float(stamp)
                for x, stamp in stored
                if x not in settled and leaves([rule.changes.get(x, x)]) & {dynamics.time, rule.row}
            }
            yield Restart(time.item(), start, moved, stamps, rule.dates is not None)


def _start_of(equation: Equation, start: Floats | None) -> Floats:
    """Return the given start, or else the SDE's own after any events at time 0."""
    if start is None:
        start = np.array(list(equation.x0.values()))
        for rule in equation.rules:
            if rule.dates is not None and rule.dates[0] == 0:
                start = _after(equation, rule, np.zeros(1), start)
    return start


def _after(equation: Equation, rule: CompiledEvent, time: Floats, state: Floats) -> Floats:
    """Return the state after an event, with its first data and its median draws."""
    usual = {**dict.fromkeys(rule.ranks, 0.5), rule.row: 0.0}
    changed = substitute([rule.changes.get(x, x) for x in equation.dynamics.state], usual)
    return _along(equation, changed, time, np.c_[state]).ravel()


def _spreads(equation: Equation, times: Floats, states: Floats) -> Floats:
    """Return about how far each state's own noise moves it over the horizon."""
    rates = [row.dot(row) for row in equation.dynamics.diffusion]
    variances: Floats = _along(equation, rates, times, states).mean(axis=1) * equation.horizon
    return np.sqrt(variances)


def _along(equation: Equation, functions: Sequence[Expr], times: Floats, states: Floats) -> Floats:
    dynamics = equation.dynamics
    with np.errstate(all="ignore"):
        usual = substitute(functions, dynamics.nominal)
        return evaluate(usual, [dynamics.time, *dynamics.state], [times, *states])
