"""The calls on the tails of a function of random inputs, or of an SDE."""

import functools
import math

import quietmc as qm
from quietmc.kit import Call, Contract
from quietmc.plugins.calls.keys import CONTROLS, ON_PATHS, Outputs, PartKey

_SUBJECT = {
    "inputs": PartKey | list[PartKey | float] | None,
    "at": list[float] | None,
    "algorithm": PartKey | None,
    **ON_PATHS,
    **CONTROLS,
}
_LEVELS = {"f": Outputs, "levels": float | list[float], "date": float | None, **_SUBJECT}
_WAITS = {"a": "exponential(1)", "b": "exponential(1)"}

PROBABILITY = Call(
    name="probability",
    function=qm.probability,
    keys={"g": Outputs, "below": float | None, "above": float | None, **_SUBJECT},
    functions=["g", "controls"],
    sde="inputs",
    contract=Contract(
        functools.partial(qm.probability, "a + b", _WAITS, above=12, budget=8192),
        13 * math.exp(-12),
    ),
    template="""\
# The chance that a margin is below a level, however small that is.

[probability]
g = "strength - load"  # a formula, or "module:function"
below = 0              # or above
rtol = 0.02

[probability.inputs]   # or an [sde] table, whose payoff g then is
strength = "lognormal(mean=250, sd=25)"
load = "gumbel(100, 8)"
""",
)

QUANTILE = Call(
    name="quantile",
    function=qm.quantile,
    keys=_LEVELS,
    functions=["f", "controls"],
    sde="inputs",
    contract=Contract(
        functools.partial(qm.quantile, "min(a, b)", _WAITS, 0.9, budget=8192),
        math.log(10) / 2,
        is_unbiased=False,
    ),
    template="""\
# The values that a function is below with given chances.

[quantile]
f = "load / area"
levels = [0.5, 0.95, 0.999]
rtol = 1e-3

[quantile.inputs]  # or an [sde] table, whose payoff f then is
load = "gumbel(100, 8)"
area = "triangular(0.9, 1, 1.1)"
""",
)

SHORTFALL = Call(
    name="shortfall",
    function=qm.shortfall,
    keys={**_LEVELS, "tail": str | None},
    functions=["f", "controls"],
    sde="inputs",
    contract=Contract(
        functools.partial(qm.shortfall, "min(a, b)", _WAITS, 0.9, budget=8192),
        (1 + math.log(10)) / 2,
        is_unbiased=False,
    ),
    template="""\
# The mean of a loss beyond its quantile.

[sde]
x0 = { total = 0.0 }
horizon = 1.0

[[sde.events]]  # ten claims a year
rate = 10
draw = { claim = "lognormal(0, 1)" }
set = { total = "total + claim" }

[shortfall]
f = "total"
levels = 0.995
rtol = 1e-2
""",
)
