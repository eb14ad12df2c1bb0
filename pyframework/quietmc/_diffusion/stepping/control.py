"""A learned control variate for a diffusion."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from quietmc._base.errors import InputError
from quietmc._base.records import stored
from quietmc._base.types import Floats
from quietmc._diffusion.stepping.process import Process
from quietmc._graph.expr import Expr, substitute
from quietmc._models.model import FittedFunction, box_of
from quietmc._sampling.run import Run


@stored("control", "box", "_step", "_changes")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Control(FittedFunction):
    """A martingale that follows the payoffs. Its mean is zero on any SDE, and on any steps.

    Called with `t` and the state, it gives how much of each independent Brownian motion it
    holds, with shape (points, payoffs, motions).

    Attributes
    ----------
    box : dict of name to (low, high)
        The range of `t`, and of each state on most paths.

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 0.0}, drift="0", diffusion="1", horizon=1.0)
    >>> result = qm.expect(sde, "x^2", algorithm=qm.algorithm("auto", control="grid"), rng=1)
    >>> result.control(t=0.5, x=1.0).round(2)
    array([[2.]])
    """

    box: Mapping[str, tuple[float, float]]
    #: The variables for the step's length, its normal draws, and those of its jumps.
    _step: Sequence[Expr]
    _changes: Sequence[Expr]

    @classmethod
    def of(
        cls,
        process: Process,
        run: Run,
        changes: Sequence[Expr],
        holdings: Sequence[Expr],
        *,
        kind: str,
        size: int,
        states: Floats,
    ) -> "Control":
        """Return the control that has given changes over a step.

        Parameters
        ----------
        process : Process
            The one that it was learned on, whose noise must be normal.
        run : Run
            Its evaluations so far are recorded as the control's cost.
        changes : sequence of Expr
            One for each payoff, in the process's time, state, `dt`, drivers and the variables of
            its jumps. Each must have conditional mean zero.
        holdings : sequence of Expr
            What calling the control returns, as functions of the time and the state: the first
            payoff's multiple of each independent Brownian motion, then the second's, and so on.
        kind : str
            The name of the method that learned it, for `algorithm`.
        size : int
            The number of basis functions.
        states : ndarray, shape (states, n)
            States that paths reach, which set `box`.
        """
        names = [x.detail for x in process.state]
        names = [name if name not in names[:k] else f"{name}_{k}" for k, name in enumerate(names)]
        return cls(
            algorithm=kind,
            evaluations=run.evaluations,
            size=size,
            box={**box_of(names, states), "t": (0.0, process.horizon)},
            history=(),
            warnings=(),
            _variables={"t": process.time, **dict(zip(names, process.state, strict=True))},
            _functions=list(holdings),
            _shape=(len(changes), len(process.noise)),
            _step=_step_of(process),
            _changes=list(changes),
        )

    def changes(self, process: Process) -> list[Expr]:
        """Return the change in each payoff's control over one step of a process.

        Parameters
        ----------
        process : Process
            It needs normal noise, and the states, motions, jumps and payoffs that the control has.
        """
        step = _step_of(process)
        learned = len(self._leaves) - 1, _normals(self._step), len(self._changes)
        other = len(process.state), _normals(step), len(process.payoffs)
        if learned == other and [x.detail for x in step] != [x.detail for x in self._step]:
            raise InputError(
                "This control was learned with other kinds of jump. Learn one for this problem."
            )
        if learned != other or not process.is_gaussian:
            raise InputError(
                "This control needs Gaussian increments, and (states, motions, payoffs) to be "
                f"{learned}, got {other} under {process.scheme.name!r}. Learn one for this problem."
            )
        theirs = [process.time, *process.state, *step]
        return substitute(
            self._changes, dict(zip([*self._leaves, *self._step], theirs, strict=True))
        )


def _step_of(process: Process) -> list[Expr]:
    return [process.dt, *process.drivers, *(x for jump in process.jumps for x in jump.variables)]


def _normals(step: Sequence[Expr]) -> int:
    return sum(x.op == "draw" for x in step)
