"""``quietmc reproduce``, to which each plugin adds its own paper."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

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
    """

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    axes: tuple[int, ...] = ()


def reproduction(
    name: str, plates: Callable[[int, int], Iterable[Plate]], *, runs: int
) -> "click.Group":
    """Return a command for `quietmc_commands` that prints ``plates(runs, seed)``.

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
    def command(runs: int, seed: int) -> None:
        for plate in plates(runs, seed):
            print_table(plate.columns, plate.rows, plate.title)

    return click.Group(
        "reproduce", [command], help="Repeat a paper's experiments, beside its printed figures."
    )


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    """Print a table to standard output, with floats to three digits."""
    from rich.console import Console
    from rich.table import Table

    table = Table(*columns, box=None, pad_edge=False)
    for row in rows:
        table.add_row(*(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row))
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    console.print(*([f"\n{title}"] if title else []), table, sep="\n")
