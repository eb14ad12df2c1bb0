"""How far a difference quotient moves each value, and to which side.

Where a start value or a parameter meets a level, as a spot meets a barrier, the mean has a kink or
a jump. A bump that straddles it gives the same wrong slope at every size down to the distance, so
no halving would reveal it. A bump therefore stays clear of every such level, if need be by going
to one side only.
"""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietmc.kit import (
    Chain,
    Expr,
    Floats,
    NotFiniteError,
    Operand,
    Pilot,
    Process,
    Program,
    Run,
    Stage,
    dependents,
    evaluate,
    has_jumps,
    leaves,
    stable_steps,
    substitute,
)
from quietmc.kit._internal import (
    LANES,
    RAREST,
    SHORTEST_FIRST_STEP,
    breaks_in_graph,
    given,
    jumps_on_segments,
    walk,
)


@dataclass(frozen=True)
class BumpRules:
    """The sizes of a difference quotient.

    The bump is its full size on the coarsest steps and halves with the step, so its error is of
    order 2 in the step, and is measured with the steps' own. A large start therefore costs only
    levels, and a small one costs variance at every jump of the payoff.
    """

    #: A parameter's bump is this share of its value, which keeps its sign in a second difference.
    of_value: float = 0.25
    #: A start value's bump is this share of the spread that the state reaches, the scale on which
    #: the mean payoff varies.
    of_spread: float = 0.5
    #: A spread under this share of the state's size is no scale, but round-off or little more.
    least_spread: float = 1e-6
    #: No point of a quotient goes more than this share of the way to a level.
    of_room: float = 0.5
    #: A quotient is one-sided only if its width > one_sided_gain * the central width. At a jump, it
    #: has five times the variance of a central one of its size.
    one_sided_gain: float = 4
    #: The number of gaps in the scan that looks for levels.
    gaps: int = 64
    #: The number of final states from which levels are looked for in a callback.
    callback_states: int = 8
    #: The bump of a value that gives no scale of its own, such as a rate of zero.
    usual: float = 0.05
    #: At the user's own steps nothing measures the bump's error, so it is as small as on 128 steps.
    at_fixed_steps: float = 1 / 64
    #: The number of sizes through which a small value's bump is widened.
    trials: int = 5
    #: The widening starts from a bump of at least least_widened * usual.
    least_widened: float = 1 / 1024
    #: The widening ends once the share of paths that cross a jump > paths_crossing. That is some 25
    #: paths of the pilot, which is enough events for an error bar.
    paths_crossing: float = 0.05
    #: A path crosses a jump if its payoff's move > crossing * the payoff's spread.
    crossing: float = 0.1
    #: Pilots take this many times the steps that the scheme needs to be stable.
    pilot_steps: int = 4


RULES = BumpRules()


#: By the order of the derivative, the weight at each multiple of the bump. All have an error of
#: order 2, and the two orders share their points.
_CENTRAL: dict[int, dict[float, float]]
_CENTRAL = {1: {1: 0.5, -1: -0.5}, 2: {1: 1.0, 0: -2.0, -1: 1.0}}
_ONE_SIDED = {1: {0: -1.5, 1: 2.0, 2: -0.5}, 2: {0: 2.0, 1: -5.0, 2: 4.0, 3: -1.0}}
#: How many bumps away the farthest point of a one-sided quotient is.
_ONE_SIDED_REACH = 3
#: A value that is on a level is left by this share of a bump, since a tie may count for the far
#: side, and the level may be the end of a domain.
_NUDGE = 1e-3


class Bump(NamedTuple):
    """The size of a bump, and its side: 1 for above, -1 for below, and 0 for both."""

    size: float
    side: int = 0
    #: How far the value is from the nearest level, in bumps of the full size.
    clearance: float = math.inf

    @property
    def time_to_level(self) -> float:
        """About the share of the horizon that a path takes to get there."""
        return max((RULES.of_spread * self.clearance) ** 2, SHORTEST_FIRST_STEP)

    def stencil(self, order: int) -> Mapping[float, float]:
        """Return the weight at each multiple of the size, before dividing by its power."""
        if not self.side:
            return _CENTRAL[order]
        return {
            self.side * (k + _NUDGE * (self.clearance == 0)): self.side**order * weight
            for k, weight in _ONE_SIDED[order].items()
        }


def pilot_ends(process: Process, run: Run) -> Floats:
    """Return the final states of a few paths at the usual values, a column each."""
    usual = pinned(process.twin(process.dynamics.nominal))
    chain = Chain(usual, RULES.pilot_steps * stable_steps(usual, run))
    # A standard deviation needs two paths, and 128 give it to 6%.
    samples = run.stream().take(2 + run.limits.share(16, most=126))
    run.spend(samples.count)
    return chain.program().values(samples)[: len(chain.state)]


def bump(
    process: Process, name: str, ends: Floats, run: Run, *, fixed_steps: bool, on_kink: bool
) -> Bump:
    """Return a bump for a free parameter or start value that is large, but safe."""
    equation, x = process.equation, process.equation.free[name]
    size = abs(process.dynamics.nominal[x]) * RULES.of_value or RULES.usual
    if name in equation.x0:
        finals = ends[list(equation.x0).index(name)]
        if finals.std() > RULES.least_spread * max(np.abs(finals).max(), abs(equation.x0[name])):
            size = float(finals.std(ddof=1)) * RULES.of_spread
    else:
        size = _widened_across_jumps(process, x, size, run)
    size *= RULES.at_fixed_steps if fixed_steps else 1
    clear = _clear_of_levels(process, x, size, ends, on_kink=on_kink)
    if fixed_steps or clear.size == size or not (knots := _blurred_knots(process, name)):
        return clear
    straight = dataclasses.replace(process, next_state=tuple(substitute(process.next_state, knots)))
    wide = _clear_of_levels(straight, x, size, ends, on_kink=on_kink)
    return wide._replace(clearance=clear.clearance)


def _blurred_knots(process: Process, name: str) -> dict[Expr, Operand]:
    """Return the look-ups whose knots a start value may be bumped across, each held at the start.

    Where a state diffuses, a kink in a coefficient leaves the mean two continuous derivatives. The
    scheme's own kink is then less than the bump's error, if the first step is `Bump.time_to_level`.
    """
    dynamics, equation = process.dynamics, process.equation
    if name not in equation.x0:
        return {}
    starts = dict(zip(dynamics.state, equation.x0.values(), strict=True))
    point = {**starts, **dynamics.nominal, dynamics.time: 0.0}
    row = dynamics.diffusion[list(equation.x0).index(name)]
    diffuses = evaluate(row, list(point), [np.full(1, x) for x in point.values()]).any()
    coefficients = dynamics._coefficients
    if not diffuses or has_jumps(coefficients, dynamics.state):
        return {}
    others = [*process.watches, *(x for rule in equation.rules for x in rule.functions)]
    unblurred = {part.detail for part in walk(others) if part.op == "interpolate"}
    step = walk(process.next_state)
    look_ups = [part for part in step if part.op == "interpolate" and part.detail not in unblurred]
    return dict(zip(look_ups, substitute(look_ups, starts), strict=True))


def _clear_of_levels(
    process: Process, x: Expr, size: float, ends: Floats, *, on_kink: bool
) -> Bump:
    usual, reach = process.dynamics.nominal[x], _ONE_SIDED_REACH * size / RULES.of_room
    gaps = (
        _levels(process, x, np.linspace(usual - reach, usual + reach, RULES.gaps + 1), ends) - usual
    )
    is_on = np.abs(gaps) <= 1e-12 * (abs(usual) + reach)
    room = {side: np.abs(gaps[~is_on & (side * gaps > 0)]).min(initial=np.inf) for side in (1, -1)}
    for name, limits in process.equation.bounds.items():
        if process.equation.free.get(name) is x:
            room |= {side: 0 for side, end in zip((-1, 1), limits, strict=True) if end == usual}
    if is_on.any():
        room |= {
            side: 0 for side in room if not _is_defined(process, x, usual + side * _NUDGE * size)
        }
    side = max(room, key=room.__getitem__)
    central = 0 if on_kink or is_on.any() else min(size, RULES.of_room * min(room.values()))
    one_sided = min(size, RULES.of_room * room[side] / _ONE_SIDED_REACH)
    clearance = 0.0 if is_on.any() else float(np.abs(gaps).min(initial=np.inf) / size)
    if one_sided > RULES.one_sided_gain * central:
        return Bump(float(one_sided), side, clearance)
    return Bump(float(central), 0, clearance)


def _is_defined(process: Process, x: Expr, value: float) -> bool:
    """Say whether paths stay finite at one value of x."""
    chain = Chain(pinned(process.twin({**process.dynamics.nominal, x: value})), process.least_steps)
    try:
        chain.program().values(Pilot._of_problem()._samples(LANES))
    except NotFiniteError:
        return False
    return True


def _levels(process: Process, x: Expr, scan: Floats, ends: Floats) -> Floats:
    """Return the values of x at which a branch changes before any noise has blurred it.

    Those are in the start, in the first step, and in what a payoff makes of a functional, which may
    stay where it starts as an extreme does. A bounded draw blurs nothing beyond its own ends.
    """
    others = {y: usual for y, usual in process.dynamics.nominal.items() if y is not x}
    starts, dimension = substitute(process.start, others), len(process.equation.x0)
    at_start: dict[Expr, Operand] = {
        **others,
        **dict(zip(process.state, starts, strict=True)),
        process.time: 0,
    }
    kept: dict[Expr, Operand] = {
        **others,
        **dict(zip(process.state[dimension:], starts[dimension:], strict=True)),
    }
    payoffs = substitute(process.payoffs, kept)
    # A rate cannot pass zero.
    moves = [*process.next_state, *(abs(jump.rate) for jump in process.jumps)]
    functions = [*starts, *substitute(moves, at_start), *payoffs, *_at_ends(process, at_start)]
    with np.errstate(all="ignore"):
        levels = list(breaks_in_graph(functions, x, scan, RULES.gaps) or [scan])
        if len(starts) > dimension and any(part.op == "call" for part in dependents(payoffs, [x])):
            typical = substitute(payoffs, dict.fromkeys(process.opening, 0.5))
            program = Program(Stage([x, *process.state[:dimension]], typical), require_finite=False)
            finals = np.tile(ends[:dimension, : RULES.callback_states], 2)
            middle = np.full(finals.shape[1], process.dynamics.nominal[x])
            far = np.repeat(scan[[0, -1]], finals.shape[1] // 2)
            segments = np.vstack([middle, finals]), np.vstack([far, finals])
            past = jumps_on_segments(lambda rows: program.values(given(list(rows))), *segments)[1]
            levels.append(past[0])
    return np.concatenate(levels)


def _at_ends(process: Process, at_start: Mapping[Expr, Operand]) -> list[Expr]:
    """Return what each event does on each of its dates, when its draws are least or greatest."""
    functions = []
    for rule in process.equation.rules:
        count = (
            len(rule.dates) if rule.dates is not None and rule.row in leaves(rule.functions) else 1
        )
        for row, end in itertools.product(range(count), (RAREST, 1 - RAREST) if rule.ranks else ()):
            ends = dict.fromkeys(rule.ranks, end)
            functions += substitute(rule.functions, {**at_start, **ends, rule.row: row})
    return functions


def _widened_across_jumps(process: Process, parameter: Expr, size: float, run: Run) -> float:
    """Widen the bump of a value near zero, until it carries enough paths across any jump."""
    nominal, variables = process.dynamics.nominal, [*process.state, parameter]
    may_jump = bool(process.jumps) or has_jumps([*process.payoffs, *process.next_state], variables)
    if size >= RULES.usual or not may_jump:
        return size
    steps = RULES.pilot_steps * stable_steps(pinned(process.twin(nominal)), run)
    samples = run.stream().take(2 + run.limits.share(64, most=510))
    least = RULES.usual * RULES.least_widened
    for wider in np.geomspace(max(size, least), RULES.usual, RULES.trials).tolist():
        up, down = (
            process.twin({**nominal, parameter: nominal[parameter] + sign * wider})
            for sign in (1, -1)
        )
        chain = Chain(pinned(up.beside([down], [*up.payoffs, *down.payoffs])), steps)
        run.spend(samples.count)
        try:
            above, below = np.split(chain.program(chain.payoffs).values(samples), 2)
        except NotFiniteError:
            break
        crossed = np.abs(above - below) > RULES.crossing * above.std(axis=1, keepdims=True)
        # At the widest size, any crossing is better than none.
        if crossed.mean(axis=1).max() > (RULES.paths_crossing if wider < RULES.usual else 0):
            return float(wider) if wider > least else size
    return size


def pinned(process: Process) -> Process:
    """Return a process whose free variables have all been replaced, marked as having none."""
    return dataclasses.replace(process, equation=process.equation.pinned())
