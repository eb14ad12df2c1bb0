"""Run the benchmarks, and write their tables into the manual."""

import importlib
import pkgutil
import re
from pathlib import Path

import click

from benchmarks import suites
from benchmarks.measuring import environment

SUITES = [module.name for module in pkgutil.iter_modules(suites.__path__)]
DOCS = Path(__file__).parents[1] / "docs"


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(SUITES))
@click.option("--write", is_flag=True, help="Replace each suite's table in docs/.")
def main(names: tuple[str, ...], write: bool) -> None:
    """Run the named suites, or all of them."""
    for name in names or SUITES:
        suite = importlib.import_module(f"{suites.__name__}.{name}")
        lines = [_row(suite.COLUMNS), _row(["---"] * len(suite.COLUMNS))]
        click.echo("\n".join(["", name, *lines]))
        for cells in suite.rows():
            lines.append(_row(cells))
            click.echo(lines[-1])
        if write:
            _publish(name, "\n".join(lines))
    if write:
        _publish("environment", environment())


def _row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _publish(name: str, text: str) -> None:
    section = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        content = page.read_text(encoding="utf-8")
        page.write_text(section.sub(lambda old: f"{old[1]}{text}\n{old[2]}", content), "utf-8")


if __name__ == "__main__":
    main()
