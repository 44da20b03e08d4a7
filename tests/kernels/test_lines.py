"""The search for a straight line among edges, against a plain twin."""

from itertools import combinations

import numpy as np
import pytest

from fastdeblur.kernels import lines


def twin(edges, rises, places):
    points = [
        (row, column)
        for row in range(len(edges))
        for column in np.argsort(-rises[row] * edges[row])[:3]
        if edges[row, column]
    ]
    best = []
    for (top, left), (bottom, right) in combinations(points, 2):
        if bottom - top < 6 or abs(slope := (right - left) / (places[bottom] - places[top])) > 1:
            continue
        halfway = (top + bottom) // 2
        there = round(left + slope * (places[halfway] - places[top]))
        if edges[halfway, max(there - 1, 0) : there + 2].any():
            near = [
                [places[y], x] for y, x in points if abs(left + slope * (places[y] - places[top]) - x) <= 1
            ]
            best = max(best, near, key=len)
    return best


@pytest.mark.parametrize("share", [0, 0.01, 0.2])
def test_the_line_with_the_most_edges(rng, share):
    edges, rises, places = rng.random((24, 30)) < share, rng.random((24, 30)), np.arange(24) * 7 // 2
    assert lines.on_best_line(edges, rises, places, 3, 6, 1.0).T.tolist() == twin(edges, rises, places)
