"""The paper's three test cases, with the quantities of Section 4.2."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import quietmc as qm
from quietmc.kit import Plate, ReducedBasis, reproduction
from quietmc.plugins.greedy.heat import temperature


class Experiment(NamedTuple):
    """A family on [0, `end`], the paper's options, and the range that it is tested on."""

    f: Any
    inputs: dict[str, str]
    end: float
    test_end: float
    sizes: tuple[int, ...]
    options: dict[str, int]
    #: Remarks for the titles of its two tables.
    on_sizes: str = ""
    on_range: str = ""

    def build(self, algorithm: str, seed: int, **changes: Any) -> ReducedBasis:
        """Run one algorithm to the last size."""
        options = self.options | {"size": self.sizes[-1]} | changes
        if algorithm == "imc":
            options.pop("initial_samples", None)
        return qm.parametric(
            self.f,
            self.inputs,
            {"mu": (0, self.end)},
            algorithm=qm.algorithm(algorithm, **options),
            rng=seed,
        )


CASES = {
    1: Experiment(
        "clip(2 - 2*abs(x - mu - 1), 0, 1)", {"x": "uniform(0, 5)"}, 3, 4, (1, 5, 10, 20, 30), {}
    ),
    2: Experiment(
        "sqrt(x + 0.1) if x <= mu else (x - mu) / (2*sqrt(mu + 0.1)) + sqrt(mu + 0.1)",
        {"x": "uniform(0, 1)"},
        1,
        1,
        (1, 10, 20, 40, 70),
        {},
    ),
    3: Experiment(
        qm.blackbox(temperature),
        {"period": "uniform(0.5, 2)", "shift": "normal(0, 1)"},
        10,
        12,
        (1, 3, 5, 7),
        {"reference_samples": 2000, "trial_size": 50, "initial_samples": 100},
        " It takes 2000 reference samples and 100 initial ones, for the paper's 100000 and 800.",
        ". Near its end, the conductivity can be negative.",
    ),
}


def plates(runs: int, seed: int) -> Iterator[Plate]:
    """Blel, Ehrlacher and Lelièvre's Sections 4.3 and 4.4. The third case needs scikit-fem."""
    for number, case in CASES.items():
        with warnings.catch_warnings(action="ignore", category=qm.AccuracyWarning):
            models = [
                [case.build(name, run_seed) for name in ("hmc", "shmc", "imc")]
                for run_seed in range(seed, seed + runs)
            ]
        yield Plate(
            f"Case {number}: medians of {runs} run(s). A sample that outgrows the reference ends "
            f"a run.{case.on_sizes}",
            ["n", "M_n hmc", "M_n shmc", "theta hmc", "beta hmc", "theta shmc", "theta imc"],
            [
                [
                    n,
                    *(
                        _median(models, which, n, key)
                        for which, key in [
                            (0, "samples"),
                            (1, "samples"),
                            (0, "theta"),
                            (0, "beta"),
                            (1, "theta"),
                            (2, "theta"),
                        ]
                    ),
                ]
                for n in case.sizes
            ],
            axes=(0, 3, 4, 5, 6),
            logs="y",
        )
        points = np.linspace(0, case.test_end, 9)[1:]
        diagnostics = models[0][0].diagnostics(points)
        yield Plate(
            f"Case {number}: the first run of hmc, on the test range{case.on_range}",
            ["mu", "theta", "beta", "e_n", "M_MC"],
            np.column_stack([points, *diagnostics.values()]).tolist(),
            axes=(0, 1, 2, 3),
            logs="y",
        )


def _median(models: list[list[ReducedBasis]], which: int, n: int, key: str) -> float:
    reached = [run[which].history[n - 1][key] for run in models if run[which].size >= n]
    return float(np.median(reached)) if reached else np.nan


command = reproduction("greedy", plates, runs=1)
