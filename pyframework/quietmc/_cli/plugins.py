"""``quietmc plugins``."""

import inspect
import sys

import click

from quietmc._cli.status import BAD_INPUT
from quietmc._parts.registry import registry


@click.command()
def plugins() -> None:
    """List the algorithms, bases, distributions and schemes that are installed."""
    from rich.console import Console
    from rich.table import Table

    installed = registry()
    table = Table(box=None, pad_edge=False)
    for heading in ("Kind", "Name", "Plugin"):
        table.add_column(heading, no_wrap=True)
    table.add_column("What it is")
    for entry in sorted(installed.entries, key=lambda e: (e.kind, e.call or "", e.part.name)):
        kind = f"{entry.kind}: {entry.call}" if entry.call else entry.kind
        summary = (inspect.getdoc(entry.part) or "").partition("\n")[0]
        table.add_row(kind, entry.part.name, entry.plugin, summary)
    Console(markup=False, width=None if sys.stdout.isatty() else 200).print(table)
    conflicts = installed.conflicts()
    for conflict in conflicts:
        click.echo(f"Error: {conflict}", err=True)
    if conflicts:
        sys.exit(BAD_INPUT)
