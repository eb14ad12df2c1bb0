"""Plans a run from the techniques' offers, and then races what they leave in doubt."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

from quietmc import Estimate, InputError
from quietmc.kit import (
    Control,
    Expectation,
    Experiment,
    Integral,
    LevelSampler,
    MultilevelEstimator,
    Phase,
    Pilot,
    Run,
    Technique,
    as_algorithm,
    require_choice,
)
from quietmc.kit._internal import (
    InputSimulation,
    IntegralRace,
    Plan,
    Planner,
    Problem,
    SobolTally,
    first_sample,
    first_sample_key,
    in_groups,
    is_reweighted,
    refine,
    resolve,
    retiring,
    shown,
    witnessed,
)


@dataclass(frozen=True)
class Auto(Planner):
    """Sobol points, with each installed technique wherever it saves work.

    Parameters
    ----------
    control : {"auto", "grid", "regression", "none"} or a result's `control`
        On paths, value functions on a grid serve up to three states, and a regression any number.
        One that is named is used alone. On inputs the control is a fit, unless this is "none".
    smoothing : bool, default True
        Whether to integrate one direction of the noise out, where that can be done.
    importance : bool, default True
        Whether to learn a change of measure for a peak, or an outcome that a pilot hardly meets.
    """

    name = "auto"

    control: str | Control = "auto"
    smoothing: bool = True
    importance: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.control, Control):
            require_choice("control", self.control, ["auto", "grid", "regression", "none"])

    @property
    def _takes_simplified(self) -> bool:
        # A control that is named is to be kept and used again, on the states that the user wrote.
        return not self._named_control

    def _allows(self, phase: Phase) -> bool:
        options = {
            Phase.CONDITION: self.smoothing,
            Phase.REWEIGHT: self.importance,
            Phase.CONTROL: self.control != "none",
        }
        return options.get(phase, True)

    def _offered(self) -> list[Technique]:
        return [*super()._offered(), *self._named_control]

    @functools.cached_property
    def _named_control(self) -> list[Technique]:
        if self.control in ("auto", "none"):
            return []
        return [resolve("technique", {"name": "learned-control", "control": self.control})]

    def expect(self, problem: Expectation, run: Run) -> Estimate:
        """Extrapolate over halving step sizes, under the best scheme for the SDE."""
        simulation = problem._simulation()
        named = [technique for technique in self._named_control if technique in self._chosen]
        techniques = named if named and not is_reweighted(simulation) else self._chosen
        average = functools.partial(self._averaged, problem, _on_levels)
        solve = functools.partial(witnessed, simulation, techniques, average=average)
        return retiring(problem, solve, self, run)

    def integrate(self, problem: Integral, run: Run) -> Estimate:
        """Average over Sobol points."""
        if self._named_control:
            raise InputError(
                f"control must be 'auto' or 'none' for random inputs, got {shown(self.control)}."
            )
        average = functools.partial(self._averaged, problem, _on_inputs)
        solve = functools.partial(witnessed, problem._simulation(), self._chosen, average=average)
        return retiring(problem, solve, self, run)

    def _averaged(
        self,
        problem: Problem,
        average: Callable[[Any, Plan, Pilot], Estimate],
        plan: Plan,
        pilot: Pilot,
    ) -> Estimate:
        if groups := plan.lead._groups:
            return in_groups(problem, groups, self, pilot.run)
        return average(problem, plan, pilot)

    def integrate_runs(self, experiment: Experiment, run: Run) -> Estimate:
        """Cross-fit the sparse fit. Runs that exist already or may fail take no techniques."""
        sparse = as_algorithm("sparse", "integrate")
        return cast("Estimate", sparse.integrate_runs(experiment, run))


def _on_levels(problem: Expectation, plan: Plan, pilot: Pilot) -> Estimate:
    def sampler(way: Any) -> LevelSampler:
        return LevelSampler(way.process, True, way.is_coupled, *(way.learning or ()))

    rivals = list(map(sampler, plan.rivals))
    return MultilevelEstimator(problem, pilot.run, sampler(plan.lead), rivals).estimate()


def _on_inputs(stated: Integral, plan: Plan, pilot: Pilot) -> Estimate:
    lead, run, shape = cast("InputSimulation", plan.lead), pilot.run, stated.shape
    if lead.averaging:
        return lead.averaging(lead, plan.rivals, shape)
    if plan.rivals and run.has_tolerance:
        race = IntegralRace(first_sample(lead, pilot), plan.rivals, run)
        refine(race)
        return race.leader.problem._reshaped(shape).estimate(race.leader.tally)
    if first_sample_key(lead) in pilot._kept:
        first = first_sample(lead, pilot)
        return first.problem._reshaped(shape).estimate(first.tally)
    problem = Integral._of(lead, shape)
    return problem.estimate(SobolTally(run, problem.program(), budget=run.fixed_budget))
