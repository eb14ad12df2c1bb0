"""What a call asks of an SDE, from its payoffs and functionals to the process that pays them."""

import copy
import dataclasses
import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Self

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats, Nodes
from quietmc._base.validate import require_integer, shown
from quietmc._diffusion.grid.pacing import with_event_steps
from quietmc._diffusion.model.dates import NEAR, SHORTEST_FIRST_STEP, require_dates
from quietmc._diffusion.model.scheme import Scheme
from quietmc._diffusion.model.sde import SDE, equation_of
from quietmc._diffusion.model.simplifying import simplified
from quietmc._diffusion.payoffs.functionals import Functional
from quietmc._diffusion.payoffs.tracking import at_start, watched
from quietmc._diffusion.stepping.jumps import Jump
from quietmc._diffusion.stepping.process import Process
from quietmc._diffusion.stepping.records import Recording, conditions
from quietmc._engine.intake import output_shape
from quietmc._engine.program import evaluate
from quietmc._graph.expr import (
    Expr,
    calls_python,
    leaves,
    parts_of,
    substitute,
    variable,
    varying_parts,
)
from quietmc._graph.operations import STEPS
from quietmc._graph.reading.arrays import whole_names
from quietmc._graph.reading.books import MOST_OUTPUTS, Book, Payoff
from quietmc._graph.reading.notation import names_in, require_names, with_numbers
from quietmc._graph.switches import exact_at_ties
from quietmc._parts.build import resolve

#: Each date on which something is paid ends a step, and keeps a copy of the states that it reads.
MOST_PROFILE_DATES = 10_000
#: The first date of `at` gets about as many steps as a payoff on that date alone would start with.
_STEPS_TO_FIRST_DATE = 2
#: The times at which a jump's rate is read before the first date.
_TIMES_FOR_RATE = 8


class PathPayoffs:
    """Payoffs of an SDE's state, and of functionals of its path.

    If they are `running`, their `t` is the current time. With `at`, they are paid on each of those
    dates. If the state `is_observed`, it is what a policy or a regression takes. A `hidden`
    functional is the last state, and no payoff or user sees it. `others` are the payoffs of users'
    controls, which are paid after its own. Unless it `keeps_law`, only their means are right.
    """

    def __init__(
        self,
        sde: SDE,
        payoff: object,
        path: object = None,
        *,
        at: object = None,
        running: bool = False,
        is_observed: bool = False,
        hidden: object = None,
        others: Sequence[object] = (),
        keeps_law: bool = False,
    ) -> None:
        if not isinstance(path, Mapping | None) and path:
            raise InputError(f"path must be a dict of name to functional, got {shown(path)}.")
        given = path if isinstance(path, Mapping) else {}
        require_names(
            ["t", *whole_names(sde.x0), *sde.parameters, *given],
            "the time, the states, the parameters and the path",
        )
        names = {name: variable(name) for name in given}
        self.sde, self._is_observed, self._keeps_law = sde, is_observed, keeps_law
        self._functionals = {x: resolve("functional", given[name]) for name, x in names.items()}
        self._names, self._own_states = list(names), dict[object, Expr]()
        if hidden:
            self._functionals[variable("hidden")] = resolve("functional", hidden)
        equation, book = equation_of(sde), payoff if isinstance(payoff, Book) else None
        self._require_allowed(book, at)
        is_dated = book is not None and any(part.at is not None for part in book.parts.values())
        is_running = running or is_dated or at is not None
        if book is None:
            self.graph = equation.payoff(payoff, running=is_running, more=names)
        else:
            self.graph = book.read(functools.partial(self._part, names, is_running), on_paths=True)
        self.others = [
            equation.payoff(control, f"controls[{k}]", more=names)
            for k, control in enumerate(others)
        ]
        #: That of a result.
        self.shape = output_shape(payoff, self.graph)
        #: The time at which each payoff is paid, unless all are paid at the horizon.
        self._times = _times_of(book, sde.horizon) if book and is_dated else None
        if at is not None:
            dates = _profile_dates(at, sde.horizon)
            self.shape, self._times = (len(dates), *self.shape), dates.repeat(self.graph.size)
        require_integer("The number of outputs", math.prod(self.shape), at_most=MOST_OUTPUTS)
        if at is not None:
            self.graph = np.tile(self.graph.ravel(), len(dates))

    def _require_allowed(self, book: Book | None, at: object) -> None:
        for part in book.parts.values() if book else ():
            if self._is_observed and (part.at is not None or part.path):
                raise InputError(
                    "In this call a payoff has no at or path of its own. Give path to the call."
                )
            if at is not None and part.at is not None:
                raise InputError("Give at to the call or to its payoffs, and not to both.")

    def _part(self, names: Mapping[str, Expr], is_running: bool, part: Payoff, what: str) -> Nodes:
        """Return the graph of a part of a book, and take its own functionals in."""
        taken = ["t", *whole_names(self.sde.x0), *self.sde.parameters, *names]
        require_names([*taken, *part.path], "the time, the states, the parameters and the path")
        added = {name: variable(name) for name in part.path}
        graph = equation_of(self.sde).payoff(
            part, what, running=is_running, more={**names, **added}
        )
        if not added:
            return graph
        functions = graph.ravel().copy()
        for name, x in added.items():
            for functional, rows in _by_rows(part, part.path[name], what, taken):
                state = self._shared_state(functional, name)
                functions[rows] = substitute(list(functions[rows]), {x: state})
        return functions.reshape(graph.shape)

    def _shared_state(self, functional: Functional, name: str) -> Expr:
        """Return the variable of a payoff's own functional. Equal ones have the same."""
        key = repr(functional), id(functional.of) if callable(functional.of) else None
        if key not in self._own_states:
            self._functionals[x := variable(name)] = functional
            self._own_states[key] = x
        return self._own_states[key]

    def part(self, outputs: Sequence[int]) -> Self:
        """Return it with only some of its payoffs, by their positions in a flattened result."""
        other = copy.copy(self)
        other.graph, other.shape = self.graph.ravel()[list(outputs)], (len(outputs),)
        if self._times is not None:
            other._times = self._times[list(outputs)]
        return other

    def simplified(self, *, has_scheme: bool, is_continuous: bool) -> Self:
        """Return it without the functionals and the states that nothing reads, or else itself.

        A scheme that a user named may need every state, and be written for the spelling.
        """
        other, payoffs = (
            copy.copy(self),
            [f for graph in (self.graph, *self.others) for f in graph.flat],
        )
        equation = equation_of(self.sde)
        # A checkpoint knows a callback's points by the draws that were made.
        if equation.calls_back or calls_python(payoffs):
            return self
        if not self._is_observed:
            read = leaves(payoffs)
            other._functionals = {x: kind for x, kind in self._functionals.items() if x in read}
        if not (has_scheme or self.sde.scheme):
            what = "what a functional watches"
            for functional in other._functionals.values():
                payoffs += equation.payoff(functional.of, what, running=True).flat
            if not calls_python(payoffs):
                other.sde = simplified(self.sde, payoffs, is_continuous=is_continuous)
        if other.sde is self.sde and len(other._functionals) == len(self._functionals):
            return self
        return other

    def process(self, scheme: Scheme) -> Process:
        """Return the process that pays it under a scheme."""
        payoffs = [output for graph in (self.graph, *self.others) for output in graph.flat]
        process = Process.of(self.sde, scheme, payoffs)
        process = watched(
            with_event_steps(process),
            self._functionals,
            is_running=self._is_observed or self._times is not None,
            is_observed=self._is_observed,
            keeps_law=self._keeps_law,
        )
        if self._times is None:
            return process
        times = np.append(self._times, [self.sde.horizon] * (len(payoffs) - len(self._times)))
        return _paid_on(process, times)

    @property
    def payment_times(self) -> tuple[float, ...]:
        """The time at which each payoff is paid, unless all are paid at the horizon."""
        return () if self._times is None else tuple(self._times.tolist())

    def observed(self, process: Process) -> dict[str, Expr]:
        """Return by name the states of one of its processes that a user knows."""
        states = [x for x in process.state if x is not process.equation.stopped]
        return dict(zip([*self.sde.x0, *self._names], states, strict=False))


def _by_rows(
    part: Payoff, choice: Any, what: str, taken: Collection[str]
) -> list[tuple[Functional, Any]]:
    """Return the functionals that a payoff's rows make of one, each with its rows."""
    options = dict(choice) if isinstance(choice, Mapping) else vars(resolve("functional", choice))
    texts = {key: text for key, text in options.items() if isinstance(text, str) and key != "name"}
    columns = part._columns(
        {name for text in texts.values() for name in names_in(text)}, what, taken
    )
    if not columns:
        return [(resolve("functional", choice), slice(None))]
    distinct, numbers = np.unique(
        np.column_stack(list(columns.values())), axis=0, return_inverse=True
    )
    groups = []
    for number, row in enumerate(distinct.tolist()):
        values = dict(zip(columns, row, strict=True))
        changes = {key: values.get(text, with_numbers(text, values)) for key, text in texts.items()}
        functional = (
            resolve("functional", options | changes)
            if isinstance(choice, Mapping)
            else dataclasses.replace(choice, **changes)
        )
        groups.append((functional, np.flatnonzero(numbers.ravel() == number)))
    return groups


def _times_of(book: Book, horizon: float) -> Floats:
    """Return when each output of a book is paid. Times that differ by round-off become one."""
    each = (horizon if part.at is None else part.at for part in book.parts.values())
    times = np.concatenate(list(map(np.broadcast_to, each, book.sizes)))
    for time in times[(times < 0) | (times > horizon * (1 + NEAR))][:1]:
        raise InputError(
            f"at must be from 0 to the horizon {horizon:g}, got {time:g}. Lengthen the horizon, or "
            "drop that row."
        )
    dates = np.unique(np.minimum(times, horizon))
    dates = dates[np.diff(dates, append=np.inf) > 10 * NEAR * horizon]
    places = np.searchsorted(dates, np.minimum(times, horizon))
    return np.asarray(_profile_dates(dates, horizon)[places])


def _profile_dates(at: object, horizon: float) -> Floats:
    if not np.iterable(at):
        raise InputError(f"at must be a list of times, such as [0.5, 1], got {shown(at)}.")
    dates = require_dates(at, horizon, "at")
    require_integer("The number of times in at", len(dates), at_most=MOST_PROFILE_DATES)
    if dates[-1] <= NEAR * horizon:
        raise InputError(f"at must have a time after 0, got {shown(at)}.")
    return dates


def _paid_early(process: Process, jump: Jump, date: float) -> Jump:
    """Return a jump that knows what share of its arrivals come before a date."""
    share, rate = date / process.horizon, at_start(process, jump.rate, {process.time: process.time})
    if leaves([rate]) <= {process.time} and jump.arrivals.expected:
        # A rate that rises, as mortality does, leaves far fewer than the share of the time.
        middles = (np.arange(_TIMES_FOR_RATE) + 0.5) * (date / _TIMES_FOR_RATE)
        hazard = evaluate([rate], [process.time], [middles]).mean() * date
        share = min(share, hazard / jump.arrivals.expected) if hazard > 0 else share
    return dataclasses.replace(jump, _early_share=float(share))


def _paid_on(process: Process, times: Floats) -> Process:
    """Return the process that ends on the last of some times, and pays each payoff on its own."""
    time, horizon, moves = (
        process.time,
        process.horizon,
        dict(zip(process.state, process.next_state, strict=True)),
    )
    payoffs, starts = list(process.payoffs), dict(zip(process.state, process.start, strict=True))
    if varying_parts(payoffs, [time], [*STEPS, "mod", "interpolate"]):
        exact = {f: exact_at_ties(f, time, NEAR * horizon) for f in set(payoffs)}
        payoffs = list(map(exact.__getitem__, payoffs))
    dates, order = np.unique(times), np.argsort(times, kind="stable")
    groups = np.split(order, np.searchsorted(times[order], dates[1:]))
    due = conditions(dates, time, horizon)
    records: dict[Expr, Recording] = {}
    for date, places, is_due in zip(dates.tolist(), groups, due, strict=True):
        functions = [payoffs[k] for k in places]
        read = (
            []
            if date == dates[-1]
            else [x for x in parts_of(functions, ["variable"]) if x in moves]
        )
        kept = {x: variable(f"{x.detail} at {date:g}") for x in read}
        records |= {record: Recording(x, is_due) for x, record in kept.items()}
        for place, function in zip(
            places, substitute(functions, {**kept, time: date}), strict=True
        ):
            payoffs[place] = function
    extended = dataclasses.replace(
        process.extended(
            records,
            [starts[record.source] for record in records.values()],
            [record.move(x, moves) for x, record in records.items()],
        ),
        payoffs=tuple(payoffs),
        dates=tuple(sorted({*process.dates, *dates.tolist()})),
        jumps=tuple(_paid_early(process, jump, dates[dates > 0][0]) for jump in process.jumps),
    )
    if math.isfinite(process.order):
        # Otherwise the bias on the first date would have every later step halved with its own.
        first = max(dates[dates > 0][0] / dates[-1] / _STEPS_TO_FIRST_DATE, SHORTEST_FIRST_STEP)
        extended = dataclasses.replace(extended, first_step=min(process.first_step, first))
    return extended._until(float(dates[-1]))
