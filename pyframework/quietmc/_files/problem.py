"""Problem files: TOML with one table named after the call, and keyed by its arguments."""

import tomllib
from pathlib import Path
from typing import Any, TypeAlias, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from quietmc._errors import InputError, suggest
from quietmc._files.solving import solve
from quietmc._files.text import read_text
from quietmc._validate import shown

_LARGEST_FILE = 10**7

_Formula: TypeAlias = str | float
_Part: TypeAlias = str | dict[str, Any]


class _Table(BaseModel):
    """The keys and types of a table. Values are checked by the call that receives them."""

    model_config = ConfigDict(extra="forbid", strict=True)


class _Sde(_Table):
    x0: dict[str, _Formula]
    drift: _Formula | list[_Formula]
    diffusion: _Formula | list[_Formula | list[_Formula]]
    horizon: float
    correlation: float | list[list[float]] | None = None
    bounds: dict[str, list[float]] | None = None
    parameters: dict[str, float] | None = None


class _Sampling(_Table):
    algorithm: _Part | None = None
    atol: float | None = None
    rtol: float | None = None
    budget: int | float | None = None
    max_seconds: float | None = None
    confidence: float | None = None
    seed: int | None = None
    workers: int | None = None


class _Expect(_Sampling):
    payoff: _Formula | list[_Formula]
    scheme: _Part | None = None
    steps: int | None = None


class _Integrate(_Sampling):
    f: _Formula | list[_Formula]
    inputs: _Part | list[_Part]


class _File(_Table):
    sde: _Sde | None = None
    expect: _Expect | None = None
    integrate: _Integrate | None = None
    approximate: _Integrate | None = None


def run_file(path: Path) -> Any:
    """Solve the problem in a file. Errors begin with the file's name."""
    try:
        return solve(_read(path).model_dump(exclude_unset=True))
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _read(path: Path) -> _File:
    try:
        return _File.model_validate(tomllib.loads(read_text(path, most_bytes=_LARGEST_FILE)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"This is not valid TOML: {error}.") from None
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling says more.
        first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(
            _explain(first["type"], first["loc"], first["msg"], first["input"])
        ) from None


def _explain(fault: str, place: tuple[int | str, ...], message: str, value: object) -> str:
    key = ".".join(map(str, place[:2]))
    if fault == "missing":
        return f"{key} is missing." if len(place) > 1 else f"The table [{key}] is missing."
    if fault == "extra_forbidden":
        table: Any = _File
        if len(place) > 1:
            annotation = _File.model_fields[str(place[0])].annotation
            table = (get_args(annotation) or [annotation])[0]
        return f"{key} is not known. {suggest(str(place[-1]), table.model_fields)}"
    return f"{key}: {message.replace('Input should', 'it must')}, got {shown(value)}."
