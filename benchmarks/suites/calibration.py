"""How often 95% intervals hold the truth, over the whole catalogue.

A cell gives the coverage, and then the median half-width over the true RMSE.
"""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.measuring import Trials, trials
from quietmc.kit import Case
from quietmc.testing import cases

COLUMNS = [
    "Problem",
    "Loose",
    "Tight",
    "Small budget",
    "Tolerance met",
    "Warned",
    "Named algorithms",
]
SEEDS = 200
#: The tight rtol, where that of the call would take too long over so many seeds.
_TIGHT = {
    "integrate": 1e-4,
    "optimal_stopping": 2e-3,
    "rare-event": 3e-2,
    "andersen": 1e-2,
    "stiff": 5e-3,
    "ball": 3e-4,
    "max-call-100": 3e-3,
}
_SLOW = {"rare-event", "andersen", "stiff"}
_LEFT_OUT = {"put-40", "put-44", "max-call-90", "max-call-110"}
_BUDGETS = {"integrate": 1024, "parametric": 20_000, "conditional": 512}
_NAMED = {
    "integrate": ["plain", "sobol", "salt", "least-squares"],
    "expect": ["plain", "sobol", "mlmc"],
    "conditional": ["plain", "pcv", "joint"],
    "parametric": ["hmc", "mc-greedy"],
}


def settings(case: Case) -> dict[str, dict[str, Any]]:
    """Return the options of each run of a problem. The first three are `auto`'s."""
    tight = _TIGHT.get(case.name, _TIGHT.get(case.call, 1e-3))
    loose = 0.2 if case.name == "rare-event" else 5e-2 if case.name in _SLOW else 1e-2
    own = {
        "loose": {"rtol": loose},
        "tight": {"rtol": tight},
        "small": {"budget": _BUDGETS.get(case.call, 4096)},
    }
    if case.call == "conditional":
        own |= {"loose": {"budget": 2048}, "tight": {"budget": 8192}}
    named = (
        {"budget": 512}
        if case.call == "integrate"
        else {"rtol": 3 * loose}
        if case.call == "expect"
        else {}
    )
    return own | {name: {"algorithm": name, **named} for name in _NAMED.get(case.call, [])}


def _honest(found: Trials) -> float:
    """Return the share of runs that held the truth or warned."""
    return float(np.mean(found.covered | found.warned))


def _cell(case: Case, options: dict[str, Any], found: Trials) -> str:
    text = f"{found.covered.mean():.1%}".replace(".0%", "%")
    if _honest(found) < 0.9:
        again = trials(case.name, range(10**6, 10**6 + 1000), **options)
        text += (
            f" ({again.covered.mean():.1%} on 1000 more{', **missed**' * (_honest(again) < 0.9)})"
        )
    return text + "†" * bool(found.warned.mean() >= 0.02)


def _width(case: Case, found: Trials) -> float:
    """Return the median half-width over the RMSE, or NaN where the error is too small to see."""
    hidden = found.rmse < max(1e-13 * abs(case.reference), 3 * case.uncertainty)
    return np.nan if hidden else float(np.median(found.half_widths) / found.rmse)


def rows() -> Iterator[list[str]]:
    """Yield the table. CALIBRATE names the problems, if not all are wanted."""
    wanted, everything, widths = os.environ.get("CALIBRATE", "").split(), [], []
    for case in cases():
        if case.name in _LEFT_OUT or (wanted and case.name not in wanted):
            continue
        runs = {
            name: (options, trials(case.name, range(SEEDS), **options))
            for name, options in settings(case).items()
        }
        cells = {name: _cell(case, *run) for name, run in runs.items()}
        auto = [found for _, found in list(runs.values())[:3]]
        ratios = [_width(case, found) for found in auto]
        everything += auto
        widths += ratios * (case.call in ("integrate", "parametric"))
        met = [
            found.half_widths <= 1.05 * own["rtol"] * np.abs(found.errors + case.reference)
            for own, found in list(runs.values())[:2]
            if "rtol" in own
        ]
        yield [
            case.name,
            *(
                cells[name] + f", {ratio:.1f}" * bool(np.isfinite(ratio))
                for name, ratio in zip(runs, ratios, strict=False)
            ),
            f"{np.mean(met):.0%}" if met else "",
            f"{np.mean([found.warned for found in auto]):.1%}",
            "; ".join(f"{name} {cell}" for name, cell in list(cells.items())[3:]),
        ]
    means = [f"**{np.mean([found.covered for found in everything[k::3]]):.1%}**" for k in range(3)]
    yield [
        "**Mean**",
        *means,
        "",
        f"{np.mean([found.warned for found in everything]):.1%}",
        f"Widest ratio with no discretisation: {np.nanmax([0, *widths]):.1f}",
    ]
