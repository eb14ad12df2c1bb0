"""Users' own control variates: functions with a known mean, and cheaper models.

A pilot regresses f on all the controls. The mean of f is then that of the residual, plus the known
means times their weights, plus the mean of the cheaper models times theirs. That last function is
treated in the same way, on the controls that are cheaper still. Each residual is a level with
samples of its own, which any algorithm can average. The variance is about that of Peherstorfer,
Willcox and Gunzburger's "Optimal model management for multifidelity Monte Carlo estimation", and
less by whatever the algorithm gains.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quietmc import Estimate, InputError
from quietmc.kit import Algorithm, Expr, Floats, Pilot, Run, fn
from quietmc.kit._internal import (
    IID_RATE,
    Assessment,
    Cause,
    Doubt,
    GivenControl,
    PathSimulation,
    Problem,
    Repeated,
    Solver,
    conclude,
    estimated,
    gain_over,
    refine,
    shaped,
)


@dataclass(frozen=True)
class ControlRules:
    """How the weights are learned, and the work is split."""

    #: The pilot takes budget / pilot_one_in.
    pilot_one_in: int = 8
    #: The pilot has at least least_pilot + controls points.
    least_pilot: int = 8
    #: The most that the pilot of an expensive function takes. Weights from n points add about 1/n
    #: to the variance for each control, so it needs few.
    expensive_pilot: int = 32
    #: The most that the pilot of a native function takes. Such a function needs many points.
    native_pilot: int = 4096
    #: The levels are balanced as if their errors fell at this power of the samples, which is
    #: between those of independent points and of Sobol points, unless the algorithm is "plain".
    rate: float = 0.75
    #: No level gets fewer samples than this.
    least_samples: int = 16
    #: The weights are learned on this many steps. They bias nothing, so few will do.
    pilot_steps: int = 16
    #: The level that runs f gets at least about this share.
    least_for_f: float = 0.3
    #: A control is the same as f on the pilot if the spread left < alike * the spread of f.
    alike: float = 1e-7
    #: With no budget and no tolerance, f is run this many times if it is a callback.
    default_budget: int = 2048
    #: A stated mean is contradicted if |sampled - stated| > sure_half_widths * half-width, which
    #: chance does not do.
    sure_half_widths: float = 2.5


RULES = ControlRules()


class _Level(NamedTuple):
    """Weights on f and each control, with a row for each output, and what they give."""

    weights: Floats
    cost: float
    sd: Floats
    #: What the controls with known means add back.
    known: Floats


@dataclass(frozen=True)
class GivenControls(Solver):
    """Regresses f on the controls that a user gave, and averages what is left."""

    name = "controls"

    def solve(
        self,
        problem: Problem,
        controls: Sequence[GivenControl],
        sizes: Sequence[int],
        algorithm: Algorithm,
        run: Run,
    ) -> Estimate:
        """Return the means of a problem whose last outputs are so many of each control's."""
        return _Controlled(problem, controls, sizes, algorithm, run).estimate()


class _Controlled:
    def __init__(
        self,
        problem: Problem,
        controls: Sequence[GivenControl],
        sizes: Sequence[int],
        algorithm: Algorithm,
        run: Run,
    ) -> None:
        self._problem, self._controls, self._algorithm, self._run = (
            problem,
            controls,
            algorithm,
            run,
        )
        self._simulation = simulation = problem._simulation()
        steps = simulation.steps if isinstance(simulation, PathSimulation) else None
        self._program = simulation.program(steps or RULES.pilot_steps)
        #: Whether an interval holds a bias. Noises add in squares, and biases in full.
        self._has_bias = isinstance(simulation, PathSimulation) and steps is None
        #: The last estimate of each level.
        self._parts: list[Estimate] = []
        outputs = math.prod(problem.shape)
        for number, (control, size) in enumerate(zip(controls, sizes, strict=True)):
            if size not in (1, outputs) or (control.mean is not None and len(control.mean) != size):
                raise InputError(
                    f"controls[{number}] must have one output or as many as f, and a mean for each "
                    f"if it has any. It has {size}, and f has {outputs}."
                )
        starts = np.cumsum([0, outputs, *sizes])
        #: For each output, where f and each control are among all the outputs.
        self._places = np.array([starts[:-1] + k % np.diff(starts) for k in range(outputs)])
        self._costs = np.array([1, *(control.cost for control in controls)])

    def estimate(self) -> Estimate:
        """Learn the weights, average each level, and check the stated means."""
        run = self._run
        if not self._program.native and not run.limits._is_timed:
            run.limits.default_to(RULES.default_budget)
        most = RULES.native_pilot if self._program.native else RULES.expensive_pilot
        least = RULES.least_pilot + len(self._controls)
        count = max(int(run.limits.share(RULES.pilot_one_in, most=most) / self._costs.sum()), least)
        self._require_budget(count * self._costs.sum() + RULES.least_samples)
        pilot = Pilot(run.child(price=self._costs.sum()))
        sample = self._program.values(pilot._samples(count))[self._places]
        levels, sd = self._best_levels(sample), sample[:, 0].std(axis=1, ddof=1)
        size = np.maximum(np.abs(sample[:, 0].mean(axis=1)) - 2 * sd / count**0.5, sd / count**0.5)
        solve = functools.partial(self._averaged, levels)
        total = refine(Repeated(solve, size, self._problem.shape, run))
        self._check_means(self._parts[0].evaluations, levels)
        return self._result(levels, total, sd)

    def _require_budget(self, needed: float) -> None:
        if needed > self._run.limits.total:
            raise InputError(
                f"budget must be at least {math.ceil(needed)} to learn the weights of the controls "
                f"and to use them, got {self._run.budget}."
            )

    def _best_levels(self, sample: Floats) -> list[_Level]:
        """Drop one control after another, for as long as that saves work."""
        scales = np.maximum(sample[:, 0].std(axis=1), 1e-300)

        def work(kept: list[int]) -> float:
            levels = self._levels(sample, kept)
            return sum((level.sd / scales).max() * level.cost**0.5 for level in levels)

        kept = list(range(1, len(self._costs)))
        while kept:
            fewer = min(([k for k in kept if k != gone] for gone in kept), key=work)
            if work(fewer) > work(kept):
                break
            kept = fewer
        return self._levels(sample, kept)

    def _levels(self, sample: Floats, kept: list[int]) -> list[_Level]:
        """Return the levels for some controls. `sample` has shape (outputs, functions, count)."""
        outputs, functions, count = sample.shape
        centred = sample - sample.mean(axis=2, keepdims=True)
        means = np.zeros((outputs, functions))
        known = [k for k in kept if self._controls[k - 1].mean is not None]
        for k in known:
            means[:, k] = self._controls[k - 1].mean
        cheaper = sorted(set(kept) - set(known), key=lambda k: -self._costs[k])
        target, levels = np.eye(1, functions).repeat(outputs, axis=0), []
        while True:
            fitted, used = np.zeros_like(target), known + cheaper
            for deviations, wanted, row in zip(centred, target, fitted, strict=True):
                units = np.maximum(np.abs(deviations[used]).max(axis=1), 1e-300)
                row[used] = (
                    np.linalg.lstsq(deviations[used].T / units, wanted @ deviations, rcond=1e-10)[0]
                    / units
                )
            # Where a control is f on the whole pilot, round-off must not pass for a residual.
            mantissas, exponents = np.frexp(fitted)
            fitted = np.ldexp(mantissas.round(12), exponents)
            weights = target - fitted
            residuals = np.einsum("of,ofn->on", weights, centred)
            sd = np.hypot.reduce(np.abs(residuals), axis=1) / (count - 1 - len(used)) ** 0.5
            cost = float(self._costs[weights.any(axis=0)].sum())
            levels.append(_Level(weights, cost, sd, (fitted * means).sum(axis=1)))
            target = np.where(np.isin(np.arange(functions), cheaper), fitted, 0)
            cheaper = [k for k in cheaper if target[:, k].any()]
            if not cheaper:
                return levels
            cheaper.pop(0)

    def _averaged(self, levels: Sequence[_Level], tolerance: Floats) -> Assessment:
        """Average each level on its share of the budget, the time and the tolerance."""
        run, scales = self._run, np.maximum(sum(level.sd for level in levels), 1e-300)
        # The least work for a variance gives each level one share of both.
        rate = IID_RATE if self._algorithm.name == "plain" else RULES.rate
        power = 1 / (2 * rate + 1)
        needs = [
            ((level.sd / scales).max() ** 2 * level.cost ** (2 * rate)) ** power for level in levels
        ]
        needs = np.maximum(needs, max(needs) / 100 + 1e-300)
        # A pilot that saw no difference from a cheaper model may only have missed it.
        needs[0] = max(needs[0], RULES.least_for_f * needs.sum())
        parts = []
        for number, level in enumerate(levels):
            share, budget = needs[number] / needs[number:].sum(), None
            if run.budget:
                later = RULES.least_samples * sum(after.cost for after in levels[number + 1 :])
                left = run.limits._exactly_left
                least = min(RULES.least_samples, (left - later) / level.cost)
                budget = int(max(min(left * share, left - later) / level.cost, least, 2))
            atol = tolerance * (needs[number] / needs.sum()) ** (1 if self._has_bias else 0.5)
            atol = np.maximum(atol, 1e-300 * run.has_tolerance)
            child = run.child(
                share,
                tolerance=(atol, 0),
                budget=budget,
                price=level.cost,
                output_groups=run._output_groups,
            )
            parts.append(self._mean_of(level.weights, child))
            run.report(level=number, level_evaluations=parts[-1].evaluations)
        self._parts, known = parts, sum(level.known for level in levels)
        return functools.reduce(Assessment.__add__, map(Assessment.of_result, parts)).shifted(known)

    def _mean_of(self, weights: Floats, run: Run) -> Estimate:
        def mix(graphs: Sequence[Expr]) -> list[Expr]:
            rows = zip(weights.tolist(), self._places.tolist(), strict=True)
            return [
                fn.total(
                    weight * graphs[k] for weight, k in zip(row, places, strict=True) if weight
                )
                for row, places in rows
            ]

        mixed = self._problem._mapped(
            lambda simulation: simulation._mixed(mix), self._problem.shape
        )
        return estimated(mixed, self._algorithm, run)

    def _check_means(self, samples: int, levels: Sequence[_Level]) -> None:
        """Average each control whose mean was relied on, as well as f's residual was."""
        for number, control in enumerate(self._controls):
            if control.mean is None or not any(
                level.weights[:, number + 1].any() for level in levels
            ):
                continue
            count = max(samples, RULES.native_pilot if self._program.native else 0)
            if control.cost:
                count = max(min(count, int(self._run.limits.left / control.cost)), 0)
            if count < RULES.least_samples:
                continue
            alone = np.eye(1, len(self._costs), number + 1).repeat(len(self._places), axis=0)
            child = self._run.child(tolerance=(0, 0), budget=count, price=control.cost)
            sampled = Assessment.of_result(self._mean_of(alone, child))
            values, stated = np.broadcast_arrays(sampled.value, control.mean)
            allowed = RULES.sure_half_widths * sampled.half_width + 1e-12 * np.abs(stated)
            if np.any(is_off := np.abs(values - stated) > allowed):
                self._run.warn(
                    f"The mean of controls[{number}] was stated as {stated[is_off][0]:.8g}, but "
                    f"the samples give {values[is_off][0]:.8g} ± "
                    f"{sampled.half_width[is_off][0]:.2g}, so the result may be biased. "
                    "Mend the mean, or give a cost in its place."
                )

    def _result(self, levels: Sequence[_Level], total: Assessment, sd: Floats) -> Estimate:
        run, shape, first = self._run, self._problem.shape, self._parts[0]
        doubts = [
            Doubt(f"In f less its controls: {doubt.message(shape)}", doubt.cause)
            for doubt in total.doubts
        ]
        spreads = np.maximum(np.ravel(first.stderr) * first.evaluations**0.5, levels[0].sd)
        if self._simulation._may_have_kinks and np.any(spreads < RULES.alike * sd):
            text = (
                f"f and its controls agreed on all of {first.evaluations:,} runs, so nothing was "
                "seen of where they differ. Raise the budget if they can."
            )
            doubts = [doubt for doubt in doubts if doubt.cause is not Cause.FEW_EVENTS]
            doubts.append(Doubt(text))
        figures = {"value": total.value, "half_width": total.half_width, "plain_sd": sd}
        run.report(**{name: shaped(numbers, shape) for name, numbers in figures.items()})
        weights = 0 - levels[0].weights[:, 1:].T.reshape(-1, *shape)
        return conclude(
            run,
            dataclasses.replace(total, doubts=tuple(doubts)),
            shape,
            gain=gain_over(sd**2, total, run),
            native=self._program.native,
            details={
                **first.details,
                "weights": weights.round(6).tolist(),
                "samples_by_level": [part.evaluations for part in self._parts],
            },
            sampled=first._sampled._replace(gain=None),
        )
