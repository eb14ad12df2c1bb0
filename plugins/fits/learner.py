"""A weighted least-squares fit that grows, a stage at a time."""

import dataclasses
import math

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    Expansion,
    Expr,
    Features,
    Floats,
    Integers,
    Integral,
    LeastSquares,
    Orthonormal,
    Program,
    Run,
    fn,
    require_basis_size,
    variable,
)
from quietmc.kit._internal import NODE_WORK
from quietmc.plugins.fits.christoffel import MOST_DEGREE, highest_degree, sample_ranks
from quietmc.plugins.fits.gradients import conjugate_gradients
from quietmc.plugins.fits.neighbours import neighbours
from quietmc.plugins.fits.tuning import FIT

#: A function's mean square under the weights is about 1. One that the samples hardly reach must
#: not seem to explain much because its own is near 0.
_LEAST_NORM = 0.1
#: A stage builds the fit's sum for each output this many times.
_SUMS_A_STAGE = 3
#: Beyond the reach a sample has no value, and holds the fit where it is with this share of its
#: weight. Left free, the fit would run wild there. Held fully, it would keep its early errors.
_HELD = 0.03


class Learner:
    """Fits all the samples so far, and grows toward what best explains the residual.

    Attributes
    ----------
    fit : Expansion
    error : ndarray
        An estimate of the root mean square error, by generalised cross-validation.
    work : float
        What the fitting has cost so far, in native additions.
    least_added : int
        The fewest functions that a stage adds.
    """

    def __init__(self, problem: Integral, run: Run, basis: Orthonormal) -> None:
        self.problem, self.run, self.fit = problem, run, problem.zero(basis)
        self.error, self.work = np.full(len(problem.functions), np.inf), 0.0
        self._f = problem.at_ranks(problem.functions)
        self._values = [variable("f") for _ in problem.functions]
        #: A row for each output of f, which is NaN beyond the reach, and then for each rank.
        self._data = np.empty((len(problem.functions) + len(problem.ranks), 0))
        #: On the samples of the last fit, the root of the weight and then each residual times it.
        self._weighted = np.empty((0, 0))
        self._adaptive = basis.indices == "adaptive" or (
            basis.degree is None and basis.indices is None
        )
        self._degree, self.least_added = 1, FIT.least_added

    @property
    def samples(self) -> int:
        """The number of evaluations in the fit."""
        return self._data.shape[1]

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return len(self.fit.indices)

    @property
    def is_exact(self) -> bool:
        """Whether only round-off is left."""
        scale = np.hypot(self.fit.mean, np.sqrt(self.fit.variance))
        return (
            bool(np.all(self.error <= FIT.round_off * scale))
            and self.samples >= FIT.least_to_be_exact
        )

    def controlled(self) -> Program:
        """Return the program for f less the fit, tail-weighted in the inputs of highest degree."""
        if self.is_exact:
            return self.problem.program(self._above_round_off(), reach=self._reach)
        degrees = self.fit.indices.max(axis=0)
        axes = [
            axis
            for axis in np.argsort(-degrees, kind="stable")[: FIT.most_tail_weighted]
            if degrees[axis] >= FIT.degree_for_tail_weights
            and not self.problem.laws[axis].heavy_tailed
        ]
        return self.problem.program(self.fit, axes, reach=self._reach)

    def _above_round_off(self) -> Expansion:
        """Return the fit without the terms that only cost time."""
        kept = np.any(np.abs(self.fit.coefficients) > self.error[:, np.newaxis] / 2, axis=0)
        kept[0] = True
        return dataclasses.replace(
            self.fit, indices=self.fit.indices[kept], coefficients=self.fit.coefficients[:, kept]
        )

    def next_stage(self) -> tuple[int, float]:
        """Return about how many evaluations and how much work the next stage would take."""
        first = max(len(self.problem.ranks) + 1, self.least_added - FIT.least_added)
        size = self.size + self._wanted if self.samples else first
        samples = max(FIT.samples_a_function * size, math.ceil(self.samples * (1 + FIT.growth)))
        return samples - self.samples, self._work(samples, size)

    def advance(self, allowed: float) -> bool:
        """Take one stage with at most `allowed` evaluations, and say whether it could."""
        before, has_grown = dict(vars(self)), False
        with self.run.limits.attempt(FIT.last_share_of_time):
            has_grown = self._advance(allowed)
        if not has_grown:
            vars(self).update(before)
        return has_grown

    def _advance(self, allowed: float) -> bool:
        if allowed < (
            max(self.samples // FIT.least_one_in, FIT.samples_a_function) if self.samples else 1
        ):
            return False
        fresh = (
            self._more_indices(int(min(allowed, 1e9)))
            if self.samples
            else self._first_indices(allowed)
        )
        self.fit = self.fit.extended(
            np.vstack([self.fit.indices[: self.size if self.samples else 0], fresh])
        )
        # Each function gets an equal share of the samples, so that one weight suits them all.
        count = FIT.samples_a_function * len(fresh) or self.samples
        self._evaluate(fresh if len(fresh) else self.fit.indices, int(min(count, allowed)))
        self._refit()
        self.run.report(size=self.size, error=self.error.squeeze())
        return True

    def held_out_error(self, count: int) -> Floats:
        """Return the root mean square error on fresh samples, which later stages may use."""
        error = self.error
        with self.run.limits.attempt():
            self._evaluate(self.fit.indices, count)
            error = _rms(self._weighted_at(self._data[:, -count:]))
        return error

    @property
    def _reach(self) -> Floats:
        return self.problem.reach(self.run, self.fit.mean, np.sqrt(self.fit.variance))

    @property
    def _limits(self) -> list[int]:
        basis = self.fit.basis
        return [highest_degree(basis.along(k), law) for k, law in enumerate(self.problem.laws)]

    @property
    def _wanted(self) -> int:
        return max(
            math.ceil(self.size * (FIT.early_growth if self.size < FIT.early_size else FIT.growth)),
            self.least_added,
        )

    def _work(self, samples: int, size: int) -> float:
        is_direct = size <= FIT.most_solved_directly
        solving = size / FIT.products_an_addition if is_direct else FIT.rounds_an_entry
        sums = samples * size * (solving + FIT.work_an_entry)
        # Two programs are built whatever the inputs, and each further output has its own sums.
        outputs = (len(self._values) - 1) * size * (samples + _SUMS_A_STAGE * NODE_WORK)
        return sums + outputs + FIT.work_an_input * (2 + len(self.problem.ranks))

    def _first_indices(self, allowed: float) -> Integers:
        basis = self.fit.basis
        if self._adaptive or basis.degree is None:
            laws, degree = self.problem.laws, 1 if basis.degree is None else min(basis.degree, 1)
            if self.least_added > FIT.least_added:
                most = min(self._limits)
                sizes = {k: math.comb(len(laws) + k, k) for k in range(2, most + 1)}
                degree = max([1, *(k for k, size in sizes.items() if size <= self.least_added)])
            indices = basis.index_set(laws, degree)
            return indices[: int(np.clip(allowed // 2, 1, FIT.most_functions))]
        indices = basis.index_set(self.problem.laws, basis.degree)
        require_basis_size(len(indices))
        if allowed <= len(indices):
            raise InputError(
                f"budget must leave more points for the fit than its {len(indices):,} functions, "
                f"and it leaves {int(allowed):,}. Raise it, or lower the degree."
            )
        return indices

    def _more_indices(self, allowed: int) -> Integers:
        basis, laws = self.fit.basis, self.problem.laws
        room = min(allowed // FIT.samples_a_function, FIT.most_functions - self.size)
        if room <= 0 or not (self._adaptive or basis.degree is None):
            return self.fit.indices[:0]
        if not self._adaptive:
            while (
                len(whole := basis.index_set(laws, self._degree)) < self.size + self._wanted
                and self._degree < MOST_DEGREE
            ):
                self._degree += 1
            return whole[self.size :][:room]
        candidates = neighbours(self.fit, self._limits, self._wanted)
        if basis.degree is not None:
            candidates = candidates[candidates.sum(axis=1) <= basis.degree]
        if not len(candidates):
            return candidates
        order = np.argsort(-self._correlations(candidates), kind="stable")
        return candidates[order[: min(self._wanted, room)]]

    def _correlations(self, candidates: Integers) -> Floats:
        """Return the share of some output's residual that each candidate would explain."""
        features = self.fit.basis.products(self.problem.coordinates, candidates)
        weight, *targets = columns = [variable("weighted") for _ in self._weighted]
        weights, residuals = self._weighted[0], self._weighted[1:]
        # An output that is already exact must not chase its own round-off.
        scales = np.maximum(self.error, 1e-13 * np.abs(self.fit.coefficients).max(axis=1) + 1e-300)
        ranks = self._data[len(self._values) :, : len(weights)]
        samples = self.run.given([weights, *(weights * residuals / scales[:, np.newaxis]), *ranks])
        inputs = [*columns, *self.problem.ranks]
        squares = Features([factor * factor for factor in features.factors], features.terms)
        norms = squares.project([weight * weight], samples, inputs)[0]
        shares: Floats = (features.project(targets, samples, inputs) ** 2).max(axis=0) / np.maximum(
            norms, _LEAST_NORM
        )
        return shares

    def _evaluate(self, terms: Integers, count: int) -> None:
        stream = self.run.stream()
        # Terms take turns in a scattered order, as the Sobol points have a pattern of their own.
        turns = np.random.default_rng(self.samples).permutation(max(count, len(terms)))
        ranks = sample_ranks(self.fit, terms[turns[:count] % len(terms)], stream)
        low, high = self._reach[..., np.newaxis]
        reached = np.all((low <= ranks) & (ranks <= high), axis=0)
        values = np.full((len(self._values), count), np.nan)
        if reached.any():
            values[:, reached] = self._f.values(self.run.given(list(ranks[:, reached])))
        self.run.spend(int(reached.sum()))
        self._data = np.hstack([self._data, np.vstack([values, ranks])])

    def _weighted_residuals(self) -> tuple[Expr, list[Expr]]:
        """Return the root of the Christoffel weight, and each residual times it."""
        features = self.fit.basis.products(self.problem.coordinates, self.fit.indices)
        weight = fn.sqrt(self.size / (features.sum_of_squares() + 1e-200))
        weight *= fn.where(
            fn.is_finite(self._values[0]), 1, 1 if self.run._resumes_older_fit else _HELD
        )
        sums = zip(self._values, self.fit.sums(self.problem.coordinates), strict=True)
        return weight, [
            fn.where(fn.is_finite(value), weight * (value - fitted), 0) for value, fitted in sums
        ]

    def _refit(self) -> None:
        """Fit the residual and not f, so that each stage also mends the last one's round-off."""
        weight, residuals = self._weighted_residuals()
        features = self.fit.basis.products(self.problem.coordinates, self.fit.indices)
        if self.size <= FIT.most_solved_directly:
            inputs = [*self._values, *self.problem.ranks]
            regression = LeastSquares(features.scaled(weight), residuals, inputs=inputs)
            corrections = regression.fit(self.run.given(list(self._data))).coefficients[:, 0]
        else:
            ranks = self._data[len(self._values) :]
            corrections = conjugate_gradients(
                features, self.problem.ranks, ranks, self._weighted_at(self._data), self.run
            )
        self.fit = self.fit.plus(corrections)
        spare = self.samples - self.size
        self._weighted = self._weighted_at(self._data)
        self.error = _rms(self._weighted) * self.samples / spare if spare > 0 else self.error
        self.work += self._work(self.samples, self.size)
        self.problem._tails.follow(self.run, self.fit, self.error)

    def _weighted_at(self, data: Floats) -> Floats:
        weight, residuals = self._weighted_residuals()
        return self.problem.at_ranks([weight, *residuals], self._values).values(
            self.run.given(list(data))
        )


def _rms(weighted: Floats) -> Floats:
    return np.asarray(np.hypot.reduce(np.abs(weighted[1:]), axis=1) / math.sqrt(weighted.shape[1]))
