"""Finds the ways in which a rare event can happen, as the nearest points of its region.

The inputs' normal scores are spread more and more widely until some samples land in the region.
That meets each mode about as often as its distance warrants, however steep the function is there.
From each sample that no known mode accounts for, a descent along the boundary finds the design
point of Hasofer and Lind's "Exact and invariant second-moment code format".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from quietmc.kit import Floats


@dataclass(frozen=True)
class SearchRules:
    """The sizes of the search."""

    #: The spreads that are tried in turn. The last meets a half-space at 8 once in 30 samples.
    spreads: tuple[float, ...] = (1.5, 2.1, 3.0, 4.3)
    #: A mode with a fiftieth of the chance is further off by this much, in the squared distance.
    minor: float = 8
    #: The last spread puts a minor mode this many standard deviations away, where it is met once in
    #: 22 samples.
    distance: float = 1.7
    #: The step of a finite difference. It is wide, so that a solver's own noise does not matter.
    step: float = 0.02
    #: The most gradients that one descent takes.
    gradients: int = 6
    #: A descent ends once the distance that a gradient would gain < gain.
    gain: float = 0.02
    #: The most evaluations that place the boundary along a ray.
    root_steps: int = 12
    #: The boundary is placed once the length of its bracket < root_width.
    root_width: float = 0.02
    #: Design points that are nearer than this are one mode.
    apart: float = 1.0
    #: A tangent plane accounts for the samples up to this far before it.
    slack: float = 0.1
    most_modes: int = 40


RULES = SearchRules()


class Modes:
    """The design points so far. `margin` takes columns of scores, and is negative in the region."""

    def __init__(self, margin: Callable[[Floats], Floats], inputs: int, patience: int) -> None:
        self._margin, self._patience = margin, patience
        self.points: list[Floats] = []
        #: Whether a limit ended the search just after it had found a mode, with samples left over.
        self.is_cut_short = False
        self._at_origin = self._at(np.zeros(inputs))
        #: Each tangent plane that was met, as its unit normal and its distance.
        self._planes: list[tuple[Floats, float]] = []

    @property
    def can_descend(self) -> bool:
        """Whether the origin is outside the region, so that a ray from it can find the boundary."""
        return self._at_origin >= 0

    @property
    def distance(self) -> float:
        """That of the nearest."""
        return min(float(np.linalg.norm(point)) for point in self.points)

    @property
    def spread(self) -> float:
        """The one at which even a minor mode is met."""
        return math.sqrt(self.distance**2 + RULES.minor) / RULES.distance

    def examine(self, hits: Floats, may_go_on: Callable[[], bool]) -> bool:
        """Descend from samples in the region that no plane accounts for. Say if that gained."""
        has_gained, idle = False, 0
        while hits.shape[1] and idle < self._patience:
            excess = np.array(
                [-np.inf * hits[0] ** 0, *(a @ hits - b for a, b in self._planes)]
            ).max(axis=0)
            # Of those that are least accounted for, the nearest is the likeliest to matter.
            first = np.lexsort([(hits**2).sum(axis=0), excess])[0]
            if excess[first] > -RULES.slack:
                break
            is_full = len(self.points) >= RULES.most_modes
            if is_full or (self.points and not may_go_on()):
                self.is_cut_short |= has_gained and (is_full or not idle)
                break
            point, hits = self._descent(hits[:, first]), np.delete(hits, first, axis=1)
            gaps = [np.linalg.norm(point - mode) for mode in self.points]
            idle += 1
            if min(gaps, default=np.inf) >= RULES.apart:
                is_new = not self.points or bool(
                    point @ point < self.distance**2 + 2 * RULES.minor
                    and not self._is_joined(point, self.points[int(np.argmin(gaps))])
                )
                self.points.append(point)
                has_gained, idle = has_gained or is_new, 0 if is_new else idle
            elif point @ point < (known := self.points[int(np.argmin(gaps))]) @ known:
                self.points[int(np.argmin(gaps))] = point
        return has_gained

    def _is_joined(self, point: Floats, other: Floats) -> bool:
        """Say whether the region is as near between two points, which then lie on one ridge."""
        middle, radius = point + other, max(np.linalg.norm(point), np.linalg.norm(other))
        return (
            bool(middle.any())
            and self._at(middle * (radius + RULES.slack) / np.linalg.norm(middle)) < 0
        )

    def _at(self, point: Floats) -> float:
        return float(self._margin(point[:, np.newaxis])[0])

    def _descent(self, hit: Floats) -> Floats:
        point = self._on_boundary(hit, self._at(hit))
        for _ in range(RULES.gradients):
            around = np.column_stack(
                [point, point[:, np.newaxis] + RULES.step * np.eye(len(point))]
            )
            margins, distance = self._margin(around), float(np.linalg.norm(point))
            with np.errstate(invalid="ignore"):
                slope = margins[0] - margins[1:]
            is_smooth = np.isfinite(slope).all() and slope @ point > 0
            normal = slope / np.linalg.norm(slope) if is_smooth else point / distance
            self._planes.append((normal, float(normal @ point)))
            if (
                distance - normal @ point < RULES.gain
                or (nearer := self._toward(point, normal)) is None
            ):
                break
            point = nearer
        return point

    def _toward(self, point: Floats, normal: Floats) -> Floats | None:
        """Return a nearer point of the boundary, on a ray turned toward a normal."""
        distance = float(np.linalg.norm(point))
        for turn in (1, 0.5, 0.2):
            ray = turn * normal + (1 - turn) * point / distance
            ray /= np.linalg.norm(ray)
            # A region may end again, so the tangent's own forecast is tried first.
            for length in (min(float(normal @ point / (normal @ ray)) + 1, distance), distance):
                if (margin := self._at(trial := ray * (length - RULES.gain))) < 0:
                    return self._on_boundary(trial, margin)
        return None

    def _on_boundary(self, inside: Floats, margin: float) -> Floats:
        """Return a point just inside the region, on the ray from the origin to one within it."""
        low, high, outer, length = 0.0, 1.0, self._at_origin, np.linalg.norm(inside)
        for step in range(RULES.root_steps):
            if (high - low) * length < RULES.root_width:
                break
            # A secant is exact on a plane, and a bisection in between keeps any other from
            # stalling.
            share = (
                outer / (outer - margin) if step % 3 < 2 and np.isfinite(outer - margin) else 0.5
            )
            least = min(0.45 * RULES.root_width / (length * (high - low)), 0.5)
            middle = low + (high - low) * min(max(share, least), 1 - least)
            if (middle_margin := self._at(middle * inside)) < 0:
                high, margin = middle, middle_margin
            else:
                low, outer = middle, middle_margin
        return high * inside
