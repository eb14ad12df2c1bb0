"""Sequential approximation in L2, as published."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from quietmc import Estimate, InputError
from quietmc.kit import (
    Algorithm,
    Basis,
    Expansion,
    Floats,
    IidTally,
    Integers,
    Integral,
    Named,
    Orthonormal,
    Run,
    Stream,
    Surrogate,
    as_basis,
    critical_value,
    require_choice,
    require_flag,
    require_integer,
    require_number,
    require_orthonormal,
    variable,
)

#: Samples whose residuals are held at once.
_BATCH = 2**18
#: A fit's error is measured on a tenth of the evaluations, and at least on this many, which give
#: it to about 5% if the residual's tails are light.
_FIT_SHARE, _LEAST_HELD_OUT = 0.9, 256
#: Algorithm 2 splits the evaluations evenly between the fit and the mean of what it leaves.
_MEAN_SHARE = 0.5
#: A step with fewer samples says too little of the error to stop on.
_LEAST_TO_STOP = 64
#: A fit stops at this factor within its tolerance, so that the held-out error meets it too.
_MARGIN = 2
#: About the work of adding one more function to the fit at a sample.
_TERM_COST = 4


class _Step(NamedTuple):
    number: int
    indices: Integers
    samples: int


@dataclass(frozen=True)
class Salt(Algorithm):
    """Correct each coefficient by projecting the residual, on a basis that grows.

    A step costs samples times functions, with no matrix to solve. `least-squares` needs far
    fewer evaluations, so choose this only to study the method.

    Parameters
    ----------
    basis : str or basis, optional
        It must be bounded. By default each law's own polynomials, or cosines on an unbounded
        law. Its index set defaults to the paper's tensor one in up to three inputs.
    growth : {"polynomial", "exponential", "constant"}
        One more degree a step; a factor exp(`gamma`) more functions; or the basis's whole
        `degree` from the start, as in Corollary 2.1.
    gamma : float, default 0.05
    steps : int, optional
        The number of the last step. By default the budget or the tolerance decides.
    samples : int, optional
        For each step. By default twice the sum of the squared bounds (Corollary 2.2).
    integration : {1, 2}, default 2
        Algorithm 1 reads the mean from the coefficients. Algorithm 2 averages the residual.
    naive : bool, default False
        Project f once, on as many samples as all the steps would take (Section 2.5).
    start : Surrogate, optional
        A fit by this algorithm to continue. With its seed, the result is that of an unbroken run.
    """

    name = "salt"
    basis: Basis | Named | None = None
    growth: str = "polynomial"
    gamma: float = 0.05
    steps: int | None = None
    samples: int | None = None
    integration: int = 2
    naive: bool = False
    start: Surrogate | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        require_choice("growth", self.growth, ["polynomial", "exponential", "constant"])
        self.keep(
            basis=require_orthonormal(
                as_basis(self.basis or {"name": "orthonormal", "bounded": True})
            ),
            gamma=require_number("gamma", self.gamma, above=0),
            integration=require_integer("integration", self.integration, at_most=2),
            naive=require_flag("naive", self.naive),
        )
        if self.steps is not None:
            self.keep(steps=require_integer("steps", self.steps, at_least=0, at_most=10**4))
        if self.samples is not None:
            self.keep(samples=require_integer("samples", self.samples, at_least=2))
        if self.growth == "constant" and self._basis.degree is None:
            raise InputError("growth='constant' needs a basis with a degree.")
        if self.start is not None and (
            getattr(self.start, "algorithm", None),
            getattr(self.start, "basis", None),
        ) != (self.name, self._basis.name):
            raise InputError(
                f"start must be a fit by 'salt' on the basis {self._basis.name!r}, got "
                f"{self.start!r}."
            )

    @property
    def _basis(self) -> Orthonormal:
        return require_orthonormal(as_basis(self.basis or ""))

    def approximate(self, problem: Integral, run: Run) -> Surrogate:
        """Take the steps, and measure the error on fresh samples."""
        fit, _ = self._learn(problem, run, share=_FIT_SHARE, for_mean=False)
        count = max(run.evaluations // 10, _LEAST_HELD_OUT)
        count = int(min(count, run.limits.left, run.limits.in_time))
        if count < 2:
            return problem.surrogate(run, fit, np.full(len(problem.functions), np.nan))
        held_out = problem.sampling(problem.residuals(fit)).moments(run.stream().take(count))
        run.spend(count)
        return problem.surrogate(run, fit, np.hypot(held_out.mean, held_out.sd))

    def integrate(self, problem: Integral, run: Run) -> Estimate:
        """Take the steps, and then the mean by Algorithm 1 or 2 of Section 2.4."""
        fit, last = self._learn(
            problem, run, share=1.0 if self.integration == 1 else _MEAN_SHARE, for_mean=True
        )
        if self.integration == 1:
            if last is None or not fit.starts_with_constant:
                raise InputError(
                    "integration=1 needs a step to take, and a basis whose first function is "
                    "constant."
                )
            # The corrected constant is the last step's mean of f less the control before it.
            return problem.concluded(last, size=len(fit.indices))
        if self.steps is not None:
            run.limits.default_to(run.evaluations + max(run.evaluations, _LEAST_HELD_OUT))
        return problem.estimate(IidTally(run, problem.program(fit)), size=len(fit.indices))

    def _learn(
        self, problem: Integral, run: Run, *, share: float, for_mean: bool
    ) -> tuple[Expansion, IidTally | None]:
        """Return the fit, and the tally of its last step."""
        fit, done = self._starting_point(problem)
        last = None
        for step in self._affordable(problem, run, share, done):
            tally, before, corrected = IidTally(run, problem.program(fit)), fit.mean, None
            with run.limits.attempt(share):
                corrected = _corrected(problem, fit, step, tally, run.stream(step.number))
            if corrected is None:
                break
            last, fit = tally, corrected
            error = np.hypot(last.sd_of("value"), last.value - before)
            run.report(
                step=step.number,
                size=len(step.indices),
                samples=step.samples,
                error=error.squeeze(),
            )
            if (
                self.steps is None
                and step.samples >= _LEAST_TO_STOP
                and self._is_enough(problem, fit, last, error, for_mean=for_mean)
            ):
                break
            if run.limits.is_past(share):
                break
        return fit, last

    def _is_enough(
        self, problem: Integral, fit: Expansion, last: IidTally, error: Floats, *, for_mean: bool
    ) -> bool:
        run = last.run
        if not (for_mean and run.has_tolerance):
            return bool(np.all(_MARGIN * error <= problem.tolerance(run, fit)))
        samples = last.count if self.integration == 1 else run.evaluations
        half_width = (
            critical_value(run.confidence, last.freedom)
            * last.stderr
            * math.sqrt(last.count / samples)
        )
        return bool(np.all(half_width <= run.tolerance(last.value)))

    def _starting_point(self, problem: Integral) -> tuple[Expansion, int]:
        """Return the fit so far, and the number of the next step."""
        if self.start is None:
            return problem.zero(self._basis), 0
        fit = Expansion(
            self._basis,
            problem.laws,
            self.start.indices,
            self.start.coefficients.reshape(self.start.size, -1).T,
        )
        if (len(fit.coefficients), fit.indices.shape[1]) != (
            len(problem.functions),
            len(problem.laws),
        ):
            raise InputError(
                "start must be a fit of the same function, with as many inputs and outputs."
            )
        return fit, self.start.history[-1]["step"] + 1

    def _affordable(self, problem: Integral, run: Run, share: float, first: int) -> Iterator[_Step]:
        """Yield the steps to take: those asked for, or those that the run can pay for."""
        cost, spent, taken = problem.program().cost, 0, list[_Step]()
        for step in itertools.islice(
            self._schedule(problem), first, None if self.steps is None else self.steps + 1
        ):
            spent += step.samples
            allowed = run.budget or run.affordable(cost + _TERM_COST * len(step.indices))
            if spent > (allowed if self.steps is not None or not taken else share * allowed):
                if run.budget is not None and (self.steps is not None or not taken):
                    raise InputError(
                        f"budget must be at least {spent:,} to take step {step.number} of 'salt', "
                        f"got {run.budget:,}. Raise it, or take fewer steps."
                    )
                if self.steps is None and taken:
                    spent -= step.samples
                    break
            taken = [step]
            if not self.naive:
                yield step
        if self.naive and taken:
            yield taken[0]._replace(samples=spent)

    def _schedule(self, problem: Integral) -> Iterator[_Step]:
        basis, laws = self._basis, problem.laws
        kind, highest = (
            "tensor" if len(laws) <= 3 else "total-degree",
            1000 if basis.degree is None else basis.degree,
        )
        if any(np.isinf(basis.bounds(law, min(1, basis.most_degree(law)))).any() for law in laws):
            raise InputError(
                f"'salt' needs a bounded basis, and {basis.name!r} is unbounded on these laws. "
                "Use basis='cosine', or algorithm='least-squares'."
            )
        size, degree = 1, 0
        for number in range(10**4 + 1):
            if self.growth != "exponential":
                indices = basis.index_set(
                    laws, highest if self.growth == "constant" else min(number, highest), kind
                )
            else:
                while (
                    len(indices := basis.index_set(laws, degree, kind)) < size and degree < highest
                ):
                    degree += 1
                # The tables round to nearest, where the text has a floor.
                indices, size = (
                    indices[:size],
                    max(size + 1, round(min(size * math.exp(min(self.gamma, 30)), 1e9))),
                )
            squares = basis.per_term(basis.bounds, laws, indices) ** 2
            yield _Step(number, indices, self.samples or math.ceil(2 * squares.sum() * (1 - 1e-12)))


def _corrected(
    problem: Integral, fit: Expansion, step: _Step, tally: IidTally, stream: Stream
) -> Expansion:
    """Add to each coefficient the mean of its function times the residual (Section 2.2)."""
    features = fit.basis.products(problem.coordinates, step.indices)
    controlled = [variable("controlled") for _ in problem.functions]
    residuals = [value - mean for value, mean in zip(controlled, fit.mean.tolist(), strict=True)]
    corrections = np.zeros((len(residuals), len(step.indices)))
    for start in range(0, step.samples, _BATCH):
        samples = stream.take(min(_BATCH, step.samples - start))
        values = tally.record(samples)[: len(residuals)]
        means = features.project(
            residuals, samples.with_data(list(values)), controlled, problem.ranks
        )
        corrections += means * (samples.count / step.samples)
    return fit.extended(step.indices).plus(corrections)
