"""The default regression: a joint fit, with its controls and basis chosen by held-out error."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import quietmc as qm
from quietmc.kit import (
    Algorithm,
    Basis,
    Design,
    Floats,
    Observations,
    Regression,
    Run,
    as_algorithm,
)
from quietmc.kit._internal import current_deadline
from quietmc.plugins.pcv.algorithms import beyond_basis, on_columns
from quietmc.plugins.pcv.centring import uncentred


@dataclass(frozen=True)
class Search:
    """How far the bases and the controls are searched."""

    #: A family of bases is given up after this many sizes that do no better. An even or an odd
    #: function gains only from every other degree, so it must be over 2.
    patience: int = 3
    #: Controls stop being added after this many that do no better. Each adds little, and the score
    #: is noisy.
    control_patience: int = 12
    #: Rows times the square of the size, for the largest basis that is tried: under a second.
    most_work: float = 3e9
    #: With fewer rows for each function, the noise of the fit adds over half to the squared error.
    rows_a_function: int = 3
    #: The highest total degree that is tried.
    most_degree: int = 30
    #: Where the rows or the work allow no whole basis of this degree, the sparse fit offers a few
    #: terms of any degree.
    ample_degree: int = 6
    #: The numbers of variables for which the sparse fit is tried. It needs two to choose among, and
    #: its time grows as the square of their number.
    sparse_variables: range = range(2, 301)
    #: The best of thousands of useless terms takes about 17/rows from the logarithm of the squared
    #: error. So the sparse terms are charged this over the rows, as if they had two such.
    choice_penalty: float = 34
    #: The splines along each variable grow by about 1.4 times, which divides a cubic's error by 4.
    spline_counts: tuple[int, ...] = (5, 7, 9, 12, 16, 22, 30, 42, 60, 85)
    #: A row that is fitted exactly has no leave-one-out error. Each share of such rows adds this
    #: much to the logarithm of the squared error, so that dropping hard rows does not pay.
    exact_penalty: float = 4
    #: The search ends at this share of `max_seconds`. The winner's own fit may take as long again.
    share_of_time: float = 0.5


_SEARCH = Search()


class _Trial(NamedTuple):
    score: float
    basis: Basis
    design: Design
    used: list[int]


@dataclass(frozen=True)
class Auto(Algorithm):
    """Fit jointly, keeping the controls and the basis with the least leave-one-out error."""

    name = "auto"

    def regress(self, problem: Observations, run: Run) -> Regression:
        """Try each basis with its best controls, and fit the winner."""
        if problem.basis and not len(problem.controls):
            return problem.model(problem.design(run, problem.basis))
        barred = uncentred(problem, run, "It was left out")
        search = _trials(problem, run, barred)
        trials, is_whole = [next(search)], False
        with run.limits.attempt(_SEARCH.share_of_time):
            while trial := next(search, None):
                trials.append(trial)
            is_whole = True
        if not is_whole:
            run.warn("The time ran out before every basis was tried. Raise max_seconds.")
        # Of those that differ only by round-off, the first is the smallest.
        least = min(trial.score for trial in trials)
        best = next(trial for trial in trials if trial.score <= least + 1e-9)
        responses, controls, _ = beyond_basis(problem, best.design)
        multiples = np.zeros((len(responses), len(controls)))
        multiples[:, best.used], leverages = on_columns(run, controls[best.used], responses)
        return problem.model(
            best.design,
            multiples,
            leverages,
            best.used,
            is_chosen=not problem.basis,
            basis=repr(best.basis),
        )


def _trials(problem: Observations, run: Run, barred: list[int]) -> Iterator[_Trial]:
    for family in [[problem.basis]] if problem.basis else _families(*problem.points.shape):
        scores = []
        for basis in family:
            yield (trial := _try(problem, run, basis, barred))
            scores.append(trial.score)
            if len(scores) - np.argmin(scores) > _SEARCH.patience:
                break
    yield from _sparse_trials(problem, run, barred)


def _most(variables: int, rows: int) -> float:
    """Return the size of the largest basis that is tried."""
    return max(
        min(
            rows / _SEARCH.rows_a_function, max(math.sqrt(_SEARCH.most_work / rows), variables + 1)
        ),
        1,
    )


def _families(variables: int, rows: int) -> Iterator[Iterator[Basis]]:
    most = _most(variables, rows)
    degrees = (k for k in range(_SEARCH.most_degree + 1) if math.comb(variables + k, k) <= most)
    yield (qm.basis("polynomial", degree=k) for k in degrees)
    counts = (k for k in _SEARCH.spline_counts if k ** min(variables, 9) <= most)
    yield (qm.basis("b-splines", count=k) for k in counts)


def _sparse_trials(problem: Observations, run: Run, barred: list[int]) -> list[_Trial]:
    """Try the terms that the sparse fit chooses, if no whole basis of an ample degree is tried."""
    variables, rows = problem.points.shape
    has_ample = math.comb(variables + _SEARCH.ample_degree, variables) <= _most(variables, rows)
    if problem.basis or has_ample or variables not in _SEARCH.sparse_variables:
        return []
    trial = _try(problem, run, as_algorithm("sparse", "regress").basis_of(problem), barred)
    return [trial._replace(score=trial.score + _SEARCH.choice_penalty / rows)]


def _try(problem: Observations, run: Run, basis: Basis, barred: list[int]) -> _Trial:
    design = problem.design(run, basis)
    responses, controls, leverages = beyond_basis(problem, design)
    controls[barred] = 0
    sizes = np.maximum(np.abs(problem.responses).max(axis=1, keepdims=True), 1e-300)
    scores, order = _select(responses / sizes, controls, leverages)
    kept = int(np.argmin(scores))
    error = math.exp(scores[kept] / 2) * math.exp(np.log(sizes).mean())
    run.report(basis=repr(basis), size=design.features.size, controls=kept, error=error)
    return _Trial(scores[kept], basis, design, sorted(order[:kept]))


def _select(
    responses: Floats, controls: Floats, leverages: Floats
) -> tuple[list[float], list[int]]:
    """Add the most useful control again and again. Return each stage's score, and the order."""
    controls /= np.maximum(np.hypot.reduce(controls, axis=1, keepdims=True), 1e-300)
    scores, order = [_score(responses, leverages)], list[int]()
    while (
        len(order) < len(controls) and len(scores) - np.argmin(scores) <= _SEARCH.control_patience
    ):
        current_deadline().require_time("choosing the controls")
        squares = np.einsum("kn,kn->k", controls, controls)
        sizes = np.einsum("kn,kn->k", responses, responses) + 1e-300
        shares = ((controls @ responses.T) ** 2 / sizes).sum(axis=1)
        gains = np.where(squares > 1e-16, shares / np.maximum(squares, 1e-16), 0)
        if not gains.any():
            break
        order.append(int(np.argmax(gains)))
        unit = controls[order[-1]] / math.sqrt(squares[order[-1]])
        controls -= np.outer(controls @ unit, unit)
        responses = responses - np.outer(responses @ unit, unit)
        leverages = leverages + unit**2
        scores.append(_score(responses, leverages))
    return scores, order


def _score(residuals: Floats, leverages: Floats) -> float:
    """Return the mean logarithm of the squared leave-one-out errors, with round-off floored."""
    exact = leverages > 1 - 1e-6
    if exact.mean() > 0.5:
        return math.inf
    errors = residuals[:, ~exact] / (1 - leverages[~exact])
    return float(
        np.log(np.maximum(np.mean(errors**2, axis=1), 1e-26)).mean()
        + _SEARCH.exact_penalty * exact.mean()
    )
