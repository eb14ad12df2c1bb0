"""Laws that are sampled natively from a table."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._graph import fn
from quietmc._graph.expr import Expr, Operand, as_expr
from quietmc._graph.table import Table, search
from quietmc._laws.distribution import FARTHEST_SCORE, Distribution, on_arrays, score_of
from quietmc._laws.piecewise import Piecewise

#: The most atoms of a discrete law. Their table then takes 32 MB.
_MOST_ATOMS = 2**22
#: The three-term recurrence on a few likely atoms loses its digits beyond this degree.
_MOST_DEGREE = 16
#: The three-term recurrence is followed only while its root mean square error < _RECURRENCE_ERROR,
#: since a control's mean is wrong by as much. At an atom that lies apart, as a large claim does, it
#: loses its digits far sooner than `_MOST_DEGREE`.
_RECURRENCE_ERROR = 1e-12
#: A law has a function for each atom if atoms <= _MOST_LEVELS and every chance >= _LEAST_LEVEL. The
#: functions past the recurrence are read from a table.
_MOST_LEVELS, _LEAST_LEVEL = 128, 1e-4
#: A value's distance from a finite end is at least max(_LEAST_DISTANCE, _LEAST_SHARE * |end|).
_LEAST_DISTANCE, _LEAST_SHARE = 1e-300, 1e-16
#: A mass function may add up to this much less than 1 by round-off, as Poisson's does in billions.
_MOST_MISSING = 1e-3
#: The bulk of a law leaves out this chance on each side.
_BULK = 0.01
#: An end is too far to measure from if its distance from 0 > _FAR_END * the values' size, since a
#: value would lose four digits.
_FAR_END = 1e4


def without_far_ends(low: float, high: float, size: float) -> tuple[float, float]:
    """Return the ends, with infinity for one that values of some size cannot be measured from.

    Values are measured from the lower end, or from the upper where there is no lower.

    Examples
    --------
    >>> without_far_ends(-1e30, 2, size=1), without_far_ends(0, 1e30, size=1)
    ((-inf, 2), (0, 1e+30))
    """
    if math.isfinite(low) and not -low > _FAR_END * size:
        return low, high
    return -math.inf, math.inf if high > _FAR_END * size else high


class Tabulated(Distribution):
    """A continuous law whose quantile is known only as a function on arrays.

    The table maps the normal score to the logarithm of the distance from each finite end. That
    is smooth for most laws, and keeps the relative accuracy in the tails. Its root mean square
    error is about 1e-13.
    """

    @abstractmethod
    def tail_quantiles(self, chances: Floats, *, upper: bool) -> Floats:
        """Return the values that leave given probabilities in one tail.

        Parameters
        ----------
        chances : ndarray, shape (n,)
            A chance of 0 must give that end of the support, which may be infinite.
        upper : bool
            Whether the chances lie above the values. Otherwise they lie below.
        """

    @functools.cached_property
    def support(self) -> tuple[float, float]:
        """The least and greatest values. An end far beyond nearly all the mass is infinite."""
        (low, near_low), (high, near_high) = (
            self.tail_quantiles(np.array([0, _BULK]), upper=side).tolist() for side in (False, True)
        )
        return without_far_ends(low, high, max(abs(near_low), abs(near_high)))

    def quantile(self, u: Expr) -> Expr:
        """Return the quantile at `u`, interpolated from the table."""
        (low, high), level = self.support, self._table(fn.normal_quantile(u))
        # This changes no value, and lets the graph show how far the law reaches.
        centres, swings = self._table.series[:, 0], np.abs(self._table.series[:, 1:]).sum(axis=1)
        level = fn.clip(level, float((centres - swings).min()), float((centres + swings).max()))
        if math.isfinite(low) and math.isfinite(high):
            return low + (high - low) / (1 + fn.exp(-level))
        if math.isfinite(low) or math.isfinite(high):
            return low + fn.exp(level) if math.isfinite(low) else high - fn.exp(-level)
        middle, width = self._middle_and_width
        return middle + width * fn.sinh(level)

    def rank(self, x: Expr) -> Expr:
        """Return the distribution function at `x`, interpolated from the table's inverse."""
        return fn.normal_cdf(self._score(self._level(x)))

    def rule(self) -> tuple[Floats, Floats]:
        """Return a rule that respects the pieces of the table."""
        return self._rule_on(np.union1d(self._table.edges, np.linspace(-8, 8, 161)))

    @property
    def _source_error(self) -> float:
        """By how much the chances of `tail_quantiles` may be off."""
        return 0.0

    @functools.cached_property
    def _table_error(self) -> float:
        table = self._table
        scores = (table.edges[1:] + table.edges[:-1]) / 2
        chances = np.exp(-(scores**2) / 2) * np.diff(table.edges)
        levels, chances = table.series[:, 0], chances / chances.sum()
        swings = np.abs(table.series[:, 1]) / 2
        spread = chances @ (np.abs(levels - chances @ levels) + swings)
        return float(chances @ table.errors / (spread or 1)) + self._source_error

    @functools.cached_property
    def _lost_mass(self) -> list[tuple[float, float, float]]:
        scores = np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, 165)
        values, lost_masses = self._at_scores(scores), []
        for end, side in zip(self.support, (1, -1), strict=True):
            step = side * 4 * max(_LEAST_DISTANCE, _LEAST_SHARE * abs(end))
            if math.isfinite(end) and np.any(lost := np.abs(values - end) <= abs(step)):
                score = (side * scores[lost]).max()
                lost_masses.append((end, step, math.erfc(-score / math.sqrt(2)) / 2))
        return lost_masses

    @functools.cached_property
    def _middle_and_width(self) -> tuple[float, float]:
        quartile, middle = self.tail_quantiles(np.array([0.25, 0.5]), upper=False).tolist()
        return middle, 4 * (middle - quartile)

    def _level(self, x: Expr) -> Expr:
        ends = [
            (sign, end)
            for sign, end in zip((1, -1), self.support, strict=True)
            if math.isfinite(end)
        ]
        logs = [
            sign * fn.log(fn.maximum(sign * (x - end), _LEAST_DISTANCE, _LEAST_SHARE * abs(end)))
            for sign, end in ends
        ]
        middle, width = self._middle_and_width
        return fn.clip(fn.total(logs) if logs else fn.asinh((x - middle) / width), -700, 700)

    def _levels(self, scores: Floats) -> Floats:
        from scipy.special import ndtr

        values = np.empty_like(scores)
        with np.errstate(all="ignore"):
            for upper in (False, True):
                side = (scores > 0) == upper
                values[side] = self.tail_quantiles(ndtr(-np.abs(scores[side])), upper=upper)
        if np.isnan(values).any():
            raise InputError(f"The quantiles of {self} are not numbers. Check its parameters.")
        return on_arrays(self._level)(values)

    @functools.cached_property
    def _score(self) -> Piecewise:
        return score_of(self._table)

    @functools.cached_property
    def _table(self) -> Piecewise:
        middle, width = self._middle_and_width
        # A law far from zero has fewer digits to give.
        noise = 1e-13 + 1e-15 * abs(middle) / (width or 1)

        def allowance(scores: Floats, levels: Floats) -> Floats:
            chance = np.exp(-(scores**2).min(axis=1) / 2) * np.ptp(scores, axis=1)
            allowed: Floats = noise * (1 + np.abs(levels).max(axis=1)) / np.sqrt(chance)
            return allowed

        return Piecewise(self._levels, np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, 3), allowance)


class Discrete(Distribution):
    """A discrete law whose atoms can be listed, apart from a total probability of 1e-16."""

    discrete = True

    @abstractmethod
    def atoms(self) -> tuple[Floats, Floats]:
        """Return the values in rising order, and their chances."""

    def rule(self) -> tuple[Floats, Floats]:
        """Return the atoms and their chances, as the points and weights of a quadrature rule."""
        return self._tables[0].values, self._tables[1]

    def quantile(self, u: Expr) -> Expr:
        """Return the first atom at which the distribution function exceeds `u`."""
        values, chances = self._tables
        below = np.cumsum(chances)[:-1]
        if u.op != "ndtr":
            return values[search(below, u)]
        # A chance near 1 has few digits, and the normal score of the nearer tail has them all.
        above, score = np.cumsum(chances[::-1])[::-1][1:], on_arrays(fn.normal_quantile)
        return values[search(np.where(below < above, score(below), -score(above)), u.args[0])]

    def rank(self, x: Expr) -> Expr:
        """Return the middle of the distribution function's jump at the atom nearest to `x`."""
        chances = self.rule()[1]
        return Table(np.cumsum(chances) - chances / 2)[self._nearest(x)]

    def polynomials(self, x: Operand, degree: int) -> list[Operand]:
        """Return the orthonormal polynomials. One of high degree is that at the nearest atom."""
        atoms, chances = self.rule()
        weighted = self._lanczos(degree)[2]
        family = super().polynomials(x, min(degree, _MOST_DEGREE))
        with np.errstate(all="ignore"):
            recurred = super().polynomials(atoms, len(family) - 1)  # type: ignore[arg-type]
            errors = [
                np.linalg.norm(polynomial * np.sqrt(chances) - right)
                for polynomial, right in zip(recurred, weighted, strict=False)
            ]
        # A line has no digits to lose.
        sound = next(
            (k for k, error in enumerate(errors) if k > 1 and not error < _RECURRENCE_ERROR),
            len(family),
        )
        if sound > degree:
            return family
        table, atom = Table(weighted / np.sqrt(chances)), self._nearest(as_expr(x))
        return [*family[:sound], *(table[k, atom] for k in range(sound, degree + 1))]

    def _nearest(self, x: Expr) -> Expr:
        values = self.rule()[0]
        return search((values[1:] + values[:-1]) / 2, x)

    @property
    def most_degree(self) -> int:
        """One less than the atoms. If they are many or some are rare, it is at most 16."""
        chances = self.rule()[1]
        has_all = len(chances) <= _MOST_LEVELS and chances.min() >= _LEAST_LEVEL
        return len(chances) - 1 if has_all else min(len(chances) - 1, _MOST_DEGREE)

    @property
    def _table_error(self) -> float:
        """What the chances lack of 1 shows how many of their digits are right."""
        missing = abs(float(self._atoms[1].sum()) - 1)
        # A plugin may give weights that it leaves to be scaled.
        return missing if missing < _MOST_MISSING else 0.0

    @functools.cached_property
    def _atoms(self) -> tuple[Floats, Floats]:
        return self.atoms()

    @functools.cached_property
    def _tables(self) -> tuple[Table, Floats]:
        values, chances = self._atoms
        kept = chances > 1e-40
        return Table(values[kept]), chances[kept] / chances[kept].sum()


def lattice_atoms(
    law: object, middle: float, chance: Callable[[Floats], Floats]
) -> tuple[Floats, Floats]:
    """Return the atoms of a law whose values are whole numbers apart, for `Discrete.atoms`.

    Parameters
    ----------
    law : object
        It is only shown in the error message, if the law has too many likely values.
    middle : float
        One of the values near the centre, such as the median. The search spreads out from it.
    chance : callable
        The probability mass function, on arrays. It must give 0 outside the support.

    Returns
    -------
    values, chances : ndarray
        The values in rising order, without those of chance 0.

    Examples
    --------
    >>> lattice_atoms("a coin", 0, lambda k: 0.5 * ((k == 0) | (k == 1)))
    (array([0., 1.]), array([0.5, 0.5]))
    """
    for reach in 2 ** np.arange(6, _MOST_ATOMS.bit_length() - 1):
        values = middle + np.arange(-reach, reach + 1.0)
        chances = np.asarray(chance(values))
        if max(chances[0], chances[-1]) * reach < 1e-16 and chances.sum() > 1 - _MOST_MISSING:
            return values[chances > 0], chances[chances > 0]
    raise InputError(
        f"A discrete law may have {_MOST_ATOMS:,} likely values around its median, with all but "
        f"1e-16 of its mass, and {law} has more. Use a continuous input, and round it in the "
        "function."
    )
