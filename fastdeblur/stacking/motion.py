"""How a specimen has moved from one frame to another: its drift, its jumps, and its flow within each plane.

The flow is found as by Lucas and Kanade (1981), on the square roots of the counts. It would also match noise
to noise, so it departs from the common drift only as far as the images show that it does.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from ..arrays import Array
from ..kernels import motion
from ..kernels.motion import XR, XX, YR, YX, YY
from ..kernels.warp import UNLIMITED, warp
from .pyramid import pyramid, softened, variance_share

SIDE = 8  # Of the blocks that each have a displacement, in pixels.
_STEPS = (1, 1, 0)  # The level of the pyramid that each step of the search works on.
_WINDOWS = (3, 5)  # For each level: the taps of the filter that gathers the evidence of nearby blocks.
_PLANES = 5  # Likewise along z.
_STIFFNESS = 1.0  # How firmly a block keeps to the displacement that was expected, in inverse square pixels.
_CHANCE = 2.5  # The chi-square of a local flow that noise alone may give.
_CHANCE_WINDOW = 25  # The taps of the filter that averages that chi-square.
_MOMENTUM = 0.85  # The share of its velocity that a specimen is expected to keep.
_DARK = 0.1  # Photons that are added before the square root.
_FEWEST_PLANES = 4  # For a drift of the focus to be sought.
_REFOCUSED = 0.98  # It is believed if it leaves this share of the squared difference, or less.
_JUMP = 5.0  # A jump's correlation is this many times the scatter of all the others'.
_BETTER = 2.0  # It also exceeds that of no jump by so many times that scatter.


class Motion(NamedTuple):
    """Where each part of a frame lies in another."""

    flow: Array  # As `kernels.warp` takes it, for blocks of `SIDE` pixels.
    planes: int = 0

    def onward(self, frames: int) -> "Motion":
        """What is expected one frame later, if this took so many `frames`."""
        return self._replace(flow=self.flow * np.float32(1 + _MOMENTUM / frames))

    def undone(self, volume: Array, binning: int = 1) -> Array:
        """Move the other frame, or a binned copy of it, onto the first. It is NaN where it has nothing."""
        out = np.empty_like(volume)
        count = len(volume) - abs(self.planes)
        start = max(-self.planes, 0)
        if self.planes:
            out[:start] = np.nan
            out[start + count :] = np.nan
        flow = np.ascontiguousarray(self.flow[:, start : start + count] / np.float32(binning))
        warp(
            volume[start + self.planes :][:count],
            flow,
            SIDE // binning,
            UNLIMITED,
            out[start : start + count],
        )
        return out


class Tracker:
    """Finds the motion from one frame, given as photon counts, to others."""

    def __init__(self, counts: Array) -> None:
        planes, rows, columns = counts.shape
        self.still = Motion(np.zeros((2, planes, math.ceil(rows / SIDE), math.ceil(columns / SIDE)), "f4"))
        self._roots = _roots(counts)
        self._spectrum = _spectrum(self._roots[-1]).conj()

    def motion_to(self, counts: Array, expected: Motion) -> Motion:
        """Find the motion to another frame, starting from the `expected` one."""
        roots = _roots(counts)
        expected = self._after_jump(roots[-1], expected)
        if len(counts) >= _FEWEST_PLANES:
            expected = self._refocused(roots[0], expected)
        flow = expected.flow
        for level in _STEPS:
            binning = 2 << level
            moved = Motion(flow, expected.planes).undone(roots[level], binning)
            sums = np.empty((motion.SUMS, *flow.shape[1:]), np.float32)
            motion.gradient_sums(self._roots[level], moved, SIDE // binning, sums)
            sums[:YR] /= binning**2
            sums[YR:] /= binning
            # From here on, the equations are those of the whole departure from what was expected.
            sums[YR:] += _times(sums, flow - expected.flow)
            drift = _solved(sums.sum((1, 2, 3), keepdims=True))
            sums[YR:] -= _times(sums, drift)
            expected = expected._replace(flow=expected.flow + drift)
            sums = _gathered(sums, _WINDOWS[level])
            flow = expected.flow + _solved(sums)
        return Motion(_as_far_as_shown(flow, sums), expected.planes)

    def _refocused(self, fine: Array, expected: Motion) -> Motion:
        """Move the expected motion one plane up or down, if the stacks are then more alike."""
        moved = expected.undone(fine, 2)
        squares = np.square([moved[:-2], moved[1:-1], moved[2:]] - self._roots[0][1:-1])
        known = ~np.isnan(squares.sum(0))
        lower, same, higher = (float(values.sum(where=known)) for values in squares)
        if min(lower, higher) >= _REFOCUSED * same:
            return expected
        return expected._replace(planes=expected.planes + (1 if higher < lower else -1))

    def _after_jump(self, coarse: Array, expected: Motion) -> Motion:
        """Add the whole shift at which the frames are most alike, if that is plainly not the expected one."""
        binning = 2 << _STEPS[0]
        product = _spectrum(expected.undone(coarse, binning)) * self._spectrum
        alike = scipy.fft.irfftn(product, coarse.shape)
        place = np.unravel_index(alike.argmax(), alike.shape)
        scatter = alike.std()
        if alike[place] <= max(_JUMP * scatter, alike[0, 0, 0] + _BETTER * scatter):
            return expected
        sides = np.array(alike.shape)
        planes, *across = (place + sides // 2) % sides - sides // 2
        flow = expected.flow + binning * np.array(across, np.float32)[:, None, None, None]
        return Motion(flow, int(np.clip(expected.planes + planes, 1 - len(coarse), len(coarse) - 1)))


def _roots(counts: Array) -> list[Array]:
    """Smoothed levels of the pyramid, in a unit in which the noise of each is 1 before it is smoothed."""
    roots = []
    for level, means in enumerate(pyramid(counts, len(_WINDOWS))):
        root = softened(means, 3)
        np.maximum(root, 0, out=root)
        root += _DARK
        np.sqrt(root, out=root)
        root *= 2 / math.sqrt(variance_share(level, len(counts)))
        roots.append(root)
    return roots


def _spectrum(root: Array) -> Array:
    """The Fourier transform of an image's detail."""
    detail = root - softened(root, 5)
    detail[np.isnan(detail)] = 0
    return np.asarray(scipy.fft.rfftn(detail))


def _gathered(sums: Array, taps: int) -> Array:
    """Add each block's equations to those of the blocks round it, with a filter of so many `taps`."""
    area = math.pi * (taps - 1)
    if sums.shape[1] == 1:  # The sums of a single plane can pass for a stack, which is filtered at once.
        return softened(sums[:, 0], taps)[:, None] * np.float32(area)
    return np.array([softened(values, taps, _PLANES) for values in sums]) * np.float32(area)


def _times(sums: Array, flow: Array) -> Array:
    """The matrix of each block's equations, times its displacement."""
    return sums[:YX] * flow + sums[YX] * flow[::-1]


def _solved(sums: Array) -> Array:
    """The displacement that solves each block's equations."""
    yy = sums[YY] + np.float32(_STIFFNESS)
    xx = sums[XX] + np.float32(_STIFFNESS)
    yx = sums[YX]
    determinant = np.maximum(yy * xx - yx * yx, _STIFFNESS * (yy + xx) / 2)
    return np.array([xx * sums[YR] - yx * sums[XR], yy * sums[XR] - yx * sums[YR]]) / determinant


def _as_far_as_shown(flow: Array, sums: Array) -> Array:
    """Shrink the flow towards the common drift, wherever noise could account for the difference."""
    weights = sums[YY] + sums[XX] + np.float32(_STIFFNESS)
    drift = (flow * weights).sum((1, 2, 3), keepdims=True) / weights.sum()
    local = flow - drift
    chi_square = softened((local * _times(sums, local)).sum(0), _CHANCE_WINDOW, _PLANES)
    return np.asarray(drift + local * (1 - _CHANCE / np.maximum(chi_square, _CHANCE)))
