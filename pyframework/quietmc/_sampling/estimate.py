"""The result of a call that estimates an expectation."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np

from quietmc._base.errors import InputError, suggest
from quietmc._base.frames import frame_of, joined
from quietmc._base.types import Floats
from quietmc._base.wording import figures, interval, within
from quietmc._display.canvas import Panel, Series
from quietmc._display.fields import field_panel
from quietmc._display.history import history_column
from quietmc._display.result import Displayed
from quietmc._sampling.account import (
    SamplingSummary,
    checks_in_words,
    gain_in_words,
    method_in_words,
)
from quietmc._sampling.doubts import Cause, Doubt
from quietmc._sampling.student import critical_value

#: A float for one output, and an array for several. `Any` spares users a cast on every use.
Quantity: TypeAlias = Any
#: A picture has a panel for each of a book's first so many parts.
_MOST_PARTS_DRAWN = 6


class UnknownPartError(InputError, KeyError):
    """A result was asked for a part that it does not have."""

    __str__ = InputError.__str__


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(Displayed):
    """An expectation with its error bar.

    Numbers are floats for one output, and arrays for several. If the outputs were a dict, indexing
    by a name gives the `Estimate` of that part.

    Attributes
    ----------
    value, stderr : float or ndarray
        The estimate and its standard error.
    interval : tuple
        The low and high ends of the confidence interval.
    confidence : float
        The level of that interval.
    bias : float, ndarray or None
        The estimated discretisation error, which the interval includes. None means that the
        interval is for the discretised problem alone.
    converged : bool
        False if a tolerance was missed or the interval cannot be trusted.
    evaluations : int
        Evaluations of the function, or paths, learning included.
    variance_reduction : float or ndarray
        The variance of one plain sample over that of one of ours.
    seconds : float
    algorithm : str
    native : bool
        False if a function ran as a Python callback.
    seed : int
        Pass it as `rng` to repeat the run bit for bit.
    history : tuple of dict
        A record for each stage of the run.
    details : mapping
        What the algorithm chose, such as the scheme and the number of steps.
    warnings : tuple of str
        The warnings that the run issued.
    control : Control or None
        The control that "auto" learned for a diffusion, which can be saved and used again.
    failed_share : float
        Of the runs of a simulator. If it is not zero, the estimate is the mean given success.

    Examples
    --------
    >>> sde = qm.SDE(x0={"x": 1.0}, drift="0", diffusion="1", horizon=1.0)
    >>> result = qm.expect(sde, "x", algorithm="plain", steps=4, budget=10_000, rng=1)
    >>> low, high = result.interval
    >>> round(high - low, 2)
    0.04
    """

    value: Quantity
    stderr: Quantity
    interval: tuple[Quantity, Quantity]
    confidence: float
    bias: Quantity | None
    converged: bool
    evaluations: int
    variance_reduction: Quantity
    seconds: float
    algorithm: str
    native: bool
    seed: int
    history: tuple[Mapping[str, Any], ...] = ()
    details: Mapping[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    control: Any = field(default=None, metadata={"model": True})
    failed_share: float = 0.0
    #: By the name of a column of `to_frame`, a label for each entry of the flattened value.
    _labels: Mapping[str, Any] = field(default_factory=dict, kw_only=True, metadata={"shown": True})
    _sampled: SamplingSummary = field(
        default=SamplingSummary(), kw_only=True, metadata={"shown": True}
    )
    _doubts: tuple[Doubt, ...] = field(default=(), kw_only=True, metadata={"shown": True})
    #: By the name of each part of a book, the positions of its entries in the flattened value.
    _parts: Mapping[str, Any] = field(default_factory=dict, kw_only=True, metadata={"shown": True})

    # Names index it, so Python's fallback for iterating has no meaning.
    __iter__ = None

    @property
    def met(self) -> Any:
        """Whether each output met its tolerance. With no tolerance, every one has."""
        return self._is_clear_of(
            [doubt for doubt in self._doubts if doubt.cause is Cause.TOLERANCE]
        )

    def _is_clear_of(self, doubts: Iterable[Doubt]) -> Any:
        """Say of each output whether none of some doubts concerns it."""
        is_clear = np.ones(np.size(self.value), dtype=bool)
        for doubt in doubts:
            is_clear[list(self._concerned(doubt)) or slice(None)] = False
        return is_clear.reshape(np.shape(self.value)) if np.ndim(self.value) else bool(is_clear[0])

    def _concerned(self, doubt: Doubt) -> tuple[int, ...]:
        """Return a doubt's outputs, or none if they are those of some inner problem."""
        is_within = max(doubt.outputs, default=0) < np.size(self.value)
        return (
            doubt.outputs
            if is_within and doubt.message(np.shape(self.value)) in self.warnings
            else ()
        )

    @property
    def _each_converged(self) -> Any:
        """For each output, whether it met its tolerance and no warning concerns it."""
        return self._is_clear_of(self._doubts) & (self.converged or bool(self._doubts))

    @property
    def _on_grid(self) -> Floats:
        """The means on the finest steps, before any extrapolation."""
        on_grid = self._sampled.on_grid
        return np.ravel(self.value if on_grid is None else on_grid)

    def __getitem__(self, name: str) -> Self:
        """Return the part of this name in a dict of outputs, with its own warnings."""
        if not isinstance(name, str) or name not in self._parts:
            way_out = suggest(str(name), self._parts) if self._parts else "Index its value instead."
            raise UnknownPartError(f"The result has no part {name!r}. {way_out}")
        places = self._parts[name]
        numbers = {place: number for number, place in enumerate(places.ravel().tolist())}

        def taken(values: Any) -> Quantity:
            return shaped(
                np.broadcast_to(values, np.shape(self.value)).ravel()[places.ravel()], places.shape
            )

        doubts = [
            doubt.narrowed(numbers) if self._concerned(doubt) else replace(doubt, outputs=())
            for doubt in self._doubts
            if not self._concerned(doubt) or not numbers.keys().isdisjoint(doubt.outputs)
        ]
        return replace(
            self,
            **{key: taken(getattr(self, key)) for key in ("value", "stderr", "variance_reduction")},
            interval=(taken(self.interval[0]), taken(self.interval[1])),
            bias=None if self.bias is None else taken(self.bias),
            converged=bool(np.ravel(self._each_converged)[places].all()),
            warnings=tuple(doubt.message(places.shape) for doubt in doubts),
            _doubts=tuple(doubts),
            _labels={
                key: np.asarray(labels)[places.ravel()] for key, labels in self._labels.items()
            },
            _sampled=self._sampled._replace(gain=None),
            _parts={},
            history=(),
        )

    def __float__(self) -> float:
        return float(self.value)

    def __str__(self) -> str:
        low, high = np.ravel(self.interval[0]), np.ravel(self.interval[1])
        shown = list(map(within, np.ravel(self.value)[:6], low, high))
        listed = ", ".join(shown) + (", ..." if len(low) > 6 else "")
        return f"{f'[{listed}]' if np.ndim(self.value) else listed} ({'; '.join(self._remarks())})"

    def _remarks(self) -> list[str]:
        remarks = [f"{100 * self.confidence:g}% confidence"]
        if self.bias is None and "steps" in self.details:
            remarks.append(f"leaves out the discretisation error of {self.details['steps']} steps")
        if self.failed_share:
            remarks.append(f"given success, as {self.failed_share:.1%} of the runs failed")
        return remarks if self.converged else [*remarks, "not converged"]

    def _more_rows(self) -> dict[str, str]:
        return {}

    def __repr__(self) -> str:
        return f"<Estimate {self}>"

    def _rows(self) -> dict[str, object]:
        ends = list(zip(np.ravel(self.interval[0]), np.ravel(self.interval[1]), strict=True))[:6]
        method = method_in_words(self.details, self._sampled)
        gain = self.variance_reduction, self.stderr, self.value
        return {
            "estimate": str(self),
            "interval": ", ".join(interval(low, high) for low, high in ends),
            **self._more_rows(),
            **(
                {}
                if self.bias is None or not np.any(self.bias)
                else {"bias": f"{figures(self.bias, 2)}, inside the interval"}
            ),
            "algorithm": self.algorithm,
            **({"method": method} if method else {}),
            # A sample that saw nothing has no noise either.
            **(
                {"gain": gain_in_words(self.details, self._sampled, *gain)}
                if self.converged or np.any(self.stderr)
                else {}
            ),
            **({"checked": checks_in_words(self._sampled)} if self._sampled.checks else {}),
            "cost": f"{self.evaluations:,} evaluations in {self.seconds:.2g} s",
            "seed": self.seed,
        }

    @property
    def _model(self) -> Any:
        """What ``--save`` writes and ``quietmc eval`` calls, or None."""
        return self.control

    def _figures(self) -> dict[str, Any]:
        """Return the `value`, and the `error` that ``quietmc compare`` ranks it by."""
        return {"value": self.value, "error": np.subtract(*self.interval[::-1]) / 2}

    def _own_panels(self) -> Iterator[Panel]:
        counts, widths = (
            history_column(self.history, "evaluations", "half_width"),
            history_column(self.history, "half_width"),
        )
        if len(counts):
            span = np.array([counts[0] / 4, 4 * counts[-1]])
            spread = history_column(self.history, "plain_sd")[-1:]
            plain = critical_value(self.confidence, 10**6) * np.sum(spread) / np.sqrt(span)
            series = [
                Series(self.algorithm, counts, widths),
                Series("plain sampling", span, plain, "dashed"),
            ]
            yield Panel("Convergence", "evaluations", "half-width of the interval", series, "xy")
        if np.size(self.value) > 1 or not len(counts):
            parts = {name: self[name] for name in list(self._parts)[:_MOST_PARTS_DRAWN]}
            parts = {name: part for name, part in parts.items() if np.size(part.value) > 1}
            for title, part in (parts or {"Estimates": self}).items():
                ends = np.reshape(part.interval, (2, -1))
                yield field_panel(title, part._labels, np.ravel(part.value), ends)
        if len(steps := history_column(self.history, "level_steps")) > 1:
            gaps = np.abs(history_column(self.history, "level_value") - np.ravel(self.value)[0])
            floor = Series("final half-width", steps[[0, -1]], np.full(2, widths[-1]), "dashed")
            yield Panel(
                "Bias by level",
                "time steps",
                "distance from the estimate",
                [Series("level", steps, gaps), floor],
                "xy",
            )

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as JSON can hold them. A number that is not finite becomes None.

        For a dict of outputs, "parts" has the positions of each part in the flattened value.
        """
        names = [*(item.name for item in fields(self) if not item.metadata), "met"]
        parts = {"parts": plain_data(self._parts)} if self._parts else {}
        return {name: plain_data(getattr(self, name)) for name in names} | parts

    def to_frame(self, library: str = "pandas") -> Any:
        """Return a data frame with a row for each entry of the value.

        The first columns say which entry it is, by its date, output, level or derivative. Then come
        `value`, `stderr`, the interval's `low` and `high`, and that entry's own `converged`.

        Parameters
        ----------
        library : {"pandas", "polars", "pyarrow"}, default "pandas"

        Examples
        --------
        >>> moments = qm.integrate(["x", "x^2"], "normal(1, 2)", rng=1).to_frame()
        >>> moments[["output", "value"]].round(6)
          output  value
        0      x    1.0
        1    x^2    5.0
        """
        return frame_of(self._columns(), library)

    def _columns(self) -> dict[str, Any]:
        low, high = self.interval
        numbers = {"value": self.value, "stderr": self.stderr, "low": low, "high": high}
        columns = {name: np.ravel(column) for name, column in numbers.items()}
        columns["converged"] = np.ravel(self._each_converged)
        labels = dict(self._labels or _labels_of(np.size(self.value), None, {}, {}))
        return joined(labels, columns)


_Estimate = TypeVar("_Estimate", bound=Estimate)


def with_labels(
    result: _Estimate,
    outputs: object,
    *,
    first: Mapping[str, Any] | None = None,
    last: Mapping[str, Any] | None = None,
) -> _Estimate:
    """Return a result that knows its entries, for `to_frame`.

    `outputs` is the user's function, a list of them, or columns of labels. `first` and `last`
    label the axes before and after the outputs, and any that is None is left out.
    """
    before, after = (
        {name: np.ravel(labels) for name, labels in (axis or {}).items() if labels is not None}
        for axis in (first, last)
    )
    return replace(result, _labels=_labels_of(np.size(result.value), outputs, before, after))


def _labels_of(
    size: int, outputs: object, before: Mapping[str, Any], after: Mapping[str, Any]
) -> dict[str, Any]:
    outer, inner = (max(map(len, axis.values()), default=1) for axis in (before, after))
    count = size // (outer * inner) if size else 0
    names: Any = range(count)
    if isinstance(outputs, list | tuple) and len(outputs) == count:
        texts = [str(getattr(output, "__name__", output)) for output in outputs]
        names = texts if len(set(texts)) == count and "<lambda>" not in texts else names
    places = np.indices((outer, count, inner)).reshape(3, -1)
    named = {"output": np.array(names)} if count > 1 else {}
    axes = before, outputs if isinstance(outputs, Mapping) else named, after
    return {
        name: labels[at]
        for axis, at in zip(axes, places, strict=True)
        for name, labels in axis.items()
    }


def shaped(values: Floats, shape: tuple[int, ...]) -> Quantity:
    """Return a value for each output as a result holds it: a float if the shape is ().

    Examples
    --------
    >>> shaped(np.array([2.0]), ())
    2.0
    """
    return values.reshape(shape) if shape else float(values[0])


def plain_data(value: Any) -> Any:
    """Return arrays, tuples and mappings as lists and dicts of plain, finite values."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain_data(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_data(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
