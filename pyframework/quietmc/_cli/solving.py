"""``quietmc run``, ``integrate`` and ``regress``: three ways to state a problem."""

import contextlib
import json
import re
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from quietmc._base.errors import Error, InputError, suggest
from quietmc._cli.options import (
    FILE,
    columns_option,
    input_option,
    json_option,
    laws_by_name,
    missing_option,
    problem_options,
    seed_option,
    table_options,
    together,
)
from quietmc._cli.status import NOT_CONVERGED

if TYPE_CHECKING:
    from quietmc._parts.call import Call

#: No formula ends like this, or is one of these.
_TABLE_NAME = re.compile(r".*\.(csv|tsv|txt|xlsx|xls|ods|parquet|gz)|-|/(dev|proc)/.*", re.I)
_READING = ("sheet", "decimal", "encoding", "drop_missing")
_sampling = together(
    seed_option,
    click.option(
        "--checkpoint", type=FILE, help="Keep finished work in this file, and go on from it."
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at this address."),
)
_output = together(
    json_option,
    click.option("--report", type=FILE, help="Write a self-contained HTML page."),
    click.option("--save", type=FILE, help="Save the fitted model, policy or control."),
)


@click.command()
@problem_options
@_sampling
@_output
@click.option("-o", "--output", type=FILE, help="Write a table with a row for each estimate.")
def run(file: Path, settings: tuple[str, ...], **options: Any) -> None:
    """Solve the problem in a TOML file, or one of the catalogue by name."""
    from quietmc._files.problem import read_problem
    from quietmc._files.references import naming

    with naming(file):
        outputs = [options[key] for key in ("save", "report", "checkpoint", "output")]
        _finish(read_problem(file, settings, outputs), source=file, **options)


_of_inputs = together(
    click.argument("formulas", nargs=-1, required=True),
    input_option(required=True),
    columns_option("--y", "The results in a table of runs. By default, its one other column."),
    table_options,
    missing_option,
    click.option("--atol", type=float, help="The absolute tolerance."),
    click.option("--rtol", type=float, help="The relative tolerance."),
    click.option(
        "--budget", type=float, help="Evaluations to spend, or with a tolerance their cap."
    ),
    click.option("--max-seconds", type=float, help="A cap on the time."),
    click.option("--confidence", type=float, help="Of the interval.  [default: 0.95]"),
    click.option("--algorithm", help="One that `quietmc plugins` lists.  [default: auto]"),
    _sampling,
    _output,
)


@click.command(context_settings={"ignore_unknown_options": True})
@_of_inputs
def integrate(**options: Any) -> None:
    """Estimate the mean of formulas, a module:function or a table of runs."""
    _solve_on_inputs(integrate, **options)


@click.command(context_settings={"ignore_unknown_options": True})
@_of_inputs
def approximate(**options: Any) -> None:
    """Fit a surrogate to formulas, a module:function or a table of runs."""
    _solve_on_inputs(approximate, **options)


def _solve_on_inputs(
    command: click.Command, formulas: tuple[str, ...], inputs: tuple[str, ...], **options: Any
) -> None:
    from quietmc._files.references import require_apart, resolved
    from quietmc._parts.registry import registry

    # A formula may start with a minus sign, so click leaves unknown options among them.
    for formula in formulas:
        if formula.startswith("--"):
            known = [
                flag for option in command.params for flag in option.opts if flag.startswith("--")
            ]
            raise InputError(f"There is no option {formula}. {suggest(formula, known)}")
    options["outputs"] = options.pop("y")
    table = _given(options, "atol", "rtol", "budget", "max_seconds", "confidence", "algorithm")
    table |= _given(options, "outputs", *_READING) | {"inputs": laws_by_name(inputs)}
    if len(formulas) == 1 and _TABLE_NAME.fullmatch(formulas[0]):
        require_apart([Path(formulas[0])], [options["save"], options["report"]])
        table["runs"] = formulas[0]
    else:
        table["f"] = list(formulas) if len(formulas) > 1 else formulas[0]
    name = str(command.name)
    _finish({name: resolved(table, Path(), registry().call(name))}, **options)


@click.command()
@click.argument("data", type=FILE)
@columns_option("--x", "The explanatory columns, separated by commas.", required=True)
@columns_option("--y", "The response, or several.", required=True)
@columns_option("--controls", "Columns whose mean given x is zero.")
@click.option("--weights", metavar="COL", help="A column of weights.")
@click.option("--basis", help="A name, or a table such as '{name=\"polynomial\", degree=5}'.")
@click.option("--algorithm", help="One that `quietmc plugins` lists.  [default: auto]")
@table_options
@missing_option
@_output
def regress(data: Path, **options: Any) -> None:
    """Fit E[y | x] to a table: CSV, TSV, xlsx, xls, ods or Parquet."""
    from quietmc._files.references import naming, require_apart, setting_value

    table = _given(options, "x", "y", "controls", "weights", *_READING)
    table |= {
        key: setting_value(text) for key, text in _given(options, "basis", "algorithm").items()
    }
    with naming(data):
        require_apart([data], [options["save"], options["report"]])
        _finish({"regress": table | {"data": data}}, **options)


def _given(options: dict[str, Any], *keys: str) -> dict[str, Any]:
    """Take some options out, and return those that were given."""
    taken = {key: options.pop(key) for key in keys}
    return {key: value for key, value in taken.items() if value is not None and value is not False}


def _finish(
    tables: dict[str, dict[str, Any]],
    *,
    as_json: bool,
    report: Path | None,
    save: Path | None,
    output: Path | None = None,
    source: Path | None = None,
    seed: int | None = None,
    checkpoint: Path | None = None,
    scheduler: str | None = None,
) -> None:
    from quietmc._files.solving import call_of, solve

    call = call_of(tables)
    _require_outputs(call, report, save, output)
    with _cluster(scheduler) as client:
        overrides = {"rng": seed, "checkpoint": checkpoint, "executor": client}
        result = solve(
            tables,
            **{
                key: value
                for key, value in overrides.items()
                if value is not None and key in call.run_options
            },
        )
    click.echo(json.dumps(result.to_dict(), allow_nan=False) if as_json else result.summary())
    if output:
        _write_estimates(result, output)
    if report:
        from quietmc._report.page import write_report
        from quietmc._tables.text import read_text

        text = read_text(source, most_bytes=10**7) if source and source.exists() else ""
        used = result.to_dict().get("seed")
        replay = ["--seed", str(used)] if seed is None and used is not None else []
        write_report(
            report,
            result,
            title=str(source or call.name),
            command=shlex.join(["quietmc", *sys.argv[1:], *replay]),
            problem=text,
        )
    if save:
        if (model := result._model) is None:
            way_out = " Ask for one with --set algorithm.name=auto --set algorithm.control=grid."
            raise InputError(
                "This run learned no control or other model to save."
                + (way_out if call.algorithms == "expect" else "")
            )
        model.save(save)
    if not result.converged:
        sys.exit(NOT_CONVERGED)


def _write_estimates(result: Any, output: Path) -> None:
    from quietmc._sampling.estimate import Estimate
    from quietmc._tables.writing import Origin, write_table

    if not isinstance(result, Estimate):
        raise InputError("This problem gives a model, and no estimates. Use quietmc eval.")
    columns = result._columns()
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    # A part has NaN in the columns that only other parts have.
    filled = [[cell if cell == cell else None for cell in row] for row in rows]
    write_table(output, [list(columns), *filled], Origin(",", "."))


def _require_outputs(
    call: "Call", report: Path | None, save: Path | None, output: Path | None
) -> None:
    """Refuse now what could not be written after a long run."""
    if output:
        from quietmc._tables.writing import require_writable

        require_writable(output)
    if save and not call.has_model:
        raise InputError(
            f"--save is for a fitted model, and [{call.name}] has none. For a surrogate, use "
            "[approximate]."
        )
    for path in filter(None, (report, save, output)):
        if not path.parent.is_dir():
            raise InputError(f"{path} cannot be written, as there is no folder {path.parent}.")
    if report:
        from quietmc._display.canvas import require_matplotlib

        require_matplotlib()


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise Error("--scheduler needs Dask: pip install 'quietmc[dask]'.") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}: {error}. Start one with `dask scheduler`."
        ) from None
    with client:
        yield client
