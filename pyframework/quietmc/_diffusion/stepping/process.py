"""A scheme applied to an SDE, for a step of any length."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._diffusion.model.dynamics import Dynamics
from quietmc._diffusion.model.equation import Equation
from quietmc._diffusion.model.scheme import Scheme
from quietmc._diffusion.model.sde import SDE, equation_of
from quietmc._diffusion.stepping.firing import LeftLimit, with_events
from quietmc._diffusion.stepping.increments import (
    BridgeMaximum,
    DatedIncrement,
    Increment,
    draws_of,
    halved,
    with_draws,
)
from quietmc._diffusion.stepping.jumps import Jump, Passes, jump_adapted
from quietmc._diffusion.stepping.noise_directions import NoiseDirections
from quietmc._diffusion.stepping.records import records_among
from quietmc._estimation.simulation import SmoothingReport
from quietmc._graph import fn
from quietmc._graph.calculus import NotDifferentiableError, has_jumps, jumping_parts
from quietmc._graph.expr import Expr, Operand, as_expr, parts_of, substitute, variable
from quietmc._graph.recurrence import among_dependents, moved_by
from quietmc._sampling.account import Applied


@dataclass(frozen=True, eq=False, init=False)
class Process:
    """One step of a Markov process, and the payoffs at its end.

    Coupling two step sizes, watching a barrier and differentiating each make one process from
    another. Get the first from `Process.of` or `Expectation.process`, and change it with its
    methods or with `dataclasses.replace`. A `Chain` then fixes the steps.

    Parameters
    ----------
    sde : SDE
    scheme : Scheme
        What it was made from.
    time, dt : Expr
        The variables for the start of the step, and its length.
    fineness : Expr
        The variable for one over the number of steps.
    state : tuple of Expr
        The variables for the state before the step. The SDE's own come first.
    start, next_state : tuple of Expr
        Each state at time 0, and after the step.
    noise, extras : tuple of Expr, optional
        The draws of one step: one for each Brownian motion, and any others. By default they are
        those of `increments`.
    order : float
        The weak order, which is infinite if the step is exact.
    payoffs : tuple of Expr
        Functions of the state at the horizon.
    erratic : bool
        As for `Step`.
    dates : tuple of float
        Times at which a step must end.
    least_steps : int
        The fewest that follow the coefficients' changes in time.
    watches : tuple of Expr
        The functions of the time and the state that its functionals follow.
    is_derived : bool
        Whether its state is copies of the SDE's, for which no control can be learned.
    peaks : mapping of Expr to Expr, optional
        As for `Track`: which of `extras` draw the maxima of bridges.
    plain : tuple of Expr, optional
        If `payoffs` have less variance than plain samples, as a mean over two paths does, the plain
        ones. The gain is measured against them.
    first_step : float, default 1
        The longest first step when the steps are refined, as a share of the horizon.
    has_triggers : bool, default False
        Whether a state jumps as the path crosses a level, as that of a barrier on dates does.
    increments : tuple of Increment
        The draws, each with its rules for splitting and merging.
    equation : object, optional
        The graphs of the SDE. By default they are taken from `sde`.
    opening : tuple of Expr, optional
        The draws that `start` depends on.
    jumps : tuple of Jump, optional
        Its Poisson events. With any, a step ends early at a jump, so `time` and `dt` differ from
        path to path, and `next_state` depends on their variables too.
    left_limit : object, optional
        If the SDE has events, its step up to just before those that end it.
    passes : object, optional
        Set by `adapted`.
    layout : object, optional
        Set by the function `aligned`.
    smoothing : object, optional
        Set by `Expectation.smoothed`. Its `unexplained` is the share of a payoff's variance that
        the smoothing could not follow, and `is_exact` says that it has no error of approximation.
    rounding : float, default 0
        Round-off beyond the usual, as a share of the size of the payoffs.
    keeps_steps : bool, default False
        Whether its step is exact, and a chain is to take just one to each date. The steps that the
        chain is asked for then only set `fineness`, as a bump needs.

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 1.0}, drift="-x", diffusion="0.5", horizon=1.0)
    >>> len(Process.of(sde, qm.scheme("euler")).coupled().state)
    2
    """

    sde: SDE
    scheme: Scheme
    time: Expr
    dt: Expr
    fineness: Expr
    state: tuple[Expr, ...]
    start: tuple[Expr, ...]
    next_state: tuple[Expr, ...]
    order: float
    payoffs: tuple[Expr, ...]
    erratic: bool
    dates: tuple[float, ...]
    least_steps: int
    watches: tuple[Expr, ...]
    is_derived: bool
    plain: tuple[Expr, ...]
    first_step: float
    has_triggers: bool
    increments: tuple[Increment, ...]
    equation: Equation
    opening: tuple[Expr, ...]
    jumps: tuple[Jump, ...]
    left_limit: LeftLimit | None
    passes: Passes | None
    layout: NoiseDirections | None
    smoothing: SmoothingReport | None
    rounding: float
    keeps_steps: bool
    #: The techniques that made it, in order.
    _applied: tuple[Applied, ...]
    #: Whether `least_steps` allows for the stiffness that a pilot met.
    _is_stable: bool
    #: Those of `dates` at which a coefficient jumps or bends.
    _breaks: tuple[float, ...]

    def __init__(
        self,
        sde: SDE,
        scheme: Scheme,
        time: Expr,
        dt: Expr,
        fineness: Expr,
        state: tuple[Expr, ...],
        start: tuple[Expr, ...],
        next_state: tuple[Expr, ...],
        noise: Sequence[Expr] | None = None,
        extras: Sequence[Expr] | None = None,
        order: float = 1,
        payoffs: tuple[Expr, ...] = (),
        erratic: bool = False,
        dates: tuple[float, ...] = (),
        least_steps: int = 2,
        watches: tuple[Expr, ...] = (),
        is_derived: bool = False,
        peaks: Mapping[Expr, Expr] | None = None,
        *,
        plain: tuple[Expr, ...] = (),
        first_step: float = 1.0,
        has_triggers: bool = False,
        increments: tuple[Increment, ...] = (),
        equation: Equation | None = None,
        opening: tuple[Expr, ...] = (),
        jumps: tuple[Jump, ...] = (),
        left_limit: LeftLimit | None = None,
        passes: Passes | None = None,
        layout: NoiseDirections | None = None,
        smoothing: SmoothingReport | None = None,
        rounding: float = 0.0,
        keeps_steps: bool = False,
        _applied: tuple[Applied, ...] = (),
        _is_stable: bool = False,
        _breaks: tuple[float, ...] = (),
    ) -> None:
        vars(self).update(
            sde=sde,
            scheme=scheme,
            time=time,
            dt=dt,
            fineness=fineness,
            state=state,
            start=start,
            next_state=next_state,
            order=order,
            payoffs=payoffs,
            erratic=erratic,
            dates=dates,
            least_steps=least_steps,
            watches=watches,
            is_derived=is_derived,
            plain=plain,
            first_step=first_step,
            has_triggers=has_triggers,
            increments=with_draws(increments, noise, extras, peaks),
            equation=equation or equation_of(sde),
            opening=opening,
            jumps=jumps,
            left_limit=left_limit,
            passes=passes,
            layout=layout,
            smoothing=smoothing,
            rounding=rounding,
            keeps_steps=keeps_steps,
            _applied=_applied,
            _is_stable=_is_stable,
            _breaks=_breaks,
        )

    @classmethod
    def of(cls, sde: SDE, scheme: Scheme, payoffs: Sequence[Expr] = ()) -> Process:
        """Apply a scheme, and then the SDE's events.

        Parameters
        ----------
        sde : SDE
        scheme : Scheme
        payoffs : sequence of Expr, optional
            Functions of the states of `dynamics_of(sde)`.
        """
        equation, dt = equation_of(sde), variable("dt")
        try:
            move = scheme.step(equation.stepped, dt)
        except NotDifferentiableError as obstacle:
            other = (
                f"scheme={scheme.without_derivatives!r}"
                if scheme.without_derivatives
                else "another scheme"
            )
            raise InputError(
                f"The scheme {scheme.name!r} needs derivatives of the coefficients, but "
                f"{obstacle}. Use {other}, or write the coefficients as formulas."
            ) from None
        dynamics = equation.dynamics
        process = cls(
            sde,
            scheme,
            dynamics.time,
            dt,
            variable("fineness"),
            dynamics.state,
            equation.start,
            (*move.state, *dynamics.state[len(move.state) :]),
            move.noise,
            move.extras,
            _order(scheme, equation),
            tuple(payoffs),
            move.erratic,
        )
        return process._with_events(move.ends_on) if equation.rules else process

    def _with_events(self, ends_on: Sequence[Expr]) -> Process:
        step = with_events(self, ends_on)
        whole = step._replace(
            increments=(*self.increments, *step.increments),
            order=min(self.order, step.order),
            erratic=self.erratic or step.erratic,
        )
        return dataclasses.replace(self, **whole._asdict())

    @property
    def horizon(self) -> float:
        """The final time."""
        return self.equation.horizon

    @property
    def dynamics(self) -> Dynamics:
        """The coefficients of the SDE's own states."""
        return self.equation.dynamics

    @property
    def usual_inputs(self) -> list[Floats]:
        """A column of data for each parameter that is a variable, with its usual value."""
        return [np.full(1, self.dynamics.nominal[x]) for x in self.equation.free.values()]

    @functools.cached_property
    def noise(self) -> tuple[Expr, ...]:
        """The draw of each Brownian motion."""
        return draws_of(self.increments, brownian=True)

    @functools.cached_property
    def extras(self) -> tuple[Expr, ...]:
        """The other draws."""
        return draws_of(self.increments, brownian=False)

    @property
    def drivers(self) -> tuple[Expr, ...]:
        """The draws that a control follows: `noise`, and then the scores of dated events' draws."""
        dated = (
            increment.draw for increment in self.increments if isinstance(increment, DatedIncrement)
        )
        return (*self.noise, *dated)

    @property
    def peaks(self) -> Mapping[Expr, Expr]:
        """For each uniform that draws the maximum of a bridge, the standard normal at its end."""
        return {
            increment.draw: increment.end
            for increment in self.increments
            if isinstance(increment, BridgeMaximum)
        }

    @property
    def is_gaussian(self) -> bool:
        """Whether the noise is normal, so that it can be summed and rotated."""
        return all(z.detail == "normal" for z in self.noise)

    @functools.cached_property
    def is_discontinuous(self) -> bool:
        """Whether the payoffs are known to jump as the draws move."""
        if self.smoothing:
            return self.smoothing.may_jump
        return self.has_triggers or has_jumps(self.payoffs, self.state, callbacks=False)

    @functools.cached_property
    def _jumping(self) -> NDArray[np.bool_] | bool:
        """Which payoffs those are, or one flag for them all."""
        if not self.is_discontinuous or self.smoothing or self.has_triggers:
            return self.is_discontinuous
        jumping = among_dependents(self.payoffs, jumping_parts(self.payoffs, self.state))
        return np.array([payoff in jumping for payoff in self.payoffs])

    @functools.cached_property
    def is_smooth(self) -> bool:
        """Whether the coefficients have no kink, so that the bias should follow the order."""
        dynamics = self.dynamics
        coefficients = dynamics._coefficients
        is_rough = bool(dynamics.walls) or has_jumps(coefficients, dynamics.state, kinks=True)
        return self.order >= 1 and not is_rough

    def is_random(self, function: Expr) -> bool:
        """Say whether a function can vary from path to path.

        Parameters
        ----------
        function : Expr
            Of the final state.
        """
        return self._are_random([function])[0]

    def _are_random(self, functions: Sequence[Expr]) -> list[bool]:
        """Return `is_random` of each of some functions."""
        functions = substitute(functions, self._settled[0])
        sources = [*self._random, *parts_of(functions, ["draw", "call"])]
        return list(map(among_dependents(functions, sources).__contains__, functions))

    @functools.cached_property
    def _random(self) -> set[Expr]:
        """The states that can vary from path to path, and what makes them."""
        next_state = self._settled[1]
        starts, moves = (
            dict(zip(self.state, row, strict=True)) for row in (self.start, next_state)
        )
        sources = parts_of([*self.start, *next_state], ["draw", "call"])
        return moved_by(
            [*sources, *(x for jump in self.jumps for x in jump.variables)], starts, moves
        )

    @functools.cached_property
    def _settled(self) -> tuple[dict[Expr, Expr], list[Expr]]:
        """The states that provably keep a known start, and the next state given that they do.

        Such are the flags of a path that is stopped or knocked out from the first.
        """
        starts, moving = zip(self.state, self.start, strict=True), set(self.dynamics.moving)
        settled = {x: start for x, start in starts if start.value is not None and x not in moving}
        while True:
            moves = substitute(self.next_state, settled) if settled else list(self.next_state)
            kept = {
                x: new for x, new in zip(self.state, moves, strict=True) if settled.get(x) is new
            }
            if len(kept) == len(settled):
                return settled, moves
            settled = kept

    def moved(self, state: Sequence[Expr], changes: Mapping[Expr, Operand]) -> list[Expr]:
        """Return the next state.

        Parameters
        ----------
        state : sequence of Expr
            The state to step from.
        changes : mapping of Expr to Expr or float
            Other variables or draws to replace.
        """
        return substitute(self.next_state, {**dict(zip(self.state, state, strict=True)), **changes})

    def later(self, function: Expr) -> Expr:
        """Return a function taken after the step.

        Parameters
        ----------
        function : Expr
            Of the time and the state.
        """
        ahead = dict(zip(self.state, self.next_state, strict=True))
        return substitute([function], {**ahead, self.time: self.time + self.dt})[0]

    def _substituted(self, changes: Mapping[Expr, Operand]) -> Process:
        """Return the process with the time or some draws replaced, all through its step."""
        return dataclasses.replace(
            self,
            next_state=tuple(substitute(self.next_state, changes)),
            increments=tuple(increment.substituted(changes) for increment in self.increments),
            jumps=tuple(jump._substituted(changes) for jump in self.jumps),
        )

    def _until(self, horizon: float) -> Process:
        """Return the process that ends at an earlier time."""
        return dataclasses.replace(
            self,
            equation=self.equation.until(horizon),
            dates=tuple(date for date in self.dates if date <= horizon),
        )

    def adapted(self) -> Process:
        """Return the process with its jumps inside its step, which a chain then takes in passes.

        Its `time` and `dt` are those of a whole step again, and hidden states follow its own.
        """
        return self._adapted()[0] if self.jumps else self

    def _adapted(self) -> tuple[Process, list[Expr]]:
        """Return `adapted`, and the state that holds the hazard of each kind of jump."""
        moves = dict(zip(self.state, self.next_state, strict=True))
        adapted = jump_adapted(self.jumps, self.time, self.dt, self.horizon, moves, self.increments)
        # A record takes whatever its source has after each pass, so it need not ask who is through.
        onward = dict(zip(self.state, adapted.next_state, strict=True))
        for x, record in records_among(self.state, self.next_state).items():
            onward[x] = record.move(x, onward)
        inner = dataclasses.replace(
            self,
            next_state=tuple(onward.values()),
            opening=(*self.opening, *adapted.opening),
            jumps=(),
            passes=adapted.passes,
        )
        starts, steering = zip(*adapted.hidden.values(), strict=True)
        return inner.extended(adapted.hidden, starts, steering), adapted.hazards

    def extended(
        self, state: Iterable[Expr], start: Iterable[Operand], next_state: Iterable[Expr]
    ) -> Process:
        """Return the process with more states after its own.

        Parameters
        ----------
        state : iterable of Expr
            New variables.
        start, next_state : iterable of Expr
            Each one at time 0, and after the step.
        """
        return dataclasses.replace(
            self,
            state=(*self.state, *state),
            start=(*self.start, *map(as_expr, start)),
            next_state=(*self.next_state, *next_state),
        )

    def twin(self, changes: Mapping[Expr, Operand]) -> Process:
        """Return the process on state variables of its own, to run `beside` this one.

        Parameters
        ----------
        changes : mapping of Expr to Expr or float
            Variables or draws to replace in the twin.
        """
        state = [variable(x.detail) for x in self.state]
        renamed = {**dict(zip(self.state, state, strict=True)), **changes}
        jumps = tuple(jump._twin(renamed) for jump in self.jumps)
        for old, new in zip(self.jumps, jumps, strict=True):
            renamed |= zip(old.variables, new.variables, strict=True)
        pending = tuple(substitute(self.passes.pending, renamed)) if self.passes else ()
        return dataclasses.replace(
            self,
            jumps=jumps,
            passes=self.passes and self.passes._replace(pending=pending),
            state=tuple(state),
            start=tuple(substitute(self.start, changes)),
            next_state=tuple(substitute(self.next_state, renamed)),
            payoffs=tuple(substitute(self.payoffs, renamed)),
            plain=tuple(substitute(self.plain, renamed)),
            increments=tuple(increment.substituted(renamed) for increment in self.increments),
        )

    def beside(self, others: Sequence[Process], payoffs: Sequence[Expr]) -> Process:
        """Return one process that runs this and some others on the same draws.

        Parameters
        ----------
        others : sequence of Process
            Each from `twin`.
        payoffs : sequence of Expr
            Those of the whole, as functions of all the states.
        """
        together = self
        for other in others:
            together = together.extended(other.state, other.start, other.next_state)
        everyone = [self, *others]
        pending = tuple(x for process in everyone if process.passes for x in process.passes.pending)
        return dataclasses.replace(
            together,
            payoffs=tuple(payoffs),
            jumps=tuple(jump for process in everyone for jump in process.jumps),
            passes=self.passes and self.passes._replace(pending=pending),
        )

    def in_substeps(
        self, draws: Sequence[Sequence[Expr]], ends: Sequence[Expr] | None = None
    ) -> Process:
        """Return the process whose step is several of these. Any jumps are `adapted` first.

        Parameters
        ----------
        draws : sequence of sequence of Expr
            For each of them, what to put for `noise` and then `extras`.
        ends : sequence of Expr, optional
            The time at which each ends. By default they are of equal length.
        """
        process, count = self.adapted(), len(draws)
        state, starts = process.state, [self.time, *(ends or ())]
        for number, substep_draws in enumerate(draws):
            clock = {self.time: self.time + self.dt * (number / count), self.dt: self.dt / count}
            if ends:
                clock = {self.time: starts[number], self.dt: ends[number] - starts[number]}
            increments = dict(zip(self.noise + self.extras, substep_draws, strict=True))
            state = tuple(process.moved(state, clock | increments))
        return dataclasses.replace(process, next_state=state)

    def coupled(self) -> Process:
        """Return the process that pays what halving the steps adds, and then the fine payoffs.

        If it has `plain` payoffs, the fine ones of those come in between.

        With several noises the finer path has an antithetic twin, which takes the halves in the
        other order. That cancels the Lévy areas, as Giles and Szpruch showed.
        """
        if self.jumps:
            return self.adapted().coupled()
        coarse, paths = (self, [self]) if self.keeps_steps else self._halved()
        fine = [path.twin({self.fineness: self.fineness / 2}) for path in paths]
        means = [
            fn.total(same) / len(fine)
            for same in zip(*(path.payoffs for path in fine), strict=True)
        ]
        changes = [mean - coarse for mean, coarse in zip(means, self.payoffs, strict=True)]
        both = coarse.beside(
            fine, [*changes, *fine[0].plain, *(means if self.plain else fine[0].payoffs)]
        )
        return dataclasses.replace(both, plain=())

    def _halved(self) -> tuple[Process, list[Process]]:
        """Return the process on the draws of two half steps, and those that take the halves."""
        merged, increments, orders = halved(self.increments, len(self.noise))
        whole = dataclasses.replace(
            self, next_state=tuple(self.moved(self.state, merged)), increments=increments
        )
        return whole, list(map(self.in_substeps, orders))

    def aligned(self, direction: Floats) -> Process:
        """Return the process with its noise turned by Householder's reflection.

        Parameters
        ----------
        direction : ndarray, shape (motions,)
            The mix of the old motions that the first new one should drive.
        """
        mirror = direction / np.linalg.norm(direction)
        mirror[0] += math.copysign(1, mirror[0])
        mirror *= math.sqrt(2) / np.linalg.norm(mirror)
        along = fn.dot(mirror.tolist(), self.noise)
        turned = {
            z: z - share * along for z, share in zip(self.noise, mirror.tolist(), strict=True)
        }
        return self._substituted(turned)


def _order(scheme: Scheme, equation: Equation) -> float:
    """Return the weak order that a scheme keeps on an SDE."""
    dynamics = equation.dynamics
    if equation.rules and dynamics.is_straight:
        return math.inf
    # A step that begins beside a jump in its own diffusion is wrong by the root of its length.
    return 0.5 if math.isfinite(scheme.order) and dynamics._has_broken_noise else scheme.order
