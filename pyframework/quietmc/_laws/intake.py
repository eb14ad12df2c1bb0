"""From a law as the user gave it to a `Distribution`."""

import dataclasses
import functools
import re
from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._base.validate import shown
from quietmc._graph.parser import entries, parse
from quietmc._laws.distribution import Distribution, distribution
from quietmc._laws.tabulated import Discrete, Tabulated, lattice_atoms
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
        return _from_scipy(law)
    raise InputError(
        f"A law must be a string such as 'normal(0, 1)' or a SciPy distribution, got {shown(law)}."
    )


@functools.lru_cache(maxsize=256)
def _from_text(text: str) -> Distribution:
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
        options[name] = entries(
            parse(keyword[2] if keyword else argument, {}, f"{name} of {part.name}")
        )[0].value
    return distribution(part.name, **options)


def _split(arguments: str) -> list[str]:
    """Split at the commas that are outside brackets."""
    depths = np.cumsum([(c in "([") - (c in ")]") for c in arguments])
    marked = "".join(
        "\0" if c == "," and not depth else c for c, depth in zip(arguments, depths, strict=True)
    )
    return marked.split("\0") if arguments.strip() else []


def _from_scipy(law: Any) -> Distribution:
    from scipy.special import ndtr

    continuous = _ScipyContinuous(law)
    scores = np.linspace(-4, 4, 17)
    try:
        low, high = map(float, law.support())
    except TypeError:
        raise InputError(
            "A SciPy law needs one number for each parameter, as in stats.beta(2, 5). For a "
            "vector, use qm.iid."
        ) from None
    if not low <= high:
        raise InputError(f"The parameters of {continuous} are not valid.")
    middle = float(continuous.tail_quantiles(np.array([0.5]), upper=False)[0])
    # The newer interface gives continuous laws a pmf too, which may fail.
    lineage = [kind.__name__.lower() for kind in type(getattr(law, "dist", law)).__mro__]
    if {"rv_discrete", "discretedistribution"} & set(lineage):
        return _ScipyDiscrete(law, middle)
    # A uniform or a normal law has an exact native form, so each is recognised by its quantiles.
    values = continuous.tail_quantiles(ndtr(scores), upper=False)
    sd = float(values[10] - values[6]) / 2
    close = functools.partial(np.allclose, values, rtol=1e-15, atol=1e-11 * sd)
    if np.isfinite(high - low) and close(low + (high - low) * ndtr(scores)):
        return distribution("uniform", low=low, high=high)
    if np.isinf(low) and np.isinf(high) and close(middle + sd * scores):
        return distribution(
            "normal",
            mean=middle,
            sd=float(law.std() if hasattr(law, "std") else law.standard_deviation()),
        )
    return continuous


def _describe(law: Any) -> str:
    if not hasattr(law, "dist"):
        return str(getattr(law, "name", law))
    options = [*map(str, law.args), *(f"{key}={value}" for key, value in law.kwds.items())]
    return f"{law.dist.name}({', '.join(options)})"


class _ScipyContinuous(Tabulated):
    name = "scipy"

    def __init__(self, law: Any) -> None:
        self._law = law

    def __repr__(self) -> str:
        return _describe(self._law)

    def tail_quantiles(self, chances: Floats, *, upper: bool) -> Floats:
        methods = ("ppf", "isf") if hasattr(self._law, "ppf") else ("icdf", "iccdf")
        return np.asarray(getattr(self._law, methods[upper])(chances), dtype=np.float64)


class _ScipyDiscrete(Discrete):
    name = "scipy"

    def __init__(self, law: Any, middle: float) -> None:
        self._law, self._middle = law, middle

    def __repr__(self) -> str:
        return _describe(self._law)

    @property
    def support(self) -> tuple[float, float]:
        low, high = map(float, self._law.support())
        return low, high

    def atoms(self) -> tuple[Floats, Floats]:
        listed = getattr(self._law, "dist", self._law)
        if hasattr(listed, "xk"):
            return listed.xk + (self.support[0] - listed.xk[0]), listed.pk
        return lattice_atoms(self, self._middle, self._law.pmf)
