"""Problems with kinks and jumps, written by hand with nothing that the first release lacked.

Run as a script, it prints one problem's figures on some seeds, under whichever quietmc is found.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import quietmc as qm
from quietmc.testing import case

CALL, DIGITAL = "exp(-r*t)*max(s - 100, 0)", "100*exp(-r*t)*(s > 100)"
_ASSETS = ["a", "b", "c", "d"]


def asset(spot: float = 100, vol: float | str = 0.2, dividend: float = 0) -> qm.SDE:
    """Return a price that grows at 5% less the dividend, for a year."""
    return qm.SDE({"s": spot}, f"(r - {dividend})*s", f"{vol}*s", 1, parameters={"r": 0.05})


def heston(theta: float, kappa: float, xi: float, rho: float, r: float, horizon: float) -> qm.SDE:
    """Return Heston's model, started at its mean variance."""
    return qm.SDE(
        {"s": 100, "v": theta},
        ["r*s", "kappa*(theta - v)"],
        ["sqrt(v)*s", "xi*sqrt(v)"],
        horizon,
        correlation=rho,
        bounds={"v": (0, None)},
        parameters={"r": r, "kappa": kappa, "theta": theta, "xi": xi},
    )


#: Each builds its problem, and solves it with some run options.
PROBLEMS: dict[str, Callable[..., qm.Estimate]] = {
    "heston": lambda **own: qm.expect(heston(0.09, 2, 0.3, -0.5, 0.05, 1), CALL, **own),
    "asian": lambda **own: qm.expect(
        asset(2, 0.5),
        "exp(-r*t)*max(a - 2, 0)",
        path={"a": qm.functional("average", of="s")},
        **own,
    ),
    "basket": lambda **own: qm.expect(
        qm.SDE(
            dict.fromkeys(_ASSETS, 100), [0] * 4, [f"0.4*{s}" for s in _ASSETS], 5, correlation=0.5
        ),
        "max((a + b + c + d)/4 - 100, 0)",
        **own,
    ),
    "digital": lambda **own: qm.expect(asset(), DIGITAL, **own),
    "down-and-in": lambda **own: qm.expect(
        asset(dividend=0.02),
        f"(1 - alive)*{CALL}",
        path={"alive": qm.functional("barrier", of="s", low=90)},
        **own,
    ),
    "local digital": lambda **own: qm.expect(asset(vol="0.2*(s/100)^-0.3"), DIGITAL, **own),
    "ten assets": lambda **own: case("basket-10").solve(**own),
    "andersen": lambda **own: qm.expect(heston(0.04, 0.5, 1, -0.9, 0, 10), CALL, **own),
    "lingering": lambda **own: qm.expect(heston(0.04, 1.5, 0.8, -0.7, 0.03, 1), CALL, **own),
}


def solved(name: str, seeds: Iterable[int], **options: Any) -> list[tuple[float, float, float]]:
    """Return the seconds of CPU time, the value and the half-width on each seed, on one thread."""
    figures = []
    with warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
        PROBLEMS[name](budget=2**15, workers=1)
        for seed in seeds:
            started = time.process_time()
            result = PROBLEMS[name](rng=seed, workers=1, **options)
            seconds = time.process_time() - started
            figures.append((seconds, float(result.value), float(result.interval[1] - result.value)))
    return figures


if __name__ == "__main__":
    print(json.dumps(solved(**json.loads(sys.argv[1]))))
