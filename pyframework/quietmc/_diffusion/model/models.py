"""Models: the parts that are ready SDEs."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, cast

from quietmc._base.frames import require_same_order
from quietmc._diffusion.model.sde import SDE
from quietmc._parts.build import resolve
from quietmc._parts.part import Part


class Model(Part, ABC):
    """A diffusion that is ready to use, with its parameters as options."""

    _kind = "model"

    @abstractmethod
    def sde(self) -> SDE:
        """Return the SDE that the options describe."""


def model(name: str, /, **options: Any) -> SDE:
    """Build a ready diffusion.

    Parameters
    ----------
    name : str
        One that ``quietmc plugins`` lists.
    **options
        The model's parameters.

    Examples
    --------
    >>> qm.model("black-scholes", spot=[100, 90], vol=0.2, correlation=0.5)
    <SDE of s1, s2 with 2 Brownian motions, to time 1>
    """
    require_same_order(options)
    part = resolve("model", {**options, "name": name})
    sde: SDE = part.sde()
    # A later version may write the model's formulas otherwise.
    sde._statement = part
    return sde


def require_allowed(sde: SDE, parameters: Mapping[str, object]) -> None:
    """Raise if a ready model would refuse other values of the parameters that are its options."""
    part = sde._statement
    while isinstance(part, list):
        part = part[0]
    if isinstance(part, Model):
        options = {
            name: value
            for name, value in parameters.items()
            if isinstance(getattr(part, name, None), int | float) and name in vars(part)
        }
        if options:
            dataclasses.replace(cast("Any", part), **options).sde()
