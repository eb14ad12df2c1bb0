"""SciPy's laws, whose quantiles may be exact, slow or wrong."""

import functools
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from quietmc._base.deadline import current_deadline
from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._base.validate import require_number
from quietmc._laws.density import MOST_MISSING, InvertedDensity
from quietmc._laws.distribution import Distribution, distribution
from quietmc._laws.tabulated import Discrete, Tabulated, lattice_atoms, without_far_ends

#: A quantile is believed if the law's own distribution function gives its chance back, with
#: miss <= _AGREEMENT * chance + _ROUND_OFF. The last is the round-off of a chance taken from 1.
_AGREEMENT, _ROUND_OFF = 1e-10, 1e-15
#: A law is refused if every way to its quantiles misses its distribution function by more than
#: `_MOST_DISAGREEMENT`.
_MOST_DISAGREEMENT = 1e-4
#: Under `max_seconds`, SciPy is asked for about this many seconds of work at a time.
_SECONDS_A_CALL = 0.02
#: For each of SciPy's laws of several numbers that is not served, how to write it.
_JOINT_LAWS = {
    "dirichlet": "Take gamma inputs of those shapes, and divide them by their sum in f.",
    "multivariate_t": "Take a multivariate_normal z and w = gamma(df/2, 2/df), and use z/sqrt(w).",
    "gaussian_kde": "Take an rv_discrete on the data, and add a normal input as the kernel.",
}


def from_scipy(law: Any) -> Distribution:
    """Return the law that a frozen distribution or a random variable stands for."""
    from scipy.special import ndtr

    try:
        low, high = map(float, law.support())
    except TypeError:
        raise InputError(
            "A SciPy law needs one number for each parameter, as in stats.beta(2, 5). For a "
            "vector, use qm.iid."
        ) from None
    if not low <= high:
        raise InputError(f"The parameters of {_describe(law)} are not valid.")
    # The newer interface gives continuous laws a pmf too, which may fail.
    lineage = [kind.__name__.lower() for kind in type(getattr(law, "dist", law)).__mro__]
    if {"rv_discrete", "discretedistribution"} & set(lineage):
        return _ScipyDiscrete(law)

    # A uniform or a normal law has an exact native form, so each is recognised by its quantiles.
    continuous, scores = _ScipyContinuous(law), np.linspace(-4, 4, 17)
    values = continuous.tail_quantiles(ndtr(scores), upper=False)
    middle, sd = float(values[8]), float(values[10] - values[6]) / 2
    close = functools.partial(np.allclose, values, rtol=1e-15, atol=1e-11 * sd)
    if np.isfinite(high - low) and close(low + (high - low) * ndtr(scores)):
        return distribution("uniform", low=low, high=high)
    if np.isinf(low) and np.isinf(high) and close(middle + sd * scores):
        if _has_own_quantiles(law):
            sd = float(law.std() if hasattr(law, "std") else law.standard_deviation())
        return distribution("normal", mean=middle, sd=sd)
    return continuous


def family_named(name: str) -> Any:
    """Return the family of laws of one number that `scipy.stats` has under a name, or None."""
    from scipy import stats

    family = getattr(stats, name, None)
    return family if isinstance(family, stats.rv_continuous | stats.rv_discrete) else None


def parameters_of(family: Any) -> list[str]:
    """Return the names of a family's parameters, in SciPy's order."""
    shapes = family.shapes.replace(",", " ").split() if family.shapes else []
    return [*shapes, "loc", "scale"] if hasattr(family, "pdf") else [*shapes, "loc"]


def frozen(family: Any, options: Mapping[str, Any]) -> Any:
    """Return one law of a family, or raise `InputError` with the family's parameters."""
    try:
        return family(**{name: require_number(name, value) for name, value in options.items()})
    except TypeError:
        raise InputError(
            f"SciPy's law is {family.name}({', '.join(parameters_of(family))}), got "
            f"{', '.join(options) or 'no parameters'}."
        ) from None


def refuse_joint_law(law: object) -> None:
    """Raise `InputError` if this is one of SciPy's laws of several numbers."""
    if type(law).__module__ in ("scipy.stats._multivariate", "scipy.stats._kde"):
        name = type(law).__name__.removesuffix("_frozen").removesuffix("_gen")
        way_out = _JOINT_LAWS.get(name, "Write it in f as a function of independent inputs.")
        raise InputError(
            "Of SciPy's joint laws only a frozen multivariate_normal is served, as an input by "
            f"itself, got {name}. {way_out}"
        )


def _describe(law: Any) -> str:
    if not hasattr(law, "dist"):
        return str(getattr(law, "name", law))
    options = [*map(str, law.args), *(f"{key}={value}" for key, value in law.kwds.items())]
    return f"{law.dist.name}({', '.join(options)})"


def _has_own_quantiles(law: Any) -> bool:
    """Say whether SciPy has more than its search for a root, which takes milliseconds a point."""
    from scipy.stats import Mixture, rv_continuous

    if isinstance(law, Mixture):
        return False
    family = type(getattr(law, "dist", law))
    return getattr(family, "_ppf", None) is not getattr(rv_continuous, "_ppf", False)


def _placement(law: Any) -> dict[str, float]:
    """Return the `loc` and the `scale` of a frozen distribution, where it was given them."""
    if not hasattr(law, "dist"):
        return {}
    given = dict(zip(("loc", "scale"), law.args[law.dist.numargs :], strict=False)) | law.kwds
    return {name: float(given[name]) for name in ("loc", "scale") if name in given}


class _ScipyContinuous(Tabulated):
    name = "scipy"

    def __init__(self, law: Any) -> None:
        self._law = law

    def __repr__(self) -> str:
        return _describe(self._law)

    def tail_quantiles(self, chances: Floats, *, upper: bool) -> Floats:
        return self._source[0](chances, upper=upper)

    @property
    def _source_error(self) -> float:
        return self._source[1]

    @functools.cached_property
    def _source(self) -> tuple[Callable[..., Floats], float]:
        """What gives the quantiles, and by how much their chances may be off."""
        if _has_own_quantiles(self._law) and not self._disagreement():
            return self._own_quantiles, 0.0
        placement, (low, high) = _placement(self._law), map(float, self._law.support())
        centre, width = placement.get("loc", 0.0), placement.get("scale", 1.0)
        density = functools.partial(self._ask, self._law.pdf)
        for ends in dict.fromkeys([(low, high), without_far_ends(low, high, abs(centre) + width)]):
            inverse = InvertedDensity(density, ends, centre, width)
            if inverse.missing <= MOST_MISSING:
                return inverse.tail_quantiles, inverse.missing
        if not (disagreement := self._disagreement()) <= _MOST_DISAGREEMENT:
            raise InputError(
                f"The quantiles of {self} must agree with its distribution function, or its "
                f"density must integrate to 1. They are off by {disagreement:.1g} and by "
                f"{inverse.missing:.1g}. Check its parameters and its support."
            )
        return self._own_quantiles, disagreement

    def _own_quantiles(self, chances: Floats, *, upper: bool) -> Floats:
        methods = ("ppf", "isf") if hasattr(self._law, "ppf") else ("icdf", "iccdf")
        return self._ask(getattr(self._law, methods[upper]), chances)

    def _disagreement(self) -> float:
        """Return the most by which a quantile misses its chance, or 0 if none does."""
        from scipy.special import ndtr

        law, chances, worst = self._law, ndtr(-np.linspace(0, 8, 33)), 0.0
        for upper, tail in enumerate([law.cdf, law.sf if hasattr(law, "sf") else law.ccdf]):
            with np.errstate(all="ignore"):
                values = self._own_quantiles(chances, upper=bool(upper))
                slack = 4 * np.spacing(np.abs(values))
                sides = np.sort(
                    [self._ask(tail, values + shift) for shift in (-slack, slack)], axis=0
                )
            misses = np.maximum(sides[0] - chances, chances - sides[1])
            misses = np.where(np.isfinite(values) & np.isfinite(misses), misses, chances)
            worst = max(worst, misses[misses > _AGREEMENT * chances + _ROUND_OFF].max(initial=0))
        return float(worst)

    def _ask(self, method: Callable[[Floats], Any], points: Floats) -> Floats:
        """Call one of the law's methods, in pieces if there is a deadline to keep."""
        deadline, flat, parts = current_deadline(), points.ravel(), [np.empty(0)]
        done, size = 0, 1 if np.isfinite(deadline.moment) else len(flat)
        while done < len(flat):
            deadline.require_time(f"tabulating {self}")
            began = time.perf_counter()
            parts.append(np.asarray(method(flat[done : done + size]), dtype=np.float64))
            growth = min(_SECONDS_A_CALL / (time.perf_counter() - began + 1e-9), 4)
            done, size = done + size, int(size * growth) + 1
        return np.concatenate(parts).reshape(points.shape)


class _ScipyDiscrete(Discrete):
    name = "scipy"

    def __init__(self, law: Any) -> None:
        self._law = law

    def __repr__(self) -> str:
        return _describe(self._law)

    @property
    def support(self) -> tuple[float, float]:
        low, high = map(float, self._law.support())
        return low, high

    def atoms(self) -> tuple[Floats, Floats]:
        law, family = self._law, getattr(self._law, "dist", self._law)
        if hasattr(family, "xk"):
            return family.xk + (self.support[0] - family.xk[0]), family.pk
        # SciPy subtracts the shift again, and finds no atom where that leaves round-off.
        if shift := _placement(law).get("loc", 0.0):
            shapes = {name: value for name, value in law.kwds.items() if name != "loc"}
            law = family(*law.args[: family.numargs], **shapes)
        values, chances = lattice_atoms(self, float(law.median()), law.pmf)
        return values + shift, chances
