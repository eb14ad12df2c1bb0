"""Pictures of a run's history, which any kind of result may have."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from quietmc._base.types import Floats
from quietmc._display.canvas import Panel, Series


def history_column(history: Sequence[Mapping[str, Any]], key: str, *others: str) -> Floats:
    """Return a key's first entry in each record that also has the others."""
    return np.array(
        [np.ravel(record[key])[0] for record in history if {key, *others} <= record.keys()],
        dtype=float,
    )


def history_panels(history: Sequence[Mapping[str, Any]]) -> Iterator[Panel]:
    """Yield how a greedy choice or a growing fit progressed, if there was one."""
    greedy = [
        Series(key, history_column(history, "size", key), history_column(history, key))
        for key in ("theta", "beta")
    ]
    if greedy := [series for series in greedy if len(series.x)]:
        yield Panel("Greedy decay", "snapshot", "largest residual spread", greedy, "y")
    if len(errors := history_column(history, "error", "size")) > 1:
        yield Panel(
            "The fit as its basis grows",
            "basis functions",
            "root mean square error",
            [Series("error", history_column(history, "size", "error"), errors, "dots")],
            "y",
        )
