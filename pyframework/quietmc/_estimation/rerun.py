"""Takes a finished run's samples again, at other values of its parameters.

Nothing is chosen anew: the programs, the random numbers and the weights of the means stay as they
were. So the value is as smooth in the parameters as the samples are, and its error is measured.
"""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from quietmc import _core
from quietmc._base.types import Floats
from quietmc._engine.tangents import differentiated
from quietmc._graph.expr import Expr
from quietmc._sampling.estimate import Estimate
from quietmc._sampling.evidence import Evidence, Outliers
from quietmc._sampling.run import Run
from quietmc._sampling.tally import Tally

#: The most draws that one prepared problem keeps, 128 MB. The rest are drawn again on each call.
MOST_KEPT_DRAWS = 2**24
#: A glance takes this many of a tally's batches, which make its first sample.
_BATCHES_AT_A_GLANCE = 3
#: The round-off of a derivative, as a share of the largest of its output, each in its own units.
_SLOPE_ROUND_OFF = 1e-13


class DrawStore:
    """The draws of some batches, for as many as there is room."""

    def __init__(self) -> None:
        self._room, self._kept = MOST_KEPT_DRAWS, dict[object, _core.KeptDraws]()

    def of(self, key: object, samples: int, each: int) -> _core.KeptDraws | None:
        """Return where to keep those of so many samples, which have so many draws each."""
        if key not in self._kept and 0 < (size := each * max(samples, _core.LANES)) <= self._room:
            self._room -= size
            self._kept.setdefault(key, _core.KeptDraws(samples))
        return self._kept.get(key)

    def __reduce__(self) -> tuple[Any, ...]:
        return DrawStore, ()


class Setting(NamedTuple):
    """What a rerun is for."""

    values: Mapping[Expr, float]
    draws: DrawStore
    #: Whether it gives each mean's derivatives by all of `values`, in place of the mean.
    is_derivative: bool = False
    #: Whether a few of the samples will do.
    is_glance: bool = False
    #: What far draws pay at these values, in place of what they paid in the run.
    outliers: Outliers | None = None

    @property
    def width(self) -> int:
        """How many outputs it has for each of the run's."""
        return len(self.values) if self.is_derivative else 1

    @property
    def units(self) -> Floats:
        """The size of each value, or 1 for a zero."""
        return np.array([abs(value) or 1.0 for value in self.values.values()])

    def shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return that of its result, from that of the run's."""
        return (*shape, self.width) if self.is_derivative else shape

    def widened(self, outputs: Sequence[int]) -> tuple[int, ...]:
        """Return the positions of its outputs for some of the run's."""
        return tuple(self.width * k + place for k in outputs for place in range(self.width))

    def part(self, outputs: Sequence[int]) -> Self:
        """Return it for some of the run's outputs."""
        far, rows = self.outliers, list(self.widened(outputs))
        return self._replace(outliers=far and far._replace(values=far.values[rows]))

    def known(self, exact: NDArray[np.bool_], tally: Tally) -> NDArray[np.bool_]:
        """Say which of its outputs are not random. A derivative may be constant where f is not."""
        return tally.plain_sd == 0 if self.is_derivative else exact


class Rerun(Protocol):
    """Gives a run's result again."""

    @property
    def processes(self) -> Sequence[Any]:
        """Those that it samples, as the techniques left them, if they are known."""

    def __call__(self, run: Run, setting: Setting) -> Estimate: ...


class KeptTally:
    """A tally without its sums and its run. Any number of threads can fill copies of it."""

    def __init__(self, tally: Tally) -> None:
        self._batches = [batch.detached() for batch in tally._batches]
        self._watched = tally._to_watch()
        self._draws = sum(stage.repeats * len(stage.draws) for stage in tally.program.stages)
        self._variants = tally.program._variants
        blank = self._blank = copy.copy(tally)
        blank.count, blank._batches = 0, ()
        blank._forget()
        del blank.run, blank.program, blank.moments, blank._stream

    def again(self, run: Run, setting: Setting) -> Tally:
        """Return the tally of the same samples."""
        tally, watched = copy.copy(self._blank), self._watched
        tally.run, tally.program = run, self._variants.chosen(setting.values)
        if setting.is_derivative:
            _differentiate(tally, tuple(setting.values))
            watched = tally._to_watch()
        if setting.outliers:
            tally._add_evidence(outliers=setting.outliers)
        tally.program = tally.program._at(setting.values)
        batches = self._batches[: _BATCHES_AT_A_GLANCE if setting.is_glance else None]
        kept = [setting.draws.of((self, k), x.count, self._draws) for k, x in enumerate(batches)]
        batches = list(map(run.adopt, batches))
        tally._take(batches, *tally.program._in_batches(batches, watched, kept))
        if setting.is_derivative:
            tally._add_evidence(control_mean_error=_round_off(tally, setting))
        return tally


def _differentiate(tally: Tally, by: tuple[Expr, ...]) -> None:
    """Make an empty tally that of its own outputs' derivatives."""
    slices, evidence, derived = tally._slices, tally._evidence, tally.program._derived
    names = {"value": slices["value"]}
    # A plain payoff's jump is lost along a path, so a level's own mean must be the finer one's.
    if evidence.changes:
        names["plain"] = slices.get("fine", slices["plain"])
    # Its range still says what an inexact model or a far draw may hide.
    elif slices["plain"] != slices["value"] and (evidence.outliers or not evidence.is_smoothed):
        names["plain"] = slices["plain"]
    if by not in derived:
        derived[by] = differentiated(tally.program, names, by)
    tally.program, tally.outputs = derived[by], len(by) * tally.outputs
    tally._slices = {"plain": slice(0, tally.outputs), **tally.program.output_slices}
    changes = evidence.changes and tally._slices["value"]
    tally._evidence = Evidence(
        rounding=evidence.rounding,
        is_smoothed=evidence.is_smoothed and not changes,
        changes=changes,
    )
    # Where a payoff has a kink its derivative jumps, unless smoothing took that out.
    tally.allow_for(jumps=not evidence.is_smoothed or bool(np.any(tally._jumps)))


def _round_off(tally: Tally, setting: Setting) -> Floats:
    """Return that of each derivative, which may be what is left of terms as large as the others."""
    units = setting.units
    means = tally.mean_of("plain" if tally._evidence.changes else "value")
    largest = (np.abs(means).reshape(-1, len(units)) * units).max(axis=1)
    return np.asarray(_SLOPE_ROUND_OFF * np.outer(largest, 1 / units).ravel())
