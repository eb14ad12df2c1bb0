"""Notices observations that came in rows, and are about to be drawn one column at a time."""

import itertools
import math
import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from quietmc._base.errors import warn
from quietmc._laws.distribution import Distribution

#: Columns of n rows are paired if |correlation| > _STANDARD_ERRORS / sqrt(n). Independent ones
#: seldom pass, and fewer than 25 rows never do.
_STANDARD_ERRORS = 5
#: The most columns of one length that are compared, since the work grows as their square.
_MOST_COMPARED = 100


def notify_of_paired_data(laws: Mapping[str, Distribution]) -> None:
    """Warn if two independent laws are columns of one table, or are plainly correlated data."""
    observed = {name: law for name, law in laws.items() if getattr(law, "name", "") == "data"}
    if pair := next(itertools.chain(_of_one_table(observed), _correlated(observed)), None):
        first, second, relation = pair
        warn(
            f"The data of {first} and {second} are {relation}, but are drawn independently, and "
            "not a row at a time. To keep their dependence, give them as one input, "
            "qm.copula([...], correlation), or draw a row's number and look each column up with "
            'qm.table(rows, column, "previous").',
            UserWarning,
        )


def _of_one_table(laws: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    firsts: dict[tuple[str, str | None], str] = {}
    for name, law in laws.items():
        if law.file is not None:
            first = firsts.setdefault((os.path.realpath(law.file), law.sheet), name)
            if not np.array_equal(laws[first].values, law.values):
                yield first, name, f"columns of {law.file}"


def _correlated(laws: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    # One column that is given twice asks for two independent draws from it.
    by_length = defaultdict[int, dict[int, str]](dict)
    for name, law in laws.items():
        by_length[len(law.values)].setdefault(hash(law.values.tobytes()), name)
    for length, different in by_length.items():
        names = list(different.values())[:_MOST_COMPARED]
        if len(names) < 2 or length <= _STANDARD_ERRORS**2:
            continue
        with np.errstate(all="ignore"):
            matrix = np.corrcoef([laws[name].values for name in names])
        is_paired = np.triu(np.abs(matrix) > _STANDARD_ERRORS / math.sqrt(length), 1)
        for i, j in np.argwhere(is_paired):
            yield names[i], names[j], f"correlated by {matrix[i, j]:.2f}"
