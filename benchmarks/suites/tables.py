"""Reading a large table, beside polars."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.measuring import at_most, peak_megabytes, race
from quietmc.kit import read_table

COLUMNS = ["5 million rows by 5 columns", "Measured", "First over second", "Target"]
_SHAPE = 5_000_000, 5


def rows() -> Iterator[list[str]]:
    """Yield the table."""
    import polars

    numbers = np.random.default_rng(1).standard_normal(_SHAPE)
    exact = polars.DataFrame(numbers, schema=list("abcde"))
    rounded = polars.DataFrame((100 * numbers).round(3), schema=list("abcde"))
    german = {"separator": ";", "decimal_comma": True}
    with tempfile.TemporaryDirectory() as folder:
        for label, frame, name, options in [
            ("CSV, 17 digits", exact, "t.csv", {}),
            ("CSV, 3 decimals", rounded, "t.csv", {}),
            ("CSV, decimal commas", exact, "t.csv", german),
            ("Parquet", exact, "t.parquet", {}),
        ]:
            path = Path(folder, name)
            getattr(frame, f"write_{path.suffix[1:]}")(path, **options)
            if not np.array_equal(read_table(path)["e"], frame["e"]):
                raise SystemExit(f"{label} was misread.")
            ours, theirs = race(
                functools.partial(read_table, path),
                functools.partial(getattr(polars, f"read_{path.suffix[1:]}"), path, **options),
            )
            yield [
                f"{label}: time, over that of polars",
                f"{ours:.2f} s and {theirs:.2f} s",
                *at_most(ours / theirs, 3),
            ]
            peak = peak_megabytes(f"from quietmc.kit import read_table; read_table({str(path)!r})")
            yield [
                f"{label}: the process's peak memory, over that of the numbers",
                f"{peak:.0f} MB and {numbers.nbytes / 2**20:.0f} MB",
                *at_most(peak * 2**20 / numbers.nbytes, 4),
            ]
