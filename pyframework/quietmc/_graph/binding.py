"""Matches a user's callable to the variables and the constants that it names."""

import inspect
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietmc._base.errors import InputError


@dataclass(eq=False)
class Bound:
    """A callable as a function of `names`, followed by the values of the `shared` constants."""

    function: Callable[..., Any]
    names: Sequence[str]
    constants: Mapping[str, Any]
    what: str
    #: Those that the callable does not name are dropped.
    shared: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._inserted, self._keywords = _places(
            self.function, self.names, self.constants, self.what
        )
        named = {*self._inserted.values(), *self._keywords}
        self.shared = [name for name in self.shared if name in named]

    def __call__(self, *args: Any) -> Any:
        positional = list(args[: len(self.names)])
        values = {**self.constants, **dict(zip(self.shared, args[len(self.names) :], strict=True))}
        for place, name in self._inserted.items():
            positional.insert(place, values[name])
        return self.function(*positional, **{name: values[name] for name in self._keywords})


def _places(
    function: Callable[..., Any], names: Sequence[str], constants: Mapping[str, Any], what: str
) -> tuple[dict[int, str], list[str]]:
    """Return the constants that go among the positional arguments, and those that go by name."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return {}, []
    if isinstance(function, np.ufunc):
        signature = signature.replace(
            parameters=list(signature.parameters.values())[: function.nin]
        )
    kinds = {name: parameter.kind for name, parameter in signature.parameters.items()}
    slots = [
        name for name, kind in kinds.items() if kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD
    ]
    open_ended = inspect.Parameter.VAR_POSITIONAL in kinds.values()
    free = [name for name in slots if name not in constants]
    # The variables come first if they need a slot that has a constant's name.
    taken = (free if open_ended or len(free) >= len(names) else slots)[: len(names)]
    # A fitted model takes any arguments, and lists their names apart.
    listed = getattr(function, "variables", None)
    theirs = list(map(str, listed)) if isinstance(listed, tuple) and not slots else taken
    if _is_misordered(theirs, list(names)):
        raise InputError(
            f"{what.capitalize()} gets its arguments in the order ({', '.join(names)}), but names "
            f"them ({', '.join(theirs)}). Put them in that order."
        )
    last = len(slots) if open_ended else max(map(slots.index, taken), default=0)
    inserted = {
        place: name
        for place, name in enumerate(slots[:last])
        if name not in taken and name in constants
    }
    wanted = constants if inspect.Parameter.VAR_KEYWORD in kinds.values() else kinds
    filled = {*taken, *(slots[place] for place in inserted)}
    keywords = [name for name in wanted if name in constants and name not in filled]
    try:
        signature.bind(*names, *inserted, **dict.fromkeys(keywords))
    except TypeError as error:
        extras = f", and may name any of {', '.join(constants)}" if constants else ""
        raise InputError(
            f"{what.capitalize()} must take ({', '.join(names)}){extras}: {error}."
        ) from None
    return inserted, keywords


def _is_misordered(taken: list[str], names: list[str]) -> bool:
    """Say whether a callable's own names show that it expects the variables in another order."""
    theirs, ours = ([name.lower() for name in own] for own in (taken, names))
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
    named = [own.name for own in parameters if own.name in offered]
    needed = [
        own
        for own in parameters
        if own.kind <= own.POSITIONAL_OR_KEYWORD
        and own.default is own.empty
        and own.name not in constants
    ]
    return named or (list(offered) if len(needed) == usual + len(offered) else [])
