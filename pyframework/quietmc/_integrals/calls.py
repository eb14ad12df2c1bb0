"""`integrate` and `approximate`."""

from collections.abc import Sequence
from typing import Any, Unpack

from quietmc._base.types import Function
from quietmc._integrals.integral import Integral
from quietmc._integrals.lost_mass import warn_of_lost_mass
from quietmc._integrals.surrogate import Surrogate
from quietmc._parts.build import AlgorithmChoice, as_algorithm, solved
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.options import RunOptions
from quietmc._sampling.run import Run


def integrate(
    f: Function | Sequence[Function],
    inputs: Any,
    *,
    algorithm: AlgorithmChoice = "auto",
    **options: Unpack[RunOptions],
) -> Estimate:
    """Estimate E[f(Y)] for random inputs Y.

    Parameters
    ----------
    f : str, callable or list of them
        A formula in the inputs' names, or a callable ``f(*inputs)`` on arrays.
    inputs : law, list of laws, or dict of name to law
        A law is a string such as ``"normal(0, 1)"``, a SciPy distribution, `iid` or `copula`.
        A formula knows one law as ``x``, and a list as ``x[0]``, ``x[1]`` and so on.
    algorithm : str or `algorithm`, default "auto"
    **options
        The run options.

    Returns
    -------
    Estimate

    Examples
    --------
    >>> inputs = {"a": "normal(0, 1)", "b": "beta(2, 5)"}
    >>> result = qm.integrate("exp(a) * b", inputs, rtol=1e-6, rng=1)
    >>> round(result.value, 5)
    0.47106
    """
    method = as_algorithm(algorithm, "integrate")
    with Run(method.name, **options) as run:
        problem = _opened("integrate", method, f, inputs, run)
        return solved(method, "integrate", Estimate, problem, run)


def approximate(
    f: Function | Sequence[Function],
    inputs: Any,
    *,
    algorithm: AlgorithmChoice = "auto",
    **options: Unpack[RunOptions],
) -> Surrogate:
    """Fit a cheap surrogate of f, which also gives its moments and sensitivities.

    Parameters
    ----------
    f, inputs
        As for `integrate`.
    algorithm : str or `algorithm`, default "auto"
    **options
        The run options. A tolerance bounds the root mean square error, and `rtol` is relative
        to the standard deviation of f.

    Returns
    -------
    Surrogate

    Examples
    --------
    >>> g = qm.approximate("sin(a) + b^2", {"a": "uniform(-1, 1)", "b": "normal(0, 1)"}, rng=1)
    >>> round(float(g(a=0.5, b=2.0)), 6)
    4.479426
    """
    method = as_algorithm(algorithm, "approximate")
    with Run(method.name, **options) as run:
        problem = _opened("approximate", method, f, inputs, run)
        return solved(method, "approximate", Surrogate, problem, run)


def _opened(call: str, method: object, f: object, inputs: object, run: Run) -> Integral:
    problem = Integral(f, inputs)
    problem._tails.is_for_surrogate = call == "approximate"
    run.open(call, method, problem.program(), statement={"f": f, "inputs": inputs})
    warn_of_lost_mass(problem._graph, problem._inputs, problem.shape, run)
    return problem
