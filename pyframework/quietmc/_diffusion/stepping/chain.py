"""A process on fixed steps: a Markov chain that runs natively."""

import dataclasses
import functools
import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats, Integers
from quietmc._base.validate import require_integer, require_room
from quietmc._core import LANES
from quietmc._diffusion.model.dates import NEAR
from quietmc._diffusion.model.dynamics import Limits
from quietmc._diffusion.model.equation import STOPPED
from quietmc._diffusion.stepping.jumps import fault_in
from quietmc._diffusion.stepping.process import Process
from quietmc._diffusion.stepping.variants import Variants
from quietmc._engine.adjoint import slopes_in, swept
from quietmc._engine.program import Failure, Outputs, Program, Stage, describe_point, flattened
from quietmc._engine.samples import Samples
from quietmc._estimation.simulation import PILOT_STEPS
from quietmc._graph import fn
from quietmc._graph.expr import (
    ZERO,
    Expr,
    Operand,
    as_expr,
    draw,
    leaves,
    parts_of,
    substitute,
    variable,
)
from quietmc._graph.recurrence import split_off
from quietmc._graph.table import Table
from quietmc._sampling.account import TimeGrid
from quietmc._sampling.run import Run

MOST_STEPS = 10**7
#: The steps of a call that does not measure their bias, when the user names none.
DEFAULT_STEPS = 64
#: A path has exploded if, one step before it overflows, its size > _EXPLODED * max(1, |start|).
_EXPLODED = 1e10
#: The most numbers held at once, 32 MB, when only some times of the paths are wanted.
_MOST_HELD = 2**22


class Chain:
    """A process on fixed steps, which are equal between the process's dates.

    Parameters
    ----------
    process : Process
    steps : int
        Dates may add to these, as each must end a step.
    halvings : int
        How many times to then cut every step in two.

    Attributes
    ----------
    step : Expr
        The variable that numbers the steps from zero.
    time, width : Expr
        When that step starts, and its length.
    dt : float
        The longest step.
    state, next_state, payoffs, noise, extras : sequence of Expr
        As in the process, in terms of `step`. If the process has jumps, a step is taken in passes
        that end at them. `next_state` is then that of a pass, in the process's own time, `dt` and
        jump variables, which only `program` can fill in.
    increments : tuple of Expr
        The noise and the extras together.

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 1.0}, drift="-x", diffusion="0.5", horizon=1.0)
    >>> Chain(Process.of(sde, qm.scheme("weak-euler")), steps=8).increments
    (<draw two-point>,)
    """

    def __init__(self, process: Process, steps: int, halvings: int = 0) -> None:
        self.process, self.sde, self.scheme = process, process.sde, process.scheme
        horizon, wanted = process.horizon, require_integer("steps", steps, at_most=MOST_STEPS)
        self._grid = TimeGrid(wanted, halvings)
        self._knots, counts, spans = _cut(process.dates, horizon, wanted)
        self._counts = counts << halvings
        #: One over the process's `fineness`.
        self._resolution = require_integer("steps", self._counts.sum(), at_most=MOST_STEPS)
        self._counts = np.ones_like(self._counts) if process.keeps_steps else self._counts
        self.steps, widths = int(self._counts.sum()), spans / self._counts
        self.dt, self.step = float(widths.max()), variable("step")
        self._is_even = bool(self.dt - widths.min() <= NEAR * self.dt)
        if self._is_even:
            self.width = as_expr(horizon / self.steps)
            self.time = self.step * self.width
        else:
            self.width, self.time = (
                Table(np.diff(self.times))[self.step],
                Table(self.times)[self.step],
            )
        self.state, self.noise, self.extras = process.state, process.noise, process.extras
        self.increments = self.noise + self.extras

    @functools.cached_property
    def next_state(self) -> list[Expr]:
        """Each state after the step."""
        return self.timed(self.process.next_state)

    @functools.cached_property
    def payoffs(self) -> list[Expr]:
        """The functions of the state at the horizon."""
        return self.timed(self.process.payoffs)

    @functools.cached_property
    def times(self) -> Floats:
        """The times at which steps start, and then the horizon."""
        return np.asarray(
            np.interp(np.arange(self.steps + 1), np.cumsum([0, *self._counts]), self._knots)
        )

    @property
    def bounds(self) -> list[Limits]:
        """The limits of each state."""
        declared = self.process.dynamics.bounds
        return [*declared, *[(None, None)] * (len(self.state) - len(declared))]

    def timed(self, functions: Sequence[Expr]) -> list[Expr]:
        """Return functions of the process in terms of `step`.

        Parameters
        ----------
        functions : sequence of Expr
            Their `Process.time`, `Process.dt` and `Process.fineness` are replaced. If the process
            has jumps, the first two are left for `program` to replace.
        """
        if self.process.jumps:
            return substitute(functions, {self.process.fineness: 1 / self._resolution})
        return self.on_whole_step(functions)

    def on_whole_step(self, functions: Sequence[Expr]) -> list[Expr]:
        """Return functions of the process in terms of `step`, as if no jump cut that step short.

        Parameters
        ----------
        functions : sequence of Expr
        """
        process = self.process
        clock: dict[Expr, Operand] = {
            process.time: self.time,
            process.dt: self.width,
            process.fineness: 1 / self._resolution,
        }
        clock |= dict.fromkeys(parts_of(functions, ["in_step"]), self.time) if process.dates else {}
        return substitute(functions, clock)

    def paths(self, run: Run, count: int) -> Floats:
        """Return fresh paths, with shape (steps + 1, states, count).

        Parameters
        ----------
        run : Run
            It gives the random numbers, and is charged for the paths.
        count : int
        """
        shape = self.steps + 1, len(self.state), count
        require_room("The paths", math.prod(shape), "Ask for fewer paths or steps.")
        frames = np.empty(shape)
        self.program().record(run.stream().take(count), frames)
        run.spend(count)
        return frames

    def record_at(self, times: Floats, samples: Samples, out: Floats) -> None:
        """Write the first states at some times to an array.

        Parameters
        ----------
        times : ndarray
            Each is 0, or the end of a step.
        samples : Samples
            They must be independent, and have no data.
        out : ndarray, shape (times, states, samples)
        """
        frames = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)
        program, numbers = self.program(), (self.steps + 1) * out.shape[1]
        batch = LANES * max(_MOST_HELD // (LANES * numbers), 1)
        for start in range(0, samples.count, batch):
            part = samples.part(start, batch)
            program.record(part, whole := np.empty((self.steps + 1, out.shape[1], part.count)))
            out[..., start : start + batch] = whole[frames]

    @property
    def details(self) -> dict[str, Any]:
        """The choices to record in a result."""
        return {"scheme": self.scheme.name, "steps": self.steps}

    def after_step(self, functions: Sequence[Expr]) -> list[Expr]:
        """Return functions of the state, taken at the next state.

        Parameters
        ----------
        functions : sequence of Expr
            Only the state is replaced in them: `step` does not advance.
        """
        return substitute(functions, dict(zip(self.state, self.next_state, strict=True)))

    def program(
        self, outputs: Outputs | None = None, carry: Mapping[Expr, Expr] | None = None
    ) -> Program:
        """Return a program that simulates paths.

        Parameters
        ----------
        outputs : sequence of Expr, or a mapping of names to them, optional
            Functions of the final state and of what is carried. Without them the program
            returns those variables themselves, and `Program.record` gives their paths. If the
            process has jumps, hidden ones follow them.
        carry : mapping of Expr to Expr, optional
            More variables, which start at zero, each with its value after a step, or with jumps
            after a pass.
        """
        carry, process = carry or {}, self.process
        if carry and process.passes:
            raise InputError("A process that is already adapted to its jumps can carry no more.")
        if process.jumps:
            process = process.extended(carry, [0] * len(carry), carry.values()).adapted()
            state, moves = list(process.state), self.on_whole_step(process.next_state)
        else:
            state, moves = [*self.state, *carry], [*self.next_state, *carry.values()]
        pending, passes = None, 1.0
        if process.passes:
            pending, passes = variable("pending"), process.passes.in_a_step(self.steps)
            moves.append(fn.maximum(*(moves[state.index(x)] for x in process.passes.pending)))
            state.append(pending)
        start = [*self.on_whole_step(process.start), *[ZERO] * (len(state) - len(process.start))]
        draws = [self._idle.get(z, z) for z in self.increments]
        moves = substitute(moves, self._idle) if self._idle else moves
        directions, drifts = self._laid_out(draws)
        moves = substitute(moves, drifts) if drifts else moves
        free, (ends, names) = list(process.equation.free.values()), flattened(outputs or ())
        # What depends on the parameters alone is computed once, and carried along.
        fixed, rewritten = split_off([*moves, *ends], free) if free else ({}, [*moves, *ends])
        carried, moves = [*state, *fixed.values()], [*rewritten[: len(moves)], *fixed.values()]
        explain = functools.partial(self._explain_step, carried)
        stages = [
            Stage(free, [*start, *fixed], process.opening, explain=self._explain_start),
            Stage(
                *(carried, moves, draws, self.steps, self.step, explain, pending, passes),
                directions=directions,
                holds_first=bool(drifts),
                times=None if self._is_even else self.times,
                stops=_stops(dict(zip(carried, moves, strict=True)), ends or state),
            ),
        ]
        if outputs is not None:
            stages.append(Stage(carried, rewritten[len(state) :], explain=self._explain_payoff))
        stages = swept(*stages) if slopes_in(ends) else stages
        if parameters := process.equation.data.values():
            return Variants(stages, names, list(parameters)).chosen({})
        return Program(*map(self._at_usual_values, stages), names=names)

    def _at_usual_values(self, stage: Stage) -> Stage:
        """Return a stage without the parameters that were left as variables for a reverse sweep."""
        nominal, free = self.process.dynamics.nominal, self.process.equation.free.values()
        if not (held := {x: nominal[x] for x in nominal.keys() - free}):
            return stage
        outputs = substitute(list(map(as_expr, stage.outputs)), held)
        return dataclasses.replace(stage, outputs=outputs)

    def _laid_out(self, draws: Sequence[Expr]) -> tuple[Floats | None, dict[Expr, Expr]]:
        """Return the stage's directions, and each of `NoiseDirections.drifts` by the step."""
        layout, places = self.process.layout, {z: k for k, z in enumerate(self.noise)}
        motions = [places.get(z) for z in draws if z.detail == "normal"]
        if layout is None or all(motion is None for motion in motions):
            return None, {}
        directions = layout.on_steps(self.times, motions, is_even=self._is_even)
        rates = directions[0].T / np.sqrt(np.diff(self.times))
        return directions, {
            x: Table(rates[motions.index(k)])[self.step] if k in motions else ZERO
            for k, x in enumerate(layout.drifts)
        }

    @functools.cached_property
    def _idle(self) -> dict[Expr, Expr]:
        """For each normal that moves no state, one that takes no Sobol dimensions."""
        if not self.process.equation.rules:
            return {}
        used = leaves(self.next_state)
        normals = [z for z in self.increments if z.detail == "normal"]
        return {z: draw("minor-normal") for z in normals if z not in used}

    def controlled(self, controls: Sequence[Expr] = ()) -> Program:
        """Return the program that samples the payoffs less their controls, for a `Tally`.

        Parameters
        ----------
        controls : sequence of Expr, optional
            For each payoff, its control's change over one step, in terms of `step`, the state and
            the increments. It must have conditional mean zero.

        Returns
        -------
        Program
            Its outputs are "value", each payoff less its control, and then "plain", each payoff
            alone or else `Process.plain`. With neither controls nor those, they are the payoffs.
        """
        sums = {variable("control"): change for change in controls}
        carry = {total: total + change for total, change in sums.items()}
        plain = self.timed(self.process.plain)
        if not (controls or plain):
            return self.program(self.payoffs)
        controlled = [payoff - total for payoff, total in zip(self.payoffs, sums, strict=False)]
        return self.program(
            {"value": controlled or self.payoffs, "plain": plain or self.payoffs}, carry
        )

    def final(self, payoffs: Sequence[Expr]) -> Program:
        """Return a program from final states to payoffs.

        Parameters
        ----------
        payoffs : sequence of Expr
            Functions of `state`. The program takes a column of data for each state.
        """
        return Program(Stage(self.state, payoffs, explain=self._explain_payoff))

    @property
    def _shown(self) -> Sequence[Expr]:
        """The states that a message names, which are not those that steer passes."""
        return self.state[: len(self.process.equation.x0)] if self.process.passes else self.state

    def _explain_start(self, failure: Failure) -> str:
        return (
            f"The start values, after any events at time 0, must be finite, but one is "
            f"{failure.value}. Check their formulas and the range of the parameters."
        )

    def _explain_step(self, carried: Sequence[Expr], failure: Failure) -> str:
        place = (
            f"in step {failure.repeat + 1} of {self.steps} (t = {self.times[failure.repeat]:.6g}), "
            f"from {describe_point(self._shown, failure.inputs)}"
        )
        if fault := fault_in(carried[failure.output], place):
            return fault
        if failure.output >= len(self.state):
            return (
                f"The control variate became {failure.value} {place}. The payoff must be finite at "
                "every state that the scheme can reach: use more steps if paths explode, or give "
                "the SDE bounds."
            )
        size = max(map(abs, failure.inputs[: len(self._shown)]))
        if size > _EXPLODED * max(1, *map(abs, self.process.equation.x0.values())):
            cure = (
                "The path exploded. Use more steps, and check that the solution itself stays "
                "finite."
            )
        else:
            cure = (
                "If a coefficient is defined only on a range, as sqrt(v) is, give that range in "
                "the SDE's bounds, such as bounds={'v': (0, None)}."
            )
            if self.process.equation.rules:
                cure += " The same holds for what an event sets."
            if self.scheme.without_derivatives:
                cure += (
                    " If its derivative is infinite there, use "
                    f"scheme={self.scheme.without_derivatives!r}."
                )
        return (
            f"The state {self.state[failure.output].detail} became {failure.value} {place}. {cure}"
        )

    def _explain_payoff(self, failure: Failure) -> str:
        return (
            f"The payoff must be finite, but is {failure.value} at "
            f"{describe_point(self._shown, failure.inputs)}. If the true process never gets there, "
            "give the SDE bounds."
        )


def _stops(moves: Mapping[Expr, Expr], ends: Sequence[Expr]) -> list[Expr] | None:
    """Return `Stage.stops`: the flags of a path and its twins, if they freeze all that is read."""
    if not (flags := [x for x in moves if x.detail == STOPPED]):
        return None
    read = [*flags, *(leaves(ends) & moves.keys())]
    both = substitute([*read, *(moves[x] for x in read)], dict.fromkeys(flags, 1))
    return flags if all(map(operator.is_, both, both[len(read) :])) else []


def _cut(dates: Sequence[float], horizon: float, steps: int) -> tuple[Floats, Integers, Floats]:
    """Return the times that must end a step, and the steps and the time from each to the next."""
    knots = np.array(sorted({0.0, *dates, horizon, math.inf}))
    knots = knots[:-1][knots[1:] - knots[:-1] > NEAR * horizon]
    spans = knots[1:] - knots[:-1]
    return knots, np.ceil(steps * spans / horizon * (1 - NEAR)).astype(int), spans


def pilot_chain(process: Process, steps: int = PILOT_STEPS) -> Chain:
    """Return the process on a few steps, or on more if it needs them."""
    return Chain(process, 1 if math.isinf(process.order) else max(steps, process.least_steps))
