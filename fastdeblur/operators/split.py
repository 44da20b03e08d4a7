"""A wide PSF as a narrow core, and wings so smooth that a coarse grid can carry them."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Shape, as_volume
from .core import Core

_SIDE = 4  # The least side of a coarse pixel, across the field.
_DETAIL = 0.01  # The share of the PSF's squared norm that the coarse grid may lose.
_SAVING = 1.5
_HAZY = 0.65  # A stack whose core holds less than this gains from the coarse start, whatever the saving.


@dataclass(frozen=True)
class Split:
    """The PSF is ``share * core``, plus wings.

    `whole` and `wings` are on the coarse grid, whose pixels have `sides` along z, y and x. They are cut
    to what can cross the frame, which is the share `reach` of the light, and divided by that share.
    """

    core: Array
    share: float
    sides: tuple[int, ...]
    whole: Array
    wings: Array
    reach: float
    depth_profile: Array

    @classmethod
    def of(cls, psf: Array, frame: Shape) -> "Split | None":
        """None if the PSF is best applied as it is."""
        if psf.ndim < 2 or psf.size <= (8 * _SIDE + 1) ** 2:
            return None
        volume, lengths = as_volume(psf), np.array((1, *frame)[-3:])
        middle, halves = Core.of(volume), np.array(volume.shape) // 2
        sides = np.maximum(np.round(middle.fwhm * (0.4, 1.2, 1.2)), (1, _SIDE, _SIDE)).astype(int)
        least = np.maximum(np.ceil(3 * middle.fwhm), (5, 3 * sides[1], 3 * sides[2])) + np.abs(middle.shift)
        for scale in (1, 1.4, 2, 2.8):
            radii = np.minimum(np.ceil(scale * least), halves).astype(int)
            core = _cut(volume, radii) * _taper(radii, halves)
            saving = math.prod(lengths + 2 * halves) / math.prod(lengths + 2 * radii)
            if saving < _SAVING and not (psf.ndim == 3 and saving > 1.1 and core.sum() < _HAZY):
                return None
            if _lost_detail(volume, core, sides) < _DETAIL:
                whole = binned_psf(_cut(volume, np.minimum(halves, lengths + radii)), sides)
                wings = whole - _cut(binned_psf(core, sides), np.array(whole.shape) // 2)
                share, reach = float(core.sum()), float(whole.sum())
                flat = (0,) * (3 - psf.ndim)
                return cls(
                    core[flat] / share,
                    share,
                    tuple(sides.tolist()),
                    whole / reach,
                    wings / reach,
                    reach,
                    middle.depth_profile,
                )
        return None


def _cut(volume: Array, radii: Array) -> Array:
    """Out to `radii` from the origin, with zeros where the volume has ended."""
    if (2 * radii + 1 == volume.shape).all():
        return volume
    return Core(volume, np.zeros(3, int), np.zeros(3)).cut(radii)


def _taper(radii: Array, halves: Array) -> Array:
    """1 in the middle, falling smoothly to 0 past each radius at which the PSF goes on."""
    ramps = []
    for radius, half in zip(radii, halves, strict=True):
        outward = (
            np.abs(np.arange(-radius, radius + 1)) / (radius + 1)
            if radius < half
            else np.zeros(2 * radius + 1)
        )
        ramps.append(np.cos(np.pi / 2 * np.clip((outward - 0.4) / 0.6, 0, 1)) ** 2)
    return np.einsum("i,j,k", *ramps)


def _tents(n: int, side: int) -> Array:
    """How much of a coarse pixel's light, moved by each of `n` offsets, lands so many coarse pixels away."""
    far = -(-(n // 2) // side)
    return np.maximum(1 - np.abs(np.arange(-far, far + 1)[:, None] - (np.arange(n) - n // 2) / side), 0)


def _mixed(volume: Array, matrices: list[Array]) -> Array:
    depth, down, across = matrices
    return np.tensordot(depth, down @ volume @ across.T, 1)


def binned_psf(volume: Array, sides: Array | Shape) -> Array:
    return _mixed(volume, [_tents(n, side) for n, side in zip(volume.shape, sides, strict=True)])


def _lost_detail(volume: Array, core: Array, sides: Array) -> float:
    """What the wings near the core lose on the coarse grid, as a share of the PSF's squared norm."""
    radii = np.minimum(2 * np.array(core.shape) // 2, np.array(volume.shape) // 2)
    near = _cut(volume, radii)
    wings = near - _cut(core, radii)
    tents = [_tents(n, side) for n, side in zip(near.shape, sides, strict=True)]
    smoothing = [tent.T @ (tent / tent.sum(1, keepdims=True)) for tent in tents]
    return float(np.square(wings - _mixed(wings, smoothing)).sum() / np.square(near).sum())
