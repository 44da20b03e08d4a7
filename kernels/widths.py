"""Rough widths of the peaks in an image, from the lines of pixels through each."""

import numpy as np

from .jit import Array, band, banded, inlined

_REACH = 24  # Pixels on each side of a peak.
_LONE = 1.1  # A peak and its two neighbours add up to more than this many times its height.
_BASELINE = 0.25  # The quantile of a line that stands for its baseline.
_LEAST = 1.5  # Pixels.


@inlined
def _baseline(line: Array, ranked: Array) -> float:
    """A low quantile of a line, leaving out NaN. It is sorted by insertion into `ranked`."""
    count = 0
    for value in line:
        if not np.isnan(value):
            k = count
            while k and ranked[k - 1] > value:
                ranked[k] = ranked[k - 1]
                k -= 1
            ranked[k] = value
            count += 1
    place = _BASELINE * (count - 1)
    low = int(place)
    return float(ranked[low] + (place - low) * (ranked[min(low + 1, count - 1)] - ranked[low]))


@inlined
def _smoothed(light: Array, k: int) -> float:
    before = light[k - 1] if k else 0.0
    after = light[k + 1] if k + 1 < light.size else 0.0
    return float((before + after) / 4 + light[k] / 2)


@inlined
def _width(whole: Array, centre: int, may_be_lone: bool, ranked: Array, scratch: Array) -> float:
    """Measure the width of the peak at `centre` in a line, or return NaN if it cannot be measured."""
    start = max(centre - _REACH, 0)
    line = whole[start : centre + _REACH + 1]
    at = centre - start
    near = range(max(at - 1, 0), min(at + 2, line.size))
    for k in near:
        if np.isnan(line[k]):
            return np.nan
    baseline = _baseline(line, ranked)
    light = scratch[: line.size]
    for k in range(line.size):
        light[k] = 0 if np.isnan(line[k]) else line[k] - baseline
    total = 0.0
    highest = -np.inf
    for k in near:
        total += light[k]
        highest = max(highest, light[k])
    if not may_be_lone and total < _LONE * highest:
        return np.nan
    half = total / len(near) / 2
    first = at - 1
    while first >= 0 and not _smoothed(light, first) < half:
        first -= 1
    last = at + 1
    while last < light.size and not _smoothed(light, last) < half:
        last += 1
    return max(last - first - _LEAST, _LEAST)


@banded
def rough_widths(volume: Array, places: Array, out: Array, part: int, parts: int) -> None:
    """Each peak's FWHM along z, y and x. It is NaN for a lone pixel, or beside one that is NaN."""
    ranked = np.empty(2 * _REACH + 1)
    scratch = np.empty(2 * _REACH + 1)
    for k in range(*band(part, parts, len(places))):
        z = places[k, 0]
        y = places[k, 1]
        x = places[k, 2]
        for axis in range(3):
            line = volume[:, y, x] if axis == 0 else volume[z, :, x] if axis == 1 else volume.T[:, y, z]
            out[k, axis] = _width(line, places[k, axis], axis == 0, ranked, scratch)
