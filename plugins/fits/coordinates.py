"""The coordinates in which an input's polynomials may be taken: its value, logarithm or rank."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietmc.kit import (
    Coordinate,
    Distribution,
    Expr,
    Floats,
    Integers,
    Operand,
    Orthonormal,
    as_basis,
    evaluate,
    require_orthonormal,
    variable,
)
from quietmc.plugins.fits.christoffel import highest_degree

#: The degree is at most rows / _ROWS_A_DEGREE, clipped to [_LEAST_DEGREE, _MOST_DEGREE].
_MOST_DEGREE, _ROWS_A_DEGREE, _LEAST_DEGREE = 128, 3, 4
#: A law whose polynomials must be found by quadrature gets them up to this degree.
_MOST_COMPUTED = 24
#: The table of all the families holds at most about this many numbers, which is 160 MB.
_MOST_NUMBERS = 2e7
#: A coordinate is judged by a fit of at most `_JUDGING_TERMS` terms, with
#: score = deviance + _TERM_COST * terms. It replaces the present coordinate if score < present
#: score - _LEAST_GAIN.
_JUDGING_TERMS, _TERM_COST, _LEAST_GAIN = 12, 4, 2
#: Coordinates that correlate more than this are served about as well by a large basis in either.
_ALIKE = 0.9


@dataclass(frozen=True)
class PerInput(Orthonormal):
    """A basis of its own for each input."""

    name = "orthonormal"
    bases: tuple[Orthonormal, ...] = ()

    def along(self, axis: int) -> Orthonormal:
        """Return that input's basis."""
        return self.bases[axis]

    def family(self, x: Coordinate, degree: int) -> list[Operand]:
        """Return the law's own polynomials, where no input is named."""
        return _named("orthonormal").family(x, degree)

    def bounds(self, law: Distribution, degree: int) -> Floats:
        """Claim none."""
        return np.append(1.0, np.full(degree, np.inf))


def _named(name: str) -> Orthonormal:
    return require_orthonormal(as_basis(name))


def bases_for(law: Distribution) -> list[Orthonormal]:
    """Return the bases that differ on a law, with its own polynomials first."""
    if law.discrete or not law.most_degree:
        return [_named("orthonormal")]
    (low, high), names = law.support, ["orthonormal"]
    # The own polynomials of a heavy tail are in its normal score, which is like a logarithm.
    if not law.heavy_tailed and (low > 0 or (low == 0 and math.isinf(high))):
        names.append("logarithmic")
    if law.name != "uniform":
        names.append("legendre")
    return list(map(_named, names))


def has_unlike_coordinates(law: Distribution) -> bool:
    """Say whether the choice of a coordinate matters even to a large basis."""
    u, ranks = variable("u"), (np.arange(256) + 0.5) / 256
    if len(bases := bases_for(law)) == 1:
        return False
    lines = evaluate(
        [basis.family(Coordinate(law, law.quantile(u), u), 1)[1] for basis in bases], [u], [ranks]
    )
    return bool(np.atleast_2d(np.corrcoef(lines))[0].min() < _ALIKE)


class Families:
    """Every basis of every input, tabulated at some rows."""

    def __init__(
        self,
        coordinates: Sequence[Coordinate],
        variables: Sequence[Expr],
        points: Floats,
        *,
        chooses: bool,
    ) -> None:
        self.laws = [x.law for x in coordinates]
        self.bases = [bases_for(law)[: None if chooses else 1] for law in self.laws]
        rows = points.shape[1]
        most = min(
            _MOST_DEGREE, rows // _ROWS_A_DEGREE, _MOST_NUMBERS / (rows * sum(map(len, self.bases)))
        )
        functions: list[Operand] = []
        #: For each input and basis, the rows of the table that hold its degrees from 0 on.
        self._spans: list[list[range]] = []
        for x, bases in zip(coordinates, self.bases, strict=True):
            self._spans.append([])
            for basis in bases:
                is_classical = (
                    x.law.discrete
                    or (x.law.name == "uniform" and basis is bases[0])
                    or basis.name == "legendre"
                )
                degree = min(
                    max(int(most), _LEAST_DEGREE), _MOST_DEGREE if is_classical else _MOST_COMPUTED
                )
                family = basis.family(x, min(degree, _highest(basis, x.law)))
                self._spans[-1].append(range(len(functions), len(functions) + len(family)))
                functions += family
        self.table = evaluate(functions, variables, list(points))

    def basis(self, choices: Integers) -> PerInput:
        """Return the basis that takes one choice for each input."""
        return PerInput(bases=tuple(bases[k] for bases, k in zip(self.bases, choices, strict=True)))

    def limits(self, choices: Integers) -> Integers:
        """Return each input's highest degree."""
        return np.array([len(spans[k]) - 1 for spans, k in zip(self._spans, choices, strict=True)])

    def terms(self, choices: Integers, indices: Integers) -> Integers:
        """Return each term's factors as rows of the table, for `Products`."""
        starts = np.array([spans[k].start for spans, k in zip(self._spans, choices, strict=True)])
        return np.where(indices > 0, starts + indices, -1)

    def best_for(self, axis: int, present: int, table: Floats, effect: Floats) -> int:
        """Return the basis in which an input's own effect takes the fewest terms.

        `effect` has a row for each output, at the rows that `table` has.
        """
        scores, rows = [], table.shape[1]
        for span in self._spans[axis]:
            count = max(min(len(span), rows // 4, _JUDGING_TERMS), 2)
            directions = np.linalg.qr(table[span[:count]].T)[0]
            left = (effect**2).sum(axis=1, keepdims=True) - np.cumsum(
                (effect @ directions) ** 2, axis=1
            )
            deviances = rows * np.log(np.maximum(left, 1e-13)).mean(axis=0)
            scores.append((deviances + _TERM_COST * np.arange(len(deviances))).min())
        best = int(np.argmin(scores))
        return best if scores[best] < scores[present] - _LEAST_GAIN else present


def _highest(basis: Orthonormal, law: Distribution) -> int:
    """Return the last degree that samples can reach. On a bounded law, all low ones are."""
    return basis.most_degree(law) if np.isfinite(law.support).all() else highest_degree(basis, law)
