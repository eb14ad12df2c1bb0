"""Tables 1 to 6 of the paper.

Its printed errors are not those of the stated f. They match g, which is f over the arcsine
density, so both are run.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import quietmc as qm
from quietmc.kit import Floats, Plate, Surrogate, evaluate, parse, reproduction, variable


class Experiment(NamedTuple):
    """A table's function, its printed variance, and its printed errors by growth and step."""

    f: str
    names: str
    variance: float
    errors: dict[str, dict[int, float]]

    def formula(self, *, over_density: bool) -> str:
        """Return f or g."""
        weights = [f"pi*sqrt(1 - {x}^2)" for x in self.names if over_density]
        return " * ".join([f"({self.f})", *weights])


def _by_tens(*errors: float) -> dict[int, float]:
    return {10 * (i + 1): error for i, error in enumerate(errors)}


TABLES = {
    2: Experiment(
        "(1 - x^2)^4",
        "x",
        0.134,
        {
            "polynomial": _by_tens(3.667e-5, 2.374e-12, 2.914e-17, 1.399e-20, 2.210e-22)
            | {70: 3.294e-25, 100: 3.458e-28}
        },
    ),
    3: Experiment(
        "max(x, 0)^2",
        "x",
        0.0727,
        {
            "polynomial": _by_tens(9.430e-4, 1.539e-4, 4.426e-5, 1.508e-5, 7.485e-6),
            "exponential": _by_tens(9.812e-4, 1.253e-4, 4.741e-5, 8.086e-6, 1.868e-6),
        },
    ),
    4: Experiment(
        "max(sin(10*x), 0)",
        "x",
        0.144,
        {
            "polynomial": _by_tens(3.107e-1, 2.193e-2, 5.812e-3, 1.898e-3, 1.367e-3),
            "exponential": _by_tens(2.761e-1, 2.500e-2, 6.261e-3, 1.283e-3, 2.411e-4),
        },
    ),
    5: Experiment(
        "(1 - x^2)^4 * (1 - y^2)^4",
        "xy",
        0.0338,
        {"polynomial": _by_tens(1.529e-5, 6.604e-14, 9.212e-18, 3.656e-20)},
    ),
    6: Experiment(
        "max(x + y, 0)",
        "xy",
        0.337,
        {"polynomial": _by_tens(1.294e-2, 1.274e-3, 3.437e-4, 1.569e-4)},
    ),
}


def fits(
    formula: str, names: str, growth: str, steps: list[int], seed: int
) -> Iterator[tuple[Surrogate, float]]:
    """Yield one run's fit at each of some steps, and its squared error by quadrature."""
    inputs, fit = dict.fromkeys(names, "arcsine(-1, 1)"), None
    # The midpoint rule in the angle is Gauss's rule for the arcsine law.
    count = 8192 if len(names) == 1 else 384
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    grid: list[Floats] = [axis.ravel() for axis in np.meshgrid(*[nodes] * len(names))]
    truth = _on_grid(formula, names, grid)
    for last in steps:
        salt = qm.algorithm("salt", basis="chebyshev", growth=growth, steps=last, start=fit)
        fit = qm.approximate(formula, inputs, algorithm=salt, rng=seed)
        yield fit, float(np.mean((fit(*grid) - truth) ** 2))


def _on_grid(formula: str, names: str, grid: list[Floats]) -> Floats:
    variables = {name: variable(name) for name in names}
    graph = parse(formula, variables)
    return np.asarray(
        evaluate(graph if isinstance(graph, tuple) else [graph], list(variables.values()), grid)[0]
    )


def plates(runs: int, seed: int) -> Iterator[Plate]:
    """Gobet and Surana's Tables 1 to 6. Errors are medians over the runs."""
    variances = {
        number: [_variance(table, law) for law in ("arcsine(-1, 1)", "uniform(-1, 1)")]
        for number, table in TABLES.items()
    }
    yield Plate(
        "Table 1: the variance of f. In one dimension the printed one is under the uniform law.",
        ["table", "printed", "arcsine law", "uniform law"],
        [[number, TABLES[number].variance, *pair] for number, pair in variances.items()],
    )
    for number, table in TABLES.items():
        for growth, printed in table.errors.items():
            yield Plate(
                f"Table {number}: f = {table.f}, {growth} growth",
                [
                    "n",
                    "functions",
                    "samples",
                    "printed error",
                    "error on g",
                    "error on f",
                    "Alg. 2 error on f",
                    "improvement on f",
                ],
                list(_rows(table, growth, printed, variances[number][0], range(seed, seed + runs))),
                axes=(2, 3, 4, 5),
            )


def _rows(
    table: Experiment, growth: str, printed: dict[int, float], variance: float, seeds: range
) -> Iterator[list[object]]:
    on_g, on_f = (
        [
            list(fits(table.formula(over_density=g), table.names, growth, list(printed), seed))
            for seed in seeds
        ]
        for g in (True, False)
    )
    samples = 0
    for row, (step, error) in enumerate(printed.items()):
        fit = on_f[0][row][0]
        samples += sum(record["samples"] for record in fit.history)
        g, f = (float(np.median([run[row][1] for run in runs])) for runs in (on_g, on_f))
        yield [
            step,
            fit.size,
            samples,
            error,
            g,
            f,
            1.96 * math.sqrt(f / samples),
            math.sqrt(variance / f),
        ]


def _variance(table: Experiment, law: str) -> float:
    inputs = dict.fromkeys(table.names, law)
    mean, square = qm.integrate(
        [table.f, f"({table.f})^2"], inputs, algorithm="sobol", budget=2**20, rng=0
    ).value
    return float(square - mean**2)


command = reproduction("salt", plates, runs=11)
