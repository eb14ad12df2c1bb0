"""From a law as the user gave it to a `Distribution`."""

import dataclasses
import functools
import re
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.validate import shown
from quietmc._graph.expr import Expr
from quietmc._graph.parser import Names, entries, parse
from quietmc._laws.distribution import Distribution, distribution
from quietmc._laws.foreign import from_scipy, refuse_joint_law
from quietmc._parts.build import resolve
from quietmc._parts.registry import registry

_CALL = re.compile(r"\s*([\w-]+)\s*(?:\((.*)\))?\s*", re.DOTALL)
_KEYWORD = re.compile(r"\s*(\w+)\s*=(?!=)(.*)", re.DOTALL)


def as_distribution(law: object) -> Distribution:
    """Return the law that a string, a SciPy object or a plugin's part stands for.

    Parameters
    ----------
    law : str, Distribution, mapping or SciPy distribution
        A string is written like "normal(0, 1)". A mapping has "name" and the law's parameters.

    Examples
    --------
    >>> as_distribution("uniform(0, 2*pi)").high
    6.283185307179586
    """
    if isinstance(law, str):
        return _from_text(law)
    if isinstance(law, Distribution | Mapping):
        return cast("Distribution", resolve("distribution", law))
    if hasattr(law, "support") and (hasattr(law, "ppf") or hasattr(law, "icdf")):
        return from_scipy(law)
    refuse_joint_law(law)
    raise InputError(
        f"A law must be a string such as 'normal(0, 1)' or a SciPy distribution, got {shown(law)}."
    )


@functools.lru_cache(maxsize=256)
def _from_text(text: str) -> Distribution:
    kind, options = law_in_text(text, {})
    return distribution(kind, **{name: option.value for name, option in options.items()})


def law_in_text(text: str, known: Names) -> tuple[str, dict[str, Expr]]:
    """Return the name of the law in a text, and its options as formulas in the known names."""
    if not (call := _CALL.fullmatch(text)):
        raise InputError(f"A law is written like 'normal(0, 1)', got {shown(text)}.")
    part: Any = registry().find("distribution", call[1].lower())
    names = [field.name for field in dataclasses.fields(part)]
    options = {}
    for place, argument in enumerate(_split(call[2] or "")):
        keyword = _KEYWORD.fullmatch(argument)
        name = keyword[1] if keyword else names[place] if place < len(names) else None
        if name is None or name in options:
            raise InputError(f"The law is {part.name}({', '.join(names)}), got {shown(text)}.")
        formula = keyword[2] if keyword else argument
        options[name] = entries(parse(formula, known, f"{name} of {part.name}"))[0]
    return part.name, options


def _split(arguments: str) -> list[str]:
    """Split at the commas that are outside brackets."""
    depths = np.cumsum([(c in "([") - (c in ")]") for c in arguments])
    marked = "".join(
        "\0" if c == "," and not depth else c for c, depth in zip(arguments, depths, strict=True)
    )
    return marked.split("\0") if arguments.strip() else []
