"""The snapshots on the reference sample."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from quietmc.kit import Family, Floats, Reduction, Run, SnapshotFactorisation, require_room
from quietmc.plugins.greedy.pivoting import ROUND_OFF, beyond

_ROWS_AT_ONCE = 4096
#: The floor on a query's error is `_FLOOR * median error` at up to `_CHECKS` trial parameters,
#: which widens a typical interval by √(1 + 0.4²), or 8%. A query's sample may miss where that query
#: varies, and so show too small an error.
_FLOOR, _CHECKS = 0.4, 64
#: The online sample has at least `max(_LEAST_ONLINE, _SAMPLES_A_SNAPSHOT * snapshots)` points. The
#: error bar divides each residual by `1 - leverage`, and the mean leverage is
#: `snapshots / samples`. On 20 samples a snapshot that is a 5% correction, and it covers 95% to
#: 97%.
_SAMPLES_A_SNAPSHOT, _LEAST_ONLINE = 20, 200


class Candidate(NamedTuple):
    """A trial parameter on the reference sample."""

    number: int
    mean: float
    #: Its coordinates on the snapshots, as standard deviations, and what they leave of it.
    along: Floats
    rest: Floats
    theta: float


class Reference:
    """Draws the reference sample once, and keeps the chosen snapshots orthonormal on it."""

    def __init__(self, family: Family, run: Run, trial: Floats, count: int) -> None:
        self.family, self.run, self.trial, self.count = family, run, trial, count
        self.samples = run.stream().take(count)
        self.chosen: list[Candidate] = []
        self.scale = 0.0
        self._span = np.empty((0, count))
        self._last: Candidate | None = None

    @property
    def numbers(self) -> list[int]:
        """The places of the snapshots among the trial parameters."""
        return [candidate.number for candidate in self.chosen]

    def candidate(self, number: int) -> Candidate:
        """Evaluate a trial parameter, and project it on the snapshots."""
        if self._last is None or self._last.number != number:
            (values,) = self.family.values(self.run, self.trial[:, [number]], self.samples)
            self.scale = max(self.scale, float(np.abs(values).max()))
            along, rest = beyond(
                (values - values.mean()) / math.sqrt(self.count), self._span[: len(self.chosen)]
            )
            self._last = Candidate(
                number, float(values.mean()), along, rest, float(np.linalg.norm(rest))
            )
        return self._last

    def is_round_off(self, theta: Any) -> Any:
        """Say whether so little is left that it would be no new direction."""
        return theta <= ROUND_OFF * self.scale

    def keep(self, candidate: Candidate, **record: object) -> None:
        """Add a snapshot, and note it in the history."""
        if len(self.chosen) == len(self._span):
            require_room("The snapshots", 3 * self._span.size, "Lower size or reference_samples.")
            self._span = np.vstack([self._span, np.empty((max(len(self._span), 8), self.count))])
        self._span[len(self.chosen)] = candidate.rest / candidate.theta
        self.chosen.append(candidate._replace(rest=np.empty(0)))
        self._last = None
        point = dict(
            zip(self.family.box.names, self.trial[:, candidate.number].tolist(), strict=True)
        )
        self.run.report(size=len(self.chosen), parameters=point, theta=candidate.theta, **record)

    @functools.cached_property
    def condensed(self) -> Floats:
        """A row for each trial parameter, with the covariances of the reference sample.

        It comes from a QR factorisation that takes the sample a block at a time.
        """
        size = self.trial.shape[1]
        require_room("The trial parameters' covariances", 100 * size**2, "Lower trial_size.")
        triangle: Any = np.empty((0, size + 1))
        for start in range(0, self.count, _ROWS_AT_ONCE):
            part = self.samples.part(start, _ROWS_AT_ONCE)
            values = self.family.values(self.run, self.trial, part)
            self.scale = max(self.scale, float(np.abs(values).max()))
            # A first column of ones takes the means out.
            triangle = np.linalg.qr(
                np.vstack([triangle, np.column_stack([np.ones(part.count), values.T])]), mode="r"
            )
        return np.asarray(triangle[1:, 1:].T / math.sqrt(self.count))

    def reduction(self, least: int) -> Reduction:
        """Return the online phase, on a fresh sample of at least `least` points."""
        family, run, size = self.family, self.run, len(self.chosen)
        samples, snapshots = (
            run.stream().take(online_size(least, size)),
            self.trial[:, self.numbers],
        )
        root = np.zeros((size, size))
        for row, candidate in enumerate(self.chosen):
            root[row, : row + 1] = *candidate.along, candidate.theta
        means = np.array([candidate.mean for candidate in self.chosen])
        rule = SnapshotFactorisation(family.sampler, snapshots, samples).rule(
            means, root / math.sqrt(self.count)
        )
        run.spend(size * samples.count)
        affordable = _CHECKS if run.budget is None else run.affordable(0) // samples.count
        checks = self.trial[:, : max(min(_CHECKS, affordable, self.trial.shape[1] // 4), 1)]
        _, _, errors, _ = rule.apply(family.values(run, checks, samples))
        floor = _FLOOR * float(np.median(errors))
        return Reduction(family.sampler, snapshots, self.samples.detached(), [rule], floor)


def online_size(least: int, snapshots: int) -> int:
    """Return a size of sample on which the error bar can be trusted."""
    return max(least, _LEAST_ONLINE, _SAMPLES_A_SNAPSHOT * snapshots)
