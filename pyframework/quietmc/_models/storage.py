"""Models as plain data. A model is its fields and its graph, so it needs no plugin to load."""

import dataclasses
import math
import os
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

import numpy as np

from quietmc import _core
from quietmc._base.errors import InputError
from quietmc._base.records import LAYOUTS, inherited_attributes
from quietmc._base.validate import require_path
from quietmc._engine.features import Features
from quietmc._graph.expr import Expr, walk
from quietmc._graph.reading.callback import Callback
from quietmc._graph.table import Table
from quietmc._models import archive
from quietmc._version import __version__

_Value = TypeVar("_Value")


class Deferred(Generic[_Value]):
    """A value that is worked out when it is first asked for."""

    def __init__(self, compute: Callable[[], _Value]) -> None:
        self._compute = compute

    def get(self) -> _Value:
        """Return the value, and let go of whatever it was computed from."""
        value = self._compute()
        self._compute = lambda: value
        return value


class Saved:
    """The base of what can be written to a file of its own."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a file, for `quietmc.load`.

        Parameters
        ----------
        path : str or path
        """
        writer = _Writer()
        content = writer.encode(self)
        manifest = {
            "version": __version__,
            "model": content,
            "nodes": writer.nodes,
            "shared": writer.shared,
        }
        archive.write(require_path("path", path), manifest, writer.arrays)


def attributes(kind: Any) -> dict[str, str]:
    """Return each key of a class's records, with its attribute.

    A plugin's model need declare no layout: the fields that it adds are stored by their names.
    """
    declared = inherited_attributes(kind)
    if kind in LAYOUTS:
        return declared
    added = [
        field.name for field in dataclasses.fields(kind) if field.name not in declared.values()
    ]
    return declared | dict(zip(added, added, strict=True))


class _Writer:
    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.shared: list[Any] = []
        self.arrays: list[Any] = []
        self._nodes: dict[Expr, int] = {}
        self._shared: dict[Any, int] = {}

    def encode(self, value: Any) -> Any:
        match value:
            case np.generic():
                return self.encode(value.item())
            case float() if not math.isfinite(value):
                return {"float": str(value)}
            case None | bool() | int() | float() | str():
                return value
            case np.ndarray():
                self.arrays.append(value)
                return {"array": len(self.arrays) - 1}
            case Expr():
                for part in walk([value], self._nodes):
                    if part not in self._nodes:
                        self.nodes.append(
                            [
                                part.op,
                                [self._nodes[arg] for arg in part.args],
                                self.encode(part.detail),
                            ]
                        )
                        self._nodes[part] = len(self.nodes) - 1
                return {"node": self._nodes[value]}
            case Table() | _core.Terms() | Callback():
                if value not in self._shared:
                    self.shared.append(self._spelt_out(value))
                    self._shared[value] = len(self.shared) - 1
                return {"shared": self._shared[value]}
            case Features():
                return {
                    "features": self.encode([value.factors, value.terms, value.cell, value.cells])
                }
            case Deferred():
                return {"deferred": self.encode(value.get())}
            case Mapping():
                return {"map": {str(key): self.encode(item) for key, item in value.items()}}
            case list():
                return list(map(self.encode, value))
            case tuple() if not hasattr(value, "_fields"):
                return {"tuple": list(map(self.encode, value))}
        return self._record(value)

    def _record(self, value: Any) -> Any:
        kind = type(value)
        tag = LAYOUTS[kind].tag if kind in LAYOUTS else None
        if tag is None and not issubclass(kind, Saved):
            raise InputError(f"A model that holds a {kind.__name__} cannot be saved.")
        fields = {key: self.encode(getattr(value, name)) for key, name in attributes(kind).items()}
        return {"record": [tag or plugin_tag(kind), fields]}

    def _spelt_out(self, value: Any) -> Any:
        if isinstance(value, Table):
            return ["table", self.encode(value.values)]
        if isinstance(value, _core.Terms):
            return ["terms", self.encode(value.__getnewargs__())]
        fields = {key: getattr(value, name) for key, name in attributes(Callback).items()}
        bound = value.function
        return [
            "callback",
            self.encode(
                [
                    [bound.names, bound.constants, bound.what, bound.shared],
                    fields,
                    value.probe_results(),
                ]
            ),
        ]


def plugin_tag(kind: type) -> str:
    """Return the tag of a model whose class is a plugin's."""
    return f"{kind.__module__.partition('.')[0]}:{kind.__name__}"
