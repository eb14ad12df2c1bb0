"""Policies from regressions on paths, backward from the last date."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    Algorithm,
    Basis,
    Bracket,
    Expr,
    Features,
    IidTally,
    LeastSquares,
    Named,
    Program,
    Run,
    Stage,
    Stopping,
    Table,
    as_basis,
    fn,
    grow,
    require_integer,
    variable,
)
from quietmc.plugins.stopping.scenarios import Scenarios, default_substeps, whole_paths

#: With fewer paths than this for each term, the controls would fit the noise.
_PATHS_A_TERM = 4
#: A policy's loss is of second order in the error of its fit, so more paths than this gain little.
_TRAINING_PATHS = 16384
#: These algorithms do not measure the steps' bias, and say so. Their steps are a plain default.
_STEPS, _STEPS_A_SWING = 32, 4
#: A value of going on that no reward exceeds, and that stays finite once it is undiscounted.
_NEVER = 1e200
CUT_SHORT = (
    "The time ran out before the early dates were learned, so the policy never stops on them. "
    "Raise max_seconds."
)


def continuation(
    scenarios: Scenarios, features: Features, *, controls: bool, for_dual: bool
) -> tuple[Expr, int]:
    """Return the discounted value of going on, and the number of the first date that it is for.

    It is a function of the time and the state. That number is 0 unless the time ran out.

    For a policy alone it is regressed on what each path went on to collect, where stopping would
    pay something. A dual bound needs it everywhere, and regresses on the next date's value.
    """
    problem, run, inputs = scenarios.problem, scenarios.run, scenarios.inputs
    dates, count, target = len(problem.dates), scenarios.states.shape[2], variable("cash")
    table = features.table(dates + 1)
    number = problem.date_number(problem.process.time)
    # A mean lies within the range of what is averaged. A fit need not: functions that agree on the
    # training paths can have huge coefficients, which cancel there and nowhere else.
    least, most = Table(np.zeros(dates + 1)), Table(np.zeros(dates + 1))
    fitted = fn.clip(features.combination(table, number), least[number], most[number])
    variates = scenarios.controls() if controls and features.cells == 1 else []
    variates = variates[: max(count // _PATHS_A_TERM - features.size, 0)]
    multiples = Table(np.zeros(max(len(variates), 1)))
    joint = LeastSquares(
        features.extended(variates), [target], inputs=[*inputs, *scenarios.sums, target]
    )
    alone = LeastSquares(features, [target], inputs=[*inputs, target])
    noise = Program(
        Stage([*inputs, *scenarios.sums], [Features(variates or [0]).combination(multiples)])
    )
    reward, going_on = (Program(Stage(inputs, [f])) for f in (problem.reward, fitted))
    (cash,) = reward.values(run.given(scenarios.columns(dates - 1)))
    unlearned = 0
    for date in reversed(range(dates - 1)):
        if not run.limits.may_learn:
            for learned in (table, least, most):
                learned.values[1 : date + 2] = learned.values[date + 2]
            unlearned = date + 2
            break
        columns = scenarios.columns(date)
        (paid,) = reward.values(run.given(columns))
        least.values[date + 1], most.values[date + 1] = cash.min(), cash.max()
        if variates:
            changes = scenarios.totals[date + 1] - scenarios.totals[date]
            multiples.values[:] = joint.fit(run.given([*columns, *changes, cash])).coefficients[
                0, 0, features.size :
            ]
            quieter = cash - noise.values(run.given([*columns, *changes]))[0]
            # On a path that alone sets some functions apart, controls may only cancel those.
            cash = min(cash, quieter, key=np.var)
        in_the_money = paid > 0 if paid.min() >= 0 else np.ones(count, dtype=bool)
        enough = in_the_money.sum() > _PATHS_A_TERM * features.size and not for_dual
        rows = np.flatnonzero(in_the_money) if enough else slice(None)
        table.values[date + 1] = alone.fit(
            run.given([*scenarios.columns(date, rows), cash[rows]])
        ).coefficients[0]
        (value,) = going_on.values(run.given(columns))
        cash = (
            np.maximum(paid, value)
            if for_dual
            else np.where(in_the_money & (paid > value), paid, cash)
        )
    # A fit on paths in the money says nothing of the others.
    unseen = not for_dual and not problem.is_never_negative and _only_gains(scenarios, reward)
    return fn.maximum(fitted, 0) if unseen else fitted, unlearned


def held_until_learned(value: Expr, number: Expr, first: int) -> Expr:
    """Return a value of going on that never stops before the first step or date that was learned.

    The policy is then worth at least as much as waiting to the end.
    """
    return fn.where(number < first, _NEVER, value) if first else value


def _only_gains(scenarios: Scenarios, reward: Program) -> bool:
    """Say whether no training path would have lost by stopping at the last date."""
    return bool(reward.values(scenarios.run.given(scenarios.columns(-1))).min() >= 0)


@dataclass(frozen=True)
class LongstaffSchwartz(Algorithm):
    """The regression of "Valuing American options by simulation". It gives a lower bound only.

    Parameters
    ----------
    training_paths : int, optional
        By default 16384, or half the budget if that is less.
    basis : str or basis, optional
        By default cubics in what the payoff compares, and quadratics in the states. The payoff
        itself is always added.
    """

    name = "longstaff-schwartz"

    training_paths: int | None = None
    basis: Basis | Named | None = None

    _controls: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.training_paths is not None:
            self.keep(
                training_paths=require_integer("training_paths", self.training_paths, at_least=2)
            )
        self.keep(basis=self.basis and as_basis(self.basis))

    def optimal_stopping(self, problem: Stopping, run: Run) -> Bracket:
        """Learn the policy on training paths, and value it on fresh ones."""
        paths = self.training_paths or run.limits.share(2, most=_TRAINING_PATHS, least=2)
        if run.budget is not None and run.budget < paths + 2:
            raise InputError(
                "budget counts training and testing paths together, so it must be at least "
                f"{paths + 2:,} here, got {run.budget:,}."
            )
        substeps = default_substeps(
            problem, least=max(_STEPS, _STEPS_A_SWING * problem.smooth.least_steps)
        )
        scenarios = Scenarios(problem, run, substeps, paths)
        features = scenarios.features(as_basis(self.basis) if self.basis else None, rich=False)
        fitted, unlearned = continuation(
            scenarios, features, controls=self._controls, for_dual=False
        )
        value = held_until_learned(fitted, problem.date_number(problem.process.time), unlearned)
        if unlearned:
            run.warn(CUT_SHORT)
        chain, steps = whole_paths(problem, problem.process, substeps)
        lower, _, *plain = (program := problem.valuation(chain, value)).stages[-1].outputs
        last = Stage(program.stages[-1].inputs, [lower, lower, *plain])
        tally = IidTally(run, Program(*program.stages[:-1], last, names=problem.OUTPUTS))
        grow(tally, np.full(2, not problem.process.is_random(problem.reward)))
        exact = problem.steps is None and np.isinf(problem.process.order)
        return problem.bracket(
            tally,
            value,
            scenarios.pooled,
            size=features.size,
            dual=False,
            bias=0.0 if exact else None,
            scheme=chain.scheme.name,
            steps=steps,
            training_paths=paths,
        )


@dataclass(frozen=True)
class WithControls(LongstaffSchwartz):
    """Longstaff and Schwartz's regressions, each after preliminary control variates.

    What the controls explain also leaves each path's cash flow, so all earlier dates gain too.
    """

    name = "pcv"

    _controls = True
