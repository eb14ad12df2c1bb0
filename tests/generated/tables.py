"""Tables as the manual words them, in SciPy."""

from typing import NamedTuple

import numpy as np
from scipy import interpolate


class Table(NamedTuple):
    """The arguments of `qm.table`. Only one that is linear may have several axes here."""

    axes: list
    values: list
    kind: str = "linear"

    def __call__(self, *points):
        if len(points) > 1:
            inside = [np.clip(x, k[0], k[-1]) for x, k in zip(points, self.axes, strict=True)]
            return interpolate.interpn(
                self.axes, self.values, np.stack(np.broadcast_arrays(*inside), -1)
            )
        inside = np.clip(points[0], self.axes[0], self.axes[-1])
        if self.kind == "previous":
            return np.take(self.values, np.searchsorted(self.axes, inside, "right") - 1)
        if self.kind == "cubic":
            return interpolate.CubicSpline(self.axes, self.values)(inside)
        return np.interp(inside, self.axes, self.values)

    def bumped(self, entry, shift):
        values = np.array(self.values, float)
        values.flat[entry] += shift
        return self._replace(values=values.tolist())


def any_table(draw, span, low, high, kinds=("linear", "previous", "cubic")):
    """Return a table of one axis, whose knots are in or a little past a span that starts at 0."""
    knots = sorted({0.0, *(draw.even(0.05 * span, 1.3 * span) for _ in range(draw.count(1, 5)))})
    return Table(knots, [draw.even(low, high) for _ in knots], draw.one_of(*kinds))
