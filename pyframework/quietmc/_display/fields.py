"""Pictures of many estimates with their bands: a profile in time, a field, or a surface."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from quietmc._base.types import Floats
from quietmc._display.canvas import Panel, Series

#: More curves than this would hide each other, so a surface shows only so many of its dates.
_MOST_CURVES = 8


def field_panel(title: str, labels: Mapping[str, Any], values: Floats, ends: Floats) -> Panel:
    """Return a curve for each date, along the first other label that is a number and varies."""
    varying = {
        name: column
        for name, column in labels.items()
        if column.dtype.kind in "iuf" and np.isfinite(column).all() and np.ptp(column)
    }
    when: str = next((name for name in ("date", "at") if name in varying), "")
    dates = varying.pop(when) if when else np.zeros(len(values))
    # A row's number is the last resort, and the column that gave the dates is no axis.
    across = [name for name in varying if not np.array_equal(varying[name], dates)]
    across.sort(key=lambda name: name == "row")
    distinct = np.unique(dates)
    if when and (not across or 2 * len(distinct) > len(values)):
        name, places, distinct, dates = when, dates, np.zeros(1), 0 * dates
    else:
        name = across[0] if across else "entry"
        places = varying.get(name, np.arange(len(values)))
    series = []
    chosen = np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_CURVES)).round()
    for date in distinct[chosen.astype(int)]:
        (rows,) = np.nonzero(dates == date)
        rows = rows[np.argsort(places[rows], kind="stable")]
        is_alone = len(distinct) == 1
        series += [
            Series("value" if is_alone else f"{when} {date:g}", places[rows], values[rows]),
            Series("interval" if is_alone else "", places[rows], ends[:, rows], "band"),
        ]
    return Panel(title, name, "value", series)
