"""`control`, by which users offer their own control variates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats, Function
from quietmc._base.validate import require_number, require_numbers, shown
from quietmc._engine.intake import to_graph
from quietmc._estimation.given import Given
from quietmc._integrals.integral import Integral


@dataclass(frozen=True, eq=False)
class UserControl:
    """A function, with its mean or its cost."""

    f: Any
    mean: Floats | None
    cost: float

    @property
    def _statement(self) -> list[Any]:
        return [self.f, self.mean, self.cost]


def control(
    f: Function | Sequence[Function], *, mean: Any = None, cost: float | None = None
) -> UserControl:
    """Offer a control variate to `integrate`, `expect`, `sensitivities` or a call on tails.

    Parameters
    ----------
    f : str, callable or list of them
        Written as the call's own function is. It has one output, or as many as that has.
    mean : float or array_like, optional
        Its exact mean. The result warns if the samples contradict it.
    cost : float, optional
        That of one evaluation, where one of the call's own function costs 1. A control with no
        mean needs it, and one with a mean is otherwise taken to be free.

    Returns
    -------
    object
        To be listed in `controls`.

    Examples
    --------
    >>> parabola = qm.control("x + x^2/2", mean=2/3)
    >>> plain = {"algorithm": "plain", "budget": 10_000, "rng": 1}
    >>> result = qm.integrate("exp(x)", "uniform(0, 1)", controls=[parabola], **plain)
    >>> round(result.value, 2), result.variance_reduction > 100
    (1.72, True)
    """
    if mean is None and cost is None:
        raise InputError("A control needs its known mean, or else its cost relative to that of f.")
    known = None if mean is None else require_numbers("mean", mean).ravel()
    if known is not None and not np.isfinite(known).all():
        raise InputError(f"mean must be finite, got {shown(mean)}.")
    return UserControl(f, known, 0.0 if cost is None else require_number("cost", cost, above=0))


def paying_controls(problem: Integral, controls: Sequence[UserControl]) -> tuple[Integral, Given]:
    """Return an integral whose outputs are followed by those of some controls."""
    scope = problem._inputs.scope()
    graphs = [
        to_graph(given.f, scope, f"controls[{k}]").ravel() for k, given in enumerate(controls)
    ]
    paying_all = problem._simulated._mixed(lambda outputs: [*outputs, *np.concatenate(graphs)])
    return Integral._of(paying_all, problem.shape), Given(controls, list(map(len, graphs)))


def require_controls(controls: object, **dates: object) -> list[UserControl]:
    """Return the controls that a call was given, and refuse any `dates` beside them.

    A file gives each as a table.
    """
    listed = controls if isinstance(controls, list | tuple) else [controls]
    checked = []
    for entry in [] if controls is None else listed:
        if isinstance(entry, dict) and "f" in entry and entry.keys() <= {"f", "mean", "cost"}:
            entry = control(**entry)
        if not isinstance(entry, UserControl):
            raise InputError(
                f"controls must be a list of qm.control(f, mean=..., cost=...), got {shown(entry)}."
            )
        checked.append(entry)
    for name in (name for name, times in dates.items() if checked and times is not None):
        raise InputError(f"controls are for a payoff at the horizon. Leave out {name}, or them.")
    return checked
