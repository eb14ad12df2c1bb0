"""The calls that give a number for a diffusion."""

import dataclasses
import math
from typing import Any, Literal

import quietmc as qm
from quietmc.kit import Call, Contract, require_choice
from quietmc.plugins.calls.keys import CONTROLS, ON_PATHS, Formula, Names, Outputs


def brownian_motion() -> qm.SDE:
    """Return the process of the contracts."""
    return qm.SDE({"x": 0.0}, 0, 1, horizon=1.0)


def _mean(**options: Any) -> qm.Estimate:
    # Every scheme of weak order 1 has this mean exactly, and no cubic takes all its noise out.
    return qm.expect(brownian_motion(), "x^2 + sin(3*x)", steps=4, budget=2048, **options)


_PAYOFF = {"payoff": Outputs, "at": list[float] | None, **ON_PATHS}

EXPECT = Call(
    name="expect",
    function=qm.expect,
    keys={**_PAYOFF, **CONTROLS},
    functions=["payoff", "controls"],
    sde="sde",
    algorithms="expect",
    has_model=True,
    contract=Contract(_mean, 1.0),
    template="""\
# The mean of a payoff of dX = drift dt + diffusion dW, with the bias inside the interval.

[sde]
x0 = { s = 100.0 }     # each state's name and start
drift = ["r*s"]        # formulas in t, the states and the parameters
diffusion = ["vol*s"]  # one a state, or a list of rows
parameters = { r = 0.05, vol = 0.2 }
horizon = 1.0
# bounds = { s = [0, inf] }
# correlation = 0.5    # of the Brownian motions, if there are several

# [[sde.events]]       # a dividend; `rate` gives jumps, and `when` a wall
# dates = [0.5]
# set = { s = "max(s - 3, 0)" }

[expect]
payoff = "exp(-r*t) * max(s - 100, 0)"
atol = 1e-3            # or rtol; or budget, for a fixed number of paths
# path = { mean = { name = "average", of = "s", dates = 12 } }  # for the payoff to use
# payoff = { f = "max(s - strike, 0)", data = "trades.csv", at = "expiry" }  # an output a row
""",
)


def _slope(**options: Any) -> qm.Estimate:
    return qm.sensitivities(brownian_motion(), "x + cos(3*x)", "x", steps=4, budget=2048, **options)


SENSITIVITIES = Call(
    name="sensitivities",
    function=qm.sensitivities,
    keys={**_PAYOFF, "wrt": str | list[Names], "method": str | None, **CONTROLS},
    functions=["payoff", "controls"],
    sde="sde",
    algorithms="expect",
    contract=Contract(_slope, 1.0),
    template="""\
# Derivatives of the mean of a payoff, by start values and parameters.

[sde]
name = "black-scholes"  # a ready model; `quietmc plugins black-scholes` shows its options
spot = 100
vol = 0.2
rate = 0.05

[sensitivities]
payoff = "exp(-r*t) * max(s - 100, 0)"
wrt = ["s", ["s", "s"], "vol"]  # delta, gamma and vega
rtol = 1e-2
""",
)


def _bracket(**options: Any) -> qm.Estimate:
    # A convex payoff of a martingale is best left to the end.
    return qm.optimal_stopping(
        brownian_motion(), "abs(x) + t", dates=2, steps=2, budget=2048, **options
    )


OPTIMAL_STOPPING = Call(
    name="optimal_stopping",
    function=qm.optimal_stopping,
    keys={
        "payoff": Formula,
        "dates": int | list[float] | Literal["continuous"],
        "rate": Formula | None,
        **ON_PATHS,
    },
    functions=["payoff"],
    sde="sde",
    algorithms="optimal_stopping",
    has_model=True,
    contract=Contract(_bracket, 1 + math.sqrt(2 / math.pi), is_unbiased=False),
    template="""\
# The value of stopping at the best of some dates, between a lower and an upper bound.

[sde]
name = "black-scholes"  # a ready model; or write x0, drift, diffusion and horizon
spot = 36
vol = 0.2
rate = 0.06

[optimal_stopping]
payoff = "max(40 - s, 0)"  # what stopping pays, before discounting
dates = 50                 # a count of even dates, a list of times, or "continuous"
rate = "r"
atol = 2e-3                # half of the whole bracket
""",
)


#: What a file may say of the run that learns a policy.
_LEARNING = ("atol", "rtol", "budget", "max_seconds", "algorithm")
#: Both runs take these. A checkpoint belongs to one run, so this call has none.
_SHARED = ("confidence", "rng", "workers", "executor", "progress")


def _policy_sensitivities(
    sde: qm.SDE, payoff: Any, wrt: Any, policy: dict[str, Any] | None = None, **keys: Any
) -> qm.Estimate:
    """Learn a policy for stopping early, and estimate the derivatives of its value."""
    for key in policy or {}:
        require_choice("A key of policy", key, _LEARNING)
    statement = {key: keys.pop(key) for key in OPTIMAL_STOPPING.keys if key in keys}
    shared = {key: keys[key] for key in _SHARED if key in keys}
    price = qm.optimal_stopping(sde, payoff, **statement, **shared, **policy or {})
    # One seed repeats both runs. The second must not meet the paths that the policy learned on.
    keys["rng"] = [price.seed, 1]
    greeks = price.policy.sensitivities(wrt, **keys)
    return dataclasses.replace(
        greeks,
        seed=price.seed,
        converged=price.converged and greeks.converged,
        warnings=(*price.warnings, *greeks.warnings),
        details={**greeks.details, "price": str(price)},
    )


def _slope_of_bracket(**options: Any) -> qm.Estimate:
    # Waiting always pays, so every path is stopped at the end.
    options |= {"dates": 2, "steps": 2, "policy": {"budget": 2048}, "budget": 2048}
    return _policy_sensitivities(brownian_motion(), "x + cos(x) + 4*t", "x", **options)


POLICY_SENSITIVITIES = Call(
    name="policy_sensitivities",
    function=_policy_sensitivities,
    keys={
        **OPTIMAL_STOPPING.keys,
        "wrt": str | list[Names],
        "method": str | None,
        "policy": dict[str, Any] | None,
    },
    functions=["payoff"],
    sde="sde",
    run_options=("atol", "rtol", "budget", "max_seconds", *_SHARED),
    contract=Contract(_slope_of_bracket, 1.0),
    template="""\
# Derivatives of the value of stopping well, at a policy that is learned first.

[sde]
name = "black-scholes"
spot = 36
vol = 0.2
rate = 0.06

[policy_sensitivities]
payoff = "max(40 - s, 0)"
dates = 50
rate = "r"
policy = { atol = 2e-3 }  # the accuracy of the price
wrt = ["s", "vol"]
rtol = 1e-2               # that of the derivatives
""",
)
