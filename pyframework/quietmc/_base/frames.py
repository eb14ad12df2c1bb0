"""Tells a table with named columns from an array, whichever library made it."""

from collections.abc import Mapping
from typing import Any


def column_keys(data: Any) -> list[Any] | None:
    """Return what a dict, a data frame or a record array is indexed by, and otherwise None.

    Examples
    --------
    >>> column_keys({"a": [1]}), column_keys(np.zeros(1, "f8, f8")), column_keys([1])
    (['a'], ['f0', 'f1'], None)
    """
    if isinstance(data, Mapping):
        return list(data)
    # The `columns` of pyarrow are the data. A pandas column can be an attribute of any name.
    if hasattr(type(data), "column_names"):
        return list(data.column_names)
    if hasattr(data, "columns"):
        return list(data.columns)
    return list(getattr(getattr(data, "dtype", None), "names", None) or ()) or None
