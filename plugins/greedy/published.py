"""The paper's algorithms."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    Algorithm,
    Family,
    Floats,
    Reduction,
    Run,
    orthonormal_rows,
    require_integer,
    require_number,
    spread_beyond,
)
from quietmc.plugins.greedy.pivoting import ROUND_OFF, pivots
from quietmc.plugins.greedy.reference import Candidate, Reference, online_size

#: Each snapshot is kept on the whole reference sample, so this many take 400 MB.
_MOST_SNAPSHOTS = 500
#: `_REFERENCE_SAMPLES` is the paper's M_ref. A budget must pay for one reference sample for each of
#: some dozens of snapshots, so the sample takes at most `budget / _REFERENCE_ONE_IN`.
_REFERENCE_SAMPLES, _REFERENCE_ONE_IN = 100_000, 50
#: The paper's least growth of the small sample, and our cap. Uncapped, its second case asks for a
#: million points at the second snapshot.
_LEAST_GROWTH, _MOST_GROWTH = 1.1, 2
#: A residual of zero may be chance if the small sample has `points < _CONVINCING`.
_CONVINCING = 200


@dataclass(frozen=True)
class _Greedy(Algorithm):
    """The options that the algorithms share.

    Parameters
    ----------
    reference_samples : int, optional
        M_ref: 100000, or a fiftieth of the budget if that is less.
    trial_size : int, default 300
        How many random points of the box to choose from.
    size : int, optional
        The number of snapshots, whatever the stopping rule says.
    """

    reference_samples: int | None = None
    trial_size: int = 300
    size: int | None = None

    def __post_init__(self) -> None:
        self.keep(trial_size=require_integer("trial_size", self.trial_size, at_most=10**6))
        if self.reference_samples is not None:
            self.keep(
                reference_samples=require_integer(
                    "reference_samples", self.reference_samples, at_least=16, at_most=10**8
                )
            )
        if self.size is not None:
            self.keep(size=require_integer("size", self.size, at_most=_MOST_SNAPSHOTS))

    def _reference(self, family: Family, run: Run) -> Reference:
        count = self.reference_samples or run.limits.share(
            _REFERENCE_ONE_IN, most=_REFERENCE_SAMPLES, least=16
        )
        return Reference(family, run, family.box.random(run, self.trial_size), count)


def _spreads(reference: Reference, count: int) -> Floats:
    """Return β of (39) for each trial parameter on a fresh sample, and -1 for the snapshots."""
    family, run, trial = reference.family, reference.run, reference.trial
    samples = run.stream().take(count)
    span = orthonormal_rows(family.values(run, trial[:, reference.numbers], samples))
    betas = np.concatenate(
        [spread_beyond(block, span) for block in family.sampler.blocks(trial, samples)]
    )
    run.spend(trial.shape[1] * count)
    betas[reference.numbers] = -1
    return betas


def _may_go_on(reference: Reference, count: int, evaluations: int) -> bool:
    """Say whether more evaluations leave enough for the online sample, and warn if not."""
    run, size = reference.run, len(reference.chosen) + 1
    needed = run.evaluations + evaluations + (size + 1) * online_size(count, size)
    fits = needed <= run.limits.total
    if fits and (run.limits.may_learn or not reference.chosen):
        return True
    if not (fits or reference.chosen):
        raise InputError(
            f"budget must be at least {needed:,} for the first snapshot, got {run.budget:,}. "
            "Raise it, or lower trial_size or reference_samples."
        )
    run.warn(f"The budget or the time ran out after {size - 1} snapshots. They are kept.")
    return False


@dataclass(frozen=True)
class Heuristic(_Greedy):
    """Algorithm 1: choose on a small sample, which grows when the reference sample disagrees.

    Parameters
    ----------
    gamma : float, default 0.9
        The two variances must agree to a share 1 - gamma².
    initial_samples : int, default 10
    """

    name = "hmc"

    gamma: float = 0.9
    initial_samples: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        self.keep(
            gamma=require_number("gamma", self.gamma, above=0),
            initial_samples=require_integer(
                "initial_samples", self.initial_samples, at_least=2, at_most=10**8
            ),
        )
        if self.gamma >= 1:
            raise InputError(f"gamma must be less than 1, got {self.gamma:g}.")

    def parametric(self, family: Family, run: Run) -> Reduction:
        """Add snapshots until the reference means' error outweighs the small sample's."""
        reference, count = self._reference(family, run), self.initial_samples
        while len(reference.chosen) < min(self.size or _MOST_SNAPSHOTS, reference.trial.shape[1]):
            count = max(count, len(reference.chosen) + 2)
            if not _may_go_on(reference, count, self._step_cost(reference, count)):
                break
            betas = _spreads(reference, count)
            candidate = reference.candidate(int(np.argmax(betas)))
            exhausted = reference.is_round_off(candidate.theta)
            if exhausted and count >= min(_CONVINCING, reference.count // 2):
                break
            if exhausted or self._mismatch(reference, candidate, betas) >= 1 - self.gamma**2:
                larger = math.ceil(
                    (_MOST_GROWTH if exhausted else _growth(reference, candidate)) * count + 1
                )
                if larger > reference.count:
                    run.warn(
                        "The small sample would have outgrown the reference sample after "
                        f"{len(reference.chosen)} snapshots. They are kept. Raise "
                        "reference_samples for more."
                    )
                    break
                count = larger
                continue
            reference.keep(candidate, samples=count, beta=float(betas.max()))
            # The left denominator is M_ref, as in the prose. Line 11 misprints it.
            if (
                self.size is None
                and candidate.along @ candidate.along / reference.count > candidate.theta**2 / count
            ):
                break
        return reference.reduction(count)

    def _step_cost(self, reference: Reference, count: int) -> int:
        return int((reference.trial.shape[1] + len(reference.chosen)) * count + reference.count)

    def _mismatch(self, reference: Reference, candidate: Candidate, betas: Floats) -> float:
        return abs(1 - float(betas.max() / candidate.theta) ** 2)


def _growth(reference: Reference, candidate: Candidate) -> float:
    """Return b, from the ratio of φ of (13). It is capped at 2, or the sample explodes."""

    def log_phi(theta: float) -> float:
        dimension, log_square = reference.family.dimension, 2 * math.log(theta)
        damping = (
            math.log(np.logaddexp(math.log(2), -log_square)) if dimension == 2 and theta <= 1 else 0
        )
        return max(dimension, 2) * (log_square - damping)

    gap = log_phi(reference.chosen[-1].theta) - log_phi(candidate.theta) if reference.chosen else 0
    return max(_LEAST_GROWTH, math.exp(min(gap, math.log(_MOST_GROWTH))))


@dataclass(frozen=True)
class StrongHeuristic(Heuristic):
    """Algorithm 1 with the check made at every trial parameter. It is for comparison only."""

    name = "shmc"

    def _step_cost(self, reference: Reference, count: int) -> int:
        table = 0 if "condensed" in vars(reference) else reference.trial.shape[1] * reference.count
        return super()._step_cost(reference, count) + table

    def _mismatch(self, reference: Reference, candidate: Candidate, betas: Floats) -> float:
        rows = reference.condensed
        span = np.linalg.qr(rows[reference.numbers].T)[0]
        thetas = np.linalg.norm(rows - rows @ span @ span.T, axis=1)
        open_ = (betas >= 0) & ~reference.is_round_off(thetas / 100)
        return float(np.abs(1 - (betas[open_] / thetas[open_]) ** 2).max(initial=0))


@dataclass(frozen=True)
class Ideal(_Greedy):
    """Algorithm 2: choose on the reference sample itself. It is for comparison only.

    Parameters
    ----------
    epsilon : float, optional
        Stop once θ is below this. By default it is a hundredth of the first θ.
    """

    name = "imc"

    epsilon: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.epsilon is not None:
            self.keep(epsilon=require_number("epsilon", self.epsilon, above=0))

    def parametric(self, family: Family, run: Run) -> Reduction:
        """Take the pivots of a QR factorisation."""
        reference = self._reference(family, run)
        if _may_go_on(reference, 0, (reference.trial.shape[1] + 1) * reference.count):
            rows = reference.condensed
            for number, theta in itertools.islice(
                pivots(rows, ROUND_OFF * reference.scale), self.size or _MOST_SNAPSHOTS
            ):
                if not _may_go_on(reference, 0, reference.count):
                    break
                reference.keep(reference.candidate(number), samples=reference.count, beta=theta)
                if self.size is None and theta < (self.epsilon or reference.chosen[0].theta / 100):
                    break
        return reference.reduction(0)


@dataclass(frozen=True)
class Scheduled(_Greedy):
    """The MC-greedy algorithm of Section 3.1, on sample sizes that you give.

    Parameters
    ----------
    samples : int, list of int or callable, default 1000
        M_n, for n from 1. A list also sets the number of snapshots, which is otherwise 20.
    """

    name = "mc-greedy"

    samples: Any = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        self._schedule()

    def _schedule(self) -> list[int]:
        listed = list(self.samples) if np.iterable(self.samples) else []
        counts = [
            self.samples(n)
            if callable(self.samples)
            else listed[min(n, len(listed)) - 1]
            if listed
            else self.samples
            for n in range(1, (self.size or len(listed) or 20) + 1)
        ]
        return [
            require_integer(f"samples, for snapshot {n},", count, at_least=n + 1, at_most=10**8)
            for n, count in enumerate(counts, 1)
        ]

    def parametric(self, family: Family, run: Run) -> Reduction:
        """Take the parameter with the largest residual on each sample in turn."""
        reference, counts = self._reference(family, run), self._schedule()
        for count in counts[: reference.trial.shape[1]]:
            if not _may_go_on(
                reference, count, 2 * reference.trial.shape[1] * count + reference.count
            ):
                break
            betas = _spreads(reference, count)
            candidate = reference.candidate(int(np.argmax(betas)))
            if reference.is_round_off(candidate.theta):
                break
            reference.keep(candidate, samples=count, beta=float(betas.max()))
        return reference.reduction(counts[max(len(reference.chosen) - 1, 0)])
