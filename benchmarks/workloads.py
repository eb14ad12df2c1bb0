"""Problems on plain Euler steps, each as the arguments of `expect` and a name to vary."""

from typing import Any

import numpy as np

import quietmc as qm

Workload = tuple[dict[str, Any], str]

RATES, EXPIRY, TENOR, ASSETS = 80, 40, 0.25, 50
SWAPTIONS = [(length, strike) for length in (4, 8, 20, 28, 40) for strike in (0.045, 0.05, 0.055)]
STRIKES, DATES = np.linspace(70, 130, 50), np.arange(1, 11) / 10


def _of_heston(xi: float) -> dict[str, Any]:
    parameters = {"r": 0.05, "kappa": 2, "theta": 0.09, "xi": xi}
    return {"correlation": -0.5, "bounds": {"v": (0, None)}, "parameters": parameters, "horizon": 1}


def heston(xi: float = 0.3) -> Workload:
    """A call under Heston's model, on 100 steps."""
    drift, diffusion = ["r - v/2", "kappa*(theta - v)"], ["sqrt(v)", "xi*sqrt(v)"]
    sde = qm.SDE({"x": 0, "v": 0.09}, drift, diffusion, **_of_heston(xi))
    return {"sde": sde, "payoff": "exp(-r)*max(100*exp(x) - 100, 0)", "steps": 100}, "xi"


def libor(vol: float = 0.2) -> Workload:
    """15 swaptions on 80 forward rates after 40 steps, in Giles's market model."""

    def drift(t: Any, *logs: Any, vol: Any) -> list[Any]:
        total, drifts = 0.0, []
        for number, log in enumerate(logs):
            live, accrual = t < number * TENOR, TENOR * np.exp(log)
            total = total + live * vol * accrual / (1 + accrual)
            drifts.append(live * vol * (total - vol / 2))
        return drifts

    def diffusion(t: Any, *logs: Any, vol: Any) -> list[Any]:
        return [[(t < number * TENOR) * vol] for number in range(RATES)]

    def portfolio(*logs: Any) -> Any:
        growth = [1 + TENOR * np.exp(log) for log in logs]
        bond, annuity, swaps = 1.0, 0.0, []
        for factor in growth[EXPIRY:]:
            bond = bond / factor
            annuity = annuity + TENOR * bond
            swaps.append((bond, annuity))
        value = sum(np.maximum(1 - swaps[n - 1][0] - k * swaps[n - 1][1], 0) for n, k in SWAPTIONS)
        for factor in growth[:EXPIRY]:
            value = value / factor
        return 100 * value

    starts = {f"x{number}": np.log(0.05) for number in range(RATES)}
    sde = qm.SDE(starts, drift, diffusion, EXPIRY * TENOR, parameters={"vol": vol})
    return {"sde": sde, "payoff": portfolio, "steps": EXPIRY}, "vol"


def basket(scale: float = 1) -> Workload:
    """A call on the mean of 50 correlated assets, on 52 steps."""
    loadings = np.random.default_rng(0).normal(0.5, 1.0, size=(ASSETS, 2 * ASSETS))
    sde = qm.SDE(
        {"s": np.full(ASSETS, 100.0)},
        "0.05*s",
        "scale*vols*s",
        1,
        correlation=np.corrcoef(loadings + loadings[0] / 2),
        parameters={"scale": scale, "vols": np.linspace(0.15, 0.35, ASSETS)},
    )
    return {"sde": sde, "payoff": "exp(-0.05)*max(mean(s) - 100, 0)", "steps": 52}, "scale"


def book(xi: float = 0.3) -> Workload:
    """Vanilla and Asian calls, 50 strikes by 10 dates of each, on 100 shared Heston steps."""
    drift, diffusion = ["r*s", "kappa*(theta - v)", "s"], {"s": "sqrt(v)*s", "v": "xi*sqrt(v)"}
    sde = qm.SDE({"s": 100, "v": 0.09, "a": 0}, drift, diffusion, **_of_heston(xi))
    payoffs = [f"exp(-r*t)*max({of} - {k}, 0)" for of in ("s", "a/t") for k in STRIKES]
    return {"sde": sde, "payoff": payoffs, "at": DATES, "steps": 100}, "xi"


def epidemic(contact: float = 0.3) -> Workload:
    """How many of 1,000 people are infected on day 50, with a jump for each case and recovery."""
    infection = qm.event(rate="contact*s*i/1000", set={"s": "s - 1", "i": "i + 1"})
    events = [infection, qm.event(rate="0.1*i", set={"i": "i - 1"})]
    sde = qm.SDE({"s": 990, "i": 10}, horizon=50, parameters={"contact": contact}, events=events)
    return {"sde": sde, "payoff": "i", "steps": 1}, "contact"


WORKLOADS = {"Heston": heston, "Forward rates": libor, "A basket of 50": basket, "A book": book}
