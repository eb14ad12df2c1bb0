"""Narrows some quantiles' intervals, by the chances beyond a grid of levels across each.

The interval runs from the last level that is surely passed too often, to the first that is surely
passed too seldom. The next stage has a narrower grid and more samples. Only sums are kept, so the
memory does not grow.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from quietmc.kit import Expr, Floats, Phase, Run, as_expr
from quietmc.kit._internal import Assessment, Cause, Estimator, Move, Proposal
from quietmc.plugins.quantiles.question import TailQuestion
from quietmc.plugins.quantiles.search import QuantileSearch
from quietmc.plugins.quantiles.tuning import RULES

#: Indicators of many levels gain nothing from a fit, and a line through each costs too much.
_LEFT_OUT = Phase.CONDITION, Phase.REWEIGHT, Phase.CONTROL
#: With no tolerance, a callback's one stage leaves this share in case a grid misses its quantile.
_KEPT_BACK = 0.1


class Stages(Estimator):
    """Quantiles that share their samples. `excess` is a half-width over what is allowed."""

    def __init__(
        self,
        question: TailQuestion,
        searches: Sequence[QuantileSearch],
        proposal: Proposal | None,
        excess: Callable[[QuantileSearch], float],
        run: Run,
    ) -> None:
        self.run, self._question, self._proposal = run, question, proposal
        self._searches, self._excess, self._stages = searches, excess, 0
        self._take(searches)

    def assess(self) -> Assessment:
        """Return each excess, as an error that is to come down to 1."""
        excesses = np.array(list(map(self._excess, self._searches)))
        return Assessment.of_error(np.ones(len(excesses)), excesses)

    def _tolerance(self, now: Assessment) -> Floats:
        return now.value

    def _record(self, now: Assessment) -> None:
        return None

    def moves(self, now: Assessment, is_done: bool) -> Iterator[Move]:
        """Yield a stage for the quantiles that are too wide, or that their last grid missed."""
        lost = [search for search in self._searches if not search.is_held]
        is_spent = self.run.limits.left < self._question.batch / 4
        if self._stages >= RULES.most_stages or is_spent or (self._fell_short and not lost):
            return
        pairs = zip(self._searches, now.half_width, strict=True)
        if self.run.has_tolerance:
            wide = [search for search, excess in pairs if excess > 1 and not search.is_flat]
        else:
            wide = list(self._searches) if self._stages < len(self._shares) else []
        if due := [search for search in self._searches if search in lost or search in wide]:
            yield Move(lambda: self._take(due), is_required=bool(lost))

    @property
    def _shares(self) -> list[float]:
        """With no tolerance, those of what is left that the planned stages take."""
        if not self._question.native:
            return [1 - _KEPT_BACK]
        return [RULES.narrowing_share**2, RULES.narrowing_share, 1.0]

    def _take(self, searches: Sequence[QuantileSearch]) -> bool:
        size = grid_size(self._question)
        grids = [search.grid(size) for search in searches]
        sizes, share, errors = list(map(len, grids)), 1.0, [0.0] * len(grids)
        if self.run.has_tolerance:
            most_gain = (size - 1) / RULES.cells_an_interval
            errors = [
                search.next_error(self._excess(search), most_gain) + 1e-300 for search in searches
            ]
        elif self._stages < len(self._shares):
            share = self._shares[self._stages]

        def beyond(graphs: Sequence[Expr]) -> list[Expr]:
            return [
                as_expr(search.sign * graphs[search.output] > level)
                for search, grid in zip(searches, grids, strict=True)
                for level in grid.tolist()
            ]

        # The levels of one grid vouch for each other, as one at its end may never be passed.
        spans = [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(sizes)])]
        run = self.run.child(share, tolerance=(np.repeat(errors, sizes), 0), output_groups=spans)
        part = self._question.means(beyond, sum(sizes), self._proposal, run, *_LEFT_OUT)
        chances = Assessment.of_result(part)
        biases = 0 * chances.value if chances.bias is None else chances.bias
        rows = np.array([chances.value, chances.above, chances.stderr, biases])
        for search, grid, span in zip(searches, grids, spans, strict=True):
            search.is_held, search.part = search.update(grid, *rows[:, span]), part
        self._stages, self._fell_short = self._stages + 1, chances.has(Cause.TOLERANCE)
        return True


def grid_size(question: TailQuestion) -> int:
    """Return the number of levels across one quantile."""
    return RULES.cheap_levels if question.native else RULES.expensive_levels
