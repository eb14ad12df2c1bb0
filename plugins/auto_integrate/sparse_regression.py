"""A regression whose terms the sparse fit chooses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import quietmc as qm
from quietmc.kit import (
    Basis,
    Coordinate,
    Distribution,
    Expansion,
    Expr,
    Features,
    Floats,
    Observations,
    Regression,
    Run,
    as_algorithm,
    evaluate,
    variable,
)
from quietmc.plugins.auto_integrate.bayes import sparse_fit
from quietmc.plugins.auto_integrate.coordinates import Families

#: A column with at most so many different values is taken for the levels of a factor.
_MOST_LEVELS = 8
#: Least squares does not shrink, so it gets only the terms that stand this many standard errors
#: above the noise, and at most one for so many rows.
_SURE_ERRORS, _ROWS_A_TERM = 2.5, 2
#: The held-out error comes from this many folds, of which enough are checked to hold so many rows.
_FOLDS, _CHECKED_ROWS = 8, 96


@dataclass(frozen=True, eq=False)
class _Chosen(Basis):
    """The terms of a fit that stand out."""

    name = "sparse"
    fit: Expansion
    size: int

    def features(self, variables: Sequence[Expr], sample: Floats) -> Features:
        coordinates = list(map(Coordinate, self.fit.laws, variables))
        return self.fit.basis.products(coordinates, self.fit.indices[: self.size])


def regression(problem: Observations, run: Run, *, chooses: bool) -> Regression:
    """Return least squares on the chosen terms, with an error that counts their choice."""
    if problem.basis:
        return _jointly(problem, run)
    scales = 1 if problem.scales is None else problem.scales
    points, values = problem.points, problem.responses / scales
    variables = [variable("x") for _ in points]
    coordinates = [Coordinate(_law_of(own), x) for own, x in zip(points, variables, strict=True)]
    families = Families(coordinates, variables, points, chooses=chooses)

    def chosen(rows: Any) -> _Chosen:
        fit, errors = sparse_fit(families, np.flatnonzero(rows), values[:, rows], lambda: True)
        least = _SURE_ERRORS * errors[:, np.newaxis] / np.sqrt(rows.sum())
        size = 1 + np.any(np.abs(fit.coefficients[:, 1:]) > least, axis=0).sum()
        return _Chosen(fit, int(max(min(size, rows.sum() // _ROWS_A_TERM), 1)))

    if len(problem.controls):
        problem.basis = chosen(np.ones(points.shape[1], dtype=bool))
        return _jointly(problem, run)
    count, misses = points.shape[1], []
    folds = np.random.default_rng(0).permutation(count) % _FOLDS
    for fold in np.unique(folds)[: -(-_FOLDS * _CHECKED_ROWS // count)]:
        kept = folds != fold
        design = evaluate(
            chosen(kept).features(variables, points).functions(), variables, list(points)
        ).T
        coefficients = np.linalg.lstsq(design[kept], values.T[kept])[0]
        misses.append(values.T[~kept] - design[~kept] @ coefficients)
    error = np.sqrt(np.mean(np.vstack(misses) ** 2, axis=0)).squeeze().tolist()
    return problem.model(
        problem.design(run, chosen(folds >= 0)),
        is_chosen=True,
        basis="sparse",
        held_out_error=error,
    )


def _jointly(problem: Observations, run: Run) -> Regression:
    """Return the default regression on the problem's basis, which chooses among any controls."""
    fit: Regression = as_algorithm("auto", "regress").regress(problem, run)
    return fit


def _law_of(column: Floats) -> Distribution:
    if len(np.unique(column)) <= _MOST_LEVELS:
        return qm.distribution("data", values=column)
    return qm.distribution("uniform", low=column.min(), high=column.max())
