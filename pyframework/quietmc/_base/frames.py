"""Data frames of any library: reading their columns by name, and making them."""

import importlib.util
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from quietmc._base.arrow import decoded
from quietmc._base.errors import Error, InputError
from quietmc._base.validate import require_choice

_LIBRARIES = ("pandas", "polars", "pyarrow")


class _Columns(Mapping[Any, Any]):
    """A frame's columns, each converted only if it is used."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def __getitem__(self, key: Any) -> Any:
        if key not in self._frame.columns:
            raise KeyError(key)
        column = self._frame.get_column(key)
        if column.dtype.is_numeric() or str(column.dtype) == "Boolean":
            import narwhals

            # Each library's own mark for a missing value then becomes NaN.
            column = column.cast(narwhals.Float64)
        return column.to_numpy()

    def __iter__(self) -> Iterator[Any]:
        yield from self._frame.columns

    def __len__(self) -> int:
        return len(self._frame.columns)


def columns_of(data: Any) -> Mapping[Any, Any] | None:
    """Return the columns of a dict, a data frame or a record array by name, and otherwise None.

    Examples
    --------
    >>> list(columns_of(np.zeros(1, "f8, f8"))), columns_of([1])
    (['f0', 'f1'], None)
    """
    if isinstance(data, Mapping):
        return data
    if isinstance(data, np.ndarray):
        return {name: data[name] for name in data.dtype.names or ()} or None
    if isinstance(data, Sequence | float | int | None):
        return None
    import narwhals

    if str(getattr(data, "dtype", "")).startswith("Struct"):
        data = data.struct.unnest()
    if hasattr(data, "to_struct_array") and hasattr(data, "num_columns"):
        # Of pyarrow's tables, narwhals does not take a record batch.
        data = importlib.import_module("pyarrow").table(data)
    try:
        frame = narwhals.from_native(decoded(data), pass_through=True)
    except narwhals.exceptions.DuplicateError:
        raise InputError("A data frame needs columns with different names. Rename one.") from None
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, narwhals.DataFrame):
        return _Columns(frame)
    return {key: data[key] for key in data.columns} if hasattr(data, "columns") else None


def require_same_order(named: Mapping[str, Any]) -> None:
    """Refuse pandas objects that have the same labels in different orders.

    Rows are matched by position, where pandas itself would match them by label. A value may be a
    dict of such objects.
    """
    indexes = dict(_indexes(named))
    first = next(iter(indexes), "")
    for name, index in indexes.items():
        if not index.equals(indexes[first]) and set(index) == set(indexes[first]):
            raise InputError(
                f"{first} and {name} have their rows in different orders. Give "
                f"{name}.loc[{first}.index]."
            )


def _indexes(named: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, argument in named.items():
        if isinstance(argument, dict):
            yield from _indexes({f"{name}[{key!r}]": value for key, value in argument.items()})
        elif hasattr(getattr(argument, "index", None), "equals"):
            yield name, argument.index


def in_order_of(labels: Sequence[Any], wanted: Sequence[Any]) -> list[int]:
    """Return the place of each wanted label, or all the places as they are if the labels differ.

    Examples
    --------
    >>> in_order_of("cab", "abc"), in_order_of("xyz", "abc")
    ([1, 2, 0], [0, 1, 2])
    """
    places = {label: place for place, label in enumerate(labels)}
    if len(places) == len(labels) == len(wanted) and places.keys() == set(wanted):
        return [places[label] for label in wanted]
    return list(range(len(labels)))


def frame_of(columns: Mapping[str, Any], library: str) -> Any:
    """Return a data frame of pandas, polars or pyarrow."""
    if not importlib.util.find_spec(require_choice("library", library, _LIBRARIES)):
        raise Error(f"{library} is not installed. Install it, or name another as the library.")
    import narwhals

    return narwhals.from_dict(dict(columns), backend=importlib.import_module(library)).to_native()


def joined(first: Mapping[Any, Any], added: Mapping[str, Any]) -> dict[Any, Any]:
    """Return two sets of columns as one. An added name that is taken gets "model_" before it."""
    columns = dict(first)
    for name, column in added.items():
        while name in columns:
            name = f"model_{name}"
        columns[name] = column
    return columns
