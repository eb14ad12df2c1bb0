"""The options of a call that samples, and the checks on those that are more than a number."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypedDict

import numpy as np

from quietmc._base.errors import InputError
from quietmc._base.validate import require_number, shown
from quietmc._sampling.progress import Bar

Seed: TypeAlias = (
    "int | Sequence[int] | np.random.SeedSequence | np.random.BitGenerator | "
    "np.random.Generator | None"
)
Listener: TypeAlias = Callable[[Mapping[str, Any]], object]


class RunOptions(TypedDict, total=False):
    """The keywords that every call that samples takes."""

    atol: float | None
    rtol: float | None
    budget: int | None
    max_seconds: float | None
    confidence: float
    rng: Seed
    workers: int | None
    executor: Any
    progress: bool | Listener | None
    checkpoint: Any


def require_confidence(value: object) -> float:
    """Return a confidence level, or raise `InputError`."""
    level = require_number("confidence", value)
    if not 0 < level < 1:
        hint = f" For {level:g}%, write {level / 100:g}." if 1 < level < 100 else ""
        raise InputError(f"confidence must be between 0 and 1, got {shown(value)}.{hint}")
    return level


def seed_of(rng: Any) -> int:
    """Return an integer that stands for `rng`. One that we choose is exact in JSON."""
    if rng is None:
        return secrets.randbits(53)
    if isinstance(rng, int | np.integer) and not isinstance(rng, bool) and rng >= 0:
        return int(rng)
    try:
        return int(np.random.default_rng(rng).integers(2**53))
    except (TypeError, ValueError):
        raise InputError(
            f"rng must be a whole number from 0 up, or a NumPy Generator, got {shown(rng)}."
        ) from None


def listener_of(progress: object) -> Listener | None:
    """Return what should get each record of the history, if anything."""
    if progress is None or progress is True:
        return Bar(requested=progress is True)
    if progress is False:
        return None
    if not callable(progress):
        raise InputError(f"progress must be True, False or a callable, got {shown(progress)}.")
    return progress
