"""Summaries of samples that merge without cancellation or overflow."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from quietmc import _core
from quietmc._base.types import Floats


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

    def __add__(self, other: Moments) -> Moments:
        return Moments(_core.merge(self.table, other.table), self._most_extreme(other))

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
        return Moments(np.hstack([first, second]), self._most_extreme(other))

    def _most_extreme(self, other: Moments) -> Floats:
        both = np.sort(np.concatenate([self.extremes, other.extremes], axis=-1))
        return both[..., ::-1][..., : self.extremes.shape[-1]]

    @functools.cached_property
    def count(self) -> int:
        """The number of samples."""
        return int(self.table[0, :, 0].sum())

    @functools.cached_property
    def mean(self) -> Floats:
        """The mean of each output."""
        counts, means, _ = self.table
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
        spread = np.hypot(np.hypot.reduce(self.table[2], axis=0), self.between)
        sd: Floats = spread / np.sqrt(max(self.count - 1, 1))
        return sd

    @property
    def max(self) -> Floats:
        """The greatest value of each output."""
        return self.extremes[0, :, 0]

    @property
    def min(self) -> Floats:
        """The least value of each output."""
        return -self.extremes[1, :, 0]
