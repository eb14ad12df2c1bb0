"""Points at which to run a simulator elsewhere, and the runs that come back."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.frames import columns_of, require_same_order
from quietmc._base.types import Floats, Integers
from quietmc._base.validate import require_numbers, require_room
from quietmc._engine.program import Program, Stage, evaluate
from quietmc._laws.inputs import Inputs
from quietmc._models.points import read_points
from quietmc._sampling.run import Run

#: A design has a stream of its own, so a call and `design` start from the same sequence.
_LABEL = 2**20
#: Rows that follow their laws get a warning about this seldom.
_FALSE_ALARM = 1e-4
#: A value that was rounded in a table may miss its law by this share of the law's width.
_ROUNDING = 1e-3
#: Rows are at one place if they are nearer than this share of the usual gap between rows.
_SAME_PLACE = 0.003
#: A correlation of ranks is plain if it is over both `_SURE_ERRORS` standard errors and
#: `_LEAST_CORRELATION`.
_SURE_ERRORS, _LEAST_CORRELATION = 5, 0.1


def sobol_ranks(inputs: Inputs, run: Run, start: int, stop: int) -> Floats:
    """Return a stretch of the run's one scrambled Sobol sequence, a row a coordinate."""
    require_room("The design", 2 * stop * len(inputs.ranks), "Take fewer points.")
    samples = run.stream(_LABEL).sobol(1 << max(stop - 1, 0).bit_length())
    return Program(Stage([], inputs.ranks, inputs.ranks)).values(samples)[:, start:stop]


@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """Points, and a row of results for each output. NaN marks a failed run."""

    x: Any
    values: Floats
    shape: tuple[int, ...]

    def __repr__(self) -> str:
        return f"<{self.values.shape[1]:,} runs>"


def runs(x: Any, y: Any) -> Runs:
    """Mark runs that exist already, to stand for f in `approximate` or `integrate`.

    Parameters
    ----------
    x : mapping, data frame or array of shape (n, d)
        Rows that were drawn from the inputs' laws, as by `design` or a Latin hypercube.
    y : array_like of shape (n,) or (n, k), or a mapping, data frame or tuple of columns
        The results. A row with None, NaN or an infinity is a failed run.

    Returns
    -------
    object

    Examples
    --------
    >>> inputs = {"a": "uniform(0, 1)", "b": "normal(0, 1)"}
    >>> x = qm.design(inputs, 40, rng=1)
    >>> g = qm.approximate(qm.runs(x, x["a"] * x["b"] ** 2), inputs)
    >>> round(g.mean, 6)
    0.5
    """
    require_same_order({"x": x, "y": y})
    if isinstance(y, tuple) and all(np.ndim(column) == 1 for column in y):
        y = dict(enumerate(y))
    if (table := columns_of(y)) is not None:
        columns = [require_numbers(str(key), column) for key, column in table.items()]
        y = np.transpose(require_numbers("y", columns))
    values = require_numbers("y", y)
    if not values.ndim or not values.size:
        raise InputError(f"y must have a result for each run, got shape {values.shape}.")
    return Runs(x, values.reshape(len(values), -1).T.copy(), values.shape[1:])


def points_of(inputs: Inputs, x: Any) -> Floats:
    """Return a row for each scalar variable. A vector may be one array, or a column an entry."""
    columns, shape = read_points(inputs.variables, [x], {})
    if len(shape) != 1:
        raise InputError(f"The points must have one row for each run, got shape {shape}.")
    return np.array(columns)


def sites_of(inputs: Inputs, points: Floats) -> Integers:
    """Number the places that rows were drawn at. Repeats of one, exact or rounded, share a number.

    Rows of discrete inputs alone repeat by chance, so each is then a draw of its own.
    """
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    free = sum(not law.discrete and law.most_degree > 0 for law in inputs.laws.values())
    if not free:
        return np.arange(points.shape[1])
    ranks = evaluate(
        [law.rank(x) for x, law in inputs.laws.items()], list(inputs.laws), list(points)
    )
    distinct, rows = np.unique(np.nan_to_num(ranks.T), axis=0, return_inverse=True)
    count = len(distinct)
    pairs = KDTree(distinct).query_pairs(
        _SAME_PLACE * count ** (-1 / free), np.inf, output_type="ndarray"
    )
    links = coo_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), (count, count))
    return np.asarray(csgraph.connected_components(links, directed=False)[1][rows])


def misfits(inputs: Inputs, points: Floats) -> Iterator[str]:
    """Yield each way in which rows plainly do not follow the inputs' laws."""
    variables, count = list(inputs.laws), points.shape[1]
    ranks = evaluate([law.rank(x) for x, law in inputs.laws.items()], variables, list(points))
    # Dvoretzky, Kiefer and Wolfowitz's bound on the distance between distribution functions.
    most = np.sqrt(np.log(2 * len(variables) / _FALSE_ALARM) / (2 * count))
    for (x, law), values, law_ranks in zip(inputs.laws.items(), points, ranks, strict=True):
        width = np.ptp(law.quantiles(np.array([0.01, 0.99]))) or np.abs(values).max()
        is_outside = ~(np.abs(law.quantiles(law_ranks) - values) <= _ROUNDING * width)
        ordered = np.sort(values)
        seen = sum(np.searchsorted(ordered, values, side) for side in ("left", "right")) / (
            2 * count
        )
        if is_outside.any():
            yield f"{x.detail} is {values[is_outside][0]:g} in one, which {law} cannot give"
        elif np.abs(seen - law_ranks).max() > most:
            worst = np.argmax(np.abs(seen - law_ranks))
            yield (
                f"{x.detail} is below {values[worst]:.4g} in {seen[worst]:.0%} of them, and under "
                f"{law} in {law_ranks[worst]:.0%}"
            )
    yield from _dependence(inputs, points)


def _dependence(inputs: Inputs, points: Floats) -> Iterator[str]:
    """Yield the strongest correlation between coordinates, if it is plain."""
    ranks = evaluate(
        [coordinate.rank for coordinate in inputs.recovered()], list(inputs.laws), list(points)
    )
    centred = np.nan_to_num(ranks - ranks.mean(axis=1, keepdims=True))
    units = centred / np.maximum(np.linalg.norm(centred, axis=1, keepdims=True), 1e-9)
    sizes, count = np.abs(np.triu(units @ units.T, 1)), points.shape[1]
    # Where values are rare, a few rows can make a large correlation by chance. Bernstein's bound
    # allows for the most that one row can add, beyond the 3/count that it can under even ranks.
    largest = np.abs(units).max(axis=1)
    skew = _SURE_ERRORS**2 / 6 * np.maximum(np.outer(largest, largest) - 3 / count, 0)
    sizes *= sizes > skew + np.hypot(skew, _SURE_ERRORS / np.sqrt(count))
    if sizes.max() > _LEAST_CORRELATION:
        first, second = (inputs.owners[k] for k in np.unravel_index(sizes.argmax(), sizes.shape))
        pair = f"the entries of {first}" if first == second else f"{first} and {second}"
        yield f"{pair} have a correlation of {sizes.max():.2f} that the laws do not"
