"""Models as plain data. A model is its fields and its graph, so it needs no plugin to load."""

import dataclasses
import math
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

import quietmc
from quietmc import _core
from quietmc._diffusion.control import Control
from quietmc._engine.features import Features, Table
from quietmc._engine.program import Stage
from quietmc._engine.samples import Samples
from quietmc._errors import Error, InputError, PluginError
from quietmc._families.model import ReducedBasis
from quietmc._families.reduction import Reduction
from quietmc._families.rule import Rule
from quietmc._families.sampler import Sampler
from quietmc._graph.binding import Bound
from quietmc._graph.callback import Blackbox, Callback
from quietmc._graph.expr import Expr, node, walk
from quietmc._integrals.surrogate import Surrogate
from quietmc._models import archive
from quietmc._models.model import Deferred, Fitted
from quietmc._parts.registry import registry
from quietmc._regression.regression import Accuracy, Regression
from quietmc._stopping.results import Policy
from quietmc._validate import require_path

#: The names in files. These, and the names of the fields, are part of the format.
_RECORDS: dict[str, Any] = {
    "surrogate": Surrogate,
    "regression": Regression,
    "reduced-basis": ReducedBasis,
    "policy": Policy,
    "control": Control,
    "accuracy": Accuracy,
    "reduction": Reduction,
    "rule": Rule,
    "sampler": Sampler,
    "stage": Stage,
    "samples": Samples,
}
#: These belong to the process, and not to the model.
_UNSTORED = {"explain", "workers", "runner"}


def save(model: Fitted, path: str | os.PathLike[str]) -> None:
    """Write a model to a file."""
    writer = _Writer()
    content = writer.encode(model)
    manifest = {
        "version": quietmc.__version__,
        "model": content,
        "nodes": writer.nodes,
        "shared": writer.shared,
    }
    archive.write(require_path("path", path), manifest, writer.arrays)


def load(path: str | os.PathLike[str], f: Any = None) -> Any:
    """Read a model that its `save` wrote. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path
    f : callable or list of them, optional
        The Python callbacks that the model must call again, if it has any.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "g.qmc")
    ...     qm.approximate("x^2", "uniform(0, 1)", rng=1).save(path)
    ...     round(float(qm.load(path)(0.5)), 9)
    0.25
    """
    file = require_path("path", path)
    try:
        model = _Reader(
            *archive.read(file),
            [] if f is None else list(f) if isinstance(f, list | tuple) else [f],
        ).model()
        model._check()
    except Error:
        raise
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RuntimeError,
        TypeError,
        ValueError,
        zipfile.BadZipFile,
    ) as error:
        raise InputError(
            f"{file} is damaged: its contents do not make a model ({type(error).__name__}: "
            f"{error})."
        ) from error
    return model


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
        names = [name for name, kind in _RECORDS.items() if type(value) is kind]
        if not names and not isinstance(value, Fitted):
            raise InputError(f"A model that holds a {type(value).__name__} cannot be saved.")
        fields = getattr(value, "_fields", None) or [
            field.name for field in dataclasses.fields(value)
        ]
        stored = {
            name: self.encode(getattr(value, name)) for name in fields if name not in _UNSTORED
        }
        return {"record": [names[0] if names else _plugin_name(type(value)), stored]}

    def _spelt_out(self, value: Any) -> Any:
        if isinstance(value, Table):
            return ["table", self.encode(value.values)]
        if isinstance(value, _core.Terms):
            return ["terms", self.encode(value.__getnewargs__())]
        fields = {name: item for name, item in vars(value).items() if name != "function"}
        bound = value.function
        return [
            "callback",
            self.encode(
                [[bound.names, bound.constants, bound.what, bound.shared], fields, value.witness()]
            ),
        ]


def _plugin_name(kind: type) -> str:
    return f"{kind.__module__.partition('.')[0]}:{kind.__name__}"


def _descendants(kind: type[Fitted]) -> Iterator[type[Fitted]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


class _Reader:
    def __init__(
        self, manifest: dict[str, Any], arrays: list[Any], functions: list[Callable[..., Any]]
    ) -> None:
        self._manifest, self._arrays, self._functions = manifest, arrays, functions
        self._nodes: list[Expr] = []
        wanted = [
            self.decode(content)[0][2] for kind, content in manifest["shared"] if kind == "callback"
        ]
        if len(functions) < len(wanted) or not all(map(callable, functions)):
            raise InputError(
                "This model calls Python code, which a file cannot hold. Give "
                f"{' and '.join(wanted) or 'a callable'}, as in qm.load(path, f=...)."
            )
        self._shared = [
            self._built(kind, self.decode(content)) for kind, content in manifest["shared"]
        ]

    def model(self) -> Any:
        for op, arguments, detail in self._manifest["nodes"]:
            args, decoded = tuple(self._nodes[number] for number in arguments), self.decode(detail)
            self._nodes.append(
                Expr(op, (), str(decoded))
                if op in ("variable", "draw")
                else node(op, args, float(decoded) if op == "constant" else decoded)
            )
        return self.decode(self._manifest["model"])

    def decode(self, value: Any) -> Any:
        if not isinstance(value, dict):
            return list(map(self.decode, value)) if isinstance(value, list) else value
        ((kind, content),) = value.items()
        match kind:
            case "float":
                return float(content)
            case "array":
                return self._arrays[content]
            case "node":
                return self._nodes[content]
            case "shared":
                return self._shared[content]
            case "map":
                return {key: self.decode(item) for key, item in content.items()}
            case "tuple":
                return tuple(self.decode(content))
            case "deferred":
                known = self.decode(content)
                return Deferred(lambda: known)
            case "features":
                factors, terms, cell, cells = self.decode(content)
                return Features(factors, terms, cell=cell, cells=cells)
        return _kind(content[0])(
            **{
                name: self.decode(item)
                for name, item in content[1].items()
                if name not in _UNSTORED
            }
        )

    def _built(self, kind: str, content: Any) -> Any:
        if kind != "callback":
            return Table(content) if kind == "table" else _core.Terms(*content)
        binding, fields, witness = content
        function = self._functions.pop(0)
        callback = Callback(
            Bound(function.function if isinstance(function, Blackbox) else function, *binding),
            **fields,
        )
        if not callback.matches(callback.probes, witness):
            raise InputError(
                f"The function given for {callback.what} is not the one that the model was built "
                "on: their values differ."
            )
        return callback


def _kind(name: str) -> Any:
    if name in _RECORDS:
        return _RECORDS[name]
    package, _ = name.split(":")
    registry()
    for kind in _descendants(Fitted):
        if _plugin_name(kind) == name:
            return kind
    raise PluginError(
        f"This model needs the plugin {package!r}, which is not installed. Install it."
    )
