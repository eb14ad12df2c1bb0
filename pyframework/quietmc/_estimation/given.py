"""Users' controls, for a call whose means are not those of its function itself."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, cast

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.types import Floats
from quietmc._estimation.simulation import Mix, Problem
from quietmc._estimation.solver import solver_for
from quietmc._graph.expr import Expr
from quietmc._parts.part import Algorithm
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run


class GivenControl(Protocol):
    """What `quietmc.control` returns."""

    @property
    def mean(self) -> Floats | None: ...

    @property
    def cost(self) -> float: ...


class _Entry(NamedTuple):
    mean: Floats
    cost: float


class Given(NamedTuple):
    """Some controls, and the number of outputs of each. They follow the function's own outputs."""

    controls: Sequence[GivenControl]
    sizes: Sequence[int]

    def require_fit(self, outputs: int) -> None:
        """Raise unless each has a mean for each output, or is a model of all of the function's."""
        for number, (control, size) in enumerate(zip(self.controls, self.sizes, strict=True)):
            if size != (outputs if control.mean is None else len(control.mean)):
                raise InputError(
                    f"controls[{number}] must have a mean for each of its outputs, or else as many "
                    f"outputs as f. It has {size}, and f has {outputs}."
                )

    def estimated(
        self,
        whole: Problem,
        asked: Mix,
        shape: tuple[int, ...],
        algorithm: Algorithm,
        run: Run,
        as_it_is: Mix = list,
    ) -> Estimate:
        """Return the means of what is `asked` of the function's outputs.

        The same is asked of a cheaper model. A control with a known mean is taken `as_it_is`.
        """
        controls, sizes = list[GivenControl](), list[int]()
        for control in self.controls:
            if control.mean is None:
                controls, sizes = [*controls, control], [*sizes, math.prod(shape)]
            else:
                count = len(control.mean)
                controls += [_Entry(mean, control.cost / count) for mean in np.c_[control.mean]]
                sizes += [1] * count

        def mix(graphs: Sequence[Expr]) -> list[Expr]:
            ends = len(graphs) - np.cumsum([0, *self.sizes[::-1]])[::-1]
            mixed = asked(graphs[: ends[0]])
            for control, span in zip(self.controls, itertools.pairwise(ends), strict=True):
                mixed += (asked if control.mean is None else as_it_is)(graphs[slice(*span)])
            return mixed

        problem = whole._mapped(lambda simulation: simulation._mixed(mix), shape)
        return cast(
            "Estimate", solver_for("controls").solve(problem, controls, sizes, algorithm, run)
        )
