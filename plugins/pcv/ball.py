"""Least squares inside an L1 ball, by the homotopy of Osborne, Presnell and Turlach."""

import numpy as np

from quietmc.kit import Floats


def least_squares_in_ball(columns: Floats, target: Floats, radius: float) -> Floats:
    """Return the best coefficients whose sizes sum to at most `radius`.

    They are piecewise linear in the radius, so following them from zero is exact.

    Examples
    --------
    >>> least_squares_in_ball(np.eye(2), np.array([3.0, -2.0]), radius=2)
    array([ 1.5, -0.5])
    """
    gram, slopes = columns @ columns.T, columns @ target
    solution, level = np.zeros(len(gram)), np.abs(slopes).max()
    active, left = [int(np.argmax(np.abs(slopes)))], -1
    for _ in range(50 * len(gram)):
        signs, direction = np.sign(slopes[active]), np.zeros(len(gram))
        direction[active] = np.linalg.lstsq(gram[np.ix_(active, active)], signs)[0]
        change = gram @ direction
        with np.errstate(divide="ignore", invalid="ignore"):
            # A column that repeats the active ones keeps pace with them, and never joins.
            closing = np.array([1 - change, 1 + change])
            joins = np.where(closing > 1e-9, [level - slopes, level + slopes] / closing, np.inf)
            if left >= 0:
                joins[int(slopes[left] < 0), left] = np.inf
            events = np.maximum(joins.min(axis=0), 0)
            events[active] = np.where(solution * direction < 0, -solution / direction, np.inf)[
                active
            ]
            to_edge = (radius - np.abs(solution).sum()) / (signs @ direction[active])
        first = int(np.argmin(events))
        step = min(events[first], to_edge, level)
        solution, slopes, level = solution + step * direction, slopes - step * change, level - step
        if step < events[first] or level <= 0:
            break
        if first in active:
            active.remove(first)
            solution[first], left = 0.0, first
        else:
            active.append(first)
            left = -1
    return solution
