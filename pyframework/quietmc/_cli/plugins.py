"""``quietmc plugins``."""

import inspect
import sys

import click

from quietmc._cli.status import BAD_INPUT
from quietmc._parts.registry import registry
from quietmc._reproduce import print_table


@click.command()
def plugins() -> None:
    """List the algorithms, bases, distributions and schemes that are installed."""
    installed, rows = registry(), []
    for entry in sorted(installed.entries, key=lambda e: (e.kind, e.call or "", e.part.name)):
        kind = f"{entry.kind}: {entry.call}" if entry.call else entry.kind
        summary = (inspect.getdoc(entry.part) or "").partition("\n")[0]
        rows.append([kind, entry.part.name, entry.plugin, summary])
    print_table(["Kind", "Name", "Plugin", "What it is"], rows)
    conflicts = installed.conflicts()
    for conflict in conflicts:
        click.echo(f"Error: {conflict}", err=True)
    if conflicts:
        sys.exit(BAD_INPUT)
