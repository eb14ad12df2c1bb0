"""Brings a task's exception back from another process as itself."""

import contextlib
import traceback
from typing import Any, NamedTuple


class WorkerError(Exception):
    """Stands as the cause of a task's exception, and holds its traceback in the worker as text."""


class WorkerFailure(NamedTuple):
    """What a task raised, which it returns in place of a result.

    An executor pickles a class by name, and a worker's copy of the user's own class has none.
    """

    error: Exception

    def __reduce__(self) -> tuple[Any, ...]:
        error = self.error
        attributes = {name: _portable(value) for name, value in vars(error).items()}
        history = "".join(traceback.format_exception(error))
        parts = type(error), tuple(map(_portable, error.args)), attributes, history
        # A copy calls the class with the exception's `args`, which need not be what it takes.
        copy = _portable(error)
        is_faithful = type(copy) is type(error) and str(copy) == str(error)
        return _unpacked, (_pickled((copy if is_faithful else None, *parts)),)


def _pickled(value: Any) -> bytes:
    import cloudpickle

    return bytes(cloudpickle.dumps(value))


def _portable(value: Any) -> Any:
    """Return a value as it would arrive, or a description of one that cannot travel."""
    import cloudpickle

    with contextlib.suppress(Exception):
        return cloudpickle.loads(_pickled(value))
    return repr(value)


def _unpacked(pickled: bytes) -> WorkerFailure:
    import cloudpickle

    error, kind, arguments, attributes, history = cloudpickle.loads(pickled)
    if error is None:
        error = kind.__new__(kind, *arguments)
        error.args = arguments
    # These include the note with the point, which a class's own way of pickling may leave out.
    vars(error).update(attributes)
    error.__cause__ = WorkerError(history)
    return WorkerFailure(error)
