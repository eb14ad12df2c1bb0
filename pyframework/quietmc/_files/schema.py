"""The keys and types of a problem file. Values are checked by the call that receives them."""

from typing import Any, TypeAlias

from pydantic import BaseModel, ConfigDict, ValidationError

from quietmc._base.errors import InputError, suggest
from quietmc._base.validate import shown

_Formula: TypeAlias = str | float
_Formulas: TypeAlias = _Formula | list[_Formula]
_Part: TypeAlias = str | dict[str, Any]
_Names: TypeAlias = str | list[str]


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class _Sde(_Table):
    x0: dict[str, _Formula]
    drift: _Formulas
    diffusion: _Formula | list[_Formulas]
    horizon: float
    correlation: float | list[list[float]] | None = None
    bounds: dict[str, list[float]] | None = None
    parameters: dict[str, float] | None = None
    scheme: _Part | None = None


class _Solving(_Table):
    algorithm: _Part | None = None
    workers: int | None = None


class _Simulating(_Solving):
    budget: int | float | None = None
    seed: int | None = None
    checkpoint: str | None = None


class _Sampling(_Simulating):
    atol: float | None = None
    rtol: float | None = None
    max_seconds: float | None = None
    confidence: float | None = None


class _Stepping(_Table):
    scheme: _Part | None = None
    steps: int | None = None


class _Integrate(_Sampling):
    f: _Formulas
    inputs: _Part | list[_Part]


class _Expect(_Sampling, _Stepping):
    payoff: _Formulas
    path: dict[str, dict[str, Any]] | None = None


class _Sensitivities(_Expect):
    wrt: str | list[_Names]
    method: str | None = None


class _Stopping(_Sampling, _Stepping):
    payoff: _Formula
    dates: int | list[float]
    rate: _Formula | None = None


class _Parametric(_Sampling, _Stepping):
    f: _Formulas
    inputs: _Part | list[_Part] | None = None
    parameters: str | dict[str, list[float]]


class _Conditional(_Simulating, _Stepping):
    payoff: _Formulas
    date: float
    basis: _Part | None = None


class _Regress(_Solving):
    data: str
    x: _Names
    y: _Names
    controls: _Names | None = None
    weights: str | None = None
    basis: _Part | None = None
    sheet: str | None = None
    decimal: str | None = None


TABLES: dict[str, type[_Table]] = {
    "sde": _Sde,
    "integrate": _Integrate,
    "approximate": _Integrate,
    "expect": _Expect,
    "sensitivities": _Sensitivities,
    "optimal_stopping": _Stopping,
    "parametric": _Parametric,
    "conditional": _Conditional,
    "regress": _Regress,
}


def check(name: str, table: object) -> None:
    """Raise `InputError`, with the key and a near name, unless a table has the right form."""
    if name not in TABLES:
        raise InputError(f"{name} is not known. {suggest(name, TABLES)}")
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, written [{name}], got {shown(table)}.")
    # A ready model checks its own options.
    if name == "sde" and "name" in table:
        return
    try:
        TABLES[name].model_validate(table)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling says more.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        key = str(fault["loc"][0])
        problem = {
            "missing": " is missing.",
            "extra_forbidden": f" is not known. {suggest(key, TABLES[name].model_fields)}",
        }.get(
            fault["type"],
            f": {fault['msg'].replace('Input should', 'it must')}, got {shown(fault['input'])}.",
        )
        raise InputError(f"{name}.{key}{problem}") from None
