"""An exercise policy, and the bracket around the value of the best one."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from quietmc._diffusion.dates import NEAR
from quietmc._engine.program import Program, Stage
from quietmc._errors import warn
from quietmc._estimate import Estimate
from quietmc._graph.expr import Expr
from quietmc._models.model import FittedFunction
from quietmc._models.points import read_points
from quietmc._records import stored
from quietmc._types import Floats
from quietmc._wording import with_error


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

    def continuation(self, /, *args: Any, **named: Any) -> Any:
        """Return the learned value of going on, as of the last date at or before `t`."""
        return self._evaluate(self._going_on, args, named)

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
        The dual bound. Where an algorithm has none, `value` and `interval` are for `lower`.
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

    def _remarks(self) -> list[str]:
        return super()._remarks() + ["a lower bound"] * (self.upper is None)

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
