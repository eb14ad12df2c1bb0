"""A reason not to trust a result, as data. Only the public call turns one into a warning."""

import dataclasses
import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

#: A warning lists this many of its outputs.
_MOST_NAMED = 8


class Cause(enum.Enum):
    """What a doubt is about, as far as any code must tell doubts apart."""

    TOLERANCE = enum.auto()
    #: An output seldom or never left its usual value.
    FEW_EVENTS = enum.auto()
    OTHER = enum.auto()


@dataclass(frozen=True)
class Doubt:
    """A sentence or two for the user, and the outputs that it concerns, if not all."""

    text: str
    cause: Cause = Cause.OTHER
    #: Positions in the flattened result.
    outputs: tuple[int, ...] = ()

    def about(self, is_meant: NDArray[np.bool_]) -> Self:
        """Return the same doubt about some outputs."""
        return dataclasses.replace(self, outputs=tuple(np.flatnonzero(is_meant).tolist()))

    def narrowed(self, numbers: Mapping[int, int]) -> Self:
        """Return it for a part of the result, from the new positions of that part's outputs."""
        outputs = tuple(numbers[place] for place in self.outputs if place in numbers)
        aside = "" if self.outputs[0] in numbers else " These figures are another output's."
        return dataclasses.replace(self, text=self.text + aside, outputs=outputs)

    def message(self, shape: tuple[int, ...]) -> str:
        """Return the warning for a result of some shape. Its figures are the first output's.

        Examples
        --------
        >>> Doubt("Too few.", outputs=(1, 2)).message((2, 2))
        'Outputs [0, 1], [1, 0]: Too few.'
        """
        if not (shape and self.outputs):
            return self.text
        places = np.transpose(np.unravel_index(self.outputs[:_MOST_NAMED], shape)).tolist()
        listed = ", ".join(map(str, places))
        if (more := len(self.outputs) - _MOST_NAMED) > 0:
            listed += f" and {more} more"
        return f"Output{'s' if len(places) > 1 else ''} {listed}: {self.text}"
