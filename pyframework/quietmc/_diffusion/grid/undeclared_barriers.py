"""Models that may mean a wall, which is a level that stops a path or turns it back."""

from collections.abc import Iterator

import numpy as np

from quietmc._base.types import Floats
from quietmc._diffusion.grid.stability import stable_steps
from quietmc._diffusion.model.loadings import DiffusionRow
from quietmc._diffusion.model.scheme import best_scheme
from quietmc._diffusion.model.sde import SDE, dynamics_of
from quietmc._diffusion.stepping.chain import DEFAULT_STEPS, Chain
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.discontinuities import jumps_on_segments
from quietmc._engine.program import NotFiniteError, Program, Stage, describe_point, given
from quietmc._estimation.pilot import Pilot
from quietmc._graph import fn
from quietmc._graph.calculus import has_jumps
from quietmc._graph.expr import Expr, leaves, parts_of, substitute, variable
from quietmc._graph.operations import STEPS
from quietmc._graph.vectors import unrolled
from quietmc._sampling.run import Run

#: The paths of the pilot. A level that none of them reaches is taken not to matter.
_PILOT_PATHS = 512
#: The paths of the pilot if there is a callback, whose paths may be expensive.
_CALLBACK_PATHS = 64
#: A noise under this share of its greatest size has vanished.
_VANISHED = 1e-6
#: A level is at a bound if it is within this share of the state's size.
_AT_BOUND = 1e-3
#: A noise is like a root if 2 * noise(d) > (1 + _NOT_LINEAR) * noise(2 * d), at a distance d from
#: the bound.
_NOT_LINEAR = 0.01


def warn_of_walls(sde: SDE, run: Run, *, is_continuous: bool) -> None:
    """Warn of each way in which paths meet a level that they are not stepped for.

    `is_continuous` says whether the answer is claimed for continuous time.
    """
    for doubt in walls_in_doubt(sde, is_continuous=is_continuous):
        run.warn(doubt)


def jumps_at_bounds(process: Process) -> Iterator[str]:
    """Warn of a payoff that jumps at a bound where the noise is like a root, so that paths linger.

    A step has the right moments there, but not the right chance of ending on the bound.
    """
    dynamics, horizon = process.dynamics, process.horizon
    switches = (
        parts_of(unrolled(process.plain or process.payoffs), STEPS) if dynamics._clips else []
    )
    starts = dict(zip(dynamics.state, process.equation.x0.values(), strict=True))
    usual = {**starts, **dynamics.nominal, dynamics.time: horizon}
    rows = zip(dynamics.state, dynamics.bounds, dynamics.drift, dynamics.diffusion, strict=True)
    compared = leaves(switches) - leaves(dynamics.walls)
    for x, limits, drift, row in rows:
        if x not in compared:
            continue
        functions = [_size(row), *switches]
        for bound, inward in zip(limits, (1, -1), strict=True):
            if bound is None:
                continue
            travel = abs(substitute([drift], usual)[0].value or 0) * horizon
            near = inward * _AT_BOUND * max(abs(starts[x] - bound), travel)
            on, beside, further = (
                [part.value for part in substitute(functions, usual | {x: bound + k * near})]
                for k in range(3)
            )
            is_root = 2 * (beside[0] or 0) > (1 + _NOT_LINEAR) * (further[0] or 0)
            if is_root and on[1:] != beside[1:]:
                yield (
                    f"The payoff jumps at or just beside the bound {bound:g} of {x.detail}, where "
                    "no step has the right chance of ending, so the bias may be understated. If "
                    "paths stay there, declare that with qm.event(when=..., stop=True)."
                )


def walls_in_doubt(sde: SDE, *, is_continuous: bool) -> Iterator[str]:
    """Yield the warnings of `warn_of_walls`."""
    dynamics = dynamics_of(sde)
    sizes = [_size(row) for row in dynamics.diffusion]
    noisy_bounds = [
        (i, bound, side)
        for i, limits in enumerate(dynamics.bounds)
        for bound, side in zip(limits, (-1, 1), strict=True)
        if bound is not None and substitute([sizes[i]], {dynamics.state[i]: bound})[0].value != 0
    ]
    undeclared = set(dynamics.moving) - leaves(dynamics.walls)
    may_stop = is_continuous and has_jumps(dynamics._loadings, undeclared)
    if not (noisy_bounds or may_stop):
        return
    process, run = Process.of(sde, best_scheme(sde)), Pilot._of_problem().run
    try:
        chain = Chain(process, max(DEFAULT_STEPS, stable_steps(process, run)))
        paths = _PILOT_PATHS if chain.program().native else _CALLBACK_PATHS
        for i, bound, side in noisy_bounds:
            if _is_noisy_beyond(chain, run, paths, sizes[i], side * (chain.state[i] - bound) > 0):
                yield (
                    f"The noise of {chain.state[i].detail} does not vanish at its bound {bound:g}, "
                    "and paths cross it. Bounds only clip what the formulas see: they neither "
                    "reflect nor absorb. If clipping is meant, write it with max or min and drop "
                    "the bound. For a wall, add qm.event(when=...) with stop=True or reflect=True."
                )
        if may_stop and (point := _where_noise_stops(chain, run, paths, sizes)) is not None:
            yield (
                f"The diffusion jumps to zero at {describe_point(chain.state, point.tolist())}, as "
                "at a wall. A path can touch that and come back within one step, so the bias may "
                "be understated. Take the wall out of the coefficient, and declare it with "
                "qm.event(when=..., stop=True)."
            )
    except NotFiniteError:
        # The run itself reports it, with the user's own scheme and steps.
        return


def _is_noisy_beyond(chain: Chain, run: Run, paths: int, size: Expr, is_beyond: Expr) -> bool:
    (size,), beyond, anywhere = chain.timed([size]), variable("beyond"), variable("anywhere")
    carry = {beyond: fn.maximum(beyond, is_beyond * size), anywhere: fn.maximum(anywhere, size)}
    greatest = chain.program(list(carry), carry).moments(run.stream().take(paths)).max
    return bool(greatest[0] > _VANISHED * greatest[1])


def _where_noise_stops(chain: Chain, run: Run, paths: int, sizes: list[Expr]) -> Floats | None:
    """Search from the start to where each path is lowest and highest in some state."""
    frames, time, each = chain.paths(run, paths), chain.process.time, np.arange(paths)
    coordinates = frames[:, each % len(chain.state), each]
    ends = np.hstack(
        [frames[extreme(coordinates, axis=0), :, each].T for extreme in (np.argmin, np.argmax)]
    )
    for moment in chain.times[[1, chain.steps // 2, -2] if time in leaves(sizes) else [0]].tolist():
        program = Program(
            Stage(chain.state, substitute(sizes, {time: moment})), require_finite=False
        )

        def at(points: Floats, program: Program = program) -> Floats:
            return program.values(given(list(points)))

        before, after = jumps_on_segments(at, np.hstack([frames[0]] * 2), ends)
        if after.size:
            sides = np.array([at(before), at(after)])
            stops = (sides.min(axis=0) < _VANISHED * sides.max(axis=0)).any(axis=0)
            if stops.any():
                # The search leaves noise in the last digits, which a level of zero would show.
                point, reach = after[:, np.argmax(stops)], np.abs(ends).max(axis=1)
                return np.where(np.abs(point) > _VANISHED * reach, point, 0)
    return None


def _size(row: DiffusionRow) -> Expr:
    return fn.total(map(abs, row.loadings.values()))
