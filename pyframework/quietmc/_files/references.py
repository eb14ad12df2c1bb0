"""What a problem refers to outside itself: Python functions, and other files."""

import functools
import importlib
import operator
import re
import sys
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from quietmc._base.errors import InputError, suggest
from quietmc._files.books import is_payoff, payoff_of
from quietmc._files.curves import is_table
from quietmc._laws.intake import law_in_text
from quietmc._parts.call import Call

_STANDARD_INPUT = Path("/dev/stdin")
_REFERENCE = re.compile(r"\s*([A-Za-z_][\w.]*):([A-Za-z_][\w.]*)\s*")
_DECIMAL = re.compile(r"[-+]?(\d+\.|\.\d+)([eE][-+]?\d+)?")
_DATA = re.compile(r"\s*data\s*\(")
_SDE_FUNCTIONS = ("drift", "diffusion", "vol")
_EVENT_FUNCTIONS = ("rate", "when", "set", "stop")


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Begin each error with a file's name."""
    try:
        yield
    except InputError as error:
        raise InputError(
            str(error) if str(error).startswith(str(path)) else f"{path}: {error}"
        ) from error


def require_apart(inputs: Iterable[Path], outputs: Iterable[Path | None]) -> None:
    """Refuse to write over a file that the same command reads or writes."""
    taken = {_identity(_STANDARD_INPUT if str(path) == "-" else path) for path in inputs}
    for path in filter(None, outputs):
        if _identity(path) in taken:
            raise InputError(
                f"{path} would be overwritten, and this command also uses it. Give the output "
                "another name."
            )
        taken.add(_identity(path))


def _identity(path: Path) -> object:
    """Return what all the names of a file share, also where the disk ignores their case."""
    status = path.stat() if path.is_file() else None
    if status and status.st_ino:
        return status.st_dev, status.st_ino
    name = str(path.resolve())
    return name.casefold() if sys.platform in ("win32", "darwin") else name


def resolved(table: Mapping[str, Any], folder: Path, call: Call | None) -> dict[str, Any]:
    """Return a call's table, or with None an [sde] table, with its functions and paths found."""
    arguments = dict(table)
    for key in table.keys() & (call.functions if call else _SDE_FUNCTIONS):
        arguments[key] = (
            _outputs(table[key], key, folder) if call else _imported(table[key], folder)
        )
    if call is None and isinstance(table.get("events"), list):
        arguments["events"] = [_with_functions(event, folder) for event in table["events"]]
    for key in table.keys() & ([*call.files, "checkpoint"] if call else []):
        if isinstance(table[key], str):
            arguments[key] = folder / table[key]
    if "inputs" in table:
        arguments["inputs"] = _with_data_in(folder, table["inputs"])
    return arguments


def _outputs(value: Any, key: str, folder: Path) -> Any:
    """Return a call's functions, among which a table with a formula is a `qm.payoff`."""
    functions = functools.partial(_imported, folder=folder)
    if is_payoff(value):
        return payoff_of(value, key, folder, functions)
    if not isinstance(value, dict):
        return functions(value)
    return {
        name: payoff_of(part, f"{key}.{name}", folder, functions)
        if isinstance(part, dict) and not part.keys().isdisjoint(("f", "data"))
        else functions(part)
        for name, part in value.items()
    }


def _with_data_in(folder: Path, laws: Any) -> Any:
    """Return laws whose files of data are found from a folder."""
    if isinstance(laws, str) and _DATA.match(laws):
        laws = {"name": "data", **law_in_text(laws, {}).texts}
    if isinstance(laws, list):
        return [_with_data_in(folder, law) for law in laws]
    if not isinstance(laws, dict):
        return laws
    if laws.get("name") == "data" and isinstance(laws.get("file"), str):
        return laws | {"file": str(folder / laws["file"])}
    return {key: _with_data_in(folder, law) for key, law in laws.items()}


def setting_value(text: str) -> Any:
    """Return a value as TOML reads it, or else the text itself."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        # TOML wants a digit on each side of the point.
        return float(text) if _DECIMAL.fullmatch(text.strip()) else text.strip()


def _with_functions(event: Any, folder: Path) -> Any:
    if not isinstance(event, dict):
        return event
    return event | {key: _imported(event[key], folder) for key in event.keys() & _EVENT_FUNCTIONS}


def _imported(value: Any, folder: Path) -> Any:
    if isinstance(value, dict) and not is_table(value):
        return {key: _imported(item, folder) for key, item in value.items()}
    if isinstance(value, list):
        return [_imported(item, folder) for item in value]
    return (
        imported(value, folder) if isinstance(value, str) and _REFERENCE.fullmatch(value) else value
    )


def imported(reference: str, folder: Path) -> Any:
    """Return the object that ``module:function`` names. Only this runs a user's code."""
    if not (match := _REFERENCE.fullmatch(reference)):
        raise InputError(f"A Python function is written module:function, got {reference!r}.")
    if (place := str(folder.resolve())) not in sys.path:
        sys.path.insert(0, place)
    try:
        module = importlib.import_module(match[1])
    except Exception as error:
        raise InputError(
            f"The module {match[1]!r} cannot be imported: {type(error).__name__}: {error}."
        ) from error
    try:
        function = operator.attrgetter(match[2])(module)
    except AttributeError:
        public = [name for name in vars(module) if not name.startswith("_")]
        raise InputError(
            f"The module {match[1]!r} has no {match[2]!r}. {suggest(match[2], public)}"
        ) from None
    # Dask's workers may not have the user's folder, so what is in it travels by value.
    if Path(getattr(module, "__file__", None) or "/").parent == Path(place):
        importlib.import_module("cloudpickle").register_pickle_by_value(module)
    return function
