"""The evaluations that OpenTURNS and vegas take to a tolerance."""

from collections.abc import Callable
from typing import Any

import numpy as np

_Function = Callable[[np.ndarray], np.ndarray]


def _event(g: _Function, inputs: int, calls: list[int]) -> Any:
    import openturns as ot

    def counted(points: Any) -> np.ndarray:
        calls.append(len(points))
        return g(np.asarray(points))[:, np.newaxis]

    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(1)
    function = ot.PythonFunction(inputs, 1, func_sample=counted)
    return ot.ThresholdEvent(
        ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(inputs))), ot.Less(), 0
    )


def form_and_importance(g: _Function, inputs: int, rtol: float) -> tuple[float, int]:
    """Return the chance that g of standard normals is negative, by sampling around FORM's point."""
    import openturns as ot

    event, solver = _event(g, inputs, calls := []), ot.AbdoRackwitz()
    solver.setStartingPoint([0.01] * inputs)
    (form := ot.FORM(solver, event)).run()
    sampling = ot.PostAnalyticalImportanceSampling(form.getResult())
    sampling.setBlockSize(50)
    sampling.setMaximumOuterSampling(10**4)
    sampling.setMaximumCoefficientOfVariation(rtol / 1.96)
    sampling.run()
    return sampling.getResult().getProbabilityEstimate(), sum(calls)


def subset_sampling(g: _Function, inputs: int, rtol: float) -> int:
    """Return its evaluations, scaled from its own error on 10,000 a level."""
    import openturns as ot

    sampling = ot.SubsetSampling(_event(g, inputs, calls := []))
    sampling.setBlockSize(1000)
    sampling.setMaximumOuterSampling(10)
    sampling.run()
    return int(sum(calls) * (1.96 * sampling.getResult().getCoefficientOfVariation() / rtol) ** 2)


def vegas_on_cube(f: _Function, inputs: int, rtol: float) -> int:
    """Return the fewest evaluations, over some sizes of an iteration, to a right answer of 1."""
    import gvar
    import vegas

    totals = []
    for size in (1000, 2000, 4000, 8000):
        gvar.ranseed(1)
        calls: list[int] = []
        counted = vegas.lbatchintegrand(lambda x, calls=calls: calls.append(len(x)) or f(x))
        integrator = vegas.Integrator([[0, 1]] * inputs)
        integrator(counted, nitn=6, neval=size)
        found = integrator(counted, nitn=200, neval=size, rtol=rtol / 1.96)
        totals += [sum(calls)] if abs(found.mean - 1) < 2 * rtol else []
    return min(totals)
