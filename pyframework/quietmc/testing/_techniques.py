"""The contract of a technique: whatever it offers has the means of what it was shown."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from quietmc._base.errors import AccuracyWarning
from quietmc._calls.expect import expect
from quietmc._calls.integrate import integrate
from quietmc._diffusion.model.events import event
from quietmc._diffusion.model.sde import SDE
from quietmc._estimation.pilot import Pilot
from quietmc._estimation.plan import as_technique, first_offer, installed_techniques
from quietmc._estimation.simulation import Simulation
from quietmc._estimation.technique import Offer, Technique
from quietmc._parts.build import as_algorithm
from quietmc._sampling.estimate import Estimate
from quietmc.testing._parts import ensure

#: Each mean is estimated to this share of itself.
_RTOL = 5e-3
#: A mean is wrong if it is off by over this many half-widths. On 8 scrambles that is 12 standard
#: errors, which chance passes once in 100,000.
_HALF_WIDTHS = 5


class _Known(NamedTuple):
    """A small problem, which takes an algorithm and run options, and its mean."""

    name: str
    solve: Callable[..., Estimate]
    truth: float


@dataclass(frozen=True)
class _Forced(Technique):
    """Takes another technique's first offer as sure, however little that one promised."""

    technique: Technique
    #: The offers that it has made.
    made: list[Offer] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.keep(name=self.technique.name, phase=self.technique.phase)

    def offers(self, simulation: Simulation, pilot: Pilot) -> Iterator[Offer]:
        if offer := first_offer(simulation, [self.technique], pilot):
            self.made.append(offer)
            yield dataclasses.replace(offer, pays="surely")


def check_technique(technique: Any) -> list[str]:
    """Check that a technique keeps the mean or declines, alone and with each installed one.

    It is tried on smooth, kinked and rare functions of inputs, and on paths with and without jumps
    and barriers. Each offer is taken, whatever it promises. A bias of about 2% of a mean is seen.

    Parameters
    ----------
    technique : Technique or str

    Returns
    -------
    list of str
        The problems on which it made an offer. Nothing was checked on the others.

    Examples
    --------
    >>> check_technique("coupling")[0]
    'a kinked payoff of a mean-reverting state'
    """
    technique, offered = as_technique(technique), list[str]()
    others = [other for other in installed_techniques() if other.name != technique.name]
    pairs = [[technique, other] for other in others if technique.phase <= other.phase]
    pairs += [[other, technique] for other in others if other.phase <= technique.phase]
    for known in _problems():
        for techniques in ([technique], *pairs):
            forced = list(map(_Forced, techniques))
            _check_mean(known, forced)
            if forced[techniques.index(technique)].made and known.name not in offered:
                offered.append(known.name)
    return offered


def _check_mean(known: _Known, techniques: list[_Forced]) -> None:
    algorithm = as_algorithm("auto", "expect")._using(techniques)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        result = known.solve(algorithm=algorithm, rtol=_RTOL, budget=2**20, rng=1)
    half_width = (result.interval[1] - result.interval[0]) / 2
    names = " and then ".join(repr(technique.name) for technique in techniques)
    # A sample that never met a rare outcome says so, and is not the technique's fault.
    is_unseen = not result.converged and not any(technique.made for technique in techniques)
    ensure(
        is_unseen or abs(result.value - known.truth) <= _HALF_WIDTHS * half_width + 1e-9,
        f"With {names}, the mean of {known.name} is {result.value:.6g} ± {half_width:.2g}, and "
        f"should be {known.truth:.6g}.",
    )


def _excess(mean: float, sd: float) -> float:
    """Return the mean of the positive part of a normal variable."""
    score = mean / sd
    density = math.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
    return sd * density + mean * math.erfc(-score / math.sqrt(2)) / 2


def _problems() -> Iterator[_Known]:
    def of_inputs(name: str, f: str, truth: float) -> _Known:
        inputs = {"a": "normal(0, 1)", "b": "normal(0, 1)", "c": "uniform(0, 1)"}
        return _Known(name, lambda **options: integrate(f, inputs, **options), truth)

    def of_paths(name: str, sde: SDE, payoff: str, truth: float, **more: Any) -> _Known:
        return _Known(name, lambda **options: expect(sde, payoff, **more, **options), truth)

    yield of_inputs("a smooth function", "c*exp(a/2) + b/4", math.exp(1 / 8) / 2)
    yield of_inputs("a gentle wave", "c*cos(a - b)", math.exp(-1) / 2)
    yield of_inputs("a kinked function", "c*max(a + b - 1, 0)", _excess(-1, 2**0.5) / 2)
    yield of_inputs("a rare excess", "c*max(a + b - 4.5, 0)", _excess(-4.5, 2**0.5) / 2)
    reverting, spread = SDE({"x": 1}, "-x", "1", horizon=1), math.sqrt(-math.expm1(-2) / 2)
    yield of_paths(
        "a kinked payoff of a mean-reverting state",
        reverting,
        "max(x, 0)",
        _excess(math.exp(-1), spread),
        scheme="euler",
    )
    # This state is the arctangent of a Brownian motion.
    arctangent = SDE({"x": 0}, "-sin(x)*cos(x)^3", "cos(x)^2", horizon=1)
    scores, weights = np.polynomial.hermite_e.hermegauss(160)
    bell = float(np.average((1 + scores**2) ** -0.5, weights=weights))
    yield of_paths("a smooth payoff of a nonlinear state", arctangent, "cos(x)", bell)
    walk, alive = SDE({"x": 0}, 0, 1, horizon=1), {"name": "barrier", "of": "x", "low": -1}
    # By the reflection principle.
    survivors = _excess(0, 1) - _excess(-2, 1)
    yield of_paths("a knock-out", walk, "alive*max(x, 0)", survivors, path={"alive": alive})
    shock = event(rate=2, draw={"size": "normal(0.5, 0.5)"}, set={"x": "x + size"})
    yield of_paths("a square under jumps", walk.with_events([shock]), "x^2", 3)
    yield of_paths("a rare excess of a path", walk, "max(x - 3.3, 0)", _excess(-3.3, 1))
