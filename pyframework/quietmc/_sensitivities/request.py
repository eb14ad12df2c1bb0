"""Which derivatives a user asked for, and what each is called."""

import copy
import itertools
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Self

from quietmc._base.errors import InputError
from quietmc._base.validate import require_choice, require_integer, shown
from quietmc._estimation.given import Given
from quietmc._graph.interpolant import Interpolant
from quietmc._graph.reading.arrays import names_of_entries, varied_names
from quietmc._graph.reading.books import MOST_OUTPUTS

#: The most entries of a table without a reverse sweep, where each costs paths of its own.
MOST_ENTRIES = 100


class Request:
    """The arguments `wrt` and `method`, for an SDE with some tables, and arrays of some `shapes`.

    Attributes
    ----------
    whole : list of tuple of str
        One or two names for each derivative. A table comes last, and stands for all its entries.
    by_entry : list of tuple of str
        The same with each entry of a table by its own name.
    tables : dict of str to table
    shape : tuple of int
        The axis that the derivatives add to a result, if any.
    """

    def __init__(
        self,
        wrt: object,
        method: str,
        tables: Mapping[str, Interpolant],
        shapes: Mapping[str, tuple[int, ...]] = MappingProxyType({}),
    ) -> None:
        self.method = require_choice(
            "method", method, ["auto", "pathwise", "adjoint", "difference"]
        )
        asked = _listed(wrt)
        sizes = [math.prod(math.prod(shapes.get(name, ())) for name in names) for names in asked]
        require_integer("The number of derivatives", sum(sizes), at_most=MOST_OUTPUTS)
        groups = [_by_entry(names, shapes) for names in asked]
        listed = list(itertools.chain(*groups))
        ends = itertools.pairwise([0, *itertools.accumulate(sizes)])
        #: Where in `whole` the entries of each array lie.
        self._arrays = [span for span, size in zip(ends, sizes, strict=True) if size > 1]
        #: Any controls, which the problem pays after its own payoffs.
        self.given: Given | None = None
        self.names = list(dict.fromkeys(itertools.chain(*listed)))
        self.tables = {name: tables[name] for name in self.names if name in tables}
        for names in listed:
            if len(names) > 1 and set(names) <= self.tables.keys():
                raise InputError(
                    f"A second derivative can be by only one table, got {names}. For the other, "
                    "add a parameter of zero to it in the formulas."
                )
        self.whole = [tuple(sorted(names, key=self.tables.__contains__)) for names in listed]
        self.by_entry = [
            (*names[:-1], last) for names in self.whole for last in self._entries(names[-1])
        ]
        is_one = isinstance(wrt, str) and not self.tables and wrt not in shapes
        self.shape = () if is_one else (len(self.by_entry),)
        self.labels = tuple(", ".join(names) for names in self.by_entry)

    def rename(self, names: Mapping[str, str]) -> None:
        """Take each name for another, and keep the labels. None may be a table's."""
        self.names = [names[name] for name in self.names]
        self.whole = self.by_entry = [
            tuple(map(names.__getitem__, derivative)) for derivative in self.whole
        ]

    @property
    def allows_differences(self) -> bool:
        """Whether the method is open, and there are few enough entries to bump each."""
        return self.method == "auto" and len(self.by_entry) <= MOST_ENTRIES

    def by_differences(self) -> Self:
        """Return it with that method."""
        other = copy.copy(self)
        other.method = "difference"
        return other

    def _entries(self, name: str) -> list[str]:
        return varied_names(name, self.tables[name]) if name in self.tables else [name]

    def size_of(self, names: tuple[str, ...]) -> int:
        """Return how many derivatives one of `whole` or `by_entry` stands for."""
        return self.tables[names[-1]].values.size if names[-1] in self.tables else 1

    @property
    def spans(self) -> dict[tuple[str, ...], slice]:
        """Where the derivatives by each table lie along the last axis."""
        ends = [0, *itertools.accumulate(map(self.size_of, self.whole))]
        pairs = zip(self.whole, itertools.pairwise(ends), strict=True)
        return {names: slice(*bounds) for names, bounds in pairs if names[-1] in self.tables}

    def tables_in(self, shape: tuple[int, ...]) -> list[slice]:
        """Return where they and each array's lie among all the outputs, for payoffs of a shape."""
        ends = [0, *itertools.accumulate(map(self.size_of, self.whole))]
        spans = [*self.spans.values(), *(slice(ends[a], ends[b]) for a, b in self._arrays)]
        rows = range(0, math.prod(shape) * len(self.by_entry), len(self.by_entry))
        return [slice(k + span.start, k + span.stop) for k in rows for span in spans]

    def require_few_entries(self, reason: str) -> None:
        """Raise unless the tables are small enough to be taken one entry at a time."""
        if (count := sum(table.values.size for table in self.tables.values())) > MOST_ENTRIES:
            raise InputError(
                f"{reason}, a table's derivatives are taken one entry at a time, for at most "
                f"{MOST_ENTRIES} entries, got {count:,}. Add a coarser table of zeros to it in the "
                "formulas, and name that one."
            )


def _by_entry(
    names: tuple[str, ...], shapes: Mapping[str, tuple[int, ...]]
) -> list[tuple[str, ...]]:
    """Return a derivative for each entry of any array among its names."""
    each = (names_of_entries(name, shapes[name]) if name in shapes else [name] for name in names)
    return list(itertools.product(*each))


def _listed(wrt: object) -> list[tuple[str, ...]]:
    entries = [wrt] if isinstance(wrt, str) else wrt if isinstance(wrt, list | tuple) else []
    listed = [tuple(entry) if isinstance(entry, list | tuple) else (entry,) for entry in entries]
    if not listed or not all(
        1 <= len(names) <= 2 and all(isinstance(name, str) for name in names) for names in listed
    ):
        raise InputError(
            f"wrt must be a name, or a list of names and pairs of names, got {shown(wrt)}."
        )
    if len(set(listed)) < len(listed):
        raise InputError(
            f"wrt must not repeat an entry, got {shown(wrt)}. A second derivative is a pair "
            "inside the list, as in [('s', 's')]."
        )
    return [tuple(map(str, names)) for names in listed]
