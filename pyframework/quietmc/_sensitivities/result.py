"""Derivatives with their labels."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from quietmc._base.types import Floats
from quietmc._base.wording import with_error
from quietmc._display.canvas import Panel, Series
from quietmc._sampling.estimate import Estimate, with_labels
from quietmc._sensitivities.request import Request

#: A summary lists up to `_MOST_ROWS` derivatives, and of each table only the largest
#: `_MOST_OF_A_TABLE`.
_MOST_ROWS, _MOST_OF_A_TABLE = 200, 12


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Sensitivities(Estimate):
    """An `Estimate` whose last axis has a derivative for each label.

    Attributes
    ----------
    labels : tuple of str
        Such as "s", "s, s" for a second derivative, or "vol(0.5, 90)" for an entry of a table.
    methods : tuple of str
        How each was taken: "pathwise", "adjoint", "likelihood ratio", "difference", or a mix.

    Examples
    --------
    >>> sde = qm.model("black-scholes", spot=100, vol=0.2)
    >>> greeks = qm.sensitivities(sde, "s > 100", ["s", ("s", "s")], rng=1)
    >>> greeks.labels, greeks.methods
    (('s', 's, s'), ('pathwise', 'pathwise'))
    """

    labels: tuple[str, ...]
    methods: tuple[str, ...]
    #: By the title of each table's derivatives, where they lie and the table's knots.
    _tables: Mapping[str, tuple[slice, tuple[Floats, ...]]] = field(metadata={"drawn": True})

    @classmethod
    def _of(cls, estimate: Estimate, request: Request, methods: Iterable[str]) -> "Sensitivities":
        each = tuple(map(str, methods))
        details = {**estimate.details, "method": " and ".join(dict.fromkeys(each))}
        result = cls(
            **{**vars(estimate), "details": details},
            labels=request.labels,
            methods=each,
            _tables={
                ", ".join(names): (span, request.tables[names[-1]].axes)
                for names, span in request.spans.items()
            },
        )
        return with_labels(result, None, last=result._derivatives)

    @property
    def _derivatives(self) -> dict[str, tuple[str, ...]]:
        return {"wrt": self.labels, "method": self.methods}

    def _by_payoff(self, values: object) -> Floats:
        return np.reshape(np.asarray(values, dtype=np.float64), (-1, len(self.labels)))

    def _rows(self) -> dict[str, object]:
        values = self._by_payoff(self.value)
        half_widths = self._by_payoff(self._figures()["error"])
        places = list(np.ndindex(np.shape(self.value)[:-1])) if len(values) > 1 else [()]
        if len(values) > 1 and len(places) != len(values):
            places = list(np.ndindex(np.shape(self.value)))
        cells = {}
        for place, row, errors in zip(places, values, half_widths, strict=True):
            payoff = f"{list(place)} " if place else ""
            for k in self._listed(row):
                cells[f"{payoff}by {self.labels[k]}"] = (
                    with_error(row[k], errors[k]),
                    self.methods[k],
                )
        shown = dict(list(cells.items())[:_MOST_ROWS])
        width = max(len(text) for text, _ in shown.values())
        rows: dict[str, object] = {
            label: f"{text:<{width}}  {method}" for label, (text, method) in shown.items()
        }
        if len(shown) < values.size:
            rows["not shown"] = (
                f"{values.size - len(shown):,} more, which are in the value and the JSON"
            )
        usual = super()._rows()
        del usual["estimate"]
        return rows | usual | {"interval": "; ".join(self._remarks())}

    def _listed(self, row: Floats) -> list[int]:
        """Return the places of the derivatives that a summary shows."""
        is_shown = np.ones(len(row), dtype=bool)
        for span, _ in self._tables.values():
            is_shown[span][np.argsort(-np.abs(row[span]), kind="stable")[_MOST_OF_A_TABLE:]] = False
        return list(np.flatnonzero(is_shown).tolist())

    def _own_panels(self) -> Iterator[Panel]:
        first = self._by_payoff(self.value)[0]
        is_single = np.ones(len(first), dtype=bool)
        for title, (span, axes) in self._tables.items():
            is_single[span] = False
            buckets = first[span].reshape([len(knots) for knots in axes])
            for axis, knots in enumerate(axes):
                totals = np.moveaxis(buckets, axis, 0).reshape(len(knots), -1).sum(axis=1)
                label = "knot" if len(axes) == 1 else f"knot on axis {axis}, summed over the others"
                series = Series(title, [f"{knot:g}" for knot in knots], totals, "bars")
                yield Panel(f"By each entry of {title}", label, "derivative", [series])
        if is_single.sum() > 1:
            series = Series("value", np.array(self.labels)[is_single], first[is_single], "bars")
            yield Panel("Derivatives", "by", "derivative", [series])
        yield from (
            panel
            for panel in super()._own_panels()
            if panel.title != "Estimates" or not self.history
        )
