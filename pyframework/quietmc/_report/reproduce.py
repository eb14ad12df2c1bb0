"""``quietmc reproduce``, to which each plugin adds its own paper."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from quietmc._base.wording import html_table, print_table
from quietmc._display.canvas import Panel, Series, require_matplotlib
from quietmc._report.page import image, write_page

if TYPE_CHECKING:
    import click


@dataclass(frozen=True)
class Plate:
    """One table of a reproduction.

    Attributes
    ----------
    title : str
    columns : sequence of str
    rows : sequence of rows
        Numbers or text.
    axes : tuple of int, optional
        For a figure: the column along the bottom, and then those to draw against it.
    logs : str
        Which of the figure's axes are logarithmic.
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    axes: tuple[int, ...] = ()
    logs: str = "xy"


def reproduction(
    name: str, plates: Callable[[int, int], Iterable[Plate]], *, runs: int
) -> "click.Group":
    """Return the command ``quietmc reproduce NAME``, for the hook `quietmc_commands`.

    Parameters
    ----------
    name : str
    plates : callable
        ``plates(runs, seed)`` returns or yields each `Plate` to print. Its docstring is the
        command's help.
    runs : int
        The default of ``--runs``, the number of independent runs behind each figure.

    Examples
    --------
    >>> list(reproduction("mine", lambda runs, seed: [], runs=10).commands)
    ['mine']
    """
    import click

    @click.command(name, help=plates.__doc__)
    @click.option(
        "--runs",
        default=runs,
        type=click.IntRange(1),
        show_default=True,
        help="Independent runs behind each figure.",
    )
    @click.option(
        "--seed", default=0, type=click.IntRange(0), show_default=True, help="The first run's seed."
    )
    @click.option(
        "--report",
        type=click.Path(path_type=Path, dir_okay=False),
        help="Write an HTML page with the figures.",
    )
    def command(runs: int, seed: int, report: Path | None) -> None:
        if report:
            require_matplotlib()
        done = []
        for plate in plates(runs, seed):
            print_table(plate.columns, plate.rows, plate.title)
            done.append(plate)
        if report:
            _write(report, name, done)

    return click.Group("reproduce", [command])


def _write(path: Path, name: str, plates: Iterable[Plate]) -> None:
    parts = []
    for plate in plates:
        parts += [f"<h2>{escape(plate.title)}</h2>", html_table(plate.rows, plate.columns)]
        if plate.axes:
            x, *others = ([row[k] for row in plate.rows] for k in plate.axes)
            series = [
                Series(plate.columns[k], x, y) for k, y in zip(plate.axes[1:], others, strict=True)
            ]
            parts.append(image(Panel("", plate.columns[plate.axes[0]], "", series, plate.logs)))
    write_page(path, f"Reproduction: {name}", parts)
