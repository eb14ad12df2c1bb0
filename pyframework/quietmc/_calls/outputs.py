"""What a call does with a dict of outputs: it holds each to its tolerance, and names each part."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from quietmc._base.errors import InputError
from quietmc._graph.reading.books import Book
from quietmc._sampling.estimate import Estimate, with_labels
from quietmc._sampling.run import Run

_Result = TypeVar("_Result", bound=Estimate)


def run_for(outputs: object, algorithm: str, options: Mapping[str, Any]) -> Run:
    """Return a call's run, which has a tolerance if only some of its outputs do."""
    if _own_tolerances(outputs) and all(options.get(name) is None for name in ("atol", "rtol")):
        options = {**options, "atol": math.ulp(0)}
    return Run(algorithm, **options)


def hold_to_tolerances(outputs: object, run: Run, dates: int = 1, each: int = 1) -> None:
    """Give a run each output's tolerance. A result has `dates` rows of them, of `each` entries."""
    if not (isinstance(outputs, Book) and _own_tolerances(outputs)):
        return
    # An output with no tolerance at all takes whatever the others' samples give it.
    usual = (math.inf, 0) if run.atol == math.ulp(0) else (run.atol, run.rtol)
    pairs = np.array([pair or usual for pair in outputs.tolerances], dtype=float)
    run._hold_to(*np.tile(pairs.repeat(np.multiply(outputs.sizes, each), axis=0).T, dates))


def require_one_tolerance(outputs: object, call: str) -> None:
    """Refuse outputs that have tolerances of their own."""
    if _own_tolerances(outputs):
        raise InputError(f"{call} takes one tolerance for all its outputs. Give it to the call.")


def _own_tolerances(outputs: object) -> bool:
    return isinstance(outputs, Book) and any(outputs.tolerances)


def with_parts(
    result: _Result,
    outputs: object,
    *,
    first: Mapping[str, Any] | None = None,
    last: Mapping[str, Any] | None = None,
) -> _Result:
    """Return `with_labels`, and for a book with its parts, their dates and their data."""
    if not isinstance(outputs, Book):
        return with_labels(result, outputs, first=first, last=last)
    result = with_labels(result, _columns(outputs), first=first, last=last)
    if not outputs.is_named:
        return result
    axis = int(any(labels is not None for labels in (first or {}).values()))
    places = np.arange(np.size(result.value)).reshape(np.shape(result.value))
    ends = itertools.pairwise([0, *itertools.accumulate(outputs.sizes)])
    parts = {
        name: places.take(np.arange(*span).reshape(shape), axis)
        for (name, shape), span in zip(outputs.shapes.items(), ends, strict=True)
    }
    return dataclasses.replace(result, _parts=parts)


def _columns(book: Book) -> dict[str, Any]:
    """Return for each output its part, its row, its date and its data. A gap is NaN or empty."""
    parts, sizes = list(book.parts.values()), book.sizes
    columns = {"output": np.repeat(list(book.parts), sizes)} if book.is_named else {}
    if max(sizes) > 1:
        columns["row"] = np.concatenate(list(map(np.arange, sizes)))
    known = [{**({} if part.at is None else {"at": part.at}), **part.data} for part in parts]
    for name in dict.fromkeys(itertools.chain(*known)):
        is_number = all(data[name].dtype.kind in "biuf" for data in known if name in data)
        pieces = [
            np.broadcast_to(data.get(name, np.nan if is_number else ""), size)
            for data, size in zip(known, sizes, strict=True)
        ]
        whole = np.concatenate([piece if is_number else piece.astype(str) for piece in pieces])
        columns[f"data {name}" if name in columns else name] = whole
    return columns
