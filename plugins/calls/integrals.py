"""The calls on a function of random inputs."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import quietmc as qm
from quietmc.kit import Call, Contract, ReducedBasis, read_runs, read_table
from quietmc.plugins.calls.keys import (
    CONTROLS,
    ON_PATHS,
    READING,
    Names,
    Outputs,
    PartKey,
    listed,
    taken_reading,
)

_INPUTS = {"a": "uniform(0, 1)", "b": "uniform(0, 1)"}
_KINK, _KINK_MEAN = "max(a + b - 1, 0) + exp(a)", 1 / 6 + math.e - 1

#: A law, or a number for a constant.
_LAWS = PartKey | list[PartKey | float]
_FUNCTION_OR_RUNS = {
    "f": Outputs | None,
    "inputs": _LAWS,
    "runs": str | None,
    "outputs": Names | None,
    **READING,
}


def _taking_runs(call: Callable[..., Any]) -> Callable[..., Any]:
    """Return the call with the keys by which a table of runs stands for f."""

    def solve(inputs: Any, f: Any = None, runs: Path | None = None, **keys: Any) -> Any:
        outputs, reading = keys.pop("outputs", None), taken_reading(keys)
        if (f is None) == (runs is None) or ((outputs or reading) and runs is None):
            raise qm.InputError("Give either the function f, or a table of runs with any outputs.")
        if runs is not None:
            f = read_runs(runs, inputs, outputs and listed(outputs), **reading)
        return call(f, inputs, **keys)

    solve.__doc__ = call.__doc__
    return solve


INTEGRATE = Call(
    name="integrate",
    function=_taking_runs(qm.integrate),
    keys={**_FUNCTION_OR_RUNS, **CONTROLS},
    functions=["f", "controls"],
    files=["runs"],
    algorithms="integrate",
    contract=Contract(functools.partial(qm.integrate, _KINK, _INPUTS, budget=2048), _KINK_MEAN),
    template="""\
# The mean of a function of random inputs.

[integrate]
f = "exp(a) * b"    # a formula, a list of formulas, or "module:function"
rtol = 1e-6         # or atol; or budget, for a fixed number of evaluations
# seed = 1          # makes the run repeatable
# controls = [{ f = "a*b", mean = 0 }]  # or with a cost, for a cheaper model

[integrate.inputs]  # `quietmc plugins` lists the laws
a = "normal(0, 1)"
b = "beta(2, 5)"
""",
)


def _mean_of_fit(**options: Any) -> tuple[float, float, float]:
    fit = qm.approximate(_KINK, _INPUTS, budget=1024, **options)
    return fit.mean, fit.mean - fit.error, fit.mean + fit.error


APPROXIMATE = Call(
    name="approximate",
    function=_taking_runs(qm.approximate),
    keys=_FUNCTION_OR_RUNS,
    functions=["f"],
    files=["runs"],
    algorithms="approximate",
    has_model=True,
    contract=Contract(_mean_of_fit, _KINK_MEAN, is_unbiased=False),
    template="""\
# A cheap surrogate of a function, with its moments and Sobol indices.
# Keep it with --save, and use it with `quietmc eval`.

[approximate]
f = "sin(a) + b^2"    # a formula, a list of formulas, or "module:function"
rtol = 1e-6           # the root mean square error, over the standard deviation of f
# runs = "runs.csv"   # in place of f: a table from `quietmc design`, with the results filled in

[approximate.inputs]  # `quietmc plugins` lists the laws
a = "uniform(-1, 1)"
b = "normal(0, 1)"
""",
)


def _parametric(parameters: Any, **arguments: Any) -> ReducedBasis:
    """Pay once, and then get E[f(inputs, parameters)] cheaply at any parameters.

    The keys are the arguments of `quietmc.parametric`. `parameters` may name a table's file.
    """
    reading = taken_reading(arguments)
    trial = read_table(parameters, **reading) if isinstance(parameters, Path) else parameters
    return qm.parametric(parameters=trial, **arguments)


def _one_member(**options: Any) -> qm.Estimate:
    trial = {"k": np.linspace(0, 1, 12)}
    calls = qm.parametric("max(x - k, 0)", "uniform(0, 1)", trial, budget=200_000, **options)
    return calls(k=0.5)


PARAMETRIC = Call(
    name="parametric",
    function=_parametric,
    keys={
        "f": Outputs,
        "inputs": PartKey | list[PartKey] | None,
        "parameters": str | dict[str, list[float]],
        **ON_PATHS,
        **READING,
    },
    functions=["f"],
    files=["parameters"],
    sde="inputs",
    algorithms="parametric",
    has_model=True,
    contract=Contract(_one_member, 0.125),
    template="""\
# One mean for every value of some parameters.
# Keep it with --save, and query it with `quietmc eval`.

[parametric]
f = "max(exp(s*z - s*s/2) - k, 0)"
inputs = { z = "normal(0, 1)" }  # or an [sde] table, whose payoff f then is
parameters = { k = [0.8, 1.2], s = [0.1, 0.4] }  # a box, or the name of a table of trial values
atol = 1e-4                      # for each query
""",
)
