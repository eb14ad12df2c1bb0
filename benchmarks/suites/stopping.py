"""Brackets beside known values, and what controls add to a policy."""

from collections.abc import Iterator

import numpy as np

import quietmc as qm
from benchmarks.measuring import at_most, trials
from quietmc.testing import case

COLUMNS = ["Problem", "Interval", "Reference", "Seconds", "Width", "Target"]


def _row(label: str, result: qm.Estimate, reference: str, width: float) -> list[str]:
    low, high = result.interval
    return [
        label,
        f"[{low:.4f}, {high:.4f}]",
        reference,
        f"{result.seconds:.2f}",
        *at_most(high - low, width),
    ]


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    for name in ["put-36", "put-40", "put-44", "max-call-90", "max-call-100", "max-call-110"]:
        known, width = case(name), 0.005 if name.startswith("put") else 0.05
        result = known.solve(atol=width / 2, rng=0)
        inside = (
            abs(result.value - known.reference) <= np.ptp(result.interval) / 2 + known.uncertainty
        )
        yield _row(name, result, f"{known.reference:g}" + " **outside**" * (not inside), width)
    sde = qm.model("black-scholes", spot=[100] * 5, vol=0.2, rate=0.05, dividend=0.1, horizon=3)
    result = qm.optimal_stopping(
        sde, "max(max(s1, s2, s3, s4, s5) - 100, 0)", dates=9, rate=0.05, rtol=0.005, rng=0
    )
    yield _row("Five assets at 100", result, "", round(result.value / 100, 3))
    for name in ("longstaff-schwartz", "pcv"):
        losses = -trials(
            "put-36", range(100), algorithm=qm.algorithm(name, training_paths=2000), budget=102_000
        ).errors
        yield [
            f"put-36, `{name}` on 2000 paths, 100 seeds",
            f"short by {losses.mean():.4f} ± {losses.std(ddof=1) / 10:.4f}",
            "",
            "",
            "",
            "",
        ]
