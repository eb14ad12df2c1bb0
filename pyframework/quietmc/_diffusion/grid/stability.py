"""How many steps follow a drift, as read from the states that paths visit.

Near a state, the drift has modes that grow or decay at the eigenvalues λ of its Jacobian. A step h
is stable on them, with a factor of 2 to spare, if h|λ| ≤ 1. That must hold wherever paths go.

A mode also remembers errors, for the time τ that it takes to decay or the horizon if that is less.
A scheme of order p makes the relative error (h|λ|)^p in each time 1/|λ|, so it follows the mode if
(h|λ|)^p |λ|τ ≤ 1. That asks more only of a mode that turns many times before it decays, and must
hold on average along a path. On longer steps every step size can lose the phase, and the means of
several can agree on a wrong value.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from quietmc._base.types import Floats
from quietmc._diffusion.grid.layers import MOST_STEPS_FOR_LAYERS, steps_for_layers
from quietmc._diffusion.model.dynamics import Dynamics
from quietmc._diffusion.stepping.chain import Chain
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.program import NotFiniteError, evaluate
from quietmc._estimation.pilot import Pilot
from quietmc._graph import fn
from quietmc._graph.expr import Expr, dependents, draw, leaves, substitute, variable
from quietmc._sampling.run import Run

#: A pilot takes `_PILOT_PATHS` paths, which is one block.
#: It takes at most budget / _PILOT_ONE_IN. Up to eight pilots are run, so together they take at
#: most an eighth of a budget.
_PILOT_PATHS, _PILOT_ONE_IN = 128, 64
#: The number of times from which each path draws the one at which it is looked at. A pilot has at
#: least as many steps.
_MOMENTS = 16
#: The steps grow by up to `_FACTOR` from one pilot to the next, since paths that are blowing up
#: overstate what is needed. Paths blow up if their final size > _FACTOR * that on shorter steps.
_FACTOR = 4
#: A pilot on this many steps takes about 50 ms for each state. Paths that are still not finite are
#: the SDE's fault, and the user is told.
MOST_STABLE_STEPS = 2**17
#: Jacobians are taken at few enough points that points * states**2 <= _MOST_ENTRIES.
_MOST_ENTRIES = 2**16
#: Of more states than this, only so many modes are found. The outermost are then within about 1%.
_MOST_MODES = 48
#: A state that does not vary is moved by this share of its size.
_NUDGE = 1e-6
#: How often a problem whose paths blow up is solved again, on `_FACTOR` times the steps. A drift
#: that grows as the cube is then stable four times as far out.
_RETRIES = 2

_Result = TypeVar("_Result")


def stable_steps(process: Process, run: Run) -> int:
    """Return about the fewest steps that follow the drift, so that no path blows up.

    Blown-up paths can agree on a wrong mean at several step sizes, if the payoff is bounded.

    Parameters
    ----------
    process : Process
    run : Run
        It pays for a few small pilots.

    Examples
    --------
    >>> stiff = qm.SDE(x0={"x": 1.0}, drift="-100*x", diffusion="1", horizon=1.0)
    >>> stable_steps(Process.of(stiff, qm.scheme("euler")), Run(rng=1))
    100
    """
    # A linear drift has the same modes wherever paths go, so a second pilot would learn nothing.
    if process._is_stable and _is_linear(process.dynamics):
        return process.least_steps
    return stable_steps_at(process, run, {})


def _is_linear(dynamics: Dynamics) -> bool:
    drift, moving = dynamics.raw.drift, {dynamics.time, *dynamics.moving}
    varying = dependents(drift, moving)
    return all(
        part.op in ("variable", "add", "sub", "neg")
        or (part.op == "mul" and not varying.issuperset(part.args))
        for part in varying
    )


def stable_steps_at(process: Process, run: Run, parameters: Mapping[Expr, float]) -> int:
    """Return `stable_steps` with some free parameters away from their usual values."""
    dynamics = process.dynamics
    least = max(process.least_steps, min(steps_for_layers(process), MOST_STEPS_FOR_LAYERS))
    if leaves(dynamics.drift).isdisjoint(dynamics.moving):
        return least
    values, steps = {**dynamics.nominal, **parameters}, max(least, _MOMENTS)
    while True:
        try:
            needed = _steps_for(process, values, _visited(process, values, steps, run))
        except NotFiniteError:
            if steps >= MOST_STABLE_STEPS:
                raise
            needed = _FACTOR * steps
        # The factor to spare makes a pilot on half of the steps good enough.
        if needed <= 2 * steps or steps >= MOST_STABLE_STEPS:
            return max(least, min(needed, MOST_STABLE_STEPS))
        steps = min(needed, _FACTOR * steps, MOST_STABLE_STEPS)


def with_stiff_steps(process: Process) -> Process:
    """Return the process with its stable steps as its fewest, which every pilot then takes."""
    if math.isinf(process.order):
        return process
    least = stable_steps(process, Pilot._of_problem().run)
    return dataclasses.replace(process, least_steps=least, _is_stable=True)


def on_stable_steps(process: Process, solve: Callable[[Process], _Result]) -> _Result:
    """Solve a problem, and again on shorter steps if a path blows up after all.

    A large sample visits states that a pilot does not. This is for a method that has no levels to
    drop.
    """
    for _ in range(_RETRIES if math.isfinite(process.order) else 0):
        with contextlib.suppress(NotFiniteError):
            return solve(process)
        steps = _FACTOR * max(stable_steps(process, Pilot._of_problem().run), _MOMENTS)
        process = dataclasses.replace(process, least_steps=steps)
    return solve(process)


def instability(chain: Chain) -> str | None:
    """Return a warning if paths blow up on a chain's steps, and do not on shorter ones."""
    if math.isinf(chain.process.order) or chain.steps >= MOST_STABLE_STEPS:
        return None
    process, run = chain.process, Pilot._of_problem().run
    try:
        shorter = max(_FACTOR * chain.steps, stable_steps(process, run))
        coarse, fine = (_mean_size(process, steps, run) for steps in (chain.steps, shorter))
    except NotFiniteError:
        return None
    if not np.any(coarse > _FACTOR * fine):
        return None
    return (
        f"The scheme {chain.scheme.name!r} blows up on {chain.steps:,} steps: its paths end far "
        "larger than on shorter ones. Use more steps."
    )


def _mean_size(process: Process, steps: int, run: Run) -> Floats:
    starts = np.abs(list(process.equation.x0.values()))
    samples = run.stream().take(_PILOT_PATHS).with_data(process.usual_inputs)
    ends = Chain(process, steps).program().values(samples)
    return np.asarray(np.abs(ends[: len(starts)]).mean(axis=1) + starts)


def _visited(process: Process, values: Mapping[Expr, float], steps: int, run: Run) -> Floats:
    """Return a row of times and one for each state, with each path at a random moment."""
    count, rank, moment = len(process.equation.x0), draw("uniform"), variable("moment")
    kept = [variable(x.detail) for x in process.state[:count]]
    # The steps that start before the moment are taken. There are none for some paths.
    chosen = fn.floor(rank * (_MOMENTS + 1)) * (process.horizon / _MOMENTS)
    moves = [
        fn.where(process.time < moment, new, old)
        for new, old in zip(process.next_state, kept, strict=False)
    ]
    pilot = process.extended([moment, *kept], [chosen, *process.start[:count]], [moment, *moves])
    pilot = dataclasses.replace(pilot, opening=(*process.opening, rank))
    run.spend(paths := run.limits.share(_PILOT_ONE_IN, most=_PILOT_PATHS, least=4))
    inputs = [np.full(1, values[x]) for x in process.equation.free.values()]
    samples = run.stream(0).take(paths).with_data(inputs)
    return Chain(pilot, steps).program([moment, *kept]).values(samples)


def _steps_for(process: Process, values: Mapping[Expr, float], points: Floats) -> int:
    """Return the steps that meet both bounds at the top of this file, at some visited points."""
    modes, horizon = _outer_modes(_jacobians(process, values, points)), process.horizon
    with np.errstate(all="ignore"):
        speeds, memories = np.abs(modes), 1 / np.maximum(np.abs(modes.real), 1 / horizon)
        following = speeds * (speeds * memories) ** (1 / max(process.order, 1))
        rate = max(speeds.max(), following.max(axis=1).mean())
    return math.ceil(min(float(rate) * horizon * (1 - _NUDGE), _FACTOR * MOST_STABLE_STEPS))


def _outer_modes(jacobians: Floats) -> NDArray[np.complex128]:
    """Return each matrix's eigenvalues, or if they are many, Arnoldi's values for the outermost."""
    if (size := jacobians.shape[-1]) > _MOST_MODES:
        basis = np.zeros((len(jacobians), size, _MOST_MODES))
        images, rng = basis.copy(), np.random.default_rng(0)
        for k in range(_MOST_MODES):
            # A little noise keeps the space growing once it holds all that the start reaches.
            last = images[..., k - 1 : k] if k else np.zeros((len(jacobians), size, 1))
            scale = np.abs(last).max(axis=1, keepdims=True)
            fresh = last / np.where(scale, scale, 1) + _NUDGE * rng.standard_normal(last.shape)
            for _ in range(2):
                fresh -= basis @ (basis.mT @ fresh)
            basis[..., k : k + 1] = fresh / np.linalg.norm(fresh, axis=1, keepdims=True)
            images[..., k : k + 1] = jacobians @ basis[..., k : k + 1]
        jacobians = basis.mT @ images
    return np.asarray(np.linalg.eigvals(jacobians), dtype=complex)


def _jacobians(process: Process, values: Mapping[Expr, float], points: Floats) -> Floats:
    """Return the drift's slopes at some points, as secants a quarter of the way across the paths.

    A tangent is infinite at a jump or a root, which does a step no harm. A secant toward the
    farther quartile is not, and stays among the states where the drift is defined.
    """
    dynamics, size = process.dynamics, len(points) - 1
    low, middle, high = np.quantile(points[1:], [0.25, 0.5, 0.75], axis=1, keepdims=True)
    points = points[:, : max(_MOST_ENTRIES // size**2, 1)]
    times, states = points[0], points[1:]
    with np.errstate(all="ignore"):
        moves = (np.where(states < middle, high, low) - states) / 4
        least = _NUDGE * np.abs(states).max(axis=1, keepdims=True)
        moves = np.where(np.abs(moves) > least, moves, np.where(least, least, _NUDGE))
        # The first column is the point itself, and each other has one state moved.
        shifted = np.repeat(states[:, np.newaxis], size + 1, axis=1)
        shifted[np.arange(size), np.arange(1, size + 1)] += moves
        drifts = evaluate(
            substitute(dynamics.drift, values),
            [dynamics.time, *dynamics.state],
            [np.tile(times, size + 1), *shifted.reshape(size, -1)],
        ).reshape(shifted.shape)
        slopes = (drifts[:, 1:] - drifts[:, :1]) / moves
    return np.where(np.isfinite(slopes), slopes, 0).transpose(2, 0, 1)
