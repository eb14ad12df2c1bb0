"""A sum of independent means, whose samples go where they cut its variance most for their cost."""

from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar

import numpy as np

from quietmc._base.types import Floats
from quietmc._estimation.refine import Estimator, Move
from quietmc._sampling.tally import Tally

#: A term is not doubled if its variance < this * the greatest, even when the term that matters
#: cannot be afforded. That would narrow the interval by under 0.5%.
_LEAST_VARIANCE_SHARE = 0.02
#: A round ends once its work >= _ROUND_WORK. Planning one takes about a millisecond.
_ROUND_WORK = 2e7
#: A round goes on only while more work would be needed even if each doubling divided its term's
#: variance by this.
_BEST_FALL = 4


class Term(Protocol):
    """One of the means."""

    @property
    def tally(self) -> Tally: ...

    @property
    def work(self) -> float:
        """What its samples have cost, and so what doubling them would."""


_Term = TypeVar("_Term", bound=Term)


class Sum(Estimator, Generic[_Term]):
    """An estimator whose `levels` are such terms."""

    levels: list[_Term]

    def double(self, level: _Term) -> bool:
        """Double a level's samples, and say whether that could be paid for.

        Parameters
        ----------
        level : object
            One of `levels`, or one that may become so.
        """
        before, count = level.work, level.tally.count
        # A tally knows its own pace, and so is left to judge the time.
        has_room = self.run.limits._has_room(count, before, self.work)
        has_grown = has_room and level.tally.grow(2 * count, 2 * count)
        self.work += level.work - before
        return has_grown

    def _doubling(self, level: _Term) -> Move:
        """Return the move for a level whose error cannot yet be believed."""
        return Move(lambda: self.double(level), is_required=True)

    def _more_samples(self, variances: Floats) -> Move:
        """Return the move that doubles the best levels. `variances` are shares of the goal's."""
        return Move(lambda: self._double_best(variances.copy()))

    def _double_best(self, variances: Floats) -> bool:
        before, counts_samples = self.work, self.run.fixed_budget is not None
        while True:
            costs = [level.tally.count if counts_samples else level.work for level in self.levels]
            least = _LEAST_VARIANCE_SHARE * variances.max()
            ranked = [k for k in np.argsort(-variances / costs) if variances[k] > least]
            doubled = next((k for k in ranked if self.double(self.levels[k])), None)
            if doubled is None:
                return self.work > before
            variances[doubled] /= _BEST_FALL
            if variances.sum() <= 1 or self.work - before >= _ROUND_WORK:
                return True


def pooled_dof(errors: Floats, dofs: Sequence[int]) -> int:
    """Return Satterthwaite's degrees of freedom for a sum, at the worst of its outputs.

    `errors` has the standard errors of the independent terms, with shape (terms, outputs).

    Examples
    --------
    >>> pooled_dof(np.ones((2, 1)), [7, 7])
    14
    """
    shares = (np.maximum(errors, 1e-300) / np.maximum(errors.max(axis=0), 1e-300)) ** 2
    pooled = shares.sum(axis=0) ** 2 / (np.reciprocal(np.array(dofs, float)) @ shares**2)
    return round(float(np.min(pooled)))
