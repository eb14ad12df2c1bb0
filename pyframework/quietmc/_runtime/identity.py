"""Which problem a checkpoint is for, in terms that outlast private names and new options.

No number rests on this. Each piece of work in a file is looked up by a hash of all that went into
it, and a callback is recognised by its values. The identity only keeps two problems from sharing a
file by mistake, so where it cannot tell, the file is accepted.
"""

import dataclasses
import functools
import hashlib
import json
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import metadata
from typing import Any

import numpy as np

from quietmc import _core
from quietmc._base.errors import Error
from quietmc._engine.job import Job
from quietmc._graph.reading.callback import Blackbox
from quietmc._parts.part import Part
from quietmc._version import __version__

#: Stands for what has no lasting description, such as a callable.
_OPAQUE = "<opaque>"


@dataclass(frozen=True)
class Identity:
    """The first record of a checkpoint. A field is None where the file does not say.

    Attributes
    ----------
    call : str
    algorithm : mapping
        Its name, and the options that are not at their defaults.
    settings : str
        A hash of what else the compiled program leaves out, such as the number of steps.
    statement : str
        A hash of the functions and the model, as the user wrote them. It ends in "<opaque>" if
        some of them have no lasting description.
    program : str
        A hash of the compiled program, which only the same `build` is sure to repeat.
    """

    call: str
    algorithm: Any
    settings: str | None
    statement: str | None
    program: str
    build: str | None

    @classmethod
    def of(
        cls, call: str, algorithm: object, settings: object, statement: object, job: Job
    ) -> "Identity":
        """Return the identity of a run. `statement` is None if the call gave none."""
        text = json.dumps(_OPAQUE if statement is None else stated(statement))
        return cls(
            call,
            stated(algorithm),
            _hashed(json.dumps(stated(settings))),
            _hashed(text) + _OPAQUE if _OPAQUE in text else _hashed(text),
            job.digest(),
            _build(),
        )

    def is_same_problem(self, stored: "Identity") -> bool:
        """Say whether a file with the `stored` identity may be this problem's."""

        def differs(field: str) -> bool:
            return getattr(stored, field) not in (None, getattr(self, field))

        if differs("call") or differs("algorithm") or differs("settings"):
            return False
        if not differs("program"):
            return True
        if differs("statement"):
            return False
        is_whole = stored.statement is not None and not stored.statement.endswith(_OPAQUE)
        return is_whole or stored.build != self.build


def stated(value: Any) -> Any:
    """Return a user's argument as plain data, without the entries that they left unset.

    Examples
    --------
    >>> stated({"f": "a + 1", "basis": qm.basis("polynomial", degree=5), "steps": None})
    {'f': 'a+1', 'basis': ['polynomial', {'degree': 5.0}]}
    """
    match value:
        case np.ndarray() | np.generic():
            return stated(value.tolist())
        case None | bool():
            return value
        case numbers.Real():
            return str(value) if np.isnan(float(value)) else float(value)
        case str():
            return "".join(value.split())
        case list() | tuple():
            return [stated(item) for item in value]
        case Mapping():
            entries = {str(key): stated(item) for key, item in value.items()}
            return {key: item for key, item in entries.items() if item not in (None, {}, [])}
        case Part() if dataclasses.is_dataclass(value):
            return [value.name, _chosen_options(value)]
        case Blackbox():
            return "<black box>"
    return stated(value._statement) if hasattr(value, "_statement") else _OPAQUE


def _chosen_options(part: Any) -> dict[str, Any]:
    """Return the options that are not at their defaults, so that a new option changes nothing."""
    fields = [field for field in dataclasses.fields(part) if field.init]
    required = {
        field.name: getattr(part, field.name)
        for field in fields
        if field.default is field.default_factory is dataclasses.MISSING
    }
    # A part replaces its defaults by their checked forms, so only an instance shows them.
    try:
        usual = type(part)(**required)
    except Error:
        usual = type(part)
    options = {field.name: stated(getattr(part, field.name)) for field in fields}
    return {
        name: option
        for name, option in options.items()
        if name in required or option != stated(getattr(usual, name, None))
    }


def _hashed(text: str) -> str:
    return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()


@functools.cache
def _build() -> str:
    """Return all that the last bits of a program's tables depend on."""
    libraries = f"NumPy {np.__version__}, SciPy {metadata.version('scipy')}"
    return f"{__version__}, {libraries}, {_core.simd_level()}"
