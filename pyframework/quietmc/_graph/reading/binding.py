"""Matches a user's callable to the variables and the constants that it names."""

import functools
import inspect
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from inspect import Parameter
from typing import Any, NamedTuple

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.validate import shown
from quietmc._graph.entries import VariedTable
from quietmc._graph.interpolant import Interpolant
from quietmc._graph.reading.arrays import VariedArray, varied_names


@dataclass(frozen=True)
class Scaled:
    """A callable that is bound as if it stood alone, and multiplied by one of the variables."""

    function: Callable[..., Any]
    factor: str

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        raise TypeError("a scaled function has no arguments of its own until it is bound")


@dataclass(eq=False)
class Bound:
    """A callable as a function of `names`, which also gets the constants that it names."""

    function: Callable[..., Any]
    names: Sequence[str]
    constants: Mapping[str, Any]
    what: str
    #: The numbers that vary from batch to batch. Those that the callable does not name are dropped,
    #: and the entries of each varied table or array that it names are added.
    shared: Sequence[str] = ()
    #: Whether it may take only some of the variables, by their own names.
    may_skip: bool = True

    def __post_init__(self) -> None:
        self._factor = None
        if isinstance(scaled := self.function, Scaled):
            self.function, self._factor = scaled.function, scaled.factor
        self._arguments = _arguments(self)
        #: The variables and the constants that it gets.
        self.taken = {*self._arguments.positional, *self._arguments.keywords}
        self._constants = {name: x for name, x in self.constants.items() if name in self.taken}
        #: The tables and the arrays whose entries end `shared`, in their order.
        self.varied = {
            name: x
            for name, x in self._constants.items()
            if isinstance(x, VariedTable | VariedArray)
        }
        self._numbers = [name for name in self.shared if name in self.taken]
        entries = (key for name, table in self.varied.items() for key in varied_names(name, table))
        self.shared = [*self._numbers, *entries]
        if isinstance(self.function, functools.partial):
            self._require_agreement(self.function.keywords)

    def given(self, shared: Sequence[float]) -> Callable[..., Any]:
        """Return the function of the variables alone, at some values of the `shared` numbers."""
        remaining = iter(shared)
        changes: dict[str, Any] = {name: next(remaining) for name in self._numbers}
        for name, table in self.varied.items():
            values = np.fromiter(remaining, np.float64, table.values.size)
            changes[name] = values = values.reshape(table.values.shape)
            if isinstance(table, VariedTable):
                changes[name] = Interpolant(table.axes, values, table.kind)
        return self.with_constants(changes)

    def with_constants(self, changes: Mapping[str, Any]) -> Callable[..., Any]:
        """Return the function of the variables alone, with some of the constants replaced."""
        positional, keywords, gaps = self._arguments
        fixed = {**self._constants, **changes, **gaps}

        def call(*variables: Any) -> Any:
            values = {**fixed, **dict(zip(self.names, variables, strict=True))}
            result = self.function(
                *map(values.__getitem__, positional), **{name: values[name] for name in keywords}
            )
            return result if self._factor is None else result * values[self._factor]

        return call

    def _require_agreement(self, keywords: Mapping[str, Any]) -> None:
        for name in keywords.keys() & set(self._arguments.keywords):
            if name not in self.constants or not _is_same(keywords[name], self.constants[name]):
                raise InputError(
                    f"{self.what.capitalize()} has {name} fixed at {shown(keywords[name])} by "
                    f"functools.partial, but the problem has another {name} to give it. Rename the "
                    "argument to keep that value, or leave it out of the partial."
                )


def require_defaults_unused(functions: Iterable[Bound]) -> None:
    """Raise if functions from one loop differ in a default that the problem would replace."""
    first: dict[object, object] = {}
    for bound in functions:
        code = getattr(bound.function, "__code__", None)
        for name, parameter in inspect.signature(bound.function).parameters.items() if code else ():
            default = parameter.default
            if name in bound.taken and not _is_same(
                first.setdefault((code, name), default), default
            ):
                raise InputError(
                    f"{bound.what.capitalize()} differs from an earlier one by its default "
                    f"{name}={shown(default)}, but both would be given the problem's {name}. "
                    "Rename the argument."
                )


def _is_same(a: Any, b: Any) -> bool:
    """Compare numbers by value, and tables by their text, which holds a digest of their numbers."""
    return bool(np.array_equal(a, b)) or repr(a) == repr(b)


class _Arguments(NamedTuple):
    """The names of what a callable is given."""

    positional: list[str]
    keywords: list[str]
    #: The defaults that are passed, so that a later position can be reached.
    gaps: dict[str, Any]


def _arguments(bound: Bound) -> _Arguments:
    function, names, constants = bound.function, list(bound.names), bound.constants
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return _Arguments(names, [], {})
    parameters = list(signature.parameters.values())
    if isinstance(function, np.ufunc):
        parameters = parameters[: function.nin]
    kinds = {parameter.kind for parameter in parameters}
    slots = [x for x in parameters if x.kind <= Parameter.POSITIONAL_OR_KEYWORD]
    named = [*slots, *(x for x in parameters if x.kind == Parameter.KEYWORD_ONLY)]
    matches = _matches(bound, named, is_open=Parameter.VAR_POSITIONAL in kinds)
    spare = [name for name in names if name not in matches.values()]
    if Parameter.VAR_POSITIONAL in kinds:
        last = len(slots)
    else:
        spare = []
        needs_place = [x.name in matches or x.kind == Parameter.POSITIONAL_ONLY for x in slots]
        last = max((place + 1 for place, needs in enumerate(needs_place) if needs), default=0)
    # A fitted model takes any arguments, and lists their names apart.
    listed = getattr(function, "variables", None)
    theirs = list(map(str, listed)) if isinstance(listed, tuple) and not slots else list(matches)
    if _is_misordered(theirs, names):
        raise InputError(
            f"{bound.what.capitalize()} gets its arguments in the order ({', '.join(names)}), but "
            f"names them ({', '.join(theirs)}). Put them in that order."
        )
    sources = {x.name: x.name for x in named if x.name in constants} | matches
    if any(x.default is x.empty and x.name not in sources for x in named):
        raise _mismatch(bound, named)
    positional = [sources.get(x.name, f"the default of {x.name}") for x in slots[:last]]
    gaps = {f"the default of {x.name}": x.default for x in slots[:last] if x.name not in sources}
    keywords = [x.name for x in named[last:] if x.name in sources]
    if Parameter.VAR_KEYWORD in kinds:
        keywords += [name for name in constants if name not in sources]
    return _Arguments([*positional, *spare], keywords, gaps)


def _matches(bound: Bound, named: list[Parameter], *, is_open: bool) -> dict[str, str]:
    """Return the variable that each argument gets. If it `is_open`, `*args` gets the rest.

    Arguments with no default take the variables in order. If those are too few, names must say
    which variables are meant, since a default may well be meant to stay.
    """
    names, constants = list(bound.names), bound.constants
    slots = [x for x in named if x.kind != Parameter.KEYWORD_ONLY]
    required = [x.name for x in slots if x.default is x.empty]
    free = [name for name in required if name not in constants]
    optional = [x.name for x in slots[len(required) :] if x.name not in constants]
    by_name = {x.name: x.name for x in named if x.name in names}
    if len(free) >= len(names) or (is_open and not optional):
        return dict(zip(free, names, strict=False))
    if by_name.keys() - set(free) >= set(later := names[len(free) :]):
        return dict(zip([*free, *later], names, strict=True))
    if not by_name.keys() >= set(free):
        # The variables come first if they need a slot that has a constant's name.
        if len(free) + len(optional) < len(names) <= len(required):
            return dict(zip(required, names, strict=False))
        raise _mismatch(bound, named)
    if optional and not by_name:
        # With every default in place, it would be a function of nothing.
        if not required and (is_open or len(optional) >= len(names)):
            return dict(zip(optional, names, strict=False))
        raise _mismatch(bound, named)
    skipped = [name for name in names if name not in by_name]
    is_misspelt = not {*map(str.lower, skipped)}.isdisjoint(map(str.lower, optional))
    could_take_all = len(required) >= len(names)
    if skipped and not is_open and (is_misspelt or could_take_all or not bound.may_skip):
        raise _mismatch(bound, named)
    return by_name


def _mismatch(bound: Bound, named: list[Parameter]) -> InputError:
    names, constants = bound.names, bound.constants
    extras = f", and may name any of {', '.join(constants)}" if constants else ""
    message = (
        f"{bound.what.capitalize()} must take ({', '.join(names)}){extras}, but it takes "
        f"({', '.join(x.name if x.default is x.empty else f'{x.name}=...' for x in named)})."
    )
    slots = [x for x in named if x.kind != Parameter.KEYWORD_ONLY]
    for slot, variable in zip(slots, names, strict=False):
        if slot.name in constants:
            message += f" It is unclear whether {slot.name} means itself, or stands for {variable}."
            break
        if slot.default is not slot.empty and slot.name not in names:
            message += (
                f" It is unclear whether {slot.name} keeps its default, or stands for {variable}."
            )
            break
    return InputError(f"{message} Give it an argument with no default for each variable, in order.")


def _is_misordered(taken: list[str], names: list[str]) -> bool:
    """Say whether a callable's own names show that it expects the variables in another order."""
    theirs, ours = ([name.lower() for name in spelled] for spelled in (taken, names))
    if sorted(taken) == sorted(names):
        return taken != names
    if sorted(theirs) == sorted(ours):
        return theirs != ours
    later = set(taken[1:]) - set(names[1:])
    return names[:1] == ["t"] and not later.isdisjoint({"t", "time"})


def further_names(
    function: Callable[..., Any], usual: int, offered: Sequence[str], constants: Container[str]
) -> list[str]:
    """Return those of the offered variables that a callable takes after its `usual` arguments.

    It takes the ones that it names, in its own order. If it names none, but needs more arguments,
    it takes them all.
    """
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []
    named = [parameter.name for parameter in parameters if parameter.name in offered]
    needed = [
        parameter
        for parameter in parameters
        if parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
        and parameter.default is parameter.empty
        and parameter.name not in constants
    ]
    return named or (list(offered) if len(needed) == usual + len(offered) else [])
