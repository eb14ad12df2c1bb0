"""Whether a plan holds at other values than those it was made at.

A rerun measures its own noise and bias. It cannot see that the values would have led to another
graph, or that every one of its step sizes is too long. So the problem is stated again at those
values, and compared. That takes some milliseconds, so it is done in advance at corners of a box
round the first values, and then only for calls outside that box.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from quietmc._base.deadline import OutOfTimeError
from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._diffusion.expectation import Expectation
from quietmc._diffusion.grid.timeline import moves_breaks
from quietmc._diffusion.grid.undeclared_barriers import jumps_at_bounds, walls_in_doubt
from quietmc._diffusion.model.dates import NEAR
from quietmc._diffusion.model.sinking import sinking
from quietmc._diffusion.payoffs.outliers import FarDraws, far_draws
from quietmc._diffusion.simulation import PathSimulation
from quietmc._diffusion.stepping.chain import Chain
from quietmc._diffusion.stepping.jumps import too_rare
from quietmc._diffusion.stepping.process import Process
from quietmc._estimation.rerun import Setting
from quietmc._estimation.witness import Answer, Witness
from quietmc._graph.expr import parts_of, substitute, walk
from quietmc._graph.operations import STEPS
from quietmc._prepared.values import Varied
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run

#: The half-widths of the box that are tried in turn, as shares of each first value. At a third, a
#: ratio of two values at most doubles, which is the margin that stable steps have.
_REACHES = (1 / 3, 1 / 6, 1 / 12)
#: The first step may be this many times as long as the values ask for. Two halvings later it is
#: short enough, and the value rests on the two step sizes from there on.
_FIRST_STEP_MARGIN = 4
#: Any two steps in a row that the values ask for must span this many of the plan's finest, which is
#: two each, less round-off. One alone may be a sliver beside a date.
_LEAST_IN_TWO_STEPS = 3.99
#: Two times are one if they are within this share of the horizon.
_SAME_TIME = 10 * NEAR


class Findings(NamedTuple):
    """The warnings for some values, and the problem there if it is a witness."""

    faults: Sequence[str] = ()
    stated: PathSimulation | None = None


class Guard:
    """`stated` gives the problem at some values, and `planned` is what `process` first gave."""

    def __init__(
        self,
        stated: Callable[[Floats], Expectation],
        varied: Varied,
        planned: Estimate,
        process: Process,
        run: Run,
        *,
        is_continuous: bool,
    ) -> None:
        self._stated, self._varied = stated, varied
        self._scheme, self._steps = process.scheme, planned.details["steps"]
        self._grid, self._paths = planned._sampled.grid, planned.evaluations
        self._is_witnessed = planned.native and bool(planned._sampled.checks)
        self._is_refined = is_continuous and planned.bias is not None
        self._form, self._first_step = _form(process), process.first_step
        #: Where its finest steps end.
        self._times = Chain(process, *self._grid or [self._steps]).times
        self._is_continuous = is_continuous
        self._known = set(self._doubts(process))
        self._reach, self._last = np.zeros(len(varied.first)), (varied.first, Findings())
        # Far draws of a callback are paid for, at most as often as the planning did.
        far = far_draws(process, run.child(budget=self._paths, price=0))
        self._far = far and far._replace(samples=far.samples.detached())

    def trust_box(self, glance: Callable[[Floats], Estimate], run: Run) -> None:
        """Take the widest box at whose corners the plan holds. `glance` is a rerun in brief."""
        first = self._varied.first
        for reach in _REACHES:
            *others, last = first * (1 + reach * _signs(self._varied))
            with contextlib.suppress(InputError, OutOfTimeError):
                if any(self._faults(self._stated(corner))[1] for corner in others):
                    continue
                if (findings := self.findings(last)).faults:
                    continue
                if not (findings.stated and self.witnessed(findings, glance(last), run)):
                    self._reach = reach * np.abs(first)
                    return

    def findings(self, values: Floats) -> Findings:
        """Return those at some values. It raises if the problem does not allow them."""
        if (np.abs(values - self._varied.first) <= self._reach).all():
            return Findings()
        # An optimiser asks for the derivatives where it has just asked for the value.
        known, findings = self._last
        if not np.array_equal(known, values):
            findings = self._examined(self._stated(values))
            self._last = values, findings
        return findings

    def with_outliers(self, setting: Setting, run: Run) -> Setting:
        """Return a setting with what far draws give there. A small move can bring a loss in."""
        if self._far is None:
            return setting
        far = self._far.by(tuple(setting.values)) if setting.is_derivative else self._far
        there = FarDraws(far.program._at(setting.values), run.adopt(far.samples))
        return setting._replace(outliers=there.outliers())

    def witnessed(self, findings: Findings, result: Estimate, run: Run) -> Sequence[str]:
        """Return the faults, with any that plain samples of the stated problem show in a result."""
        if findings.stated is None:
            return findings.faults
        verdict = Witness(findings.stated, self._grid, run).verdict(Answer.of(result), None)
        return findings.faults if verdict.holds else [*findings.faults, _again(verdict.words)]

    def _faults(self, problem: Expectation) -> tuple[Process | None, list[str]]:
        """Return a problem's process if the plan holds for it, and the warnings."""
        try:
            process = problem.process(self._scheme)
        except InputError as error:
            return None, [f"{_again('its steps cannot be taken there')} {error}"]
        doubts = [doubt for doubt in self._doubts(process) if doubt not in self._known]
        for reason in self._reasons(process):
            return None, [_again(reason), *doubts]
        return process, doubts

    def _examined(self, problem: Expectation) -> Findings:
        process, doubts = self._faults(problem)
        if process is None:
            return Findings(doubts)
        stated = PathSimulation(process=process, steps=problem.steps)
        return Findings(doubts, stated if self._is_witnessed else None)

    def _reasons(self, process: Process) -> Iterator[str]:
        if _form(process) != self._form:
            yield "they change the form of the problem, as a start beyond a barrier does"
        gaps = np.abs(np.subtract.outer(process._breaks, self._times)).min(axis=1)
        if moves_breaks(process) or np.any(gaps > _SAME_TIME * process.horizon):
            yield "they move the time at which a coefficient jumps or bends"
        if not (self._is_refined and math.isfinite(process.order)):
            return
        if 2 * process.least_steps > self._steps:
            yield f"they need over {2 * process.least_steps:,} steps, and it has {self._steps:,}"
        if _FIRST_STEP_MARGIN * process.first_step < self._first_step:
            yield "they need shorter first steps, as a start near a barrier does"
        places = np.interp(
            Chain(process, process.least_steps).times, self._times, range(len(self._times))
        )
        if np.any(places[2:] - places[:-2] < _LEAST_IN_TWO_STEPS):
            yield "they need shorter steps at some time, as a brief pulse does"

    def _doubts(self, process: Process) -> Iterator[str]:
        """Yield those that a fresh call would have of the statement itself."""
        yield from walls_in_doubt(process.sde, is_continuous=self._is_continuous)
        yield from sinking(process.equation)
        yield from jumps_at_bounds(process) if self._is_refined else ()
        yield from filter(None, [too_rare(process.jumps, self._paths)])


def _again(reason: str) -> str:
    return (
        f"The plan does not hold at these values: {reason}. The interval may be wrong. Prepare the "
        "problem again, at values near these."
    )


def _signs(varied: Varied) -> Floats:
    """Return a row for each of a few corners, among which any two names move in all four ways."""
    numbers = np.concatenate(
        [np.full(span.stop - span.start, k) for k, span in enumerate(varied.spans.values())]
    )
    bits = np.arange((len(varied.spans) - 1).bit_length() + 1)[::-1, np.newaxis]
    signs = 1.0 - 2 * (numbers >> bits & 1)
    return np.vstack([signs, -signs])


def _form(process: Process) -> list[object]:
    """Return its graph without the constants, and on which side of each level it starts."""
    rates = [jump.later_rate for jump in process.jumps]
    parts = walk([*process.start, *process.next_state, *process.payoffs, *rates])
    numbers = {part: number for number, part in enumerate(parts)}
    sides = substitute(parts_of(process.start, STEPS), process.dynamics.nominal)
    return [
        process.order,
        *(side.value for side in sides),
        *(
            part.detail if part.op == "variable" else (part.op, *map(numbers.get, part.args))
            for part in parts
        ),
    ]
