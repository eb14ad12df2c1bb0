"""Section 6 of the paper: cost against error, for plain sampling and the two approaches."""

import math
from collections.abc import Iterator

import numpy as np

import quietmc as qm
from quietmc.kit import Plate, reproduction
from quietmc.testing import case

#: For each example: the exponent of the paths, its levels, and each approach's constants for
#: the training and the testing paths, with the printed slope.
_EXAMPLES = {
    "arctangent": (
        1.3235,
        range(3, 8),
        {"direct": (0.9153, 3.6613, -1.62), "towering": (1.6375, 2.1833, -1.35)},
    ),
    "three-motions": (
        1.4474,
        range(3, 6),
        {"direct": (4.2650, 85.3007, -1.91), "towering": (28.748, 21.2948, -1.84)},
    ),
}


def _figures(problem: str, name: str, precision: float, seeds: range) -> list[float]:
    """Return the cost J (N + N₀), the root mean square error and the root-variance."""
    exponent, _, constants = _EXAMPLES[problem]
    steps, algorithm, paths = (
        math.ceil(precision**-0.5),
        qm.algorithm("plain"),
        16 * math.ceil(precision**-2),
    )
    if name in constants:
        training, testing = (16 * math.ceil(c * precision**-exponent) for c in constants[name][:2])
        algorithm, paths = qm.algorithm(name, training_paths=training), training + testing
    known = case(problem)
    runs = [
        known.solve(algorithm=algorithm, scheme="weak-taylor2", steps=steps, budget=paths, rng=seed)
        for seed in seeds
    ]
    squares = np.mean([[(run.value - known.reference) ** 2, run.stderr**2] for run in runs], axis=0)
    return [steps * paths, *np.sqrt(squares).tolist()]


def plates(runs: int, seed: int) -> Iterator[Plate]:
    """Belomestny, Häfner, Nagapetyan and Urusov's Figures 6.1 and 6.2, with 6.2 on three levels."""
    for problem, (_, levels, constants) in _EXAMPLES.items():
        slopes = []
        for name in ("plain", *constants):
            rows = [
                _figures(problem, name, 2.0**-level, range(seed, seed + runs)) for level in levels
            ]
            yield Plate(
                f"{problem}, {name}", ["cost", "RMSE", "root-variance"], rows, axes=(0, 1, 2)
            )
            cost, *errors = np.log(rows).T
            printed = constants[name][2] if name in constants else "-2.5 in theory"
            slopes.append(
                [name, printed, *(float(np.polyfit(error, cost, 1)[0]) for error in errors)]
            )
        yield Plate(
            f"{problem}: slopes of log cost",
            ["algorithm", "printed, on RMSE", "on RMSE", "on root-variance"],
            slopes,
        )


command = reproduction("regression-cv", plates, runs=30)
