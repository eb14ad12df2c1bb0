"""Run the benchmarks beside their targets, and write the figures alone into the manual."""

import importlib
import pkgutil
import re
from pathlib import Path

import click

from benchmarks import suites
from benchmarks.measuring import environment

SUITES = [module.name for module in pkgutil.iter_modules(suites.__path__)]
HERE = Path(__file__).parent
PAGES = [HERE / "README.md", *HERE.with_name("docs").rglob("*.md")]


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(SUITES))
@click.option("--write", is_flag=True, help="Replace each suite's table where it is published.")
def main(names: tuple[str, ...], write: bool) -> None:
    """Run the named suites, or all of them."""
    for name in names or SUITES:
        suite = importlib.import_module(f"{suites.__name__}.{name}")
        table = [suite.COLUMNS, ["---"] * len(suite.COLUMNS)]
        click.echo("\n".join(["", name, *map(_row, table)]))
        for cells in suite.rows():
            table.append(cells)
            click.echo(_row(cells))
        if write:
            _publish(name, _without_targets(table))
    if write:
        _publish("environment", environment())


def _row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _without_targets(table: list[list[str]]) -> str:
    kept = [place for place, name in enumerate(table[0]) if name != "Target"]
    return "\n".join(
        _row([row[place].replace(" **missed**", "") for place in kept]) for row in table
    )


def _publish(name: str, text: str) -> None:
    section = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in PAGES:
        content = page.read_text(encoding="utf-8")
        page.write_text(section.sub(lambda old: f"{old[1]}{text}\n{old[2]}", content), "utf-8")


if __name__ == "__main__":
    main()
