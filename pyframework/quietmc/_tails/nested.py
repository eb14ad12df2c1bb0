"""Quantiles and shortfall of a conditional value, from a regression in place of inner paths.

This is the use that Ben Zineb and Gobet's "Preliminary control variates to improve empirical
regression methods" was written for. To first order, an error in the fit moves a quantile by its
mean near that quantile, and a shortfall by its mean beyond. So the fit's standard error, averaged
over those states, bounds the standard error of that move.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from quietmc._base.errors import AccuracyWarning, InputError
from quietmc._base.types import Floats
from quietmc._calls.conditional import conditional
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.model.scheme import Scheme
from quietmc._diffusion.payoffs.path_payoffs import PathPayoffs
from quietmc._diffusion.stepping.chain import Chain
from quietmc._diffusion.stepping.process import Process
from quietmc._graph import fn
from quietmc._graph.expr import substitute
from quietmc._regression.regression import Regression
from quietmc._sampling.run import Run
from quietmc._sampling.student import critical_value
from quietmc._tails.quantiles import Quantiles

#: The first fit has so many paths, and none has more than the second, as each holds its rows.
_FIRST_PATHS, _MOST_PATHS = 2**14, 2**20
#: The fits take this share of a budget and of a tolerance. Outer paths are cheap beside theirs.
_SHARE = 0.7
#: The fit's error is averaged over states that pass a quantile this many times more or less often,
#: out of so many.
_NEAR, _STATES = 1.5, 2**15
#: A fit's error is known only where it has paths, so it wants this many beyond the last quantile.
_LEAST_BEYOND = 10


class Nested:
    """The value at a date of an SDE's payoff."""

    def __init__(self, whole: Expectation, payoff: Any, path: Any, date: float, run: Run) -> None:
        if whole.shape:
            raise InputError(
                f"With a date there must be one payoff and no at, got the shape {whole.shape}."
            )
        self._whole, self._date, self._run = whole, date, run
        self._statement = {"sde": whole.sde, "payoff": payoff, "date": date, "path": path}
        self._contract = PathPayoffs(whole.sde, payoff, path, is_observed=True)

    def solve(
        self, levels: Floats, tail: int, outer: Callable[[Expectation], Quantiles]
    ) -> Quantiles:
        """Fit on more paths until the fit's part of the tolerance is met, and sample that fit."""
        run = self._run
        most = int(min(_SHARE * run.limits.total, _MOST_PATHS))
        needed = np.ceil(_LEAST_BEYOND / np.minimum(levels, 1 - levels).ravel())
        first = max(_FIRST_PATHS * (1 if run.has_tolerance else 4), *needed[needed <= most], 0)
        paths = most if run.fixed_budget else min(int(first), most)
        while True:
            began, fit = run.seconds, self._fitted(paths)
            values, errors = self._errors(fit, levels.ravel(), tail)
            margins = critical_value(run.confidence, fit.rows) * errors
            excess = np.max(margins / np.maximum(_SHARE * run.tolerance(values), 1e-300))
            room = min(
                most - (run.evaluations if run.budget else 0), paths * run.share_in_time(began) / 2
            )
            if not run.has_tolerance or excess <= 1 or room < 2 * paths:
                break
            paths = int(min(paths * min(max(1.3 * excess**2, 2), 16), room))
        tolerances = run.atol, run.rtol
        # The two errors are independent, and add in squares.
        run.atol, run.rtol = (own * math.sqrt(1 - _SHARE**2) for own in tolerances)
        try:
            solved = outer(
                dataclasses.replace(self._whole, _discretise=lambda own: self._paying(fit, own))
            )
        finally:
            run.atol, run.rtol = tolerances
        found = solved.found
        below, above = (
            np.hypot(own, margins) for own in (found.value - found.low, found.high - found.value)
        )
        found.low, found.high, found.stderr = (
            found.value - below,
            found.value + above,
            np.hypot(found.stderr, errors),
        )
        found.details |= {"regression": f"{fit.size} functions on {fit.rows:,} paths"}
        if math.isfinite(self._whole.process().order):
            found.bias, found.details["steps"] = None, fit.details["steps"]
        if np.any(needed > paths):
            found.doubt(
                np.flatnonzero(needed > paths).tolist(),
                f"Under {_LEAST_BEYOND} of the regression's {paths:,} paths lie beyond this level, "
                "so the fit is extrapolated there, and the interval leaves out that error.",
            )
        for text in fit.warnings:
            found.doubt(range(levels.size), text)
        return solved

    def _fitted(self, paths: int) -> Regression:
        run, whole = self._run, self._whole
        run.spend(paths)
        options: dict[str, Any] = {
            "scheme": whole.scheme,
            "steps": whole.steps,
            "workers": run.workers,
        }
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            return conditional(**self._statement, **options, budget=paths, rng=[run.seed, paths])

    def _paying(self, fit: Regression, scheme: Scheme) -> Process:
        """Return the process that ends on the date, and pays the fit."""
        process = self._contract.process(scheme)
        states = dict(zip(fit._leaves, self._contract.observed(process).values(), strict=True))
        (value,) = substitute(fit._functions, states)
        if process.equation.stopped is not None:
            value = fn.where(process.equation.stopped, process.payoffs[0], value)
        return dataclasses.replace(process._until(self._date), payoffs=(value,))

    def _errors(self, fit: Regression, levels: Floats, tail: int) -> tuple[Floats, Floats]:
        """Return each quantile roughly, and the standard error that the fit brings to it."""
        problem = dataclasses.replace(self._whole, _discretise=lambda own: self._paying(fit, own))
        process = problem.process()
        chain = Chain(process, 1 if math.isinf(process.order) else fit.details["steps"])
        outputs = [*chain.payoffs, *self._contract.observed(process).values()]
        values, *states = chain.program(outputs).values(self._run.stream().sobol(_STATES))
        order, errors = np.argsort(values), []
        for level in levels.tolist():
            sign = tail or (1 if level >= 0.5 else -1)
            count = _STATES * (1 - level if sign > 0 else level)
            rows = order[::-sign][0 if tail else int(count / _NEAR) : int(count * _NEAR) + 2]
            errors.append(np.mean(fit.stderr(*(own[rows] for own in states))))
        return np.quantile(values, levels), np.array(errors)
