"""The variance reductions of the published algorithms for diffusions."""

from collections.abc import Iterator

import numpy as np

import quietmc as qm
from benchmarks.measuring import at_least
from quietmc.testing import case

COLUMNS = [
    "Problem",
    "Algorithm",
    "Steps, training and testing paths",
    "Variance reduction",
    "Target",
]


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    for problem, name, steps, training, testing, target in [
        ("arctangent", "towering", 12, 16128, 21488, 3000),
        ("arctangent", "direct", 12, 9008, 36032, 30),
        ("three-motions", "towering", 4, 25456, 18848, 900),
    ]:
        algorithm = qm.algorithm(name, training_paths=training)
        options = {"algorithm": algorithm, "steps": steps, "budget": training + testing}
        gains = [case(problem).solve(rng=seed, **options).variance_reduction for seed in range(41)]
        yield [
            problem,
            name,
            f"{steps}, {training}, {testing}",
            *at_least(np.median(gains), target),
        ]
