"""The weak schemes' shared set-up, and the sizes of Section 5 for a target precision."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

from quietmc import InputError
from quietmc.kit import Expectation, HermiteExpansion, Run, as_basis, require_number
from quietmc.plugins.regression_cv.chaos import MOST_ATOMS, chaos_of
from quietmc.plugins.regression_cv.training import Learner, Training

#: Section 6 multiplies both numbers of paths by this, for stability.
_SAFETY = 16
#: The paper's steps for a precision of 2^-8, just beyond the finest that it runs.
_DEFAULT_STEPS = 16


class Sizes(NamedTuple):
    """The paper's J, Q, N and N₀."""

    steps: int
    cells: int
    training_paths: int
    testing_paths: int


def paper_sizes(
    precision: float,
    *,
    towering: bool,
    states: int,
    atoms: int,
    degree: int,
    radius: float = 1,
    smoothness: float = 1,
) -> Sizes:
    """Return the sizes of Section 5.1 or 5.2, in the maximum norm.

    Examples
    --------
    >>> paper_sizes(2**-7, towering=True, states=1, atoms=3, degree=3)
    Sizes(steps=12, cells=1, training_paths=16128, testing_paths=21488)
    """
    # In logarithms, as the factors overflow long before their products do.
    d, order = states, degree + 1
    roughness = (
        math.log(smoothness)
        + order * math.log(radius)
        + degree * math.log(d)
        - math.lgamma(order + 1)
    )
    functions, accuracy = math.log(math.comb(degree + d, d)), -math.log(precision)
    terms, summed = math.log(max(atoms - 1, 1)), math.log(atoms) if towering else 0.0
    shared = 2 * d * roughness + (d + 2 * order) * (terms + 2.5 * accuracy)
    cells, training, testing = (
        math.ceil(math.exp(min(logarithm / (d + 4 * order), 40)))
        for logarithm in (
            4 * roughness + terms + summed + 2.5 * accuracy - 2 * functions,
            shared + (d + 2 * order) * summed - d * functions,
            shared - 2 * order * summed + 4 * order * functions,
        )
    )
    return Sizes(math.ceil(precision**-0.5), cells, _SAFETY * training, _SAFETY * testing)


@dataclasses.dataclass(frozen=True)
class WeakLearner(Learner):
    """The options of the algorithms on discrete increments.

    Parameters
    ----------
    precision : float, optional
        Take the steps, paths and cells that Section 5 derives for this error, wherever they
        are not given. They are orders of magnitude, and promise nothing: `atol` does.
    smoothness : float, default 1
        The constant of assumption (A3), for those sizes.
    """

    precision: float | None = None
    smoothness: float = 1.0
    _sums_over_atoms: ClassVar[bool]

    def __post_init__(self) -> None:
        super().__post_init__()
        self.keep(smoothness=require_number("smoothness", self.smoothness, above=0))
        if self.precision is not None:
            self.keep(precision=require_number("precision", self.precision, above=0))

    def prepare(self, problem: Expectation, run: Run) -> tuple[HermiteExpansion, Training]:
        """Discretise, refuse what cannot be summed, and simulate the training paths."""
        # Order-2 terms are singular at a bound such as that of a square root.
        scheme = "weak-euler" if problem.sde.bounds else "weak-taylor2"
        chain = problem.chain(
            scheme, math.ceil(self.precision**-0.5) if self.precision else _DEFAULT_STEPS
        )
        chaos = chaos_of(chain)
        if not chaos.is_discrete:
            raise InputError(
                f"{self.name!r} needs a scheme with discrete increments, got "
                f"{chain.scheme.name!r}. Use scheme='weak-euler' or 'weak-taylor2', or "
                "algorithm='hermite'."
            )
        if chaos.atoms > MOST_ATOMS:
            raise InputError(
                f"{self.name!r} sums over every outcome of a step, and can take {MOST_ATOMS:,}, "
                f"but {chain.scheme.name!r} has {min(chaos.atoms, 10**300):.3g} here. Use "
                "algorithm='hermite' with scheme='euler', which keeps only the terms of low order."
            )
        options = (
            self._sized(self.precision, len(chain.state), chaos.atoms, run)
            if self.precision
            else self
        )
        return chaos, Training(options, problem, chain, run)

    def _sized(self, precision: float, states: int, atoms: int, run: Run) -> Learner:
        basis: Any = as_basis(self.basis)
        if not hasattr(basis, "degree"):
            raise InputError(f"precision needs a polynomial basis, got {basis.name!r}.")
        sizes = paper_sizes(
            precision,
            towering=self._sums_over_atoms,
            states=states,
            atoms=atoms,
            degree=basis.degree,
            radius=getattr(basis, "radius", None) or 1,
            smoothness=self.smoothness,
        )
        if getattr(basis, "cells", 1) is None:
            basis = dataclasses.replace(basis, cells=sizes.cells)
        paths = self.training_paths or sizes.training_paths
        run.limits.default_to(paths + sizes.testing_paths)
        return dataclasses.replace(self, training_paths=paths, basis=basis)
