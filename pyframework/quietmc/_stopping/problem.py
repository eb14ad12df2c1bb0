"""The problem that an algorithm for `optimal_stopping` receives."""

import copy
import dataclasses
import functools
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._base.validate import require_number
from quietmc._diffusion.grid.stability import with_stiff_steps
from quietmc._diffusion.grid.timeline import with_peaks, with_time_breaks
from quietmc._diffusion.model.dates import NEAR, dates_passed, exact_on_dates, require_dates
from quietmc._diffusion.model.scheme import Scheme, best_scheme
from quietmc._diffusion.model.sde import SDE, equation_of
from quietmc._diffusion.payoffs.outliers import outliers_of
from quietmc._diffusion.payoffs.path_payoffs import PathPayoffs
from quietmc._diffusion.stepping.chain import DEFAULT_STEPS, Chain
from quietmc._diffusion.stepping.jumps import too_rare
from quietmc._diffusion.stepping.process import Process
from quietmc._engine.program import Program, evaluate
from quietmc._graph import fn
from quietmc._graph.expr import ONE, ZERO, Expr, as_expr, leaves, substitute, variable
from quietmc._graph.ranges import ranges
from quietmc._graph.reading.books import as_outputs
from quietmc._models.model import box_of, far_outside
from quietmc._sampling.diagnostics import sample_doubts
from quietmc._sampling.run import Run
from quietmc._sampling.tally import Tally
from quietmc._stopping.bounds import BoundEstimates
from quietmc._stopping.exercise import Exercise
from quietmc._stopping.last_moment import with_last_moments
from quietmc._stopping.results import Bracket, Policy


class DateLimit(NamedTuple):
    """What is known of stopping at any time, beyond the bounds on the finest dates.

    Attributes
    ----------
    gain, stderr : float
        What more dates would add to both bounds, and the standard error of the lower with that.
    order : float
        At which the dates' error falls, or 0 if none fitted.
    coarser : Stopping
        The problem on half the dates. Its policy shows how the dates affect the Greeks.
    continuation : Expr
        That policy's value of going on.

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 0.0}, drift="0", diffusion="1", horizon=1.0)
    >>> problem = Stopping(sde, "abs(x)", "continuous", 0.0, qm.scheme("euler"), None)
    >>> len(DateLimit(0.01, 0.001, 1, problem.on_dates(8), problem.reward).coarser.dates)
    8
    """

    gain: float
    stderr: float
    order: float
    coarser: "Stopping"
    continuation: Expr


class Stopping:
    """The best mean of a discounted payoff, over all rules for stopping at some dates.

    Parameters
    ----------
    sde : SDE
    payoff : str or callable
        What stopping pays, before discounting. Its `t` is the date.
    dates : int, sequence of float or "continuous"
        A count of equally spaced dates that end at the horizon, or their times.
    rate : float, str or callable
        Of continuous discounting, written as a payoff is.
    scheme : Scheme
    steps : int or None
    path : dict of name to `functional`, optional
        Each is a further state, which holds its value so far.
    stands_for_all_times : bool, default False
        Whether the dates stand for stopping at any time, as those of `on_dates` do. A path may then
        also stop just before it meets a wall.

    Attributes
    ----------
    process : Process
        Its horizon is the last date. Its own dates are these and those of any events.
    smooth : Process
        The same, with steps that also end where a coefficient jumps in time.
    dates : ndarray
        Those after time 0.
    reward : Expr
        The discounted payoff, in the process's time and state.
    discount : Expr
        The factor in `reward` that depends on the path, which is 1 at a constant rate. Otherwise
        it is a function of the process's last state, and a continuation value should be this factor
        times a function of the other states.
    is_continuous : bool
        Whether stopping is allowed at any time. `dates` then merely stand in for that, and a result
        on them gets a warning. `on_dates` gives problems to extrapolate from.
    is_never_negative : bool
        Whether the payoff's formula shows that it cannot be negative. Stopping early for a reward
        of zero is then ruled out.
    steps : int or None
        The user's choice, if they made one.

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 0.0}, drift="0", diffusion="1", horizon=1.0)
    >>> Stopping(sde, "max(x, 0)", 4, 0.0, qm.scheme("euler"), None).is_never_negative
    True
    """

    #: The `names` of the outputs of `ledger`: the two bounds, and for each the reward collected.
    OUTPUTS: ClassVar[Mapping[str, int]] = MappingProxyType({"value": 2, "plain": 2})

    def __init__(
        self,
        sde: SDE,
        payoff: object,
        dates: object,
        rate: object,
        scheme: Scheme,
        steps: int | None,
        path: object = None,
        *,
        stands_for_all_times: bool = False,
        _simplifies: bool = False,
    ) -> None:
        self._statement: dict[str, Any] = {
            "sde": sde,
            "payoff": payoff,
            "rate": rate,
            "scheme": scheme,
            "path": path,
            "stands_for_all_times": stands_for_all_times,
            "_simplifies": _simplifies,
        }
        is_any_time = isinstance(dates, str) and dates == "continuous"
        self.is_continuous = is_any_time and steps is None
        dates = np.linspace(0, sde.horizon, (steps or DEFAULT_STEPS) + 1) if is_any_time else dates
        self._all_dates, self.steps = require_dates(dates, sde.horizon), steps
        self.dates = self._all_dates[self._all_dates > NEAR * sde.horizon]
        speed = _fixed_rate(sde, rate)
        accrual = {"name": "integral", "of": rate} if speed is None else None
        payoff = as_outputs(payoff)
        contract = PathPayoffs(sde, payoff, path, running=True, is_observed=True, hidden=accrual)
        #: A variable for each state that the user wrote, whether or not it is simulated.
        self._written_states = dict(zip(sde.x0, equation_of(sde).dynamics.state, strict=True))
        if _simplifies:
            contract = contract.simplified(has_scheme=False, is_continuous=steps is None)
            sde, scheme = contract.sde, best_scheme(contract.sde)
        graph = contract.graph
        if graph.size != 1 or not len(self.dates):
            raise InputError(
                f"Stopping needs one payoff and a date after time 0, got {graph.size} and "
                f"{len(self.dates)}."
            )
        sde = copy.copy(sde)
        sde.horizon = float(self.dates[-1])
        process = contract.process(scheme)._until(sde.horizon)
        (payoff_graph,), self._observed = process.payoffs, contract.observed(process)
        self.is_never_negative = ranges([payoff_graph], {process.time: (0, sde.horizon)})[0][0] >= 0
        self._written_payoff = payoff_graph
        payoff_graph = exact_on_dates(payoff_graph, process.time, self._all_dates, sde.horizon)
        if stands_for_all_times:
            is_date = _is_date(self.dates, process.time, sde.horizon)
            process, payoff_graph = with_last_moments(process, payoff_graph, is_date)
        self.process = dataclasses.replace(
            process,
            sde=sde,
            payoffs=(),
            dates=tuple(sorted({*process.dates, *self.dates.tolist()})),
        )
        if self._may_stop_at_once and process.opening:
            raise InputError(
                "Stopping at time 0 needs a known start, and an event draws it. Begin the dates "
                "after 0."
            )
        self.smooth = self.process if steps else with_stiff_steps(with_time_breaks(self.process))
        time, self._rate = self.process.time, (speed is not None and speed.value) or 0.0
        #: The rate of discount, as a function of the SDE's time and state.
        self._speed = process.watches[-1] if speed is None else speed
        self._payoff = payoff_graph
        self.discount: Expr = fn.exp(-process.state[-1]) if speed is None else ONE
        self._discount = self.discount if speed is None else fn.exp(-speed * time)
        self.reward: Expr = self._discount * self._payoff

    def on_dates(self, count: int, halvings: int = 0) -> "Stopping":
        """Return the same problem with dates that stand for all times, from time 0 on.

        Every event is on one of them, as is every time at which the payoff or a coefficient jumps.

        Parameters
        ----------
        count, halvings : int
            As the steps and the halvings of a `Chain`.
        """
        dates = Chain(self._between_breaks, count, halvings).times
        return self._restated(dates=dates, stands_for_all_times=True)

    @functools.cached_property
    def _between_breaks(self) -> Process:
        problem = self._restated(dates=[self.process.horizon])
        process, sde_states = problem.process, len(problem.process.dynamics.state)
        # The search in time knows only the SDE's states, so the first stands in for any others.
        others = dict.fromkeys(process.state[sde_states:], process.state[0])
        # The dates must follow the discount too, or on a long horizon all of them come too late.
        discount = fn.exp(-problem._speed * process.time)
        payoff, reward = substitute([problem._written_payoff, problem.reward], others)
        watches = (*process.watches, payoff, discount)
        # With little noise it is best to stop where the reward peaks.
        process = with_peaks(process, [reward])
        return with_time_breaks(dataclasses.replace(process, watches=watches))

    def _restated(self, **changes: Any) -> "Stopping":
        arguments = {**self._statement, "dates": self._all_dates, "steps": self.steps, **changes}
        return Stopping(**arguments)

    def date_number(self, time: Expr) -> Expr:
        """Return how many of the dates are at or before a time.

        Parameters
        ----------
        time : Expr
        """
        return dates_passed(self.dates, time, self.process.horizon)

    @property
    def is_date(self) -> Expr:
        """1 if the process's time is a date, and otherwise 0."""
        return _is_date(self.dates, self.process.time, self.process.horizon)

    @property
    def is_last(self) -> Expr:
        """1 if the process's time is the last date, and otherwise 0."""
        return self.date_number(self.process.time) >= len(self.dates)

    def stops(self, continuation: Expr) -> Expr:
        """Return 1 where a policy stops, and otherwise 0.

        It stops on a date if the reward exceeds the continuation value, and on the last date
        always.

        Parameters
        ----------
        continuation : Expr
            The value of going on, discounted to time 0, in the process's time and state.
        """
        bar = fn.maximum(continuation, 0) if self.is_never_negative else continuation
        return self.is_date * fn.maximum(self.reward > bar, self.is_last)

    def ledger(
        self, process: Process, continuation: Expr, change: Expr, active: Expr | float = 1.0
    ) -> tuple[dict[Expr, Expr], list[Expr]]:
        """Return the variables that accumulate both bounds along a path, and the final outputs.

        Parameters
        ----------
        process : Process
            It must have the time and state variables of the problem's own.
        continuation : Expr
            As for `stops`.
        change : Expr
            A martingale's change over the step. It is a control for the policy's value, and gives
            the dual bound of Rogers, and of Haugh and Kogan.
        active : Expr or float, default 1
            0 on a step at whose end stopping is not allowed, and otherwise 1.

        Returns
        -------
        carry : dict of Expr to Expr
            Variables that start at zero, each with its value after the step. Pass the values
            through `Chain.timed` before giving them to `Chain.program`.
        outputs : list of Expr
            The lower bound, the upper bound, and twice the reward that the policy collected.
            `OUTPUTS` names them, for the tally that `bracket` takes.
        """
        martingale, stopped, plain, lower, upper, seen = (variable("bound") for _ in range(6))
        reward, stops, is_date, is_last = map(
            process.later, [self.reward, self.stops(continuation), self.is_date, self.is_last]
        )
        hedged, now = reward - (martingale + change), active * stops * (1 - stopped)
        # The best rule never stops for nothing, so the maximum may leave such dates out.
        counts = (
            active * is_date * (fn.maximum(reward > 0, is_last) if self.is_never_negative else 1)
        )
        carry = {
            martingale: martingale + change,
            stopped: stopped + now,
            plain: fn.where(now, reward, plain),
            lower: fn.where(now, hedged, lower),
            upper: fn.where(counts, fn.where(seen, fn.maximum(upper, hedged), hedged), upper),
            seen: fn.maximum(seen, counts),
        }
        return carry, [lower, upper, plain, plain]

    def valuation(self, chain: Chain, continuation: Expr, change: Expr = ZERO) -> Program:
        """Return the program that samples both bounds on a chain.

        Parameters
        ----------
        chain : Chain
            Of `process` or `smooth`.
        continuation : Expr
            As for `stops`.
        change : Expr, default 0
            As for `ledger`.
        """
        carry, (lower, upper, *plain) = self.ledger(chain.process, continuation, change)
        timed = dict(zip(carry, chain.timed(list(carry.values())), strict=True))
        return chain.program({"value": [lower, upper], "plain": plain}, timed)

    def bracket(
        self,
        tally: Tally,
        continuation: Expr,
        states: Floats,
        *,
        size: int,
        dual: bool,
        bias: float | None,
        limit: DateLimit | None = None,
        **details: Any,
    ) -> Bracket:
        """Return the bounds and the policy as a result, warning of whatever is in doubt.

        Parameters
        ----------
        tally : Tally
            Of the outputs of `ledger` or `valuation`. It is not grown further.
        continuation : Expr
            The one that the tally sampled, which defines the policy.
        states : ndarray, shape (states, n)
            States that paths reach. The policy warns when it is called far outside them.
        size : int
            The number of basis functions behind the policy.
        dual : bool
            Whether to report the upper bound. Otherwise the result is for the lower bound alone.
        bias : float or None
            The estimated discretisation error, by which each end of the interval is widened.
        limit : DateLimit, optional
            For stopping at any time.
        **details
            For `Estimate.details`.
        """
        run = tally.run
        last = substitute([self.reward] * tally.outputs, {self.process.time: self.process.horizon})
        held = dataclasses.replace(self.smooth, payoffs=tuple(last))
        tally._add_evidence(outliers=outliers_of(held, run))
        bounds = BoundEstimates.of(tally, bias, *(limit[:2] if limit else ()), dual=dual)
        if self.is_continuous:
            run.warn(
                f"This algorithm stops only on {len(self.dates)} dates, and leaves out what "
                "stopping at any time would add. Use algorithm='auto', or give the dates."
            )
        stops_at_once = is_close_call = False
        if self._may_stop_at_once:
            # Before the first later date, going on is worth what the policy was found to collect.
            has_begun, lower = self.date_number(self.process.time), float(bounds.values[0])
            continuation = fn.where(has_begun, continuation, lower)
            at_once = self._reward_at_start()
            stops_at_once, is_close_call = at_once >= lower, lower <= at_once < bounds.ends[1]
            bounds = bounds.at_least(at_once)
        for doubt in sample_doubts(tally, np.full(2, not self.process.is_random(self.reward))):
            run._doubt(doubt)
        if rarity := too_rare(self.process.jumps, tally.count):
            run.warn(rarity)
        exercise = Exercise(self, self.stops(continuation), stops_at_once, is_close_call)
        if limit:
            earlier = Exercise(
                limit.coarser, limit.coarser.stops(limit.continuation), stops_at_once
            )
            exercise = exercise._replace(coarser=earlier, order=limit.order)
        return Bracket(
            **bounds.fields(tally, details),
            policy=self._policy(run, continuation, states, size, exercise),
        )

    @property
    def _may_stop_at_once(self) -> bool:
        return len(self._all_dates) > len(self.dates)

    def _reward_at_start(self) -> float:
        process = self.process
        start = substitute([self.reward], dict(zip(process.state, process.start, strict=True)))
        return float(evaluate(start, [process.time], [np.zeros(1)])[0, 0])

    def _policy(
        self, run: Run, continuation: Expr, states: Floats, size: int, exercise: Exercise
    ) -> Policy:
        process, observed = self.process, self._observed
        states = states[[process.state.index(x) for x in observed.values()]]
        starts = {name: (x, x) for name, x in self._statement["sde"].x0.items()}
        at_start = ZERO
        if self._may_stop_at_once:
            at_start = (process.time <= 0) * (self.reward >= continuation)
        worthwhile = self.reward > 0 if self.is_never_negative else 1.0
        # A policy is asked about paths that no event has stopped.
        stops, going_on = substitute(
            [
                (self.stops(continuation) + at_start) * worthwhile,
                fn.where(self.is_last, 0, continuation / self._discount),
            ],
            dict.fromkeys(set(process.state) - set(observed.values()), 0),
        )
        return Policy(
            **run.ledger(),
            size=size,
            dates=self._all_dates,
            box={**starts, **box_of(list(observed), states)},
            _variables={"t": process.time, **self._written_states, **observed},
            _functions=[stops],
            _continuation=going_on,
            _outside=far_outside(list(observed.values()), states),
            _shape=(),
            _exercise=exercise,
        )


def _is_date(dates: Floats, time: Expr, horizon: float) -> Expr:
    return dates_passed(dates, time, horizon) - dates_passed(
        dates, time - 4 * NEAR * horizon, horizon
    )


def _fixed_rate(sde: SDE, rate: object) -> Expr | None:
    """Return a rate of discounting, unless it changes with the time or the state."""
    if not (isinstance(rate, str) or callable(rate)):
        return as_expr(require_number("rate", rate))
    equation = equation_of(sde)
    graph = equation.payoff(rate, "rate", running=True)
    if graph.size != 1:
        raise InputError(f"rate must be one function, got {graph.size}.")
    only: Expr = graph.flat[0]
    if only.value is not None:
        require_number("rate", only.value)
    return only if leaves([only]) <= equation.dynamics.nominal.keys() else None
