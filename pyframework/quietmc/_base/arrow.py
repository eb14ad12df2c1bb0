"""Arrow's columns on their way to NumPy."""

from typing import Any


def decoded(value: Any) -> Any:
    """Return an Arrow column or table without dictionaries, and anything else as it is.

    When pyarrow gives NumPy a chunked dictionary, each null becomes one of the other values.
    """
    if not type(value).__module__.startswith("pyarrow"):
        return value
    if hasattr(value, "column_names"):
        return value.from_arrays(list(map(decoded, value.columns)), value.column_names)
    is_dictionary = hasattr(getattr(value, "type", None), "index_type")
    return value.cast(value.type.value_type) if is_dictionary else value
