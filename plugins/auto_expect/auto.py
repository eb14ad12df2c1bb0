"""The default algorithm for diffusions."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass

from quietmc import Estimate, InputError
from quietmc.kit import (
    MOST_ON_GRID,
    Algorithm,
    Control,
    Expectation,
    LevelSampler,
    MultilevelEstimator,
    NotFiniteError,
    Process,
    Run,
    aligned,
    importance_sampled,
    require_choice,
)
from quietmc.plugins.auto_expect.learned import on_grid, on_paths
from quietmc.plugins.auto_expect.race import Race

#: Each payoff has a control of its own, with its own grids in memory. The race counts their work
#: but not their size, so it does not try them for a long list of payoffs.
_MOST_PAYOFFS = 8
#: A smoothed process is tried first if its model follows all but this share of the variance.
_MOST_UNEXPLAINED = 0.02


@dataclass(frozen=True)
class Auto(Algorithm):
    """Sobol points on coupled step sizes, and a learned control wherever that saves work.

    Parameters
    ----------
    control : {"auto", "grid", "regression", "none"} or a result's `control`
        Value functions on a grid serve up to three states, and a regression any number.
    smoothing : bool, default True
        Whether to integrate one direction of the noise out, where that can be done.
    importance : bool, default True
        Whether to learn a change of measure for a payoff that a pilot hardly ever meets.
    """

    name = "auto"

    control: str | Control = "auto"
    smoothing: bool = True
    importance: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.control, Control):
            require_choice("control", self.control, ["auto", "grid", "regression", "none"])

    def expect(self, problem: Expectation, run: Run) -> Estimate:
        """Extrapolate over halving step sizes, under the best scheme for the SDE."""
        process = problem.process()
        if self.control not in ("auto", "none"):
            return MultilevelEstimator(problem, run, self._chosen(process, run)).estimate()
        smooth = problem.smoothed(process, run) if self.smoothing else None
        is_integrated = smooth is not None and smooth.smoothing and smooth.smoothing.is_exact
        if self.importance and not is_integrated and (rare := importance_sampled(problem, run)):
            return rare
        if smooth is not None:
            # A copy of a path, or a model of a payoff, may go where the true one does not.
            with contextlib.suppress(NotFiniteError):
                return self._raced(problem, run, process, smooth)
        return self._raced(problem, run, process, None)

    def _raced(
        self, problem: Expectation, run: Run, process: Process, smooth: Process | None
    ) -> Estimate:
        """Start on the likeliest way to sample, with the others as its rivals."""
        ways = [process]
        if smooth is not None and (found := smooth.smoothing):
            ways = [smooth, process] if found.unexplained < _MOST_UNEXPLAINED else [process, smooth]
            ways = [smooth] if _is_whole(smooth, process) else ways
        first, *others = (aligned(own, run) for own in ways)
        # An exact step has one level, and so nothing to couple.
        if problem.steps is None and math.isfinite(process.order):
            others.insert(0, first)
        rivals = [LevelSampler(own, sobol=True) for own in others]
        if self.control == "auto" and _can_learn(process) and len(process.payoffs) <= _MOST_PAYOFFS:
            rivals.append(on_grid(process, run) if _fits_grid(process) else on_paths(process, run))
        coupled = LevelSampler(first, sobol=True, coupled=True)
        race = self.race(rivals) if rivals else None
        return MultilevelEstimator(problem, run, coupled, race=race).estimate()

    def race(self, rivals: Sequence[LevelSampler]) -> Race:
        """Return the policy for trying other samplers. The kit's `rivals` ask for it too."""
        return Race(rivals)

    def _chosen(self, process: Process, run: Run) -> LevelSampler:
        """Return the sampler with the control that the user asked for."""
        if isinstance(given := self.control, Control):
            return LevelSampler(process, sobol=True, learn=lambda _: given)
        if not _can_learn(process) or (self.control == "grid" and not _fits_grid(process)):
            raise InputError(
                "A learned control is not for sensitivities. It needs Gaussian increments, "
                f"and a grid takes at most {MOST_ON_GRID} states and motions, got "
                f"{len(process.state)} and {len(process.drivers)} under "
                f"{process.scheme.name!r}. Use control='auto'."
            )
        return on_grid(process, run) if self.control == "grid" else on_paths(process, run)


def _is_whole(smooth: Process, process: Process) -> bool:
    """Say whether one normal was integrated out of every term, so that the original is no rival.

    With more normals the noise is turned, which can spoil a sum of independent parts.
    """
    found, normals = smooth.smoothing, len(smooth.opening) - len(process.opening)
    return bool(found and found.is_exact and not found.unexplained and normals == 1)


def _can_learn(process: Process) -> bool:
    return process.is_gaussian and not process.is_derived


def _fits_grid(process: Process) -> bool:
    marks = [len(jump.marks) for jump in process.jumps]
    return max(len(process.state), len(process.drivers), *marks) <= MOST_ON_GRID
