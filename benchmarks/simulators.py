"""UQTestFuns' functions, with their laws as quietmc takes them."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

#: The sparse fit was developed on these.
STANDARD = ("Ishigami", "Borehole", "WingWeight", "OTLCircuit", "Piston", "SobolG", "Welch20D")
#: For a function of any number of inputs.
_DIMENSIONS, _USUAL_DIMENSION = {"SobolG": 8}, 6


class Simulator(NamedTuple):
    """A function of an (n, d) array, and a frozen SciPy law for each column."""

    name: str
    f: Any
    laws: list[Any]

    def at_ranks(self, ranks: np.ndarray) -> np.ndarray:
        """Return the points with these ranks."""
        return np.column_stack([law.ppf(u) for law, u in zip(self.laws, ranks.T, strict=True)])

    def sobol(self, count: int, seed: int) -> np.ndarray:
        """Return the first points of one scrambled Sobol sequence."""
        whole = stats.qmc.Sobol(len(self.laws), rng=seed).random_base2((count - 1).bit_length())
        return self.at_ranks(whole[:count] + 2.0**-31)

    def of_columns(self, *columns: np.ndarray) -> np.ndarray:
        """Return its values, from an array for each input."""
        return self.f(np.column_stack(columns))


def _law(marginal: Any) -> Any:
    a, b, *more = marginal.parameters.tolist()
    match marginal.distribution:
        case "uniform":
            return stats.uniform(a, b - a)
        case "normal":
            return stats.norm(a, b)
        case "lognormal":
            return stats.lognorm(b, scale=np.exp(a))
        case "gumbel":
            return stats.gumbel_r(a, b)
        case "triangular":
            return stats.triang((more[0] - a) / (b - a), a, b - a)
        case "trunc-normal":
            return stats.truncnorm((more[0] - a) / b, (more[1] - a) / b, a, b)
    assert marginal.distribution == "trunc-gumbel", marginal.distribution
    law = stats.truncate(stats.make_distribution(stats.gumbel_r)() * b + a, *more)
    law.ppf, law.isf = law.icdf, law.iccdf
    return law


@functools.cache
def simulator(name: str) -> Simulator:
    """Return a function by its name."""
    import uqtestfuns

    try:
        function = getattr(uqtestfuns, name)()
    except ValueError:
        function = getattr(uqtestfuns, name)(_DIMENSIONS.get(name, _USUAL_DIMENSION))
    return Simulator(name, function, list(map(_law, function.prob_input.marginals)))
