"""What a saved model calls each class and each field, so that the code is free to rename them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

_Class = TypeVar("_Class", bound=type)


class RecordSchema(NamedTuple):
    """A class in a file: its tag, and for each key, the attribute that is stored under it."""

    tag: str | None
    attributes: Mapping[str, str]


#: The classes that have declared a layout.
LAYOUTS: dict[type, RecordSchema] = {}


def stored(tag: str | None, /, *keys: str, **renamed: str) -> Callable[[_Class], _Class]:
    """Declare a class's layout. Tags and keys are part of the file format, and never change.

    Each of `keys` holds the attribute of the same name, and `renamed` maps a key to an attribute of
    another name. A subclass also has the keys of its bases. A base that is never saved itself has
    no tag. An attribute that is added later needs a default, for the files that lack it.
    """

    def declare(kind: _Class) -> _Class:
        attributes = dict(zip(keys, keys, strict=True)) | renamed
        LAYOUTS[kind] = RecordSchema(tag, inherited_attributes(kind) | attributes)
        return kind

    return declare


def inherited_attributes(kind: Any) -> dict[str, str]:
    """Return the keys and attributes that a class and its bases have declared."""
    layouts = [LAYOUTS[base] for base in reversed(kind.__mro__) if base in LAYOUTS]
    return {key: name for layout in layouts for key, name in layout.attributes.items()}
