"""Users' own control variates: functions with a known mean, and cheaper models.

A pilot regresses f on all the controls. The mean of f is then that of the residual, plus the known
means times their weights, plus the mean of the cheaper models times theirs. That last function is
treated in the same way, on the controls that are cheaper still. Each residual is a level with
samples of its own, which any algorithm can average. The variance is about that of Peherstorfer,
Willcox and Gunzburger's "Optimal model management for multifidelity Monte Carlo estimation", and
less by whatever the algorithm gains.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from quietmc._base.errors import AccuracyWarning, InputError
from quietmc._base.types import Floats, Function
from quietmc._base.validate import require_number, require_numbers, shown
from quietmc._graph import fn
from quietmc._graph.expr import Expr
from quietmc._sampling.diagnostics import TOLERANCE_MISSED, missed_tolerance
from quietmc._sampling.estimate import Estimate, shaped
from quietmc._sampling.run import Run
from quietmc._sampling.tally import IID_RATE


@dataclass(frozen=True)
class ControlRules:
    """How the weights are learned, and the work is split."""

    #: The pilot takes one part in this many of a budget. Weights from n points add about 1/n to the
    #: variance for each control, so a dear function needs few, and a native one can have many.
    pilot_share: int = 8
    least_pilot: int = 8
    dear_pilot: int = 32
    native_pilot: int = 4096
    #: The levels are balanced as if their errors fell at this power of the samples, which is
    #: between those of independent points and of Sobol points, unless the algorithm is "plain".
    rate: float = 0.75
    #: No level gets fewer samples than this.
    least_samples: int = 16
    #: The level that runs f gets at least about this share.
    least_dearest: float = 0.3
    #: A control is the same as f on the pilot if it leaves under this share of its spread.
    alike: float = 1e-7
    #: With no budget and no tolerance, f is run this many times if it is a callback.
    default_budget: int = 2048
    #: `rtol` needs the value, so a round may fall short. Later ones aim this far inside.
    rounds: int = 3
    aim: float = 0.9
    #: A stated mean is contradicted if it is this many half-widths away, which chance does not do.
    sure_half_widths: float = 2.5


RULES = ControlRules()


@dataclass(frozen=True, eq=False)
class UserControl:
    """A function, with its mean or its cost."""

    f: Any
    mean: Floats | None
    cost: float

    @property
    def _statement(self) -> list[Any]:
        return [self.f, self.mean, self.cost]


def control(
    f: Function | Sequence[Function], *, mean: Any = None, cost: float | None = None
) -> UserControl:
    """Offer a control variate to `integrate` or `expect`.

    Parameters
    ----------
    f : str, callable or list of them
        Written as the call's own function is. It has one output, or as many as that has.
    mean : float or array_like, optional
        Its exact mean. The result warns if the samples contradict it.
    cost : float, optional
        That of one evaluation, where one of the call's own function costs 1. A control with no
        mean needs it, and one with a mean is otherwise taken to be free.

    Returns
    -------
    object
        To be listed in `controls`.

    Examples
    --------
    >>> parabola = qm.control("x + x^2/2", mean=2/3)
    >>> plain = {"algorithm": "plain", "budget": 10_000, "rng": 1}
    >>> result = qm.integrate("exp(x)", "uniform(0, 1)", controls=[parabola], **plain)
    >>> round(result.value, 2), result.variance_reduction > 100
    (1.72, True)
    """
    if mean is None and cost is None:
        raise InputError("A control needs its known mean, or else its cost relative to that of f.")
    known = None if mean is None else require_numbers("mean", mean).ravel()
    if known is not None and not np.isfinite(known).all():
        raise InputError(f"mean must be finite, got {shown(mean)}.")
    return UserControl(f, known, 0.0 if cost is None else require_number("cost", cost, above=0))


def require_controls(controls: object) -> list[UserControl]:
    """Return the controls that a call was given. A file gives each as a table."""
    listed = controls if isinstance(controls, list | tuple) else [controls]
    found = []
    for own in [] if controls is None else listed:
        if isinstance(own, dict) and "f" in own and own.keys() <= {"f", "mean", "cost"}:
            own = control(**own)
        if not isinstance(own, UserControl):
            raise InputError(
                f"controls must be a list of qm.control(f, mean=..., cost=...), got {shown(own)}."
            )
        found.append(own)
    return found


#: Takes the graphs of f's outputs and then of each control's, and returns some functions of them.
Mix = Callable[[Sequence[Expr]], list[Expr]]


class Subject(NamedTuple):
    """What a call must provide for its controls to be used."""

    shape: tuple[int, ...]
    #: The number of outputs of each control.
    sizes: Sequence[int]
    is_native: bool
    #: Whether f and its controls can agree on a whole sample and still differ, as past a kink.
    may_part: bool
    #: Whether an interval holds a bias. Noises add in squares, and biases in full.
    has_bias: bool
    #: Returns all the outputs on so many independent samples.
    pilot: Callable[[int], Floats]
    #: Estimates the means of a mix, whose result has a shape, within a run.
    solve: Callable[[Mix, tuple[int, ...], Run], Estimate]


class _Level(NamedTuple):
    """Weights on f and each control, with a row for each output, and what they give."""

    weights: Floats
    cost: float
    sd: Floats
    #: What the controls with known means add back.
    known: Floats


class Controlled:
    """One call with its controls."""

    def __init__(self, subject: Subject, controls: Sequence[UserControl], run: Run) -> None:
        self._subject, self._controls, self._run = subject, controls, run
        outputs = math.prod(subject.shape)
        for number, (own, size) in enumerate(zip(controls, subject.sizes, strict=True)):
            if size not in (1, outputs) or (own.mean is not None and len(own.mean) != size):
                raise InputError(
                    f"controls[{number}] must have one output or as many as f, and a mean for each "
                    f"if it has any. It has {size}, and f has {outputs}."
                )
        starts = np.cumsum([0, outputs, *subject.sizes])
        #: For each output, where f and each control are among all the outputs.
        self._places = np.array([starts[:-1] + k % np.diff(starts) for k in range(outputs)])
        self._costs = np.array([1, *(own.cost for own in controls)])
        self._spent = 0.0

    def estimate(self) -> Estimate:
        """Learn the weights, average each level, and check the stated means."""
        run = self._run
        if not self._subject.is_native and run.max_seconds == math.inf:
            run.limits.default_to(RULES.default_budget)
        most = RULES.native_pilot if self._subject.is_native else RULES.dear_pilot
        least = RULES.least_pilot + len(self._controls)
        count = max(int(run.limits.share(RULES.pilot_share, most=most) / self._costs.sum()), least)
        self._require_budget(count * self._costs.sum() + RULES.least_samples)
        sample = self._subject.pilot(count)[self._places]
        self._spend(count * self._costs.sum())
        levels, sd = self._best_levels(sample), sample[:, 0].std(axis=1, ddof=1)
        size = np.maximum(np.abs(sample[:, 0].mean(axis=1)) - 2 * sd / count**0.5, sd / count**0.5)
        for _ in range(RULES.rounds):
            parts = self._averaged(levels, run.tolerance(size))
            value: Any = sum(
                own.known + np.ravel(part.value) for own, part in zip(levels, parts, strict=True)
            )
            half_width = _joint_half_width(parts)
            is_met = not run.has_tolerance or np.all(half_width <= run.tolerance(value))
            is_hopeless = any(TOLERANCE_MISSED in text for own in parts for text in own.warnings)
            if is_met or is_hopeless or run.limits.left < self._spent or not run.limits.may_learn:
                break
            size = RULES.aim * np.abs(value)
        self._check_means(parts[0].evaluations, levels)
        return self._result(levels, parts, value, sd, is_met=bool(is_met))

    def _spend(self, cost: float) -> None:
        self._spent += cost
        self._run.evaluations = math.ceil(self._spent - 1e-9)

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
            return sum((own.sd / scales).max() * own.cost**0.5 for own in levels)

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
            for own, wanted, row in zip(centred, target, fitted, strict=True):
                units = np.maximum(np.abs(own[used]).max(axis=1), 1e-300)
                row[used] = (
                    np.linalg.lstsq(own[used].T / units, wanted @ own, rcond=1e-10)[0] / units
                )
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

    def _averaged(self, levels: Sequence[_Level], tolerance: Floats) -> list[Estimate]:
        """Average each level on its share of the budget, the time and the tolerance."""
        run, scales = self._run, np.maximum(sum(own.sd for own in levels), 1e-300)
        # The least work for a variance gives each level one share of both.
        rate = IID_RATE if run.algorithm == "plain" else RULES.rate
        power = 1 / (2 * rate + 1)
        needs = [((own.sd / scales).max() ** 2 * own.cost ** (2 * rate)) ** power for own in levels]
        needs = np.maximum(needs, max(needs) / 100 + 1e-300)
        # A pilot that saw no difference from a cheaper model may only have missed it.
        needs[0] = max(needs[0], RULES.least_dearest * needs.sum())
        parts = []
        for number, level in enumerate(levels):
            options: dict[str, Any] = {}
            if run.budget:
                later = RULES.least_samples * sum(own.cost for own in levels[number + 1 :])
                left = run.budget - self._spent
                share = min(left * needs[number] / needs[number:].sum(), left - later)
                options["budget"] = int(
                    max(
                        share / level.cost, min(RULES.least_samples, (left - later) / level.cost), 2
                    )
                )
            if run.has_tolerance:
                options["atol"] = np.maximum(
                    tolerance
                    * (needs[number] / needs.sum()) ** (1 if self._subject.has_bias else 0.5),
                    1e-300,
                )
            parts.append(self._part(level.weights, needs[number] / needs[number:].sum(), **options))
            self._spend(parts[-1].evaluations * level.cost)
            run.report(level=number, level_evaluations=parts[-1].evaluations)
        return parts

    def _part(self, weights: Floats, share_of_time: float, **options: Any) -> Estimate:
        def mix(graphs: Sequence[Expr]) -> list[Expr]:
            rows = zip(weights.tolist(), self._places.tolist(), strict=True)
            return [
                fn.total(
                    weight * graphs[k] for weight, k in zip(own, places, strict=True) if weight
                )
                for own, places in rows
            ]

        with (
            warnings.catch_warnings(action="ignore", category=AccuracyWarning),
            self._run._part(share_of_time, **options) as part,
        ):
            return self._subject.solve(mix, self._subject.shape, part)

    def _check_means(self, samples: int, levels: Sequence[_Level]) -> None:
        """Average each control whose mean was relied on, as well as f's residual was."""
        for number, own in enumerate(self._controls):
            if own.mean is None or not any(level.weights[:, number + 1].any() for level in levels):
                continue
            count = max(samples, RULES.native_pilot if self._subject.is_native else 0)
            if own.cost:
                count = max(min(count, int(self._run.limits.left / own.cost)), 0)
            if count < RULES.least_samples:
                continue
            alone = np.eye(1, len(self._costs), number + 1).repeat(len(self._places), axis=0)
            found = self._part(alone, 1, budget=count)
            self._spend(found.evaluations * own.cost)
            values, stated = np.broadcast_arrays(np.ravel(found.value), own.mean)
            allowed = RULES.sure_half_widths * _joint_half_width([found]) + 1e-12 * np.abs(stated)
            if np.any(is_off := np.abs(values - stated) > allowed):
                self._run.warn(
                    f"The mean of controls[{number}] was stated as {stated[is_off][0]:.8g}, but "
                    f"the samples give {values[is_off][0]:.8g} ± "
                    f"{_joint_half_width([found])[is_off][0]:.2g}, so the result may be biased. "
                    "Mend the mean, or give a cost in its place."
                )

    def _result(
        self,
        levels: Sequence[_Level],
        parts: Sequence[Estimate],
        value: Floats,
        sd: Floats,
        *,
        is_met: bool,
    ) -> Estimate:
        run, shape, half_width = self._run, self._subject.shape, _joint_half_width(parts)
        for text in dict.fromkeys(text for own in parts for text in own.warnings):
            if TOLERANCE_MISSED not in text:
                run.warn(f"In f less its controls: {text}")
        spreads = np.ravel(parts[0].stderr) * parts[0].evaluations ** 0.5
        if self._subject.may_part and np.any(np.maximum(spreads, levels[0].sd) < RULES.alike * sd):
            run.warn(
                f"f and its controls agreed on all of {parts[0].evaluations:,} runs, so nothing "
                "was seen of where they differ. Raise the budget if they can."
            )
        if not is_met:
            run.warn(missed_tolerance(run, value, half_width, shape))
        stderr = np.hypot.reduce([np.ravel(own.stderr) for own in parts], axis=0)
        biases = [np.ravel(own.bias) for own in parts if own.bias is not None]
        run.report(
            value=shaped(value, shape),
            half_width=shaped(half_width, shape),
            plain_sd=shaped(sd, shape),
        )
        with np.errstate(all="ignore"):
            gain = np.where(sd > 0, (sd / stderr) ** 2 / run.evaluations, 1)
        weights = 0 - levels[0].weights[:, 1:].T.reshape(-1, *shape)
        result = run.estimate(
            *(shaped(own, shape) for own in (value, stderr, half_width)),
            variance_reduction=shaped(gain, shape),
            native=self._subject.is_native,
            bias=shaped(np.sum(biases, axis=0), shape) if biases else None,
            details={
                **parts[0].details,
                "weights": weights.round(6).tolist(),
                "samples_by_level": [own.evaluations for own in parts],
            },
        )
        return dataclasses.replace(result, _sampled=parts[0]._sampled._replace(gain=None))


def _joint_half_width(parts: Sequence[Estimate]) -> Floats:
    """Return that of a sum of independent estimates."""
    biases = [np.ravel(0 * own.stderr if own.bias is None else own.bias) for own in parts]
    whole = [np.ravel(own.interval[1] - own.interval[0]) / 2 for own in parts]
    return np.asarray(np.hypot.reduce(np.abs(np.subtract(whole, biases))) + np.sum(biases, axis=0))
