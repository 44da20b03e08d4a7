"""PSF photometry of the peaks of the data, to find the light that a scene lacks there, or has too much of."""

from typing import NamedTuple

import numpy as np

from .jit import ONE, TINY, TWO, ZERO, Array, Real, band, banded, inlined, piece
from .poisson import place

_ANSCOMBE = np.float32(0.375)
_ROUGH = np.float32(0.6)  # A peak is measured if at a glance it has this share of the height that is wanted.
_SURE = np.float32(2)  # Sigmas by which a bright point's light must be off, to be corrected.
_DAZZLING = np.float32(120)  # Sigmas. From here on, errors of the PSF outweigh noise, and the scaling fades.
_MOST = np.float32(0.25)  # The share by which it may be changed.


class Maps(NamedTuple):
    """Volumes on the grid. The background and the coverage may be single rows."""

    counts: Array
    background: Array
    coverage: Array
    scene: Array
    model: Array  # The scene, blurred.
    data: Array  # The counts above the background, or the model where they are not known.
    smoothed: Array  # The data, smoothed.


class Point(NamedTuple):
    """The image of a point. Offsets are along z, y and x, from the pixel of the scene that it comes from."""

    offsets: Array
    shares: Array  # The PSF at those offsets.
    ring: Array  # The offsets at which its surroundings are sampled.
    peak: Array  # The offset of its middle.
    reach: Array  # No offset is larger, whether it is taken from the pixel or from the middle.


class Limits(NamedTuple):
    """The variance of the noise over that of photons, and four heights in sigmas."""

    noise: Real
    doubtful: Real  # A point counts from here,
    clear: Real  # in full from here
    bright: Real  # to here, from where it is scaled instead,
    brightest: Real  # and only that from here.


@inlined
def _at(shape: tuple[int, int, int], inside: bool, z: int, y: int, x: int) -> int:
    """A pixel's flat index. Unless it is known to be `inside` the grid, it wraps round."""
    if not inside:
        z, y, x = z % shape[0], y % shape[1], x % shape[2]
    return np.uint64((z * shape[1] + y) * shape[2] + x)  # type: ignore[return-value]


@piece
def _lacking(maps: Maps, point: Point, limits: Limits, power: Real, z: int, y: int, x: int) -> Real:
    """The light that the scene lacks for a point at this pixel, or minus that which it has too much of.

    `power` is the sum of the point's squared shares.
    """
    shape = maps.scene.shape
    offsets, shares, ring, peak, reach = point
    inside = True
    for axis, index in enumerate((z, y, x)):
        inside &= reach[axis] <= index < shape[axis] - reach[axis]
    sky = ZERO * power
    for k in range(len(ring)):
        sky += maps.model.flat[_at(shape, inside, z + ring[k, 0], y + ring[k, 1], x + ring[k, 2])]
    sky /= len(ring)
    middle = (z + peak[0], y + peak[1], x + peak[2])
    level = max(sky + maps.background[place(maps.background, middle[0], middle[1])][middle[2]], ZERO)
    variance = limits.noise / maps.coverage[place(maps.coverage, middle[0], middle[1])][middle[2]] * power
    rough = maps.smoothed[middle] - sky
    if rough <= ZERO or not (_ROUGH * limits.doubtful) ** 2 < rough * rough / (variance * level):
        return ZERO
    shown = unexplained = held = total = matched = strength = ZERO * power
    for k in range(shares.size):
        i, j, m = z + offsets[k, 0], y + offsets[k, 1], x + offsets[k, 2]
        at = _at(shape, inside, i, j, m)
        residual = maps.data.flat[at] - maps.model.flat[at]
        own = maps.model.flat[at] - sky
        unexplained += shares[k] * residual
        shown += shares[k] * (residual + own)
        total += shares[k]
        own = own if maps.counts.flat[at] >= ZERO else ZERO
        weight = own / (level + max(own, ZERO) + ONE)
        matched += weight * residual
        strength += weight * own
        held += max(maps.scene.flat[_at(shape, inside, i - peak[0], j - peak[1], m - peak[2])] - sky, ZERO)
    # The factor on the point's own image that fits best, less 1, and shrunk to 0 within its noise.
    doubt = _SURE**2 * variance / power * strength / max(matched * matched, TINY)
    excess = max(ONE - doubt, ZERO) * min(max(matched / max(strength, TINY), -_MOST), _MOST)
    # In the square root, the tail of the noise is nearly normal even for a few photons.
    variance /= total * total
    floor = level + _ANSCOMBE * variance
    height = TWO * (np.sqrt(max(floor + shown / total, ZERO)) - np.sqrt(floor)) / np.sqrt(variance)
    rising = (height - limits.doubtful) / (limits.clear - limits.doubtful)
    falling = (limits.brightest - height) / (limits.brightest - limits.bright)
    faint = max(min(rising, falling, ONE), ZERO) * max(min(shown / power - held, unexplained / power), ZERO)
    return faint + max(min(ONE - falling, TWO - height / _DAZZLING, ONE), ZERO) * excess * held


@piece
def _mark_peaks(
    here: Array, above: Array, below: Array, before: Array, behind: Array, has_rows: bool, out: Array
) -> None:
    """Put 1 at the peaks of a row, and 0 elsewhere. The views are shifted so that the loops vectorise."""
    out[0] = out[-1] = ZERO
    peaks = out[1:-1]
    middle = here[1:]
    right = here[2:]
    for j in range(peaks.size):
        peaks[j] = ONE if (middle[j] >= right[j]) & (middle[j] > here[j]) else ZERO
    for k in range(8 if has_rows else 0):
        other = above[k:] if k < 3 else below[k - 3 :] if k < 6 else before[1:] if k == 6 else behind[1:]
        for j in range(peaks.size):
            peaks[j] = peaks[j] if middle[j] >= other[j] else ZERO


@banded
def lacking_light(
    maps: Maps, point: Point, limits: Limits, window: Array, out: Array, part: int, parts: int
) -> None:
    """Fill the window of `out` with the light that is lacking at each peak of the data, and 0 elsewhere."""
    front, top, left = window[0, 0], window[1, 0], window[2, 0]
    back, bottom, right = window[0, 1], window[1, 1], window[2, 1]
    smoothed = maps.smoothed
    power = ZERO * point.shares[0]
    for k in range(point.shares.size):
        power += point.shares[k] * point.shares[k]
    for row in range(*band(part, parts, (back - front) * (bottom - top))):
        z = front + row // (bottom - top)
        y = top + row % (bottom - top)
        here = smoothed[z, y, left:right]
        above = smoothed[z, max(y - 1, top), left:right]
        below = smoothed[z, min(y + 1, bottom - 1), left:right]
        before = smoothed[max(z - 1, front), y, left:right]
        behind = smoothed[min(z + 1, back - 1), y, left:right]
        peaks = out[z, y, left:right]
        _mark_peaks(here, above, below, before, behind, bottom - top > 1, peaks)
        for j in range(here.size):
            if peaks[j]:
                peak = point.peak
                peaks[j] = _lacking(maps, point, limits, power, z - peak[0], y - peak[1], left + j - peak[2])
