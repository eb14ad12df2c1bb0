"""What `prepare` returns."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietmc._base.errors import InputError, warn
from quietmc._base.types import Floats
from quietmc._engine.program import NotFiniteError
from quietmc._estimation.rerun import DrawStore, Rerun, Setting
from quietmc._graph.calculus import NotDifferentiableError
from quietmc._graph.expr import Expr
from quietmc._prepared.edges import ON_AN_EDGE, Edges
from quietmc._prepared.guard import Guard
from quietmc._prepared.sending import packed, received
from quietmc._prepared.values import Varied
from quietmc._sampling.doubts import Cause, Doubt
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.run import Run
from quietmc._sensitivities.request import Request
from quietmc._sensitivities.result import Sensitivities

_WAY_OUT = "Prepare the problem again, at values near these or with a tighter tolerance."
_MAY_BE_THE_PLAN = (
    "If expect takes these values, it is the plan that cannot: prepare the problem again at them."
)


@dataclass(frozen=True, eq=False)
class KeptPlan:
    """All that a call needs, and that goes with it to another process."""

    rerun: Rerun
    varied: Varied
    #: The variable for each of its entries.
    parameters: Sequence[Expr]
    request: Request
    guard: Guard
    #: The result of planning, whose account of the method and whose labels every call's has.
    planned: Estimate
    #: Those that hold at any values.
    doubts: Sequence[Doubt]
    #: The absolute and the relative one of each output.
    tolerances: tuple[Floats, Floats]
    #: Returns what a derivative along paths leaves out at some values, and the problem's edges.
    examine_slopes: Callable[[Floats], tuple[Sequence[str], Edges]]
    #: Gives a result of derivatives its labels and its parts.
    labelled: Callable[[Sensitivities], Sensitivities]
    draws: DrawStore = dataclasses.field(default_factory=DrawStore)

    def setting(self, values: Floats, **kind: Any) -> Setting:
        """Return that for some values, with some more of its fields."""
        return Setting(dict(zip(self.parameters, values.tolist(), strict=True)), self.draws, **kind)

    def doubts_of_slopes(self, values: Floats) -> Sequence[str]:
        """Return the warnings that derivatives along paths need at some values."""
        left_out, edges = self._at_first
        if edges.hold(values):
            return [ON_AN_EDGE]
        return self.examine_slopes(values)[0] if edges.hold(self.varied.first) else left_out

    @functools.cached_property
    def _at_first(self) -> tuple[Sequence[str], Edges]:
        return self.examine_slopes(self.varied.first)


class PreparedProblem:
    """A mean as a function of some parameters, on fixed steps and fixed random numbers.

    Get one from `prepare`. Any number of threads may call it at once, and it can be sent to an
    executor.

    Attributes
    ----------
    labels : tuple of str
        The names that vary, with an entry for each of an array's or a table's.
    first : ndarray
        Their first values, in that order.

    Examples
    --------
    >>> price = qm.prepare({"x": "normal(0, 1)"}, "x^2", ["x.mean", "x.sd"], rng=1)
    >>> price.labels, round(price([1, 2]).value, 6)
    (('x.mean', 'x.sd'), 5.0)
    """

    def __init__(self, plan: KeptPlan, options: Mapping[str, Any]) -> None:
        self._plan, self._options = plan, options
        self.labels = plan.request.labels
        #: The values of the last call, and its doubts.
        self._last: tuple[Floats, Sequence[Doubt]] = np.empty(0), ()

    @property
    def first(self) -> Floats:
        """The first values."""
        return self._plan.varied.first.copy()

    def __call__(self, values: Any = None, /, **named: Any) -> Estimate:
        """Return the estimate at some values. What is left out keeps its first value.

        Parameters
        ----------
        values : array_like or dict, optional
            A number for each of `labels`, or a dict by name.
        **named
            A number, or for an array or a table, all its values.
        """
        return _aloud(self._quietly(self._plan.varied.read(values, named)))

    def _quietly(self, point: Floats) -> Estimate:
        plan = self._plan
        with self._run() as run:
            run._hold_to(*plan.tolerances)
            findings = plan.guard.findings(point)
            try:
                result = plan.rerun(run, plan.guard.with_outliers(plan.setting(point), run))
            except NotFiniteError as error:
                raise NotFiniteError(f"{error} {_MAY_BE_THE_PLAN}") from None
            doubts = [*plan.doubts, *map(Doubt, plan.guard.witnessed(findings, result, run))]
        known = {name: getattr(plan.planned, name) for name in _AS_PLANNED}
        result = run._amended(result, doubts, **known)
        self._last = point, result._doubts
        return result

    def sensitivities(self, values: Any = None, /, **named: Any) -> Sensitivities:
        """Return the derivatives of that very estimate, with a last axis for `labels`.

        Parameters
        ----------
        values, **named
            As for a call.
        """
        plan, point = self._plan, self._plan.varied.read(values, named)
        # What is in doubt of the value is so of its slopes. An optimiser has just asked for it.
        known, inherited = self._last
        if not np.array_equal(known, point):
            inherited = self._quietly(point)._doubts
        setting, run = plan.setting(point, is_derivative=True), self._run()
        try:
            result = plan.rerun(run, plan.guard.with_outliers(setting, run))
        except NotDifferentiableError as obstacle:
            raise InputError(
                "Exact derivatives need formulas, or callables that can be traced, but "
                f"{obstacle}. Take differences of the estimate, whose random numbers are fixed."
            ) from None
        doubts = [
            dataclasses.replace(doubt, outputs=setting.widened(doubt.outputs))
            for doubt in inherited
            if doubt.cause is not Cause.TOLERANCE
        ]
        doubts += map(Doubt, plan.doubts_of_slopes(point) or _unmoved(result, plan.varied))
        result = _aloud(run._amended(result, doubts, details=plan.planned.details))
        return plan.labelled(Sensitivities._of(result, plan.request, ["pathwise"] * len(point)))

    def _run(self) -> Run:
        return Run._of_rerun(self._plan.planned, _WAY_OUT, **self._options)

    def __repr__(self) -> str:
        return f"<Prepared problem in {', '.join(self._plan.varied.spans)}>"

    @functools.cached_property
    def _packed(self) -> bytes:
        return packed(self._plan)

    def __reduce__(self) -> tuple[Any, ...]:
        # An executor stays behind, as one of its own workers may be what gets this.
        return _arrived, (self._packed, self._options.get("workers"))


#: The fields of a call's result that say how it was planned, and what its outputs are called.
_AS_PLANNED = ("details", "_sampled", "_labels", "_parts")


def _unmoved(slopes: Estimate, varied: Varied) -> list[str]:
    """Return a warning for each name that has moved no sample, as a limit that none has reached."""
    return [
        f"The derivative by {name} is 0 on all {slopes.evaluations:,} samples. That is right if it "
        "has no effect. If it acts on rarer paths, prepare the problem again with a larger budget."
        for name, span in varied.spans.items()
        if not np.asarray(slopes.value)[..., span].any()
    ]


def _aloud(result: Estimate) -> Estimate:
    for doubt in result._doubts:
        warn(doubt.message(np.shape(result.value)))
    return result


def _arrived(pickled: bytes, workers: int | None) -> PreparedProblem:
    return PreparedProblem(received(pickled), {"workers": workers})
