"""An exercise policy, and the bracket around the value of the best one."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Unpack, cast

import numpy as np

from quietmc._base.errors import InputError, warn
from quietmc._base.records import stored
from quietmc._base.types import Floats
from quietmc._base.wording import with_error
from quietmc._diffusion.model.dates import NEAR
from quietmc._display.canvas import Panel, Series
from quietmc._engine.program import Program, Stage
from quietmc._estimation.solver import solver_for
from quietmc._graph.expr import Expr
from quietmc._models.model import FittedFunction, middle_of
from quietmc._models.points import read_points
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.options import RunOptions
from quietmc._sampling.run import Run
from quietmc._sensitivities.result import Sensitivities
from quietmc._stopping.exercise import Exercise


@stored("policy", "dates", "box", "_continuation")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Policy(FittedFunction):
    """When to stop. Called with `t` and the state, it says whether to.

    Attributes
    ----------
    dates : ndarray
    box : dict of name to (low, high)
        Where most paths go.

    Examples
    --------
    >>> sde = qm.model("black-scholes", spot=36, rate=0.06, vol=0.2)
    >>> policy = qm.optimal_stopping(sde, "max(40 - s, 0)", dates=4, rate=0.06, rng=1).policy
    >>> policy(t=0.5, s=[30, 39])
    array([ True, False])
    """

    dates: Floats
    box: Mapping[str, tuple[float, float]]
    _continuation: Expr
    #: It holds the user's own functions, so it is neither saved nor pickled.
    _exercise: Exercise | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_exercise": None}

    def sensitivities(
        self,
        wrt: str | Sequence[str | Sequence[str]],
        *,
        method: str = "auto",
        **options: Unpack[RunOptions],
    ) -> Sensitivities:
        """Estimate derivatives of the value of following this policy.

        The interval leaves out how far the best policy's derivatives differ. For stopping at any
        time, it includes the error of the dates.

        Parameters
        ----------
        wrt, method, **options
            As for `quietmc.sensitivities`. A pair must begin with the name of a state.
        """
        if self._exercise is None:
            raise InputError(
                "A policy that was saved does not keep its SDE, which derivatives need. Take them "
                "from the result of optimal_stopping."
            )
        if options.get("checkpoint") is not None:
            raise InputError("A policy's sensitivities take no checkpoint. Leave it out.")
        solver = solver_for("policy-sensitivities")
        with Run(solver.algorithm.name, **options) as run:
            return cast("Sensitivities", solver.solve(self._exercise, wrt, method, run))

    def __call__(self, /, *args: Any, **named: Any) -> Any:
        """Return whether to stop at each point. Between the dates, one cannot."""
        times, ends = read_points(self._variables, args, named)[0][0], np.append(0, self.dates)
        nearest = np.searchsorted((ends[1:] + ends[:-1]) / 2, times)
        misses = np.abs(times - ends[nearest])
        rounded = (nearest > 0) & (misses > NEAR * ends[-1]) & (misses < 1e-3 * ends[-1])
        if rounded.any():
            first = np.argmax(rounded)
            warn(
                f"t = {times[first]:.10g} is close to the date {ends[nearest[first]]:.10g} but not "
                "on it, so stopping is not allowed there. Take the times from policy.dates."
            )
        return super().__call__(*args, **named) > 0

    def _columns(self, points: Floats) -> tuple[dict[str, Any], bool]:
        return {"stop": self(points).astype(int), "continuation": self.continuation(points)}, True

    def continuation(self, /, *args: Any, **named: Any) -> Any:
        """Return the learned value of going on, as of the last date at or before `t`."""
        return self._evaluate(self._going_on, args, named)

    def _own_panels(self) -> Iterator[Panel]:
        """Yield the boundary in time for one state, or the region at a middle date for more."""
        names, dates = list(self.box), self.dates[:: -(len(self.dates) // 100 + 1)][::-1]
        point = middle_of(self.box)
        if len(names) == 1:
            times, states = np.meshgrid(dates, np.linspace(*self.box[names[0]], 1000))
            edges = np.diff(self({"t": times, names[0]: states}), axis=0)
            yield Panel(
                "Exercise boundary",
                "t",
                names[0],
                [Series("boundary", times[1:][edges], states[1:][edges], "dots")],
            )
            return
        first, second = np.meshgrid(*(np.linspace(*self.box[name], 50) for name in names[:2]))
        date = dates[(len(dates) - 1) // 2]
        stops = self(point | {"t": date, names[0]: first, names[1]: second})
        yield Panel(
            f"Exercise region at t = {date:.3g}",
            names[0],
            names[1],
            [Series("stop", first[stops], second[stops], "dots")],
        )

    @functools.cached_property
    def _going_on(self) -> Program:
        return Program(Stage(self._leaves, [self._continuation, self._outside]))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Bracket(Estimate):
    """The value of stopping well. `value` is the midpoint, and `interval` spans both bounds.

    Attributes
    ----------
    lower, lower_stderr : float
        The value of the learned policy, on paths that it never saw.
    upper, upper_stderr : float or None
        The dual bound. Where an algorithm has none, `value` and `interval` are for `lower`. For
        stopping at any time, `upper`, `value` and `interval` include what more dates would add.
    policy : Policy

    Examples
    --------
    >>> sde = qm.model("black-scholes", spot=36, rate=0.06, vol=0.2)
    >>> put = qm.optimal_stopping(sde, "max(40 - s, 0)", dates=50, rate=0.06, atol=0.005, rng=1)
    >>> round(put.lower, 2), round(put.upper, 2)
    (4.48, 4.48)
    """

    lower: float
    lower_stderr: float
    upper: float | None
    upper_stderr: float | None
    policy: Policy = field(metadata={"model": True})

    def _own_panels(self) -> Iterator[Panel]:
        yield from super()._own_panels()
        yield from self.policy._own_panels()

    @property
    def _model(self) -> Policy:
        return self.policy

    def _remarks(self) -> list[str]:
        remarks = super()._remarks()
        return [*remarks, "a lower bound"] if self.upper is None else remarks

    def _more_rows(self) -> dict[str, str]:
        bounds = {
            "lower bound": (self.lower, self.lower_stderr),
            "upper bound": (self.upper, self.upper_stderr),
        }
        return {
            name: f"{with_error(value, error)} (one standard error)"
            for name, (value, error) in bounds.items()
            if value is not None and error is not None
        }
