"""Checks on users' values. Each returns the value in its plain Python type."""

import copy
import math
import numbers
import os
import reprlib
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from quietmc._base.arrow import decoded
from quietmc._base.errors import InputError, suggest
from quietmc._base.types import Floats

_brief = reprlib.Repr()
_brief.maxstring = _brief.maxother = 60


def shown(value: object) -> str:
    """Return a value as an error message should quote it."""
    return _brief.repr(value.item() if isinstance(value, np.generic) else value)


def _as_float(value: object) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.inf


def require_number(
    name: str, value: object, *, above: float | None = None, at_least: float | None = None
) -> float:
    """Return `value` as a finite float within the limits, or raise `InputError`.

    Parameters
    ----------
    name : str
        What the error message calls the value.
    value : object
        A bool or a string is not taken for a number.
    above, at_least : float, optional
        An exclusive and an inclusive lower limit.

    Examples
    --------
    >>> require_number("horizon", -1, above=0)
    Traceback (most recent call last):
    quietmc.InputError: horizon must be greater than 0, got -1.
    """
    number = _as_float(value)
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, got {shown(value)}.")
    if above is not None and number <= above:
        raise InputError(f"{name} must be greater than {above:g}, got {shown(value)}.")
    if at_least is not None and number < at_least:
        raise InputError(f"{name} must be at least {at_least:g}, got {shown(value)}.")
    return number


def require_integer(name: str, value: object, *, at_least: int = 1, at_most: int = 10**15) -> int:
    """Return `value` as an int within the limits, or raise `InputError`.

    Parameters
    ----------
    name : str
        What the error message calls the value.
    value : object
        A float passes if it is whole. A bool does not.
    at_least : int, default 1
    at_most : int, default 10**15

    Examples
    --------
    >>> require_integer("budget", 1e6)
    1000000
    """
    number = _as_float(value)
    if not number.is_integer():
        raise InputError(f"{name} must be a whole number, got {shown(value)}.")
    if number < at_least:
        raise InputError(f"{name} must be at least {at_least:,}, got {shown(value)}.")
    if number > at_most:
        raise InputError(f"{name} must be at most {at_most:,}, got {shown(value)}.")
    return int(number)


def require_flag(name: str, value: object) -> bool:
    """Return `value` as a bool, or raise `InputError`.

    Parameters
    ----------
    name : str
        What the error message calls the value.
    value : object
        Only Python's and NumPy's booleans pass, and not 0 or 1.

    Examples
    --------
    >>> require_flag("exact_average", True)
    True
    """
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, got {shown(value)}.")
    return bool(value)


def require_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`, or raise `InputError`.

    Parameters
    ----------
    name : str
        What the error message calls the value.
    value : object
    choices : collection of str

    Examples
    --------
    >>> require_choice("growth", "polinomial", ["polynomial", "exponential"])
    Traceback (most recent call last):
    quietmc.InputError: growth cannot be 'polinomial'. Did you mean 'polynomial'?
    """
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} cannot be {shown(value)}. {suggest(str(value), choices)}")
    return value


def require_numbers(name: str, value: object) -> Floats:
    """Return `value` as an array of floats, or raise `InputError`.

    Parameters
    ----------
    name : str
        What the error message calls the value.
    value : array_like
        NaN and the infinities pass, and a masked entry becomes NaN. An array of float64 is not
        copied.

    Examples
    --------
    >>> require_numbers("x", [1, 2])
    array([1., 2.])
    """
    try:
        array = np.asarray(
            np.ma.filled(value.astype(float), np.nan)
            if isinstance(value, np.ma.MaskedArray)
            else decoded(value)
        )
        if array.dtype.kind in "biufO":
            return array.astype(np.float64, copy=False)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be real numbers, in rows of one length, got {shown(value)}.")


def require_finite(columns: Sequence[Floats], names: Sequence[str]) -> None:
    """Raise `InputError` at the first row, and its first column, that is NaN or infinite.

    Examples
    --------
    >>> require_finite([np.array([1.0, np.nan])], ["x"])
    Traceback (most recent call last):
    quietmc.InputError: Data must be finite, but row 1 (from 0) of x is nan. Mend or drop the row.
    """
    faults = [
        (int(np.argmin(good)), i)
        for i, good in enumerate(map(np.isfinite, columns))
        if not good.all()
    ]
    if faults:
        row, i = min(faults)
        raise InputError(
            f"Data must be finite, but row {row} (from 0) of {names[i]} is {columns[i][row]}. Mend "
            "or drop the row."
        )


#: The most numbers that one array of ours may hold: 8 GB.
LARGEST_ARRAY = 10**9


def require_room(what: str, numbers: float, way_out: str) -> None:
    """Raise `InputError` before an array of this many numbers would exhaust the memory.

    Parameters
    ----------
    what : str
        The subject of the error message, with a capital letter.
    numbers : float
        The size of the array. The limit is 10**9, which is 8 GB.
    way_out : str
        A sentence of advice, which ends the message.

    Examples
    --------
    >>> require_room("The paths", 4e9, "Ask for fewer.")
    Traceback (most recent call last):
    quietmc.InputError: The paths would take 32 GB, and the limit is 8 GB. Ask for fewer.
    """
    if numbers > LARGEST_ARRAY:
        size, limit = 8e-9 * min(numbers, 1e300), 8e-9 * LARGEST_ARRAY
        raise InputError(
            f"{what} would take {size:.3g} GB, and the limit is {limit:g} GB. {way_out}"
        )


def require_path(name: str, value: object) -> Path:
    """Return `value` as a path, or raise `InputError`."""
    if not isinstance(value, str | os.PathLike) or "\0" in str(value) or not Path(value).name:
        raise InputError(f"{name} must be the name of a file, got {shown(value)}.")
    return Path(value)


def snapshot(value: Any) -> Any:
    """Return an argument that is read again later, with its arrays and containers copied."""
    if type(value) in (list, tuple):
        return type(value)(map(snapshot, value))
    if type(value) is dict:
        return {key: snapshot(item) for key, item in value.items()}
    return copy.copy(value) if hasattr(value, "__array__") else value
