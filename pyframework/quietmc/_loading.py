"""Reads a saved model."""

import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from quietmc import _core
from quietmc._base.errors import Error, InputError, PluginError
from quietmc._base.records import LAYOUTS
from quietmc._base.validate import require_path
from quietmc._diffusion.stepping.control import Control
from quietmc._engine.features import Features
from quietmc._families.model import ReducedBasis
from quietmc._graph.expr import Expr, node
from quietmc._graph.reading.binding import Bound
from quietmc._graph.reading.callback import Blackbox, Callback
from quietmc._graph.table import Table
from quietmc._integrals.surrogate import Surrogate
from quietmc._models import archive
from quietmc._models.model import Fitted
from quietmc._models.storage import Deferred, attributes, plugin_tag
from quietmc._parts.registry import registry
from quietmc._regression.regression import Regression
from quietmc._stopping.results import Policy

#: A class has declared its tag once its module is imported.
_MODELS = (Control, Policy, ReducedBasis, Regression, Surrogate)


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
        record = _class_of(content[0])
        return record(
            **_arguments(record, {key: self.decode(encoded) for key, encoded in content[1].items()})
        )

    def _built(self, kind: str, content: Any) -> Any:
        if kind != "callback":
            return Table(content) if kind == "table" else _core.Terms(*content)
        binding, fields, probe_results = content
        function = self._functions.pop(0)
        callback = Callback(
            Bound(function.function if isinstance(function, Blackbox) else function, *binding),
            **_arguments(Callback, fields),
        )
        if not callback.matches(callback.probes, probe_results):
            raise InputError(
                f"The function given for {callback.what} is not the one that the model was built "
                "on: their values differ."
            )
        return callback


def _arguments(kind: type, fields: Mapping[str, Any]) -> dict[str, Any]:
    names = attributes(kind)
    return {names[key]: value for key, value in fields.items()}


def _class_of(name: str) -> Any:
    for kind, layout in LAYOUTS.items():
        if layout.tag == name:
            return kind
    package, _ = name.split(":")
    registry()
    for kind in _descendants(Fitted):
        if plugin_tag(kind) == name:
            return kind
    raise PluginError(
        f"This model needs the plugin {package!r}, which is not installed. Install it."
    )
