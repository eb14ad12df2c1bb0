"""Preliminary control variates on the paper's examples: mean squared errors over 100 runs."""

from collections.abc import Iterator

from benchmarks.measuring import at_least, at_most, between, pool
from quietmc.plugins.pcv.reproduce import squared_error

COLUMNS = ["At 2000 rows", "Measured", "Target"]


def _error(dimension: int, algorithm: str, hats: int, rows: int = 2000) -> float:
    parts = [
        pool().submit(squared_error, dimension, rows, algorithm, hats, range(k, 100, 2))
        for k in (0, 1)
    ]
    return sum(part.result() for part in parts) / 2


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    for dimension, (low, high), two_steps, joint, factor in [
        (1, (2.6e-4, 4e-4), 1.05e-5, 2.1e-6, 30),
        (2, (3e-3, 3.6e-3), 1.7e-4, 2.7e-5, 20),
    ]:
        errors = [_error(dimension, *method) for method in [("plain", 0), ("pcv", 5), ("joint", 5)]]
        yield [f"{dimension}-d `plain`", *between(errors[0], low, high)]
        yield [f"{dimension}-d `pcv`, 5 hats a dimension", *at_most(errors[1], two_steps)]
        yield [f"{dimension}-d `joint`, 5 hats a dimension", *at_most(errors[2], joint)]
        # The basis's own error bends the line, so it is measured near the answer.
        many = 2000 * factor
        yield [
            f"{dimension}-d, times the rows that `plain` needs to match `pcv`",
            *at_least(factor * _error(dimension, "plain", 0, many) / errors[1], factor),
        ]
        if dimension == 1:
            yield ["1-d `joint`, 11 hats", *at_most(_error(1, "joint", 11), 2.3e-7)]
            yield [
                "1-d `auto`, 21 hats, beside `joint` with 5",
                *at_most(_error(1, "auto", 21), float(f"{errors[2]:.3g}")),
            ]
