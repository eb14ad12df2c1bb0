"""A problem with its answer, and the random choices that make one."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import quietmc as qm


class Draw:
    """Random choices. Numbers keep a few digits, as a user's would."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def even(self, low, high):
        return float(f"{self.rng.uniform(low, high):.5g}")

    def in_logs(self, low, high):
        return float(f"{math.exp(self.rng.uniform(math.log(low), math.log(high))):.4g}")

    def one_of(self, *options):
        return options[self.rng.integers(len(options))]

    def chance(self, share):
        return self.rng.random() < share

    def accuracy(self, truth, sd, finest, budgets):
        """Return a tolerance down to `finest` times the spread, or a budget in a range."""
        if self.chance(0.25):
            return {"budget": int(self.in_logs(*budgets))}
        atol = sd * self.in_logs(finest, 0.03)
        if abs(truth) > 20 * atol and self.chance(0.5):
            return {"rtol": atol / abs(truth)}
        return {"atol": atol}


class Outcome(NamedTuple):
    """How far an answer was from the truth, in half-widths of its interval."""

    miss: float
    converged: bool
    seconds: float
    remark: str


@dataclass(frozen=True)
class Problem:
    """`solve` takes run options, and returns a result or (value, half-width, result)."""

    text: str
    solve: Callable
    truth: float
    options: dict
    #: How far the truth itself may be off.
    uncertainty: float = 0.0

    def attempt(self, **options):
        """Solve it. A refusal counts as an answer that does not claim convergence."""
        started = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
                result = self.solve(**self.options | options)
        except qm.InputError as refusal:
            return Outcome(math.inf, False, time.perf_counter() - started, str(refusal))
        if isinstance(result, qm.Estimate):
            low, high = result.interval
            result = (low + high) / 2, (high - low) / 2, result
        value, half_width, result = result
        error = max(abs(value - self.truth) - self.uncertainty, 0.0)
        miss = error / half_width if half_width else math.inf if error else 0.0
        remark = " ".join(
            [f"{value:.8g} ± {half_width:.2g} for {self.truth:.8g}", *result.warnings]
        )
        return Outcome(float(miss), result.converged, time.perf_counter() - started, remark)
