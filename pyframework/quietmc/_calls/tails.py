"""`probability`, `quantile` and `shortfall`."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.validate import (
    require_choice,
    require_integer,
    require_number,
    require_numbers,
    shown,
)
from quietmc._calls.controls import UserControl, paying_controls, require_controls
from quietmc._calls.outputs import hold_to_tolerances, require_one_tolerance, run_for, with_parts
from quietmc._calls.statement import (
    open_paths,
    paths_problem,
    problem_at_new_points,
    simplified_integral,
)
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.grid.undeclared_barriers import warn_of_walls
from quietmc._diffusion.model.scheme import Scheme
from quietmc._diffusion.model.sde import SDE
from quietmc._diffusion.payoffs.functionals import Functional
from quietmc._diffusion.payoffs.path_payoffs import PathPayoffs
from quietmc._estimation.given import Given
from quietmc._estimation.simulation import Problem
from quietmc._estimation.solver import solver_for
from quietmc._estimation.tail import Tail
from quietmc._graph.reading.books import StatedOutputs, as_outputs
from quietmc._integrals.surrogate import Surrogate
from quietmc._models.doubts import inheriting_doubts
from quietmc._parts.build import AlgorithmChoice, Named, as_algorithm
from quietmc._sampling.options import RunOptions
from quietmc._sampling.run import Run

_MOST_LEVELS = 200


class _Question:
    """A function of random inputs or of an SDE, as the user gave it."""

    def __init__(
        self,
        call: str,
        f: Any,
        inputs: Any,
        algorithm: AlgorithmChoice,
        controls: object,
        **on_paths: Any,
    ) -> None:
        if isinstance(f, SDE):
            raise InputError(
                f"{call} takes the function first and then the SDE, as in {call}('s', sde, ...)."
            )
        self._call, self._f, self._inputs, self._on_paths = call, as_outputs(f), inputs, on_paths
        self._is_sde, self._input_names = isinstance(inputs, SDE), tuple[str, ...]()
        self._controls = require_controls(controls, at=on_paths["at"], date=on_paths.get("date"))
        #: Set with the problem, if there are controls.
        self.given: Given | None = None
        self.algorithm = as_algorithm(algorithm, "expect" if self._is_sde else "integrate")
        for name in (
            () if self._is_sde else (key for key, value in on_paths.items() if value is not None)
        ):
            raise InputError(
                f"{name} is for an SDE, and the inputs are {shown(inputs)}. Leave it out."
            )

    def problem(self, run: Run, *settings: object) -> Problem:
        """Return the problem whose outputs are f, and open any checkpoint."""
        if self._is_sde:
            return self._of_paths(run, *settings)
        refusal = (
            f"{self._call} must choose its own points, and get a value at each. Have a black box "
            "return the value that a failure counts as. For a table of runs, fit a surrogate first."
        )
        problem = problem_at_new_points(run, self._f, self._inputs, refusal)
        if self._controls:
            problem, self.given = paying_controls(problem, self._controls)
            self.given.require_fit(math.prod(problem.shape))
        statement = {"f": self._f, "inputs": self._inputs, **self._more_stated}
        run.open(self._call, self.algorithm, problem.program(), *settings, statement=statement)
        self._input_names = problem._inputs.owners
        return simplified_integral(problem, self.algorithm)

    def _of_paths(self, run: Run, *settings: object) -> Expectation:
        path, at, scheme, steps = (self._on_paths[key] for key in ("path", "at", "scheme", "steps"))
        others = [control.f for control in self._controls]
        with inheriting_doubts(run):
            payoffs = PathPayoffs(self._inputs, self._f, path, at=at, keeps_law=True, others=others)
        if others:
            self.given = Given(self._controls, [graph.size for graph in payoffs.others])
            self.given.require_fit(payoffs.graph.size)
        problem = paths_problem(payoffs, scheme, steps, self.algorithm)
        statement = {
            "sde": self._inputs,
            "payoff": self._f,
            "path": path,
            "at": at,
            **self._more_stated,
        }
        open_paths(run, self.algorithm, problem, self._call, *settings, **statement)
        warn_of_walls(self._inputs, run, is_continuous=steps is None)
        return problem

    @property
    def _more_stated(self) -> dict[str, object]:
        return {"controls": self._controls} if self._controls else {}

    def with_all_drivers(self, result: Tail) -> Tail:
        """Return a result that also lists the inputs that nothing reads, if it lists any."""
        idle = dict.fromkeys(self._input_names if result.drivers else (), 0.0)
        return dataclasses.replace(result, drivers={**idle, **result.drivers})

    @property
    def surrogate_errors(self) -> list[float]:
        """If f is a surrogate, the root mean square error of each output."""
        return np.ravel(self._f.error).tolist() if isinstance(self._f, Surrogate) else []

    def quantiles(self, levels: Any, tail: int, options: Any) -> Tail:
        """Return the quantiles, or with a tail of 1 or -1 the shortfalls."""
        checked, date = require_numbers("levels", levels), self._on_paths["date"]
        if checked.ndim > 1 or not checked.size or not np.all((checked > 0) & (checked < 1)):
            raise InputError(
                "levels must be one chance between 0 and 1, such as 0.995, or a list of them, got "
                f"{shown(levels)}."
            )
        require_integer("The number of levels", checked.size, at_most=_MOST_LEVELS)
        require_one_tolerance(self._f, self._call)
        with Run(self.algorithm.name, **options) as run:
            question = checked, tail, self.algorithm, run
            if date is None:
                problem, solver = self.problem(run, checked, tail), solver_for("quantile")
                result: Tail = solver.solve(problem, *question, self.surrogate_errors, self.given)
            else:
                whole = self._of_paths(run, checked, tail, date)
                payoffs = PathPayoffs(
                    self._inputs, self._f, self._on_paths["path"], is_observed=True
                )
                result = solver_for("nested-quantile").solve(whole, payoffs, date, *question)
        dates = {"date": self._on_paths["at"]}
        return with_parts(
            self.with_all_drivers(result), self._f, first=dates, last={"level": checked}
        )


def probability(
    g: StatedOutputs,
    inputs: Any,
    *,
    below: float | None = None,
    above: float | None = None,
    path: Mapping[str, Functional | Named] | None = None,
    at: Sequence[float] | None = None,
    controls: Sequence[UserControl] | None = None,
    algorithm: AlgorithmChoice = "auto",
    scheme: Scheme | Named | None = None,
    steps: int | None = None,
    **options: Unpack[RunOptions],
) -> Tail:
    """Estimate the chance that g is below a level, or above it, however small that is.

    Parameters
    ----------
    g : str, callable or list of them
        As f for `integrate`, or as the payoff for `expect`. It should say how near a point is to
        the event, and not merely whether it is in it.
    inputs : laws as for `integrate`, or an SDE
    below, above : float
        Give one of them. A value equal to the level does not count.
    path, at, scheme, steps : optional
        For an SDE, as for `expect`.
    controls : list of `control`, optional
        Functions with known means, or cheaper models of g. They serve unless the event is rare.
    algorithm : str or `algorithm`, default "auto"
        "auto" learns an importance sampler for a rare event. Any other is one of `integrate` or
        `expect`, and averages the event as it is.
    **options
        The run options.

    Returns
    -------
    Tail
        An `Estimate`, with the inputs that drive a rare event.

    Examples
    --------
    >>> result = qm.probability("6 - sum(x)/sqrt(50)", qm.iid("normal(0, 1)", 50), below=0, rng=1)
    >>> f"{result.value:.1e}"
    '9.9e-10'
    """
    if (below is None) == (above is None):
        raise InputError("Give the level of the event as either below or above, as in below=0.")
    sign, level = (
        (-1, require_number("below", below))
        if above is None
        else (1, require_number("above", above))
    )
    question = _Question(
        "probability", g, inputs, algorithm, controls, path=path, at=at, scheme=scheme, steps=steps
    )
    with run_for(question._f, question.algorithm.name, options) as run:
        problem, errors = question.problem(run, sign, level), question.surrogate_errors
        hold_to_tolerances(question._f, run, 1 if at is None else len(at))
        result: Tail = solver_for("probability").solve(
            problem, sign, level, question.algorithm, run, errors, question.given
        )
        return with_parts(question.with_all_drivers(result), question._f, first={"date": at})


def quantile(
    f: StatedOutputs,
    inputs: Any,
    levels: float | Sequence[float],
    *,
    path: Mapping[str, Functional | Named] | None = None,
    at: Sequence[float] | None = None,
    controls: Sequence[UserControl] | None = None,
    date: float | None = None,
    algorithm: AlgorithmChoice = "auto",
    scheme: Scheme | Named | None = None,
    steps: int | None = None,
    **options: Unpack[RunOptions],
) -> Tail:
    """Estimate the values that f is at or below with given chances.

    Parameters
    ----------
    f, inputs, path, at, controls, algorithm, scheme, steps
        As for `probability`.
    levels : float or list of float
        The chances. A list gives the result a last axis.
    date : float, optional
        For an SDE, take the quantiles of the payoff's mean given the state at this date, as
        `conditional` fits it. The error of that fit is inside the interval.
    **options
        The run options. A tolerance is on the quantile, and not on the chance.

    Returns
    -------
    Tail

    Examples
    --------
    >>> waits = dict.fromkeys("ab", "exponential(1)")
    >>> qm.quantile("a + b", waits, [0.5, 0.999], rtol=1e-3, rng=1).value.round(1)
    array([1.7, 9.2])
    """
    on_paths = {"path": path, "at": at, "scheme": scheme, "steps": steps, "date": date}
    return _Question("quantile", f, inputs, algorithm, controls, **on_paths).quantiles(
        levels, 0, options
    )


def shortfall(
    f: StatedOutputs,
    inputs: Any,
    levels: float | Sequence[float],
    *,
    tail: str = "upper",
    path: Mapping[str, Functional | Named] | None = None,
    at: Sequence[float] | None = None,
    controls: Sequence[UserControl] | None = None,
    date: float | None = None,
    algorithm: AlgorithmChoice = "auto",
    scheme: Scheme | Named | None = None,
    steps: int | None = None,
    **options: Unpack[RunOptions],
) -> Tail:
    """Estimate the mean of f beyond its quantile, which is also called the tail value at risk.

    Parameters
    ----------
    f, inputs, levels, path, at, controls, date, algorithm, scheme, steps
        As for `quantile`.
    tail : {"upper", "lower"}, default "upper"
        Whether it is the mean of the quantiles above the level, or of those below it. The worst 1%
        of gains is the level 0.01 with "lower".
    **options
        The run options.

    Returns
    -------
    Tail

    Examples
    --------
    >>> round(qm.shortfall("x", "normal(0, 1)", 0.975, rtol=1e-4, rng=1).value, 3)
    2.338
    """
    sign = 1 if require_choice("tail", tail, ("upper", "lower")) == "upper" else -1
    on_paths = {"path": path, "at": at, "scheme": scheme, "steps": steps, "date": date}
    return _Question("shortfall", f, inputs, algorithm, controls, **on_paths).quantiles(
        levels, sign, options
    )
