"""Quantiles and shortfall of a conditional value, from a regression in place of inner paths.

This is the use that Ben Zineb and Gobet's "Preliminary control variates to improve empirical
regression methods" was written for. To first order, an error in the fit moves a quantile by its
mean near that quantile, and a shortfall by its mean beyond. So the fit's standard error, averaged
over those states, bounds the standard error of that move.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    Algorithm,
    Chain,
    Expectation,
    Floats,
    Process,
    Regression,
    Run,
    Scheme,
    as_algorithm,
    fn,
    substitute,
)
from quietmc.kit._internal import (
    Assessment,
    ConditionalValue,
    Doubt,
    Estimator,
    Move,
    PathPayoffs,
    Solver,
    Tail,
    refine,
)
from quietmc.plugins.quantiles.quantiles import Quantiles
from quietmc.plugins.quantiles.question import TailQuestion

#: The first fit has _FIRST_PATHS paths. None has over _MOST_PATHS, as each fit holds its rows.
_FIRST_PATHS, _MOST_PATHS = 2**14, 2**20
#: The fits take this share of a budget and of a tolerance. Outer paths are cheap beside theirs.
_SHARE = 0.7
#: The fit's error is averaged over those of _STATES sampled states that are near a quantile. A
#: state is near if tail / _NEAR < the chance beyond it < tail * _NEAR, where tail is the chance
#: beyond the quantile.
_NEAR, _STATES = 1.5, 2**15
#: A fit's error is known only where it has paths, so it wants this many beyond the last quantile.
_LEAST_BEYOND = 10


@dataclass(frozen=True)
class NestedQuantile(Solver):
    """A regression gives the value at a date, and its quantiles are found on fresh paths."""

    name = "nested-quantile"

    def solve(
        self,
        whole: Expectation,
        payoffs: PathPayoffs,
        date: float,
        levels: Floats,
        tail: int,
        algorithm: Algorithm,
        run: Run,
    ) -> Tail:
        """Return the quantiles, or with a `tail` of 1 or -1 the shortfalls."""
        if whole.shape:
            raise InputError(
                f"With a date there must be one payoff and no at, got the shape {whole.shape}."
            )
        proxy = ProxyRegression(whole, payoffs, date, levels.ravel(), tail, run)
        fit_error, fit = refine(proxy), proxy.fit
        # The two errors are independent, and add in squares.
        rest = math.sqrt(1 - _SHARE**2)
        outer = run.child(tolerance=(rest * run.atol, rest * run.rtol))
        question = TailQuestion(proxy.paying(fit), algorithm, outer)
        quantiles = Quantiles(question, levels, tail, outer)
        entries = quantiles.entries
        both = Assessment.between(entries.low, entries.value, entries.high, entries.stderr)
        both += fit_error.shifted(-fit_error.value)
        (entries.low, entries.high), entries.stderr = both.interval, both.stderr
        entries.details |= {"regression": f"{fit.size} functions on {fit.rows:,} paths"}
        if math.isfinite(whole.process().order):
            entries.bias, entries.details["steps"] = None, fit.details["steps"]
        if np.any(is_short := proxy.needed > proxy.paths):
            text = (
                f"Under {_LEAST_BEYOND} of the regression's {proxy.paths:,} paths lie beyond this "
                "level, so the fit is extrapolated there, and the interval leaves out that error."
            )
            entries.doubt(np.flatnonzero(is_short).tolist(), Doubt(text))
        entries.doubt(range(levels.size), *map(Doubt, fit.warnings))
        return entries.result(quantiles.sign, run)


class ProxyRegression(Estimator):
    """The error that a fit brings to each quantile, which more paths shrink."""

    def __init__(
        self,
        whole: Expectation,
        payoffs: PathPayoffs,
        date: float,
        levels: Floats,
        tail: int,
        run: Run,
    ) -> None:
        self.run, self._whole, self._payoffs = run, whole, payoffs
        self._levels, self._tail = levels, tail
        self._value = ConditionalValue(payoffs, date, whole.scheme, whole.steps)
        self._most = most = int(min(_SHARE * run.limits.total, _MOST_PATHS))
        #: The paths that each level wants.
        self.needed = needed = np.ceil(_LEAST_BEYOND / np.minimum(levels, 1 - levels))
        first = max(_FIRST_PATHS * (1 if run.has_tolerance else 4), *needed[needed <= most], 0)
        self._fit_on(most if run.fixed_budget else min(int(first), most))

    def _fit_on(self, paths: int) -> bool:
        began, child = self.run.seconds, self.run.child(tolerance=(0, 0), price=0)
        self.run.spend(self._value.checked_paths(paths))
        fit = self._value.fitted(paths, as_algorithm("auto", "regress"), child)
        self._errors = Assessment.of_noise(*self._moves_by(fit), fit.rows, self.run.confidence)
        self.fit, self.paths, self._repeats_in_time = fit, paths, self.run.share_in_time(began)
        return True

    def assess(self) -> Assessment:
        """Return each quantile roughly, with the error that the fit brings to it."""
        return self._errors

    def _tolerance(self, now: Assessment) -> Floats:
        return _SHARE * self.run.tolerance(now.value)

    def _record(self, now: Assessment) -> None:
        return None

    def moves(self, now: Assessment, is_done: bool) -> Iterator[Move]:
        """Yield a fit on more paths, if there is room for twice as many."""
        left = self._most - (self.run.evaluations if self.run.budget else 0)
        room = min(left, self.paths * self._repeats_in_time / 2)
        if self.run.has_tolerance and room >= 2 * self.paths:
            excess = np.max(now.half_width / np.maximum(self._tolerance(now), 1e-150))
            growth = min(max(1.3 * excess**2, 2), 16)
            yield Move(lambda: self._fit_on(int(min(self.paths * growth, room))))

    def paying(self, fit: Regression) -> Expectation:
        """Return the problem that ends on the date, and pays a fit."""

        def discretise(scheme: Scheme) -> Process:
            process = self._payoffs.process(scheme)
            states = dict(zip(fit._leaves, self._payoffs.observed(process).values(), strict=True))
            (value,) = substitute(fit._functions, states)
            if process.equation.stopped is not None:
                value = fn.where(process.equation.stopped, process.payoffs[0], value)
            return dataclasses.replace(process._until(self._value.date), payoffs=(value,))

        return dataclasses.replace(self._whole, _discretise=discretise)

    def _moves_by(self, fit: Regression) -> tuple[Floats, Floats]:
        """Return each quantile roughly, and the standard error that a fit brings to it."""
        process = self.paying(fit).process()
        chain = Chain(process, 1 if math.isinf(process.order) else fit.details["steps"])
        outputs = [*chain.payoffs, *self._payoffs.observed(process).values()]
        values, *states = chain.program(outputs).values(self.run.stream().sobol(_STATES))
        order, errors = np.argsort(values), []
        for level in self._levels.tolist():
            sign = self._tail or (1 if level >= 0.5 else -1)
            count = _STATES * (1 - level if sign > 0 else level)
            rows = order[::-sign][0 if self._tail else int(count / _NEAR) : int(count * _NEAR) + 2]
            errors.append(np.mean(fit.stderr(*(state[rows] for state in states))))
        return np.quantile(values, self._levels), np.array(errors)
