"""``quietmc run``."""

import json
import sys
from pathlib import Path

import click
import numpy as np

from quietmc._cli.status import NOT_CONVERGED
from quietmc._estimate import Estimate


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")
def run(file: Path, as_json: bool) -> None:
    """Solve the problem in a TOML file."""
    from quietmc._files.problem import run_file

    result = run_file(file)
    click.echo(json.dumps(result.to_dict(), allow_nan=False) if as_json else _summary(result))
    if not result.converged:
        sys.exit(NOT_CONVERGED)


def _summary(result: Estimate) -> str:
    ends = zip(np.ravel(result.interval[0]), np.ravel(result.interval[1]), strict=True)
    gains = ", ".join(
        f"{gain:,.0f}" if 100 <= gain < 1e9 else f"{gain:.3g}"
        for gain in np.ravel(result.variance_reduction)
    )
    choices = ", ".join(
        f"{name.replace('_', ' ')} {value}" for name, value in result.details.items()
    )
    rows = {
        "estimate": str(result),
        "interval": ", ".join(_interval(low, high) for low, high in ends),
        "gain": f"{gains} times less variance than plain sampling",
        "algorithm": f"{result.algorithm} ({choices})" if choices else result.algorithm,
        "cost": f"{result.evaluations:,} evaluations in {result.seconds:.2g} s",
        "seed": result.seed,
    }
    return "\n".join(f"{label:<10}{text}" for label, text in rows.items())


def _interval(low: float, high: float) -> str:
    size = max(abs(low), abs(high))
    digits = min(int(np.log10(size / (high - low))) + 3, 16) if high > low else 15
    return f"[{low:.{digits}g}, {high:.{digits}g}]"
