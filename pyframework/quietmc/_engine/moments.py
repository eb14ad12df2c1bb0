"""Summaries of samples that merge without cancellation or overflow."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from quietmc import _core
from quietmc._base.types import Floats, Integers

#: The ranks that are kept of each tail.
EXTREMES = 256


@dataclass(frozen=True)
class Moments:
    """A summary of each output of a program. Two merge with ``+``.

    Attributes
    ----------
    table : ndarray, shape (3, scrambles, outputs)
        The count, the mean, and the root of the sum of squared deviations. Independent
        samples make one scramble.
    extremes : ndarray, shape (2, outputs, 256)
        The greatest values, and the least ones negated, each in falling order.

    Examples
    --------
    >>> from quietmc.kit import Program, Run, Stage, variable
    >>> x = variable("x")
    >>> same = Program(Stage([x], [x]))
    >>> ones, threes = (same.moments(Run().given([np.full(2, k)])) for k in (1.0, 3.0))
    >>> both = ones + threes
    >>> both.count, both.mean
    (4, array([2.]))
    """

    table: Floats
    extremes: Floats
    #: If `extremes` has rows for only some outputs, their numbers in rising order.
    _watched: Integers | None = field(default=None, kw_only=True)
    #: In that case, the greatest value of every output, and the least negated.
    _all_ends: Floats | None = field(default=None, kw_only=True)

    @classmethod
    def _of(cls, summary: Sequence[Floats], watched: Sequence[int] | None) -> Moments:
        """Return it from a job's summary."""
        if watched is None:
            return cls(*summary)
        return cls(*summary[:2], _watched=np.array(watched, dtype=int), _all_ends=summary[2])

    def __add__(self, other: Moments) -> Moments:
        return self._with(other, _core.merge(self.table, other.table))

    def followed_by(self, other: Moments, *, same_scramble: bool) -> Moments:
        """Return the summary of these samples and then some more, with their scrambles kept apart.

        Parameters
        ----------
        other : Moments
            The summary of the later samples.
        same_scramble : bool
            Whether the first scramble of `other` continues the last one here, so that they merge.
        """
        first, second = self.table, other.table
        if same_scramble:
            first, second = (
                np.hstack([first[:, :-1], _core.merge(first[:, -1:], second[:, :1])]),
                second[:, 1:],
            )
        return self._with(other, np.hstack([first, second]))

    def _with(self, later: Moments, table: Floats) -> Moments:
        """Return a merged table with the extremes of the outputs that the later sample watched."""
        earlier, ends = self.extremes, None
        if self._watched is not None and later._watched is not None:
            earlier, ends = (
                np.full_like(later.extremes, -np.inf),
                np.maximum(self._ends, later._ends),
            )
            earlier[..., 0] = self._ends[:, later._watched]
            _, old, new = np.intersect1d(self._watched, later._watched, return_indices=True)
            earlier[:, new] = self.extremes[:, old]
        both = np.sort(np.concatenate([earlier, later.extremes], axis=-1))[..., ::-1]
        return Moments(
            table, both[..., : earlier.shape[-1]], _watched=later._watched, _all_ends=ends
        )

    @property
    def _ends(self) -> Floats:
        """The greatest value of each output, and the least negated."""
        return self.extremes[..., 0] if self._all_ends is None else self._all_ends

    @functools.cached_property
    def count(self) -> int:
        """The number of samples."""
        return int(self.table[0, :, 0].sum())

    @functools.cached_property
    def mean(self) -> Floats:
        """The mean of each output."""
        counts, means, _ = self.table
        if len(means) == 1:
            return np.asarray(means[0])
        overall: Floats = means[0] + (counts / self.count * (means - means[0])).sum(axis=0)
        return overall

    @functools.cached_property
    def between(self) -> Floats:
        """The part of the root sum of squares that lies between the scrambles."""
        counts, means, _ = self.table
        spread: Floats = np.hypot.reduce(np.abs(means - self.mean) * np.sqrt(counts), axis=0)
        return spread

    @functools.cached_property
    def sd(self) -> Floats:
        """The sample standard deviation of each output."""
        spread = np.hypot.reduce(self.table[2], axis=0)
        spread = np.hypot(spread, self.between) if self.table.shape[1] > 1 else spread
        sd: Floats = spread / math.sqrt(max(self.count - 1, 1))
        return sd

    @property
    def max(self) -> Floats:
        """The greatest value of each output."""
        return np.asarray(self._ends[0])

    @property
    def min(self) -> Floats:
        """The least value of each output."""
        return np.asarray(-self._ends[1])
