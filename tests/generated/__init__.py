"""Problems with known answers, drawn from a seed over wide and awkward ranges.

Every truth comes from a closed form or from quadrature in NumPy, and none from quietmc. To add a
family, write a function from a `Draw` to a `Problem`, and list it in `FAMILIES`.
"""

from . import events, fits, integrals, paths, sensitivities, smoothing, stopping, tails
from .problem import Draw, Outcome, Problem

__all__ = ["FAMILIES", "Outcome", "Problem", "drawn"]

FAMILIES = {
    "smooth": integrals.smooth,
    "kinked": integrals.kinked,
    "discontinuous": integrals.discontinuous,
    "tail": integrals.tail,
    "ridge": integrals.ridge,
    "gaussian": paths.gaussian,
    "lognormal": paths.lognormal,
    "fixings": paths.fixings,
    "dated-barrier": paths.dated_barrier,
    "barrier": paths.barrier,
    "extremes": paths.extremes,
    "greeks": paths.greeks,
    "model-greeks": sensitivities.model_greeks,
    "buckets": sensitivities.buckets,
    "jumps": events.jumps,
    "populations": events.populations,
    "dated-events": events.dated,
    "walls": events.walls,
    "tables": events.tables,
    "stochastic-volatility": smoothing.stochastic_volatility,
    "two-assets": smoothing.two_assets,
    "bent-motions": smoothing.bent_motions,
    "bermudan": stopping.bermudan,
    "american": sensitivities.american,
    "surrogate": fits.surrogate,
    "few-runs": fits.few_runs,
    "modes": tails.modes,
    "quantiles": tails.quantiles,
    "parametric": fits.parametric,
    "conditional": fits.conditional,
    "regression": fits.regression,
}


def drawn(family, seed, number):
    """Return one problem of a family. Adding a family changes no other's problems."""
    return FAMILIES[family](Draw([seed, number, *family.encode()]))
