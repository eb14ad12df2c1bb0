"""The two stable ways to learn a control on Gaussian increments.

Their sizes trade the work of learning against the variance that is left. None can bias the answer.
"""

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from quietmc import InputError
from quietmc.kit import (
    MOST_ON_GRID,
    Chain,
    Control,
    Declined,
    Expr,
    Floats,
    GridPlan,
    Offer,
    Phase,
    Pilot,
    Process,
    Run,
    Samples,
    Simulation,
    Technique,
    fn,
    martingale_steps,
    ridge,
    substitute,
    variable,
)
from quietmc.kit._internal import Learning, PathSimulation, is_reweighted


@dataclass(frozen=True)
class GridSizes:
    """A control from value functions on a grid."""

    #: By the number of states, the nodes along the one that matters most, and along the others.
    #: With the rules below a step takes about 1,400, 44,000 and 65,000 readings.
    nodes: tuple[tuple[int, int], ...] = ((160, 0), (56, 16), (24, 10))
    #: By the number of motions, the order of the expansion and the nodes of the rule. On a Heston
    #: call, orders 1, 2 and 4 cut the variance about 40, 750 and 4500 times.
    rules: tuple[tuple[int, int], ...] = ((4, 9), (4, 7), (2, 3))
    read_work: float = 250
    #: The most paths in the pilot, which only shows where paths go.
    pilot_paths: int = 1024
    #: The pilot takes at most budget / pilot_one_in.
    pilot_one_in: int = 16


@dataclass(frozen=True)
class RegressionSizes:
    """A control from one regression on martingales."""

    #: The most training paths. With some 50 martingales, the fit's own noise then adds under 1% to
    #: what it leaves.
    paths: int = 8192
    #: The training paths take at most budget / one_in.
    one_in: int = 8
    #: The work of building the programs, for each payoff.
    payoff_work: float = 1e8
    #: The work of building the programs, for each pair of a state and a motion.
    coefficient_work: float = 5e6
    #: The work of one term on one step of a training path.
    term_work: float = 40
    #: The terms besides one for each state. A step's work is term_work * (terms + states).
    terms: int = 10


GRID, REGRESSION = GridSizes(), RegressionSizes()
#: Both controls learn where paths go on this many steps, whatever steps they then serve.
_PILOT_STEPS = 32
#: Neighbouring steps are much alike, so one in this many shows where paths go.
_FRAME_STRIDE = 4


#: Each payoff has a control of its own, with its own grids in memory. A race counts their work but
#: not their size, so they are not offered for a longer list of payoffs.
_MOST_PAYOFFS = 8


@dataclass(frozen=True)
class LearnedControl(Technique):
    """A martingale that hedges the payoffs, from value functions on a grid or from a regression.

    Parameters
    ----------
    control : {"auto", "grid", "regression"} or a result's `control`
        One that is named is sure to be used.
    """

    name, phase = "learned-control", Phase.CONTROL

    control: str | Control = "auto"

    def offers(self, simulation: Simulation, pilot: Pilot) -> Iterator[Offer | Declined]:
        """Offer a control for the paths as they were stated, whose grid has the fewest states."""
        if not isinstance(simulation, PathSimulation):
            return
        stated, run = simulation._stated, pilot.run
        process = stated.process
        if is_reweighted(simulation):
            yield Declined("the paths are already from another law")
        elif self.control != "auto":
            learning = self._named(process, run)
            yield Offer(dataclasses.replace(stated, learning=learning), "", "surely")
        elif _can_learn(process) and len(process.payoffs) <= _MOST_PAYOFFS:
            learning = on_grid(process, run) if _fits_grid(process) else on_paths(process, run)
            yield Offer(dataclasses.replace(stated, learning=learning), "")
        else:
            yield Declined(
                f"it needs the SDE's own states, normal noise and up to {_MOST_PAYOFFS} payoffs"
            )

    def _named(self, process: Process, run: Run) -> Learning:
        if isinstance(given := self.control, Control):
            return Learning(lambda _: given)
        if not _can_learn(process) or (self.control == "grid" and not _fits_grid(process)):
            raise InputError(
                "A learned control is not for sensitivities. It needs Gaussian increments, "
                f"and a grid takes at most {MOST_ON_GRID} states and motions, got "
                f"{len(process.state)} and {len(process.drivers)} under "
                f"{process.scheme.name!r}. Use control='auto'."
            )
        return on_grid(process, run) if self.control == "grid" else on_paths(process, run)


def _can_learn(process: Process) -> bool:
    return process.is_gaussian and not process.is_derived


def _fits_grid(process: Process) -> bool:
    marks = [len(jump.marks) for jump in process.jumps]
    return max(len(process.state), len(process.drivers), *marks) <= MOST_ON_GRID


def on_grid(process: Process, run: Run) -> Learning:
    """Return the way to find value functions backward on a grid, for each step size."""
    states, motions = len(process.state), len(process.drivers)
    marks = [len(jump.marks) for jump in process.jumps]
    most, fewer = GRID.nodes[states - 1]

    def plan(leader: int) -> GridPlan:
        counts = [most if k == leader else fewer for k in range(states)]
        return GridPlan(counts, motions, *GRID.rules[motions - 1], GRID.read_work, marks)

    # Besides the grids, there is the pilot and a first batch to use them on.
    paths = len(process.payoffs) * plan(0).reads + 2 * GRID.pilot_paths

    @functools.cache
    def pilot() -> tuple[GridPlan, Floats]:
        chain = Chain(process, _PILOT_STEPS)
        frames = chain.paths(run, run.limits.share(GRID.pilot_one_in, most=GRID.pilot_paths))
        payoffs = chain.final(chain.payoffs).values(run.given(list(frames[-1])))
        return plan(_leading_state(frames[-1], payoffs[0])), np.hstack(
            list(frames[::_FRAME_STRIDE])
        )

    def learn(chain: Chain) -> Control:
        if paths > run.limits.left:
            raise InputError(
                f"budget must be at least {run.evaluations + paths:,} to learn on a grid, whose "
                f"points count as paths, got {run.budget:,}. Raise it, or use control='auto'."
            )
        chosen, sample = pilot()
        changes, holdings, size = [], [], 0
        for payoff in chain.payoffs:
            induction = chosen.induction(chain, sample)
            induction.solve(run, payoff)
            change, held = induction.martingale()
            changes.append(change)
            holdings += held
            size += induction.size
        return Control.of(
            process, run, changes, holdings, kind="grid", size=size, states=induction.grid.points
        )

    work = len(process.payoffs) * plan(0).work_a_step
    return Learning(
        learn=learn,
        learning_work=lambda steps: work * steps,
        learning_paths=paths,
    )


def _leading_state(ends: Floats, payoffs: Floats) -> int:
    """Return the state along which the payoff changes most smoothly from path to path."""
    variations = [
        np.abs(np.diff(payoffs[np.argsort(x)])).sum() if np.ptp(x) else np.inf for x in ends
    ]
    return int(np.argmin(variations))


def on_paths(process: Process, run: Run) -> Learning:
    """Return the way to regress the payoffs on martingales, once for all step sizes."""
    paths = run.limits.share(REGRESSION.one_in, most=REGRESSION.paths)

    @functools.cache
    def learned() -> Control:
        chain, samples = Chain(process, _PILOT_STEPS), run.stream().take(paths)
        pilot = chain.paths(run, paths // 2)
        ends, finals = pilot[-1], chain.final(chain.payoffs).values(run.given(list(pilot[-1])))
        families = [martingale_steps(chain, pilot, payoff) for payoff in finals]
        payoffs = chain.program(chain.payoffs).values(samples)
        run.spend(paths)
        changes = [
            fn.dot(_fitted(chain, steps, payoff, samples), steps)
            for steps, payoff in zip(families, payoffs, strict=True)
        ]
        holdings = [_holding(process, change, z) for change in changes for z in process.noise]
        size = sum(map(len, families))
        return Control.of(
            process, run, changes, holdings, kind="regression", size=size, states=ends
        )

    states, motions = len(process.state), len(process.drivers) + 2 * len(process.jumps)
    training = paths * _PILOT_STEPS * REGRESSION.term_work * (REGRESSION.terms + states)
    work = len(process.payoffs) * (REGRESSION.payoff_work + training)
    work += REGRESSION.coefficient_work * motions * states
    return Learning(
        learn=lambda _: learned(),
        learning_work=lambda _: work,
        learning_paths=2 * paths,
    )


def _holding(process: Process, change: Expr, motion: Expr) -> Expr:
    """Return the slope in one motion of a change that is quadratic in the noise."""
    still: dict[Expr, float] = {process.dt: 1, **dict.fromkeys(process.drivers, 0)}
    for jump in process.jumps:
        still |= {jump.fires: 0, jump.surprise: 0}
    up, down = (substitute([change], {**still, motion: sign})[0] for sign in (1, -1))
    return (up - down) / 2


def _fitted(chain: Chain, steps: list[Expr], payoffs: Floats, samples: Samples) -> list[float]:
    """Return the regression of the payoff on the sums of the steps.

    The ridge keeps a martingale that few training paths see from taking a wild coefficient.
    """
    totals = [variable("martingale") for _ in steps]
    carry = dict(zip(totals, map(Expr.__add__, totals, chain.timed(steps)), strict=True))
    sums = chain.program(totals, carry).values(samples)
    return list(ridge(sums, payoffs - payoffs.mean()).tolist())
