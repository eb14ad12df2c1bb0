"""An integral's first Sobol sample. Techniques look at it, and the run then goes on from it.

So on a black box, looking costs no run that would not have been made anyway.
"""

import copy
from collections.abc import Hashable
from typing import NamedTuple

from quietmc._engine.program import Program
from quietmc._estimation.estimators.race import RACING_SHARE
from quietmc._estimation.pilot import Pilot
from quietmc._integrals.integral import Integral
from quietmc._integrals.simulation import InputSimulation
from quietmc._sampling.run import Run
from quietmc._sampling.sobol import SobolTally

#: A callback is planned for as if it cost at least this, since its evaluations may be precious and
#: no decision may time it.
_LEAST_CALLBACK_WORK = 1e5
#: Work that `Program.cost` leaves out: a sample's moments, and the scrambling of each input.
_SAMPLE_WORK, _POINT_WORK = 30, 20
#: With neither a tolerance nor a budget, the evaluations are capped at this.
_DEFAULT_BUDGET = 2**20
#: The fewest samples to judge or stop on: 32 points for each scramble.
LEAST_SAMPLES = 256
#: Under a tolerance the first sample is as large as `_FIRST_WORK` buys, which is less than building
#: its program takes, up to `_MOST_FIRST` samples.
_FIRST_WORK, _MOST_FIRST = 1e6, 8192
#: The first sample takes this share of a budget. A budget that leaves it fewer samples than a
#: linear fit has terms is too small for any technique to learn on, and has no first sample.
FIRST_SHARE = 1 / 32
#: Techniques may be tried on this share of a budget. Losing that costs one scramble in eight.
TRIAL_SHARE = 1 / 8


class FirstSample(NamedTuple):
    """The integral, a tally of it that may be empty, and the evaluations that the run plans on."""

    problem: Integral
    tally: SobolTally
    allowed: int
    #: Whether the user named the budget.
    is_asked_for: bool = True


def sample_work(program: Program) -> float:
    """Return the work of one evaluation."""
    if program.native:
        return program.cost + _SAMPLE_WORK + _POINT_WORK * len(program.stages[0].draws)
    return max(program.cost, _LEAST_CALLBACK_WORK)


def first_sample(simulation: InputSimulation, pilot: Pilot) -> FirstSample:
    """Return it, and take it if no technique has yet."""

    def taken() -> FirstSample:
        problem = Integral._of(simulation, (len(simulation.outputs),))
        take = _for_tolerance if pilot.run.has_tolerance else _for_budget
        return take(problem, pilot.run)

    first = pilot._once(first_sample_key(simulation), taken)
    if first is None or first.problem._simulated is simulation:
        return first
    # It may have been taken of a simulation with the same outputs, which fewer techniques made.
    problem = copy.copy(first.problem)
    problem._simulated = simulation
    return first._replace(problem=problem)


def first_sample_key(simulation: InputSimulation) -> Hashable:
    """Return what a pilot knows it by. Two simulations with the same outputs share one."""
    return FirstSample, *simulation.outputs


def _for_tolerance(problem: Integral, run: Run) -> FirstSample:
    program = problem.program()
    tally, allowed = SobolTally(run, program), run.limits.planned(program.cost)
    problem.allow_for_jumps(tally)
    count = max(LEAST_SAMPLES, min(_MOST_FIRST, _FIRST_WORK / sample_work(program)))
    tally.grow(count, max(int(RACING_SHARE * allowed), tally.scrambles))
    return FirstSample(problem, tally, allowed)


def _for_budget(problem: Integral, run: Run) -> FirstSample:
    program, limits, is_asked_for = problem.program(), run.limits, run.budget is not None
    if not limits._is_timed:
        limits.default_to(min(run.affordable(sample_work(program)), _DEFAULT_BUDGET))
    allowed = limits.planned(program.cost) - problem.reserve(run)
    whole = run.budget and run.budget - problem.reserve(run)
    tally = SobolTally(run, program, budget=whole and whole - int(TRIAL_SHARE * whole))
    if FIRST_SHARE * allowed >= len(problem.ranks) + 2:
        tally.grow(FIRST_SHARE * allowed, allowed // 2)
    return FirstSample(problem, tally, allowed, is_asked_for)
