"""The contract of a call and its algorithms: no bias, honest intervals and repeatable bits."""

import math
import tomllib
import warnings
from typing import Any

import numpy as np

from quietmc._base.errors import AccuracyWarning, Error
from quietmc._base.validate import require_integer
from quietmc._files.solving import solve
from quietmc._parts.build import as_algorithm
from quietmc._parts.call import Call, Contract
from quietmc._parts.registry import registry
from quietmc._sampling.estimate import Estimate
from quietmc.testing._parts import ensure

#: In standard errors, so that each check fails by chance less than once in a thousand.
_COVERAGE_SLACK, _BIAS_SLACK = 4, 4.5
#: An exact interval is 2 root mean square errors to each side, and one that allows for a bias or a
#: gap between bounds may be 10. An answer that is right to this share of itself may have any that
#: is as narrow.
_WIDEST, _EXACT = 50, 1e-6


def check_algorithm(algorithm: Any, call: str, runs: int = 60) -> None:
    """Check an algorithm on the small problem of a call's `Contract`.

    A correct one fails by chance less than once in a thousand.

    Parameters
    ----------
    algorithm : str, `quietmc.algorithm` or Algorithm
    call : str
    runs : int, default 60
        The number of seeds.

    Examples
    --------
    >>> check_algorithm("plain", "integrate")
    """
    declared = registry().call(call)
    method = as_algorithm(algorithm, declared.algorithms or call)
    _check_contract(declared.contract, runs, algorithm=method)


def check_call(call: Call | str, runs: int = 60) -> None:
    """Check that a call's template runs, and that it keeps its `Contract`.

    A template that reads another file is only checked for its keys.

    Parameters
    ----------
    call : Call or str
        The declaration, or the name of an installed one.
    runs : int, default 60
        The number of seeds.

    Examples
    --------
    >>> check_call("sensitivities", runs=10)
    """
    # Only problem files need pydantic, which is slow to import.
    from quietmc._files.schema import check

    declared = call if isinstance(call, Call) else registry().call(call)
    try:
        tables = tomllib.loads(declared.template)
        ensure(declared.name in tables, f"Its template has no [{declared.name}] table.")
        for name, table in tables.items():
            check(name, table, declared if name == declared.name else None)
        if not any(isinstance(tables[declared.name].get(key), str) for key in declared.files):
            seed = {"rng": 0} if "rng" in declared.run_options else {}
            ensure(solve(tables, declared, **seed).converged, "Its template does not converge.")
    except (tomllib.TOMLDecodeError, Error) as error:
        raise AssertionError(f"Its template does not run: {error}") from error
    _check_contract(declared.contract, runs)


def _check_contract(contract: Contract, runs: int, **options: Any) -> None:
    def answer(seed: int, workers: int) -> tuple[float, ...]:
        result = contract.solve(rng=seed, workers=workers, **options)
        return (result.value, *result.interval) if isinstance(result, Estimate) else tuple(result)

    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        results = [answer(seed, 1) for seed in range(require_integer("runs", runs, at_least=2))]
        ensure(answer(0, 2) == results[0], "One seed gave two results, on one thread and on two.")
    values, lows, highs = np.transpose(results)
    covered = np.mean((lows <= contract.truth) & (contract.truth <= highs))
    ensure(
        covered >= 0.95 - _COVERAGE_SLACK * math.sqrt(0.05 * 0.95 / runs),
        f"Only {covered:.0%} of its 95% intervals held the truth.",
    )
    error = math.sqrt(np.mean((values - contract.truth) ** 2)) + _EXACT * abs(contract.truth)
    half_width = float(np.median(highs - lows)) / 2
    ensure(
        half_width <= _WIDEST * error,
        f"Its intervals say little: their half-width is {half_width:.2g}, and its true error is "
        f"{error:.2g}.",
    )
    if contract.is_unbiased:
        score = (values.mean() - contract.truth) / (values.std(ddof=1) / math.sqrt(runs) + 1e-14)
        ensure(
            abs(score) <= _BIAS_SLACK,
            f"It is biased: its mean is {score:.1f} standard errors from the truth.",
        )
