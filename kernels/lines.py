"""The straight line through the most edges, as at the margin of a stack of registered frames."""

import numpy as np

from .jit import Array, compiled, piece


@piece
def _strongest(edges: Array, rises: Array, tried: int, points: Array) -> int:
    """List the row and the column of the highest edges in each row, and return their number."""
    count = 0
    for row in range(len(edges)):
        first = count
        for column in range(edges.shape[1]):
            if not edges[row, column]:
                continue
            at = count
            while at > first and rises[row, points[1, at - 1]] < rises[row, column]:
                points[1, at] = points[1, at - 1]
                at -= 1
            points[1, at] = column
            points[0, count] = row
            count = min(count + 1, first + tried)
    return count


@piece
def _is_near(points: Array, places: Array, through: int, slope: float, point: int) -> bool:
    rows = places[points[0, point]] - places[points[0, through]]
    return bool(abs(points[1, through] + slope * rows - points[1, point]) <= 1)


@compiled
def on_best_line(edges: Array, rises: Array, places: Array, tried: int, apart: int, steepest: float) -> Array:
    """The places and the columns of the edges on the line that has the most.

    The rows of `edges` lie at these `places`, and the `tried` highest of each count. Lines are drawn through
    each two that are at least so many rows `apart`.
    """
    points = np.empty((2, len(edges) * tried + 1), np.int64)
    count = _strongest(edges, rises, tried, points)
    most = best = 0
    best_slope = 0.0
    for first in range(count):
        top, left = points[0, first], points[1, first]
        for second in range(first + 1, count):
            bottom, shift = points[0, second], points[1, second] - left
            if bottom - top < apart or abs(shift) > steepest * (places[bottom] - places[top]):
                continue
            slope = shift / (places[bottom] - places[top])
            halfway = (top + bottom) // 2  # Few lines through two chance edges have one here too.
            there = int(np.rint(left + slope * (places[halfway] - places[top])))
            before, after = max(there - 1, 0), min(there + 1, edges.shape[1] - 1)
            if not edges[halfway, before] | edges[halfway, there] | edges[halfway, after]:
                continue
            near = 0
            for point in range(count):
                near += _is_near(points, places, first, slope, point)
            if near > most:
                most, best, best_slope = near, first, slope
    found = np.empty((2, most), np.int64)
    most = 0
    for point in range(count if found.size else 0):
        if _is_near(points, places, best, best_slope, point):
            found[0, most] = places[points[0, point]]
            found[1, most] = points[1, point]
            most += 1
    return found
