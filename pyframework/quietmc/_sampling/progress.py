"""The progress bar, which goes to standard error."""

import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from quietmc._base.wording import with_error

if TYPE_CHECKING:
    from rich.progress import Progress

#: A bar that nobody asked for waits this many seconds, so that short runs stay silent.
_PATIENCE = 1.0


class Bar:
    """Shows each record of a run's history as it arrives."""

    def __init__(self, *, requested: bool) -> None:
        on_terminal = sys.stderr is not None and sys.stderr.isatty()
        self._delay = 0.0 if requested else _PATIENCE if on_terminal else np.inf
        self._display: Progress | None = None

    def __call__(self, record: Mapping[str, Any]) -> None:
        if record["seconds"] < self._delay:
            return
        display = self._display = self._display or _start()
        total = record.get("planned")
        display.update(
            display.task_ids[0],
            description=describe(record),
            completed=record["evaluations"],
            total=total,
            refresh=True,
        )

    def close(self) -> None:
        if self._display:
            self._display.stop()


def describe(record: Mapping[str, Any]) -> str:
    """Return a record's first estimate, if it has one, and its cost."""
    text = f"{record['evaluations']:,} evaluations"
    if "half_width" not in record:
        return text
    value, half_width = (np.ravel(record[key])[0] for key in ("value", "half_width"))
    return f"{with_error(value, half_width)} after {text}"


def _start() -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    console = Console(stderr=True)
    display = Progress(
        *columns, console=console, transient=console.is_terminal, redirect_stdout=False
    )
    display.add_task("", total=None)
    display.start()
    return display
