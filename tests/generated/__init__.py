"""The differential suite: random problems, each a script beside an answer from other code.

No truth comes from quietmc. Most are exact, and those of the family "statements" come from a
simulator in plain NumPy. To add a family, write a function from a `Draw` to a `Problem`, and list
it in `FAMILIES`. One that gives a `Solvable` makes two families: its means, and their derivatives.
"""

from . import (
    affine,
    arrays,
    buckets,
    events,
    fits,
    grammar,
    hidden,
    integrals,
    linear,
    nonlinear,
    odes,
    paths,
    populations,
    prepared,
    sizes,
    smoothing,
    stopping,
    tails,
)
from .draw import Draw
from .problem import GROSS, Outcome, Problem
from .questions import derivatives, means

__all__ = ["FAMILIES", "GROSS", "Outcome", "Problem", "draw_of", "drawn", "run_options"]

FAMILIES = {
    "smooth": integrals.smooth,
    "kinked": integrals.kinked,
    "discontinuous": integrals.discontinuous,
    "tail": integrals.tail,
    "ridge": integrals.ridge,
    "linear": means(linear.system),
    "nonlinear": means(nonlinear.state),
    "affine": means(affine.option),
    "populations": means(populations.population),
    "odes": means(odes.system),
    "impacts": odes.impacts,
    "statements": grammar.statement,
    "gaussian": paths.gaussian,
    "lognormal": paths.lognormal,
    "fixings": paths.fixings,
    "dated-barrier": paths.dated_barrier,
    "barrier": paths.barrier,
    "extremes": paths.extremes,
    "jumps": events.jumps,
    "dated-events": events.dated,
    "walls": events.walls,
    "tables": events.tables,
    "quiet-states": hidden.quiet_states,
    "outliers": hidden.outliers,
    "two-assets": smoothing.two_assets,
    "bent-motions": smoothing.bent_motions,
    "greeks": paths.greeks,
    "buckets": derivatives(buckets.curve),
    "linear-derivatives": derivatives(linear.system),
    "nonlinear-derivatives": derivatives(nonlinear.state),
    "affine-derivatives": derivatives(affine.option),
    "population-derivatives": derivatives(populations.population),
    "ode-derivatives": derivatives(odes.system),
    "bermudan": stopping.bermudan,
    "american": stopping.american,
    "nonlinear-stopping": nonlinear.stopping,
    "many-assets": sizes.assets,
    "many-states": sizes.chain,
    "many-inputs": sizes.inputs,
    "fields": arrays.field,
    "books": arrays.book,
    "surrogate": fits.surrogate,
    "few-runs": fits.few_runs,
    "modes": tails.modes,
    "quantiles": tails.quantiles,
    "path-tails": tails.path_tails,
    "parametric": fits.parametric,
    "nonlinear-parametric": nonlinear.family,
    "conditional": fits.conditional,
    "regression": fits.regression,
}
FAMILIES |= {
    name: prepared.of(*map(FAMILIES.__getitem__, sources))
    for name, sources in {
        "prepared": ["linear", "nonlinear", "affine", "gaussian", "lognormal", "fixings", "tables"],
        "prepared-events": [
            *("populations", "impacts", "dated-barrier", "barrier", "extremes", "jumps"),
            *("dated-events", "walls"),
        ],
    }.items()
}
#: A run that has not met its tolerance by then claims nothing.
_MOST_SECONDS = 10


def draw_of(family, seed, number):
    """Return the choices for one problem. Adding a family changes no other's problems."""
    return Draw.seeded([seed, number, *family.encode()])


def drawn(family, seed, number):
    """Return one problem of a family."""
    return FAMILIES[family](draw_of(family, seed, number))


def run_options(seed, number):
    """Return the options that the long run adds to a problem's own."""
    return {"rng": seed * 10**5 + number, "workers": 1, "max_seconds": _MOST_SECONDS}
