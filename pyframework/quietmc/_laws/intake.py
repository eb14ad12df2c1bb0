"""From a law as the user gave it to a `Distribution`."""

import contextlib
import dataclasses
import functools
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.validate import shown
from quietmc._graph.expr import Expr
from quietmc._graph.reading.parser import Names, entries, parse
from quietmc._laws.distribution import Distribution, distribution
from quietmc._laws.foreign import family_named, from_scipy, frozen, parameters_of, refuse_joint_law
from quietmc._parts.build import resolve
from quietmc._parts.registry import registry

_CALL = re.compile(r"\s*([\w.-]+)\s*(?:\((.*)\))?\s*", re.DOTALL)
_KEYWORD = re.compile(r"\s*(\w+)\s*=(?!=)(.*)", re.DOTALL)
_SCIPY = re.compile(r"(?:scipy\.)?(?:stats\.)?(\w+)")
#: The options that are not formulas.
_TEXTS = ("law", "file", "column", "sheet", "decimal", "encoding", "drop_missing")


class WrittenLaw(NamedTuple):
    """A law as a text states it."""

    name: str
    formulas: dict[str, Expr]
    texts: dict[str, str]

    def at(self, values: Iterable[float | None]) -> Distribution:
        """Return the law, with a number for each formula."""
        options = dict(zip(self.formulas, values, strict=True))
        return as_distribution({"name": self.name, **options, **self.texts})


def as_distribution(law: object) -> Distribution:
    """Return the law that a string, a SciPy object, data or a plugin's part stands for.

    Parameters
    ----------
    law : str, Distribution, mapping, SciPy distribution, float or ndarray
        A string is written like "normal(0, 1)". A mapping has "name" and the law's parameters. A
        number is a constant, and an array is a column of data.

    Examples
    --------
    >>> as_distribution("uniform(0, 2*pi)").high
    6.283185307179586
    """
    if isinstance(law, str):
        # A file may have changed since it was last read.
        return _from_text(law) if "data" not in law.lower() else _from_text.__wrapped__(law)
    if isinstance(law, Mapping) and (family := _in_scipy(law.get("name"))):
        return from_scipy(frozen(family, {key: law[key] for key in law if key != "name"}))
    if isinstance(law, Distribution | Mapping):
        return cast("Distribution", resolve("distribution", law))
    if hasattr(law, "support") and (hasattr(law, "ppf") or hasattr(law, "icdf")):
        return from_scipy(law)
    if isinstance(law, numbers.Real) and not isinstance(law, bool):
        return distribution("constant", value=law)
    if hasattr(law, "__array__"):
        return distribution("data", values=law)
    refuse_joint_law(law)
    raise InputError(
        f"A law must be a string such as 'normal(0, 1)' or a SciPy distribution, got {shown(law)}."
    )


@functools.lru_cache(maxsize=256)
def _from_text(text: str) -> Distribution:
    with contextlib.suppress(ValueError):
        return distribution("constant", value=float(text))
    written = law_in_text(text, {})
    return written.at(formula.value for formula in written.formulas.values())


def _in_scipy(name: object) -> Any:
    """Return SciPy's family of laws of a name, unless one of ours has that name."""
    is_ours = any(
        entry.kind == "distribution" and entry.part.name == name for entry in registry().entries
    )
    match = None if is_ours else _SCIPY.fullmatch(str(name))
    return match and family_named(match[1])


def law_in_text(text: str, known: Names) -> WrittenLaw:
    """Return the law in a text, with its options as formulas in the known names."""
    if not (call := _CALL.fullmatch(text)):
        raise InputError(f"A law is written like 'normal(0, 1)', got {shown(text)}.")
    kind = call[1].lower().replace("log-uniform", "loguniform")
    if family := _in_scipy(kind):
        names = parameters_of(family)
    else:
        part: Any = registry().find("distribution", kind)
        names = [field.name for field in dataclasses.fields(part) if not field.kw_only]
    written = WrittenLaw(kind, {}, {})
    for place, argument in enumerate(_split(call[2] or "")):
        keyword = _KEYWORD.fullmatch(argument)
        name = keyword[1] if keyword else names[place] if place < len(names) else None
        if name is None or name in written.formulas or name in written.texts:
            raise InputError(f"The law is {kind}({', '.join(names)}), got {shown(text)}.")
        given = keyword[2] if keyword else argument
        if name in _TEXTS:
            written.texts[name] = given.strip().strip("'\"")
        else:
            written.formulas[name] = entries(parse(given, known, f"{name} of {kind}"))[0]
    return written


def _split(arguments: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    bare = re.sub(r"'[^']*'|\"[^\"]*\"", lambda quoted: " " * len(quoted[0]), arguments)
    depths = np.cumsum([(c in "([") - (c in ")]") for c in bare])
    ends = [place for place, c in enumerate(bare) if c == "," and not depths[place]]
    spans = zip([-1, *ends], [*ends, len(bare)], strict=True)
    return [arguments[start + 1 : end] for start, end in spans] if arguments.strip() else []
