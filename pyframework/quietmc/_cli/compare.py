"""``quietmc compare``."""

import json
import math
import time
import warnings
from pathlib import Path
from typing import Any

import click

from quietmc._base.errors import AccuracyWarning, Error, InputError
from quietmc._cli.options import json_option, problem_options, seed_option

_COLUMNS = ["algorithm", "value", "error", "evaluations", "seconds", "efficiency", "note"]


@click.command()
@problem_options
@seed_option
@click.option(
    "--max-seconds", default=5.0, show_default=True, help="A cap on each algorithm's time."
)
@json_option
def compare(
    file: Path, settings: tuple[str, ...], seed: int | None, max_seconds: float, as_json: bool
) -> None:
    """Run every algorithm that applies on one problem.

    The error is the interval's half-width, or a model's held-out error. Efficiency is plain
    sampling's squared error times its time, over the algorithm's.
    """
    from quietmc._base.wording import print_table
    from quietmc._files.problem import read_problem
    from quietmc._files.references import naming
    from quietmc._files.solving import call_of
    from quietmc._parts.registry import registry
    from quietmc._sampling.estimate import plain_data

    with naming(file):
        tables = read_problem(file, settings)
        call = call_of(tables)
        if call.algorithms is None:
            raise InputError(f"[{call.name}] has no algorithms to compare. Use quietmc run.")
        wanted = {
            "rng": tables[call.name].get("seed", 0) if seed is None else seed,
            "checkpoint": None,
            "max_seconds": max_seconds,
        }
        options = {name: value for name, value in wanted.items() if name in call.run_options}
        names = sorted(
            {entry.part.name for entry in registry().entries if entry.call == call.algorithms}
        )
        rows = [_attempt(tables, name, options) for name in names]
        if not any("error" in row for row in rows):
            raise InputError(rows[0]["note"])
    costs = {row["algorithm"]: row["error"] ** 2 * row["seconds"] for row in rows if "error" in row}
    plain = costs.get("plain", max(costs.values()))
    for row in rows:
        if row["algorithm"] in costs:
            row["efficiency"] = (
                plain / costs[row["algorithm"]] if costs[row["algorithm"]] else math.inf
            )
    rows.sort(key=lambda row: -row.get("efficiency", -1))
    if as_json:
        click.echo(json.dumps(plain_data(rows)))
    else:
        shown = [row | {"value": f"{row['value']:.8g}"} if "value" in row else row for row in rows]
        print_table(_COLUMNS, [[row.get(column, "") for column in _COLUMNS] for row in shown])


def _attempt(tables: Any, name: str, options: dict[str, Any]) -> dict[str, Any]:
    import numpy as np

    from quietmc._files.solving import solve
    from quietmc._sampling.estimate import Estimate

    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        try:
            result = solve(tables, algorithm=name, **options)
            seconds = time.perf_counter() - started
            figures = {key: float(np.ravel(figure)[0]) for key, figure in result._figures().items()}
        except Exception as error:  # noqa: BLE001 - one algorithm must not stop the others
            return {
                "algorithm": name,
                "note": str(error) if isinstance(error, Error) else repr(error),
            }
    notes = [] if result.converged else ["not converged"]
    if isinstance(result, Estimate) and result.bias is None and "steps" in result.details:
        notes.append(f"leaves out the bias of {result.details['steps']} steps")
    return {
        "algorithm": name,
        **figures,
        "evaluations": result.evaluations,
        "seconds": seconds,
        "note": "; ".join(notes),
    }
