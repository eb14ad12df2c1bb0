"""The calls that fit a conditional expectation."""

from pathlib import Path
from typing import Any

import numpy as np

import quietmc as qm
from quietmc.kit import Call, Contract, Regression, read_table
from quietmc.kit._internal import Assessment
from quietmc.plugins.calls.diffusions import brownian_motion
from quietmc.plugins.calls.keys import (
    ON_PATHS,
    READING,
    Names,
    Outputs,
    PartKey,
    listed,
    taken_reading,
)


def _regress(data: Path, **arguments: Any) -> Regression:
    """Fit E[y | x] by least squares, with controls that take the noise out of y.

    `data` names a table's file, and `x`, `y`, `controls` and `weights` name its columns.
    The other keys are the arguments of `quietmc.regress`.
    """
    wanted = {
        key: listed(arguments[key]) for key in ("x", "y", "controls", "weights") if key in arguments
    }
    everything = [name for names in wanted.values() for name in names]
    columns = read_table(data, everything, **taken_reading(arguments))
    arguments |= {key: {name: columns[name] for name in names} for key, names in wanted.items()}
    if len(wanted["y"]) == 1:
        arguments["y"] = columns[wanted["y"][0]]
    return qm.regress(**arguments)


def _at_one(fit: Regression) -> tuple[float, float, float]:
    half_width = Assessment.of_noise(
        fit(1.0), fit.stderr(1.0), fit.rows - fit.rank, 0.95
    ).half_width
    return fit(1.0), fit(1.0) - float(half_width), fit(1.0) + float(half_width)


def _parabola(rng: int, **options: Any) -> tuple[float, float, float]:
    x, noise, more = np.random.default_rng(rng).standard_normal((3, 400))
    basis = qm.basis("polynomial", degree=2)
    return _at_one(qm.regress(x, x * x + noise + more / 2, basis=basis, controls=noise, **options))


REGRESS = Call(
    name="regress",
    function=_regress,
    keys={
        "data": str,
        "x": Names,
        "y": Names,
        "controls": Names | None,
        "weights": str | None,
        "basis": PartKey | None,
        **READING,
    },
    files=["data"],
    algorithms="regress",
    run_options=["workers", "max_seconds", "progress"],
    has_model=True,
    contract=Contract(_parabola, 1.0),
    template="""\
# The mean of one column of a table, given others.

[regress]
data = "scenarios.csv"  # CSV, a workbook or Parquet, beside this file
x = ["rate"]
y = "loss"
# controls = ["hedge"]  # columns whose mean given x is zero
# basis = { name = "polynomial", degree = 3 }  # by default one is chosen
""",
)


def _fourth_power(**options: Any) -> tuple[float, float, float]:
    basis = qm.basis("polynomial", degree=4)
    return _at_one(
        qm.conditional(brownian_motion(), "x^4", 0.5, basis=basis, steps=4, budget=1024, **options)
    )


CONDITIONAL = Call(
    name="conditional",
    function=qm.conditional,
    keys={"payoff": Outputs, "date": float, "basis": PartKey | None, **ON_PATHS},
    functions=["payoff"],
    sde="sde",
    algorithms="regress",
    has_model=True,
    contract=Contract(_fourth_power, 4.75),
    template="""\
# The mean of a payoff, as a function of the state at an earlier date.

[sde]
name = "black-scholes"  # a ready model; or write x0, drift, diffusion and horizon
spot = 100
vol = 0.2

[conditional]
payoff = "max(s - 100, 0)"
date = 0.5
budget = 4096  # paths
""",
)
