"""A problem as a script beside its answer, and what came of running it."""

import math
import time
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from .source import Source, spelled

#: An answer is grossly wrong if it says that it converged, and is off by this many half-widths.
GROSS = 3
_PREAMBLE = "import numpy as np\nfrom scipy import stats\n\nimport quietmc as qm\n"


class Outcome(NamedTuple):
    """How far an answer was from the truth, in half-widths of its interval."""

    miss: float
    converged: bool
    seconds: float
    remark: str
    #: The name of an exception that is not quietmc's own, if one got out.
    escaped: str = ""
    evaluations: int = 0
    #: Whether the witness dropped a technique, or doubted the result.
    is_alarmed: bool = False

    @property
    def failure(self):
        """The way in which the product broke its word, if it did."""
        return self.escaped or ("gross miss" if self.converged and not self.miss <= GROSS else "")


@dataclass(frozen=True)
class Problem:
    """`call` takes run options, and returns the source of a call that gives a `result`."""

    call: Callable
    truth: float
    options: dict
    #: How far the truth itself may be off.
    uncertainty: float = 0.0
    #: The source of what the call refers to, by name.
    setup: dict = field(default_factory=dict)
    #: The source of the two ends of the interval that should hold the truth.
    interval: str = "result.interval"
    #: The half-width of a truth that was itself sampled, which adds to the other in squares.
    noise: float = 0.0
    #: The run options that the call does not take.
    ignores: tuple = ()

    def script(self, **options):
        """Return a program that solves it."""
        options = {
            name: value
            for name, value in (self.options | options).items()
            if name not in self.ignores
        }
        steps = self.setup | {"result": self.call(**options), "low, high": Source(self.interval)}
        lines = [f"{name} = {spelled(value)}" for name, value in steps.items()]
        return "\n".join([_PREAMBLE, *lines, f"# The truth is {self.truth:.9g}.", ""])

    def run(self, **options):
        """Run that program, and return its variables."""
        variables = {}
        exec(self.script(**options), variables)
        return variables

    def attempt(self, **options):
        """Solve it. A refusal counts as an answer that does not claim convergence."""
        import quietmc

        started = time.process_time()
        try:
            with warnings.catch_warnings(action="error"):
                warnings.simplefilter("ignore", quietmc.AccuracyWarning)
                variables = self.run(**options)
        except Exception as error:  # noqa: BLE001
            is_ours = isinstance(error, quietmc.Error)
            remark = str(error) if is_ours else "".join(traceback.format_exception(error, limit=-3))
            escaped = "" if is_ours else type(error).__name__
            return Outcome(math.inf, False, time.process_time() - started, remark, escaped)
        low, high, result = (variables[name] for name in ("low", "high", "result"))
        value, half_width = float(low + high) / 2, math.hypot((high - low) / 2, self.noise)
        error = max(abs(value - self.truth) - self.uncertainty, 0.0)
        miss = error / half_width if half_width else math.inf if error else 0.0
        words = [f"{value:.8g} ± {half_width:.2g} for {self.truth:.8g}.", *result.warnings]
        told = f"{getattr(result, 'details', '')} {result.history[-1:]} {words}"
        is_alarmed = "plain samples put" in told or "outside the range of its function" in told
        seconds, evaluations = time.process_time() - started, result.evaluations
        return Outcome(
            miss, result.converged, seconds, " ".join(words), "", evaluations, is_alarmed
        )


def entry(place):
    """Return the `interval` of one output among several."""
    return f"np.reshape(result.interval, (2, -1))[:, {place}]"


def accuracy(draw, truth, sd, finest, budgets):
    """Return a tolerance from a fifth of the spread down to a share of it, or a budget."""
    if draw.chance(0.25):
        return {"budget": int(draw.in_logs(*budgets))}
    atol = draw.in_logs(min(finest, 0.05) * sd, 0.2 * sd)
    if draw.chance(0.5) and abs(truth) > 10 * atol:
        return {"rtol": float(f"{atol / abs(truth):.1g}")}
    return {"atol": atol}
