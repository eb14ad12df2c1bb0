"""Finds the times at which a coefficient jumps, as a term structure does.

Steps that straddle one can all make the same error, which no halving would then reveal.
"""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

from quietmc._diffusion.process import Process
from quietmc._engine.program import Program, Stage, given
from quietmc._graph.calculus import STEPS, has_jumps
from quietmc._graph.expr import Expr, dependents, substitute
from quietmc._types import Floats

_GRID, _MOST_BREAKS = 1021, 400


def through_breaks(process: Process) -> Process:
    """Return the process with a step ending just after each jump of its coefficients in time."""
    dynamics, horizon = process.sde._dynamics, process.sde.horizon
    coefficients = _coefficients(process)
    if not has_jumps(coefficients, [dynamics.time]):
        return process
    # A state near the start, at which a coefficient is unlikely to vanish.
    near = {
        x: 1.01 * start + 0.003
        for x, start in zip(dynamics.state, process.sde.x0.values(), strict=True)
    }
    program = Program(
        Stage([dynamics.time], substitute(coefficients, {**near, **dynamics.nominal})),
        require_finite=False,
    )

    def at(times: Floats) -> Floats:
        # A callback takes one time a call.
        batches = [times] if program.native else np.split(times, len(times))
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                np.hstack([program.values(given([own])) for own in batches]), posinf=0, neginf=0
            )

    found = [
        time + 1e-11 * horizon for time in _breaks(at, horizon) if 1e-6 < time / horizon < 1 - 1e-6
    ]
    return dataclasses.replace(process, dates=tuple(sorted({*process.dates, *found})))


def hides_breaks(process: Process) -> bool:
    """Say whether a coefficient jumps in a state that has no noise to blur the moment."""
    varying = dependents(_coefficients(process), process.state)
    return any(part.op in STEPS and not process.is_random(part) for part in varying)


def _coefficients(process: Process) -> list[Expr]:
    dynamics = process.sde._dynamics
    return [*dynamics.drift, *itertools.chain(*dynamics.diffusion), *process.watches]


def _breaks(at: Callable[[Floats], Floats], horizon: float) -> list[float]:
    """Bisect each gap whose change stands out, and keep those whose change does not shrink."""
    times = np.linspace(0, horizon, _GRID + 1)
    values = at(times)
    changes = np.abs(np.diff(values))
    padded = np.pad(changes, ((0, 0), (1, 1)), constant_values=np.inf)
    rows, gaps = np.nonzero(
        changes > 2 * np.minimum(padded[:, :-2], padded[:, 2:]) + 1e-12 * np.abs(values[:, 1:])
    )
    gaps, firsts = np.unique(gaps, return_index=True)
    rows = rows[firsts]
    # So many would be noise, as from a random callback.
    if len(gaps) > _MOST_BREAKS:
        return []
    ends, heights = (
        np.array([times[gaps], times[gaps + 1]]),
        np.array([values[rows, gaps], values[rows, gaps + 1]]),
    )
    least = changes[rows, gaps] / 4
    for _ in range(32):
        if not len(rows):
            break
        each, middles = np.arange(len(rows)), ends.mean(axis=0)
        found = at(middles)[rows, each]
        nearer = np.argmin(np.abs(heights - found), axis=0)
        ends[nearer, each], heights[nearer, each] = middles, found
        kept = np.abs(heights[1] - heights[0]) > least
        rows, least, ends, heights = rows[kept], least[kept], ends[:, kept], heights[:, kept]
    return list(ends[1].tolist())
