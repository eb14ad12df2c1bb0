"""A regression whose terms the sparse fit chooses."""

import functools
import math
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
    Integers,
    Observations,
    Regression,
    Run,
    as_algorithm,
    evaluate,
    variable,
)
from quietmc.plugins.fits.bayes import BAYES, sparse_fit
from quietmc.plugins.fits.coordinates import Families

#: A column with at most this many different values is taken for the levels of a factor.
_MOST_LEVELS = 8
#: Least squares does not shrink, so it gets only the terms that stand more standard errors above
#: the noise than the largest of all the candidates would by chance. Their choice then hardly
#: flatters their leave-one-out error.
_SURE_ERRORS = math.sqrt(2 * math.log(BAYES.low_order_terms + BAYES.neighbours))
#: A term that passes `_SURE_ERRORS` leads the terms in its own variables whose degree <= its
#: degree + _NEAR_DEGREES.
_NEAR_DEGREES = 2
#: Terms that are led by a sure one are few, and need only this many standard errors. From there on,
#: a term takes more from the squared error than its own noise adds.
_USEFUL_ERRORS = math.sqrt(2)
#: A fit has at most rows / _ROWS_A_TERM terms.
_ROWS_A_TERM = 2
#: A share of the responses, or of a term, that is this small is round-off.
_ROUND_OFF = 1e-14
#: The held-out error comes from `_FOLDS` folds, of which enough are checked to hold `_CHECKED_ROWS`
#: rows.
_FOLDS, _CHECKED_ROWS = 8, 96
#: The most rows on which terms are chosen, to be offered to the default regression.
_MOST_SEARCHED = 5000


@dataclass(frozen=True, eq=False)
class _Chosen(Basis):
    """The terms of a fit that stand out."""

    name = "sparse"
    fit: Expansion
    terms: Integers

    def __repr__(self) -> str:
        return self.name

    def features(self, variables: Sequence[Expr], sample: Floats) -> Features:
        coordinates = list(map(Coordinate, self.fit.laws, variables))
        return self.fit.basis.products(coordinates, self.fit.indices[self.terms])

    def at(self, points: Floats) -> Floats:
        """Return the terms at some points, with shape (points, terms)."""
        variables = [variable("x") for _ in points]
        return evaluate(self.features(variables, points).functions(), variables, list(points)).T


def regression(problem: Observations, run: Run, *, chooses: bool) -> Regression:
    """Return least squares on the chosen terms, with an error that counts their choice."""
    if problem.basis:
        return _jointly(problem, run)
    points, values = problem.points, _unweighted(problem)
    families = _families(points, chooses=chooses)

    chosen = functools.partial(_chosen, families, points, values)

    if len(problem.controls):
        problem.basis = chosen(np.ones(points.shape[1], dtype=bool))
        return _jointly(problem, run)
    count, misses = points.shape[1], []
    folds = np.random.default_rng(0).permutation(count) % _FOLDS
    for fold in np.unique(folds)[: -(-_FOLDS * _CHECKED_ROWS // count)]:
        kept = folds != fold
        design = chosen(kept).at(points)
        coefficients = np.linalg.lstsq(design[kept], values.T[kept])[0]
        misses.append(values.T[~kept] - design[~kept] @ coefficients)
    error = np.sqrt(np.mean(np.vstack(misses) ** 2, axis=0)).squeeze().tolist()
    return problem.model(
        problem.design(run, chosen(folds >= 0)),
        is_chosen=True,
        basis="sparse",
        held_out_error=error,
    )


def sure_terms(problem: Observations, *, chooses: bool) -> Basis:
    """Return the terms that stand out, as a basis for any regression."""
    rows = slice(None, None, -(-problem.points.shape[1] // _MOST_SEARCHED))
    points, values = problem.points[:, rows], _unweighted(problem)[:, rows]
    families = _families(points, chooses=chooses)
    return _chosen(families, points, values, np.ones(points.shape[1], dtype=bool))


def _unweighted(problem: Observations) -> Floats:
    return problem.responses if problem.scales is None else problem.responses / problem.scales


def _families(points: Floats, *, chooses: bool) -> Families:
    variables = [variable("x") for _ in points]
    coordinates = list(map(Coordinate, map(_law_of, points), variables))
    return Families(coordinates, variables, points, chooses=chooses)


def _chosen(families: Families, points: Floats, values: Floats, rows: Any) -> _Chosen:
    """Return the terms that stand out on the marked rows."""
    fit = sparse_fit(families, np.flatnonzero(rows), values[:, rows], lambda: True).expansion
    largest = np.arange(len(fit.indices))[: max(rows.sum() // _ROWS_A_TERM, 1)]
    design = _Chosen(fit, largest).at(points[:, rows])
    return _Chosen(fit, _survivors(design, values[:, rows].T, fit.indices[largest]))


def _survivors(design: Floats, values: Floats, indices: Integers) -> Integers:
    """Drop the least significant term until all stand out, and return the numbers of the rest.

    The posterior's own coefficients cannot tell. Its noise is too low where its many small terms
    have fitted some, and the terms are not orthogonal on the rows.
    """
    degrees, adds_variable = indices.sum(axis=1), (indices == 0) @ (indices > 0).T
    leads = ~adds_variable & (degrees[:, np.newaxis] + _NEAR_DEGREES >= degrees)
    norms = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    directions, sizes, turn = np.linalg.svd(design / norms, full_matrices=False)
    values = values / np.maximum(np.abs(values).max(axis=0), 1e-300)
    along = directions.T @ values
    squares = ((values - directions @ along) ** 2).sum(axis=0) + len(values) * _ROUND_OFF**2
    # A term's row is the direction that it alone adds to the span of the others.
    duals, kept = turn.T / np.maximum(sizes, _ROUND_OFF), np.arange(len(indices))
    while True:
        duals /= np.maximum(np.linalg.norm(duals, axis=1, keepdims=True), 1e-300)
        losses = (duals @ along) ** 2
        scores = np.sqrt((losses / squares).max(axis=1) * (len(values) - len(kept)))
        scores[0] = np.inf
        is_led = leads[kept[scores > _SURE_ERRORS]].any(axis=0)[kept]
        margins = scores / np.where(is_led, _USEFUL_ERRORS, _SURE_ERRORS)
        if margins[weakest := np.argmin(margins)] > 1:
            return kept
        squares += losses[weakest]
        duals -= np.outer(duals @ duals[weakest], duals[weakest])
        duals, kept = np.delete(duals, weakest, axis=0), np.delete(kept, weakest)


def _jointly(problem: Observations, run: Run) -> Regression:
    """Return the default regression on the problem's basis, which chooses among any controls."""
    fit: Regression = as_algorithm("auto", "regress").regress(problem, run)
    return fit


def _law_of(column: Floats) -> Distribution:
    """Return a law near to the column's, since the search takes its polynomials for orthogonal."""
    if len(np.unique(column)) <= _MOST_LEVELS:
        return qm.distribution("data", values=column)
    low, high = column.min(), column.max()
    sd = (high - low) * np.std((column - low) / (high - low))
    laws = [
        qm.distribution("uniform", low=low, high=high),
        qm.distribution("normal", mean=column.mean(), sd=sd),
    ]
    ranks = np.linspace(0.05, 0.95, 19)
    seen = np.quantile(column, ranks)
    return min(laws, key=lambda law: np.abs(law.quantiles(ranks) - seen).sum())
