"""Keeps the names that a release used, after the code has moved on to better ones."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)


def formerly(**names: str) -> Callable[[_Class], _Class]:
    """Let a class's attributes, methods and constructor's keywords go by their released names.

    Each keyword is a released name, and its value is the name today.
    """

    def declare(kind: Any) -> Any:
        construct = kind.__init__

        @functools.wraps(construct)
        def init(self: object, /, *args: Any, **keywords: Any) -> None:
            # `dataclasses.replace` gives both names, and the released one is the caller's.
            released = {names[old]: keywords.pop(old) for old in names.keys() & keywords.keys()}
            construct(self, *args, **keywords | released)

        kind.__init__, kind._formerly = init, names
        methods = {old: new for old, new in names.items() if callable(getattr(kind, new, None))}
        for old, new in names.items():
            setattr(kind, old, getattr(kind, new) if old in methods else _alias(new))

        def follow_overrides(subclass: type) -> None:
            for old, new in methods.items():
                # The nearest class that has either name decides, and it may be a mixin.
                nearest = next(vars(c) for c in subclass.__mro__ if {old, new} & vars(c).keys())
                if new not in nearest:
                    setattr(subclass, new, nearest[old])

        kind.__init_subclass__ = classmethod(follow_overrides)
        return kind

    return declare


def _alias(name: str) -> property:
    return property(
        lambda self: getattr(self, name),
        lambda self, value: setattr(self, name, value),
        doc=f"An earlier name of `{name}`.",
    )
