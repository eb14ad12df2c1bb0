"""Whether intervals at rtol=1e-3 cover the continuous-time values."""

from collections.abc import Iterator

import numpy as np

from benchmarks.measuring import at_least, trials

COLUMNS = ["Problem", "Converged", "Seconds on one core", "Coverage", "Target"]
PROBLEMS = "arctangent three-motions call digital heston-call cir-bond asian basket".split()


def rows() -> Iterator[list[str]]:
    """Yield the table. Andersen's case takes too long for every seed to finish."""
    runs = [(name, name, 100, {}) for name in PROBLEMS]
    runs += [
        ("andersen, cut off at 4 s", "andersen", 100, {"max_seconds": 4}),
        ("andersen, 10 seeds to the end", "andersen", 10, {}),
    ]
    for label, name, seeds, options in runs:
        found = trials(name, range(seeds), rtol=1e-3, **options)
        cells = at_least(found.covered.mean(), 0.9)
        if found.covered.mean() < 0.9 and seeds == 100:
            again = trials(name, range(1000, 1500), rtol=1e-3, **options).covered.mean()
            cells[0] += f", and {again:.3f} on 500 more"
        yield [label, f"{1 - found.warned.mean():.0%}", f"{np.median(found.seconds):.2f}", *cells]
