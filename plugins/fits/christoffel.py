"""Samples from the mean of the squares of the basis functions, times the inputs' law.

With weights to match, least squares is then stable on a few samples a function, even for
polynomials of high degree on an unbounded law. See Cohen and Migliorati's "Optimal weighted
least-squares methods".
"""

import functools

import numpy as np

from quietmc.kit import (
    Coordinate,
    Distribution,
    Expansion,
    Floats,
    Integers,
    Orthonormal,
    Program,
    Stage,
    Stream,
    draw,
    evaluate,
    fn,
    variable,
)

#: The densities are tabulated on cells of the normal score, over all that can be drawn.
_EDGES = np.linspace(-8.15, 8.15, 2049)
_MIDDLES = (_EDGES[1:] + _EDGES[:-1]) / 2
_CHANCES = np.exp(-(_MIDDLES**2) / 2) / np.exp(-(_MIDDLES**2) / 2).sum()
#: A function of this degree swings about once in each cell near the middle, so the table could
#: not follow a higher one.
MOST_DEGREE = 256
#: On an unbounded law a function is used only if the share `_REACHED` of its square lies where
#: samples can fall. For Hermite's polynomials that ends near degree 17, well within the smallest
#: table, which goes up to the degree `_LEAST_TABLE`.
_REACHED, _LEAST_TABLE = 0.9, 32
#: The share of a function's square that must lie where samples can fall, on a bounded law. Such a
#: law can have ends that no sample nears, as beta(15, 8) has. The share then levels off, while the
#: polynomials go on growing out there and corrupt the fit's mean. So it must be higher than
#: `_REACHED`.
_REACHED_IF_BOUNDED = 0.95


@functools.lru_cache(maxsize=256)
def _masses(basis: Orthonormal, law: Distribution, degree: int) -> Floats:
    """Return the integral of each squared function up to each edge."""
    z = variable("z")
    rank = fn.normal_cdf(z)
    values = evaluate(
        basis.family(Coordinate(law, law.quantile(rank), rank), degree), [z], [_MIDDLES]
    )
    return np.pad(np.cumsum(values**2 * _CHANCES, axis=1), ((0, 0), (1, 0)))


def highest_degree(basis: Orthonormal, law: Distribution) -> int:
    """Return the last degree whose function lives where samples can reach."""
    most = min(basis.most_degree(law), MOST_DEGREE)
    least, tabulated = _REACHED, min(most, _LEAST_TABLE)
    if np.isfinite(law.support).all():
        if law.discrete or _reaches_ends(law):
            return most
        least, tabulated = _REACHED_IF_BOUNDED, most
    elif np.isfinite(basis.bounds(law, 1)).all():
        return most
    is_reached = _masses(basis, law, tabulated)[:, -1] > least
    return int(np.argmin(np.append(is_reached, False))) - 1


def _reaches_ends(law: Distribution) -> bool:
    """Say whether samples come nearer to both ends than the zeros of any polynomial do."""
    gaps = np.abs(law.quantiles(np.array([2.0**-52, 1 - 2.0**-52])) - law.support)
    return bool(gaps.max() < np.ptp(law.support) / MOST_DEGREE**2)


def sample_ranks(fit: Expansion, terms: Integers, stream: Stream) -> Floats:
    """Return one point for each row of `terms`, drawn from the square of that function."""
    draws = [draw("uniform") for _ in fit.laws]
    even = Program(Stage([], draws, draws)).values(stream.sobol(1 << (len(terms) - 1).bit_length()))
    scores = np.empty((len(fit.laws), len(terms)))
    for axis, (law, degrees) in enumerate(zip(fit.laws, terms.T, strict=True)):
        # Rounding the degree up lets later stages share the table.
        basis = fit.basis.along(axis)
        masses = _masses(
            basis,
            law,
            min(
                max(1 << int(degrees.max()).bit_length(), _LEAST_TABLE),
                max(basis.most_degree(law), int(degrees.max())),
            ),
        )
        for degree in np.unique(degrees):
            (chosen,) = np.nonzero(degrees == degree)
            scores[axis, chosen] = np.interp(
                even[axis, chosen] * masses[degree, -1], masses[degree], _EDGES
            )
    z = variable("z")
    return evaluate([fn.normal_cdf(z)], [z], [scores.ravel()]).reshape(scores.shape)
