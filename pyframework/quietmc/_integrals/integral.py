"""The problem that an algorithm for `integrate` or `approximate` receives."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self, cast

import numpy as np

from quietmc._base.types import Floats
from quietmc._engine.intake import output_shape, to_graph
from quietmc._engine.program import Failure, Outputs, Program, Stage, flattened
from quietmc._estimation.estimators.mean import FIRST_BATCH, assessed, average, tallied_result
from quietmc._estimation.pilot import Pilot
from quietmc._estimation.plan import details_of, first_offer, installed_techniques
from quietmc._estimation.simulation import Simulation, selecting
from quietmc._estimation.technique import Phase
from quietmc._graph import fn
from quietmc._graph.expr import Expr, leaves, substitute
from quietmc._integrals.experiment import Experiment
from quietmc._integrals.fitting import surrogate_of, tolerance_of
from quietmc._integrals.simulation import InputSimulation
from quietmc._integrals.surrogate import Surrogate
from quietmc._integrals.tails import TailProbe
from quietmc._laws.distribution import Coordinate, Distribution
from quietmc._laws.inputs import Inputs
from quietmc._laws.orthonormal import Expansion, Orthonormal
from quietmc._laws.tail_weights import tail_weighted
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._sampling.tally import Tally


class Integral:
    """A function of independent coordinates.

    Parameters
    ----------
    f, inputs
        As for `integrate`.

    Attributes
    ----------
    coordinates : list of Coordinate
    laws : list of Distribution
        Their laws.
    ranks : list of Expr
        The uniform draws that they are quantiles of.
    functions : list of Expr
        The outputs of f, as functions of the ranks.
    shape : tuple of int
        The shape of the result: () for one output.

    Examples
    --------
    >>> len(Integral(["a", "a*b", "b"], {"a": "normal(0, 1)", "b": "beta(2, 5)"}).functions)
    3
    """

    coordinates: list[Coordinate]
    laws: list[Distribution]
    ranks: list[Expr]
    functions: list[Expr]
    _call: ClassVar[str] = "integrate"

    def __init__(self, f: object, inputs: object) -> None:
        laws = Inputs(inputs)
        graph = to_graph(f, laws.scope(allows_failures=True), "f")
        self.shape = output_shape(f, graph)
        self._compile(InputSimulation.of(list(graph.flat), laws))

    @classmethod
    def _of(cls, simulation: InputSimulation, shape: tuple[int, ...]) -> Self:
        problem = cls.__new__(cls)
        problem.shape = shape
        problem._compile(simulation)
        return problem

    def _compile(self, simulation: InputSimulation) -> None:
        self._simulated, self._inputs, plain = simulation, simulation.inputs, simulation.plain
        self.coordinates, self.ranks = list(simulation.coordinates), simulation.ranks
        self.laws = [coordinate.law for coordinate in self.coordinates]
        self.functions = list(simulation.outputs)
        self._plain = self.sampling(
            {"value": self.functions, "plain": plain} if plain else self.functions
        )
        self._exact = [not leaves([f]) if plain else f.value is not None for f in self.functions]
        self._tails = TailProbe(plain or self.functions, self.coordinates, self._plain)
        self._may_fail = any(callback.skips_failures for callback in self._plain._callbacks)

    def _reshaped(self, shape: tuple[int, ...]) -> Self:
        problem = copy.copy(self)
        problem.shape = shape
        return problem

    def _simulation(self) -> InputSimulation:
        return self._simulated

    def _mapped(self, change: Callable[[Any], Simulation], shape: tuple[int, ...]) -> Self:
        return self._of(cast("InputSimulation", change(self._simulated)), shape)

    def _part(self, outputs: Sequence[int]) -> Self:
        return self._mapped(selecting(outputs), (len(outputs),))

    def smoothed(self, run: Run) -> "Integral | None":
        """Return an integral with the same means and a smoother integrand, if one is found.

        It has f's mean along one line in place of its kinks and jumps. Its coordinates are its own,
        so it is for estimates and not for surrogates.

        Parameters
        ----------
        run : Run
            It is charged for a pilot of 256 points, if that is a small part of its budget.
        """
        offer = first_offer(self._simulated, installed_techniques(Phase.CONDITION), Pilot(run))
        return self._mapped(lambda _: offer.simulation, self.shape) if offer else None

    def reach(self, run: Run, mean: Floats, sd: Floats) -> Floats:
        """Return the least and the greatest rank at which to try f, with shape (2, inputs).

        A graph that cannot break is tried anywhere. Any other function is tried in an unbounded
        tail only out to where the mass that is left cannot matter to the run.

        Parameters
        ----------
        run : Run
        mean, sd : ndarray, shape (outputs,)
            Those of f, as far as they are known.
        """
        return self._tails.reach(run, mean, sd)

    @property
    def is_black_box(self) -> bool:
        """Whether the user marked f as a simulator, whose runs may be expensive."""
        return self._plain._is_black_box

    def program(
        self,
        control: Expansion | None = None,
        stretch: Sequence[int] = (),
        *,
        reach: Floats | None = None,
    ) -> Program:
        """Return the program that samples f, for a `Tally`.

        Parameters
        ----------
        control : Expansion, optional
            With one, the outputs are "value", which is f less the centred control, and then
            "plain", which is f alone.
        stretch : sequence of int, optional
            The positions of the coordinates to sample more in their tails, by `tail_weighted`. It
            is ignored without a control.
        reach : ndarray, optional
            From `reach`. In those coordinates, f is not tried beyond it.
        """
        if control is None:
            return self._plain
        count = len(self.functions)
        functions = [*self.functions, *(self._simulated.plain or self.functions)]
        if reach is not None and not self._tails.is_tame:
            # The fit is not clipped, since its mean is that of all that it does.
            held = {self.ranks[k]: fn.clip(self.ranks[k], *reach[:, k].tolist()) for k in stretch}
            functions = substitute(functions, held)
        both = [*map(Expr.__sub__, functions, control.sums(self.coordinates)), *functions[count:]]
        moved, weight = tail_weighted(both, [self.ranks[axis] for axis in stretch])
        means = control.mean.tolist()
        controlled = [
            weight * residual + mean for residual, mean in zip(moved, means, strict=False)
        ]
        # E[weight × (f - mean)²] is the variance of f, so the plain output takes the weight's root.
        plain = [
            fn.sqrt(weight) * (f - mean) + mean if len(stretch) else f
            for f, mean in zip(moved[len(means) :], means, strict=True)
        ]
        outputs = {"value": controlled, "plain": plain}
        if len(stretch) and not self._plain.native:
            # The witness has only these runs, and needs values that keep f's mean.
            pairs = zip(moved[len(means) :], means, strict=True)
            outputs["paid"] = [weight * (f - mean) + mean for f, mean in pairs]
        program = self.sampling(outputs)
        self._tails.controls[program] = control
        return program

    def zero(self, basis: Orthonormal) -> Expansion:
        """Return the fit to start from: the first basis function alone, with coefficient zero.

        Parameters
        ----------
        basis : Orthonormal
        """
        first = np.zeros((1, len(self.laws)), dtype=np.int64)
        return Expansion(basis, self.laws, first, np.zeros((len(self.functions), 1)))

    def residuals(self, fit: Expansion) -> list[Expr]:
        """Return each output of f less its fit, as a function of the ranks.

        Parameters
        ----------
        fit : Expansion
        """
        return list(map(Expr.__sub__, self.functions, fit.sums(self.coordinates)))

    def sampling(self, outputs: Outputs) -> Program:
        """Return a program that draws the ranks.

        Parameters
        ----------
        outputs : sequence of Expr, or a mapping of names to them
            Functions of the ranks. A `Tally` reads the names "value" and "plain".
        """
        functions, names = flattened(outputs)
        return Program(Stage([], functions, self.ranks, explain=self._explain), names=names)

    def at_ranks(self, outputs: Sequence[Expr], data: Sequence[Expr] = ()) -> Program:
        """Return a program that reads the ranks from its samples' data, and draws nothing.

        Parameters
        ----------
        outputs : sequence of Expr
            Functions of `data` and the ranks.
        data : sequence of Expr, optional
            Further variables, whose columns come before those of the ranks.
        """
        return Program(Stage([*data, *self.ranks], outputs, explain=self._explain))

    @property
    def _explain(self) -> Callable[[Failure], str] | None:
        return self._simulated.explain

    def allow_for_jumps(self, tally: Tally) -> None:
        """Keep a tally's error above what any jumps of f could hide. `estimate` does so itself.

        Parameters
        ----------
        tally : Tally
            Of a program from `program`.
        """
        simulation, discrete = self._simulated, any(law.discrete for law in self.laws)
        jumps, smoothing = simulation.may_jump, simulation.smoothing
        if smoothing:
            # A model that misplaces a jump leaves a sliver, whose height only f's own range shows.
            discrete &= smoothing.is_exact or not jumps
            tally._add_evidence(rounding=simulation.rounding, is_smoothed=smoothing.is_exact)
        tally._add_evidence(applied=simulation.applied)
        tally.allow_for(jumps=jumps, discrete=discrete)

    def estimate(self, tally: Tally, *, least: int = FIRST_BATCH, **details: Any) -> Estimate:
        """Grow a tally as its run's options ask, and return the estimate.

        Parameters
        ----------
        tally : Tally
            Of a program from `program`.
        least : int, default 1024
            The fewest samples to stop at.
        **details
            For `Estimate.details`.
        """
        self.allow_for_jumps(tally)
        if tally.program.native or tally.program is not self._plain:
            if tally.run.has_tolerance and not tally.count:
                allowed = tally.run.affordable(tally.program.cost) - self.reserve(tally.run)
                tally.grow(least, max(allowed, 0))
            self.check_tails(tally)
        self._allow_for_tables(tally)
        details |= details_of(self._simulated)
        return average(tally, self.shape, exact=self._exact, least=least, details=details)

    def reserve(self, run: Run) -> int:
        """Return how many evaluations to leave for `check_tails` or `tail_error`.

        Parameters
        ----------
        run : Run
        """
        return self._tails.reserve(run)

    def check_tails(self, tally: Tally) -> None:
        """Try the tails, and keep the error above what lies beyond the values in the sample.

        `estimate` does so itself, except for a callback with no control.

        Parameters
        ----------
        tally : Tally
            Of a program from `program`. With a tolerance, it should already have samples.
        """
        self._tails.check(tally)

    def tail_error(self, run: Run, fit: Expansion) -> Floats:
        """Return the part of a fit's root mean square error that lies in the tails.

        f is tried there only once, however many fits are asked about.

        Parameters
        ----------
        run : Run
        fit : Expansion
        """
        return self._tails.error(run, fit)

    def _allow_for_tables(self, tally: Tally) -> None:
        error = sum(law._table_error for law in self._inputs.laws.values())
        tally._add_evidence(systematic=tally._evidence.systematic + error)

    def concluded(self, tally: Tally, **details: Any) -> Estimate:
        """Return the estimate from a tally as it stands, with no more samples.

        Parameters
        ----------
        tally : Tally
            Of a program from `program`. It must already have samples.
        **details
            For `Estimate.details`.
        """
        self._allow_for_tables(tally)
        self.check_tails(tally)
        options: dict[str, Any] = {"exact": self._exact, "details": details}
        return tallied_result([tally], assessed(tally), self.shape, **options)

    def tolerance(self, run: Run, fit: Expansion) -> Floats:
        """Return the root mean square error that is good enough for each output of a surrogate.

        Parameters
        ----------
        run : Run
        fit : Expansion
            The run's `rtol` is relative to its standard deviation.
        """
        return tolerance_of(run, fit)

    def surrogate(self, run: Run, fit: Expansion, error: Floats) -> Surrogate:
        """Return a fit as a model.

        Parameters
        ----------
        run : Run
            It warns if the tolerance was missed, or if the fit cannot be trusted.
        fit : Expansion
        error : ndarray, shape (outputs,)
            The fit's root mean square error on held-out points.
        """
        error = np.maximum(error, self.tail_error(run, fit))
        known = self._exact, self._plain._ranges
        return surrogate_of(self._inputs, self.shape, run, fit, error, *known)

    def experiment(self, run: Run) -> Experiment:
        """Return a design with no runs yet, for an algorithm that keeps every run.

        Parameters
        ----------
        run : Run
            It is charged for the runs, and its seed scrambles the design.
        """
        stage = Stage(self.ranks, self.functions, explain=self._explain)
        program = Program(stage, require_finite=not self._may_fail)
        known = self._exact, self._plain._ranges, self._tails
        return Experiment(self._inputs, run, self.shape, program, *known)
