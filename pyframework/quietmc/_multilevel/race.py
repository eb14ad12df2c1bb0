"""Tries other ways to sample the levels, and keeps one that saves work.

No pilot can tell beforehand whether a control will repay its learning, so this is the rent-or-buy
rule: go on with the sampler in hand, and pay for a trial only once it is a small part of both the
work done and the work left. A trial that fails then wastes a bounded share of the run. A trial
can also win by luck, so the levels that it displaced keep a share of the work, and may come back.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from quietmc._base.types import Floats
from quietmc._multilevel.estimate import MultilevelEstimate
from quietmc._multilevel.levels import Level, LevelSampler
from quietmc._sampling.run import Run


class _Levels(Protocol):
    """What a race reads and changes of a `MultilevelEstimator`."""

    run: Run
    sampler: LevelSampler
    levels: list[Level]
    refines: bool
    work: float

    @property
    def sampling_work(self) -> float: ...

    def goal(self, estimate: MultilevelEstimate) -> Floats: ...

    def combined(self, levels: Sequence[Level]) -> MultilevelEstimate: ...

    def started(self, sampler: LevelSampler, number: int, *, relative: bool = True) -> Level: ...

    def double(self, level: Level) -> bool: ...


@dataclass(frozen=True)
class LevelRaceRules:
    """When to try a rival, and when to keep it."""

    #: A trial waits until the sampling work >= work_done * the rival's set-up. Sobol points look
    #: poor on a small sample, so an earlier forecast would overstate the work that is left.
    work_done: float = 2
    #: A rival is tried only if the work that it could save >= work_at_stake * its set-up. A winner
    #: is set up on three levels and halves the work at least, so it breaks even at 6.
    work_at_stake: float = 8
    #: A rival that lost is tried again once the sampling work >= retrial * that at its last trial,
    #: as its gain grows with the accuracy. The retrials then add up to a ninth of the last.
    retrial: float = 10
    #: A rival is tried only if the paths left in the budget >= max(paths spent, least_paths_left),
    #: or a winner would have none to win on.
    least_paths_left: int = 2**16
    #: A trial is sampled only while its work < the work so far / trial_one_in.
    trial_one_in: int = 16
    #: A trial is sampled only while its paths < most_trial_paths, by when its Sobol points show
    #: their rate.
    most_trial_paths: int = 2**15
    #: A rival wins if its work to the goal < the work left / saving. A variance on 8 scrambles is
    #: good only to a factor of about 2.
    saving: float = 2
    #: Rivals are compared on the work to the goal, or to the noise / farthest_sight if that is
    #: nearer.
    farthest_sight: float = 30
    #: A displaced level is sampled further while its work < min(the sampling work, the work
    #: left) / displaced_one_in.
    displaced_one_in: int = 8


RULES = LevelRaceRules()
#: The bias is read from the three finest levels, so a winner takes them all.
_TAKEN = 3


class LevelRace:
    """The rivals of an estimator's sampler, and what has been tried of them."""

    def __init__(self, rivals: Sequence[LevelSampler]) -> None:
        self._rivals = rivals
        #: By rival and level, the sampling work at its last trial.
        self._tried: dict[tuple[LevelSampler, int], float] = {}
        self._outcomes: list[str] = []
        #: The last sampler to be displaced by one with no control, and its levels.
        self._displaced: tuple[LevelSampler, list[Level]] | None = None

    @property
    def why(self) -> str:
        """The last trials, in words."""
        return (
            "; ".join(self._outcomes[-2:])
            or "the work left never came to enough to repay learning a control"
        )

    def advance(self, estimator: _Levels, estimate: MultilevelEstimate) -> bool:
        """Try a rival on the finest level, or its control on the base. Say whether one was due."""
        goal, finest = estimator.goal(estimate), len(estimator.levels) - 1
        left = estimate.work_to(goal)
        if self._look_again(estimator, estimate):
            return True
        for rival in self._rivals:
            # A control that has won is not given up for none.
            if rival is estimator.sampler or (estimator.sampler.learn and not rival.learn):
                continue
            for number in dict.fromkeys([finest, estimate.first] if rival.learn else [finest]):
                stake = left if number == finest else left * estimate.shares(goal)[number]
                if self._is_due(estimator, rival, number, stake):
                    self._tried[rival, number] = estimator.sampling_work
                    # Far off, the noise in two rates would outweigh all that the samples show.
                    near = np.maximum(goal, estimate.noise / RULES.farthest_sight)
                    self._try(
                        estimator, rival, number, estimate.work_to(near), near, estimate.room(near)
                    )
                    return True
        return False

    def _look_again(self, estimator: _Levels, in_hand: MultilevelEstimate) -> bool:
        """Return to the displaced levels, or sample one of them. Say whether either was due."""
        if self._displaced is None:
            return False
        sampler, levels = self._displaced
        if [level.steps for level in levels] != [level.steps for level in estimator.levels]:
            return False
        estimate = _as_rival(estimator, levels)
        # A goal depends on the estimate. If each set of levels were judged by the other's, both
        # could look the cheaper, and they would change places for ever.
        goal = np.minimum(estimator.goal(in_hand), estimator.goal(estimate))
        left = in_hand.work_to(goal)
        if estimate.work_to(goal) < left / RULES.saving:
            self._outcomes.append(f"{sampler.describe()}: taken up again")
            self._displaced = estimator.sampler, estimator.levels
            estimator.sampler, estimator.levels = sampler, levels
            return True
        work = np.array([level.work for level in levels])
        neediest = levels[np.argmax(estimate.variances(goal) / work)]
        is_due = RULES.displaced_one_in * neediest.work < min(estimator.sampling_work, left)
        return is_due and estimator.double(neediest)

    def _is_due(self, estimator: _Levels, rival: LevelSampler, number: int, stake: float) -> bool:
        run, setup = estimator.run, rival.setup_work(estimator.levels[number].steps)
        wait = max(RULES.work_done * setup, RULES.retrial * self._tried.get((rival, number), 0))
        paths = max(run.evaluations, RULES.least_paths_left) + _TAKEN * rival.learning_paths
        return (
            estimator.sampling_work >= wait
            and stake >= RULES.work_at_stake * setup
            and run.limits.affords(paths, _TAKEN * setup, estimator.work)
        )

    def _try(
        self,
        estimator: _Levels,
        rival: LevelSampler,
        number: int,
        left: float,
        goal: Floats,
        room: Floats,
    ) -> None:
        trial = estimator.started(rival, number, relative=False)
        while (
            RULES.trial_one_in * trial.work < estimator.work
            and trial.tally.count < RULES.most_trial_paths
        ):
            if not estimator.double(trial):
                break
        is_finest = number == len(estimator.levels) - 1
        below = range(number - _TAKEN + 1, number) if is_finest and estimator.refines else range(0)
        # The levels below should vary as the trial does, at half the cost for each halving fewer.
        imagined = list(estimator.levels)
        imagined[number] = trial
        for lower in below:
            imagined[lower] = dataclasses.replace(trial, cost=trial.cost / 2 ** (number - lower))
        # Levels that are copies of one trial show no bias, but will have as much as the others.
        work = _as_rival(estimator, imagined).work_to(room if below else goal)
        if below:
            work += rival.learning_work(trial.steps)
        wins = work < left / RULES.saving
        self._outcomes.append(
            f"{rival.describe()} at {trial.steps} steps: {'kept' if wins else 'dropped'}, at "
            f"{work / left:.2g} times the work"
        )
        if wins:
            self._displaced = None if rival.learn else (estimator.sampler, list(estimator.levels))
            estimator.levels[number] = trial
            for lower in below:
                estimator.levels[lower] = estimator.started(rival, lower, relative=False)
            if is_finest:
                estimator.sampler = rival


def _as_rival(estimator: _Levels, levels: Sequence[Level]) -> MultilevelEstimate:
    """Return the estimate from other levels. A budget counts paths, so cheaper ones save none."""
    if estimator.run.fixed_budget is not None:
        levels = [
            dataclasses.replace(level, cost=in_hand.cost)
            for level, in_hand in zip(levels, estimator.levels, strict=True)
        ]
    return estimator.combined(levels)
