"""What the coefficients do in time: jump, as a term structure does, or swing, as seasons do.

Steps that straddle a jump or skip whole seasons can all make the same error, which no halving
would then reveal.
"""

import dataclasses
import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.process import Process
from quietmc._engine.program import Program, Stage, given
from quietmc._graph.calculus import STEPS, has_jumps
from quietmc._graph.expr import Expr, dependents, leaves, substitute


@dataclass(frozen=True)
class Scan:
    """How the coefficients are searched in time."""

    #: They are taken at the ends of this many gaps. It is prime, so that no number of seasons
    #: divides it. A pulse within one gap can go unseen.
    gaps: int = 1051
    #: A gap may hold a jump if its change is this many times a neighbour's. On a smooth curve the
    #: two are alike, except beside a turning point.
    contrast: float = 2
    #: More such gaps than this are noise, as from a random callback.
    most_breaks: int = 400
    #: A jump keeps this share of its gap's change through all the bisections, and a slope does not.
    #: They place it within 2^-32 of a gap, which is 2e-13 of the horizon.
    kept_share: float = 1 / 4
    bisections: int = 32
    #: A step ends this share of the horizon after the jump, so the next surely starts beyond it.
    beyond: float = 1e-11
    #: A jump this near to either end, as a share of the horizon, changes too little to matter.
    margin: float = 1e-6
    #: Doubling its lag multiplies a fourth difference by 16 on a smooth curve, and by 2 at a jump.
    #: Growth below this, between 2 and 1, shows that the lag spans a swing or a pulse.
    saturated: float = 1.4
    #: Lags go up to this power of two, where four of them span a quarter of the horizon.
    longest_lag: int = 6
    #: The steps for a coefficient that varies more slowly than those lags can show.
    least_steps: int = 8


_SCAN = Scan()


def fitted_to_time(process: Process) -> Process:
    """Return the process with a step ending just after each jump, and steps for each swing."""
    if process.time not in leaves(_coefficients(process)):
        return process
    horizon, at = process.horizon, _in_time(process)
    values = at(np.linspace(0, horizon, _SCAN.gaps + 1))
    found = [
        time + _SCAN.beyond * horizon
        for time in _breaks(process, at, values)
        if _SCAN.margin < time / horizon < 1 - _SCAN.margin
    ]
    return dataclasses.replace(
        process, dates=tuple(sorted({*process.dates, *found})), least_steps=_resolving(values)
    )


def moves_breaks(process: Process) -> bool:
    """Say whether the time of a jump depends on a parameter that is a variable."""
    times = np.linspace(0, process.horizon, _SCAN.gaps + 1)
    # The parameters are moved a little, and then nine times as far.
    near, far = (
        _breaks(process, at, at(times)) for at in (_in_time(process, nudge) for nudge in (1, 9))
    )
    return len(near) != len(far) or not np.allclose(near, far, rtol=1e-8, atol=0)


def hides_breaks(process: Process) -> bool:
    """Say whether a coefficient jumps in a state that has no noise to blur the moment."""
    varying = dependents(_coefficients(process), process.state)
    return any(part.op in STEPS and not process.is_random(part) for part in varying)


def _coefficients(process: Process) -> list[Expr]:
    dynamics = process.dynamics
    return [*dynamics.drift, *itertools.chain(*dynamics.diffusion), *process.watches]


def _in_time(process: Process, nudge: int = 1) -> Callable[[Floats], Floats]:
    """Return the coefficients as functions of time alone, with a row for each."""
    dynamics = process.dynamics
    # The states and parameters are moved off their values, at which a term such as x - 1 or a - b
    # could be zero and hide a jump.
    near = {
        x: 1.01 * start + 0.003
        for x, start in zip(dynamics.state, process.equation.x0.values(), strict=True)
    } | {
        x: usual + 1e-4 * nudge * number * (abs(usual) or 1)
        for number, (x, usual) in enumerate(dynamics.nominal.items(), 1)
    }
    program = Program(
        Stage([dynamics.time], substitute(_coefficients(process), near)), require_finite=False
    )

    def at(times: Floats) -> Floats:
        # A callback gets the time as one float, so each time needs a call of its own.
        batches = [times] if program.native else np.split(times, len(times))
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                np.hstack([program.values(given([own])) for own in batches]), posinf=0, neginf=0
            )

    return at


def _resolving(values: Floats) -> int:
    """Return about one step for each swing of the fastest coefficient."""
    lags, sizes = [2**power for power in range(_SCAN.longest_lag + 1)], []
    for lag in lags:
        differences = np.pad(values, ((0, 0), (2 * lag, 2 * lag)), "reflect", reflect_type="odd")
        for _ in range(4):
            differences = differences[:, lag:] - differences[:, :-lag]
        sizes.append(np.abs(differences).mean(axis=1))
    round_off = 1e-6 * np.abs(values).max(axis=1)
    for lag, (size, doubled) in zip(lags, itertools.pairwise(sizes), strict=False):
        if np.any((size > round_off) & (doubled < _SCAN.saturated * size)):
            # An odd count seldom divides the number of seasons.
            return int(_SCAN.gaps // (2 * lag) | 1)
    return _SCAN.least_steps


def _breaks(process: Process, at: Callable[[Floats], Floats], values: Floats) -> list[float]:
    """Bisect each gap whose change stands out, and keep those whose change does not shrink."""
    if not has_jumps(_coefficients(process), [process.time]):
        return []
    times = np.linspace(0, process.horizon, _SCAN.gaps + 1)
    changes = np.abs(np.diff(values))
    padded = np.pad(changes, ((0, 0), (1, 1)), constant_values=np.inf)
    rows, gaps = np.nonzero(
        changes
        > _SCAN.contrast * np.minimum(padded[:, :-2], padded[:, 2:]) + 1e-12 * np.abs(values[:, 1:])
    )
    gaps, firsts = np.unique(gaps, return_index=True)
    rows = rows[firsts]
    if len(gaps) > _SCAN.most_breaks:
        return []
    ends, heights = (
        np.array([times[gaps], times[gaps + 1]]),
        np.array([values[rows, gaps], values[rows, gaps + 1]]),
    )
    least = changes[rows, gaps] * _SCAN.kept_share
    for _ in range(_SCAN.bisections):
        if not len(rows):
            break
        each, middles = np.arange(len(rows)), ends.mean(axis=0)
        found = at(middles)[rows, each]
        nearer = np.argmin(np.abs(heights - found), axis=0)
        ends[nearer, each], heights[nearer, each] = middles, found
        kept = np.abs(heights[1] - heights[0]) > least
        rows, least, ends, heights = rows[kept], least[kept], ends[:, kept], heights[:, kept]
    return list(ends[1].tolist())
