"""Sparse Bayesian regression on polynomials, with more terms than rows.

A round takes the posterior on a working set of terms, and learns the prior and the noise from it.
It then chooses each input's coordinate, and renews the working set: the terms with the largest
variances stay, beside their likeliest neighbours and any term that would explain much of the
residual. A term that the rows cannot settle is shrunk toward zero, so the many small ones act as a
kernel fit of what the few large ones leave.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietmc.kit import Expansion, Floats, Integers, Posterior, Products, total_degree
from quietmc.plugins.fits.coordinates import Families
from quietmc.plugins.fits.prior import Prior


@dataclass(frozen=True)
class BayesRules:
    """The sizes of the search. The targets have variance 1."""

    #: The rounds of a search. Four leave a fifth more error on standard functions, and more than
    #: seven gain little.
    rounds: int = 7
    #: The posteriors that are computed in each round.
    posteriors_a_round: int = 2
    #: The working set may hold terms_a_row * rows terms.
    terms_a_row: int = 2
    #: The working set may hold this many terms on few rows too.
    least_terms: int = 400
    #: The working set is capped so that rows * terms² <= most_work, which is a tenth of a second.
    most_work: float = 1e9
    #: The candidates include all terms up to the highest total degree that gives at most this many,
    #: and every degree of each input alone.
    low_order_terms: int = 2000
    #: The candidates include about this many neighbours of the largest terms.
    neighbours: int = 3000
    #: The number of candidates that come in for what they would explain, whatever their usual
    #: variance.
    screened: int = 16
    #: The number of terms of each posterior that may leap to the variance that they alone would
    #: have.
    leaps: int = 4
    #: A term leaves the working set if its variance times the rows is under this share of the
    #: noise.
    negligible: float = 1e-4
    #: The noise at the start of a search.
    first_noise: float = 1e-3
    #: The least noise that a Cholesky factor in double precision can bear.
    least_noise: float = 1e-13
    #: A fit is limited by round-off if its squared error <= near_round_off * least_noise.
    near_round_off: float = 1e3
    #: The most terms that are fitted again by least squares, in a fit that round-off limits.
    most_polished: int = 200
    #: Each output gets a prior of its own if outputs <= most_apart.
    most_apart: int = 8
    #: The further rounds in which an output learns its own prior.
    rounds_apart: int = 3
    #: The smallest terms are pruned while their squares add up to under this share of the squared
    #: error.
    pruned: float = 0.01


BAYES = BayesRules()


class SparseFit(NamedTuple):
    """A fit, and for each output the root mean square error that its own posterior expects."""

    expansion: Expansion
    expected_error: Floats


def sparse_fit(
    families: Families,
    rows: Integers,
    values: Floats,
    has_time: Callable[[], bool],
    *,
    rounds: int = BAYES.rounds,
) -> SparseFit:
    """Fit some of the tabulated rows. `values` has a row for each output, at those rows alone."""
    search = _Search(families, families.table[:, rows], values, has_time).run(rounds, chooses=True)
    parts = [(slice(None), search)]
    if 1 < len(values) <= BAYES.most_apart:
        parts = [
            (slice(k, k + 1), search.of_output(k).run(BAYES.rounds_apart))
            for k in range(len(values))
        ]
    for _, part_search in parts:
        part_search.polish()
    errors = np.concatenate([part_search.expected_error for _, part_search in parts])
    indices, places = np.unique(
        np.vstack([part_search.indices for _, part_search in parts]), axis=0, return_inverse=True
    )
    coefficients = np.zeros((len(values), len(indices)))
    for (outputs, part_search), columns in zip(
        parts,
        np.split(places, np.cumsum([len(part_search.indices) for _, part_search in parts])),
        strict=False,
    ):
        coefficients[outputs, columns] += part_search.coefficients
    kept = _not_pruned(coefficients, errors)
    return SparseFit(
        Expansion(
            families.basis(search.choices), families.laws, indices[kept], coefficients[:, kept]
        ),
        errors,
    )


def _not_pruned(coefficients: Floats, errors: Floats) -> Integers:
    """Return the numbers of the terms to keep: the constant, and then the largest first."""
    with np.errstate(over="ignore"):
        sizes = np.square(coefficients[:, 1:] / np.maximum(errors, 1e-300)[:, np.newaxis]).max(
            axis=0
        )
        rising = np.argsort(sizes, kind="stable")
        return np.append(0, 1 + rising[np.cumsum(sizes[rising]) > BAYES.pruned][::-1])


class _Search:
    """A working set of terms whose first is the constant, with their variances."""

    coefficients: Floats
    expected_error: Floats

    def __init__(
        self, families: Families, table: Floats, values: Floats, has_time: Callable[[], bool]
    ) -> None:
        self._families, self.table, self._has_time = families, np.ascontiguousarray(table), has_time
        inputs, rows = len(families.laws), table.shape[1]
        self.choices = np.zeros(inputs, dtype=np.int64)
        # Measured from one of the values, the mean of a constant is exact.
        self._means = values[:, :1] + (values - values[:, :1]).mean(axis=1, keepdims=True)
        centred = values - self._means
        self._scales = np.hypot.reduce(np.abs(centred), axis=1, keepdims=True) / rows**0.5
        self._targets = centred / np.maximum(self._scales, 1e-300)
        self._prior, self._noise = Prior(inputs), BAYES.first_noise
        by_work = max(int(math.sqrt(BAYES.most_work / rows)), BAYES.least_terms // 2, 2 * inputs)
        self._most_terms = min(
            max(BAYES.terms_a_row * rows, BAYES.least_terms, 2 * inputs), by_work
        )
        self._mixer = np.random.default_rng(0).integers(2**62, size=inputs)
        self.indices, self._variances = np.zeros((1, inputs), dtype=np.int64), np.ones(1)
        self._low_order = self._of_low_order()
        self._renew(None)

    def of_output(self, output: int) -> "_Search":
        """Return a copy that goes on with one output alone."""
        other, its_row = copy.copy(self), slice(output, output + 1)
        other._means, other._scales, other._targets = (
            self._means[its_row],
            self._scales[its_row],
            self._targets[its_row],
        )
        other._prior, other._noise = copy.copy(self._prior), max(self._noise, BAYES.first_noise**2)
        return other

    def run(self, rounds: int, *, chooses: bool = False) -> "_Search":
        """Take some rounds, and keep the last posterior's coefficients."""
        for number in range(rounds):
            posterior = self._products(self.indices).regression(self._targets)
            for _ in range(BAYES.posteriors_a_round - 1):
                self._learn(posterior(self._variances, self._noise))
            latest = posterior(self._variances, self._noise)
            means = self._variances * latest.projections
            if number == rounds - 1 or not self._has_time():
                break
            self._learn(latest)
            # This is about each row's residual from a fit to the others.
            residuals = latest.duals * (latest.duals.shape[1] / latest.trace)
            if chooses and number < rounds - 2:
                self._choose_coordinates(means, residuals)
            self._renew(residuals)
        unknown = self._variances @ np.maximum(1 - self._variances * latest.norms, 0)
        self._doubt = unknown + latest.noise
        self._conclude(means, math.sqrt(self._doubt))
        return self

    def polish(self) -> None:
        """Where only the least noise limits the fit, try least squares on its largest terms."""
        rows = self.table.shape[1]
        if self._doubt > BAYES.near_round_off * BAYES.least_noise:
            return
        indices, variances = self._candidates()
        kept = np.argsort(-np.append(np.inf, variances[1:]), kind="stable")
        indices = indices[kept[: min(rows // 2, BAYES.most_polished)]]
        design = self._products(indices).sums(np.eye(len(indices)))
        directions, triangle = np.linalg.qr(design.T)
        if np.abs(np.diag(triangle)).min() < BAYES.least_noise**0.5:
            return
        along = self._targets @ directions
        left_out = (self._targets - along @ directions.T) / np.maximum(
            1 - (directions**2).sum(axis=1), 1e-9
        )
        if np.all((errors := np.sqrt(np.mean(left_out**2, axis=1))) ** 2 < self._doubt):
            self.indices = indices
            self._conclude(np.linalg.solve(triangle, along.T).T, errors)

    def _conclude(self, means: Floats, errors: Floats | float) -> None:
        """Keep coefficients and errors in the units of the values."""
        self.coefficients, self.expected_error = self._scales * means, self._scales[:, 0] * errors
        self.coefficients[:, :1] += self._means

    def _products(self, indices: Integers) -> Products:
        return Products(self.table, self._families.terms(self.choices, indices))

    def _learn(self, posterior: Posterior) -> None:
        variances, norms = self._variances[1:], np.maximum(posterior.norms[1:], 1e-300)
        squares, shares = (
            np.mean(posterior.projections[:, 1:] ** 2, axis=0),
            np.minimum(variances * norms, 1),
        )
        learned = self._prior.learn(self.indices[1:], variances**2 * squares, shares)
        # A term far above its usual size would creep up for many rounds. So one that the rows have
        # hardly used leaps, if it stands out more than the largest of so many would by chance.
        evidence = np.where(shares < 0.3, squares / norms, 0)
        best = np.argsort(-evidence, kind="stable")[: BAYES.leaps]
        best = best[evidence[best] > 2 * math.log(BAYES.low_order_terms + BAYES.neighbours)]
        learned[best] = np.maximum(learned[best], (evidence[best] - 1) / norms[best])
        self._variances = np.append(1, learned)
        # MacKay's update, squared since the noise may have ten decades to fall.
        growth = np.sum(posterior.duals**2) / (len(posterior.duals) * posterior.trace)
        self._noise = float(
            np.clip(posterior.noise * growth ** (2 if growth < 1 else 1), BAYES.least_noise, 1)
        )

    def _choose_coordinates(self, means: Floats, residuals: Floats) -> None:
        is_alone, choices = (self.indices > 0).sum(axis=1) == 1, self.choices.copy()
        for axis, bases in enumerate(self._families.bases):
            is_main_effect = is_alone & (self.indices[:, axis] > 0)
            if len(bases) > 1:
                effect = residuals + self._products(self.indices[is_main_effect]).sums(
                    means[:, is_main_effect]
                )
                choices[axis] = self._families.best_for(axis, choices[axis], self.table, effect)
        if np.any(choices != self.choices):
            self.choices = choices
            self._low_order = self._of_low_order()

    def _of_low_order(self) -> Integers:
        limits = self._families.limits(self.choices)
        degree, inputs = 1, len(limits)
        while (
            degree < limits.max()
            and math.comb(inputs + degree + 1, inputs) <= BAYES.low_order_terms
        ):
            degree += 1
        axes, degrees = np.nonzero(np.arange(limits.max() + 1) <= limits[:, np.newaxis])
        alone = np.zeros((len(axes), inputs), dtype=np.int64)
        alone[np.arange(len(axes)), axes] = degrees
        return np.vstack([total_degree(degree, limits.tolist()), alone[degrees > degree]])

    def _candidates(self) -> tuple[Integers, Floats]:
        """Return the working set and then other terms, with their variances."""
        limits, inputs = self._families.limits(self.choices), len(self.choices)
        is_held = (self.indices <= limits).all(axis=1)
        held, variances = self.indices[is_held], self._variances[is_held]
        steps = np.vstack([step * np.eye(inputs, dtype=np.int64) for step in (1, 2, -1)])
        parents = held[np.argsort(-variances, kind="stable")[: BAYES.neighbours // len(steps) + 2]]
        near = (parents[:, np.newaxis] + steps).reshape(-1, inputs)
        indices = np.vstack(
            [held, self._low_order, near[((near >= 0) & (near <= limits)).all(axis=1)]]
        )
        indices = indices[np.sort(np.unique(indices @ self._mixer, return_index=True)[1])]
        return indices, np.append(variances, self._prior.usual(indices[len(held) :]))

    def _renew(self, residuals: Floats | None) -> None:
        indices, variances = self._candidates()
        priorities = np.append(np.inf, variances[1:])
        if residuals is not None:
            explained = self._products(indices).explained(residuals)
            priorities[np.argsort(-explained, kind="stable")[: BAYES.screened]] = np.inf
        kept = np.argsort(-priorities, kind="stable")[: self._most_terms]
        kept = kept[priorities[kept] * self.table.shape[1] > BAYES.negligible * self._noise]
        self.indices, self._variances = indices[kept], variances[kept]
