"""The directions in a path's noise that matter most, in a form that serves any steps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quietmc import _core
from quietmc._base.types import Floats
from quietmc._graph.expr import Expr

#: Steps that keep less than this of the first direction cannot follow it.
_LEAST_KEPT = 1e-6


class NoiseDirections(NamedTuple):
    """Drifts of the Brownian motions, as sums of cosines in time. The first matters most."""

    #: Indexed by the direction, the number of half waves over the horizon, and the motion.
    weights: Floats
    #: If the noise is drawn with no part along the first direction, the variables for each motion's
    #: drift along it. A standard normal times those puts that part back.
    drifts: tuple[Expr, ...] = ()

    def on_steps(self, times: Floats, motions: Sequence[int | None], *, is_even: bool) -> Floats:
        """Return `Stage.directions`, for normal draws that are each some motion's, or none's."""
        shares, waves = times / times[-1], np.arange(self.weights.shape[1])[:, np.newaxis]
        widths, middles = np.diff(shares), (shares[1:] + shares[:-1]) / 2
        cosines = np.cos(np.pi * waves * middles) * np.sinc(waves * widths / 2)
        cosines *= np.sqrt(np.where(waves > 0, 2, 1) * widths)
        directions = np.zeros((len(self.weights), len(widths), len(motions)))
        for place, motion in enumerate(motions):
            if motion is not None:
                directions[..., place] = self.weights[..., motion] @ cosines
        uneven, roots = [] if is_even else times.tolist(), np.sqrt(widths)[:, np.newaxis]
        ends = np.array([0, *_core.segment_ends(len(widths), len(motions), uneven)])
        rises = np.add.reduceat(directions[0] * roots, ends[:-1])
        drifts = rises / np.diff(shares[ends])[:, np.newaxis]
        directions[0] = np.repeat(drifts, np.diff(ends), axis=0) * roots
        if np.linalg.norm(directions[0]) < _LEAST_KEPT:
            directions[0] = roots * [motion is not None for motion in motions]
        directions[0] /= np.linalg.norm(directions[0])
        return directions
