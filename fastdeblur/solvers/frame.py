"""A frame in the image's units, and the camera that turns it into photons and back."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..arrays import OPEN, Array, Bounds, Index, Sliceable, Window
from ..kernels.bands import copy, each, mask
from .problem import Photons


@dataclass(frozen=True)
class Frame:
    """Pixels in memory, with their mask and background."""

    pixels: Array
    mask: Array | None = None
    background: Array | float = 0.0
    guide: Array | None = None  # For a band of a colour image: the mean of all the bands, in photons.
    uncorrected: Array | None = None  # The pixels before a dark or a flat was applied, if one was.
    coverage: Array | None = None  # How many exposures each pixel is the mean of, if not one.
    sites: Array | None = None  # On a new grid that is not yet filled in: where the camera's pixels lie.
    before: tuple["Frame", ...] = ()  # The neighbours in time that it may draw on, the nearest first.
    after: tuple["Frame", ...] = ()

    @property
    def recorded(self) -> Array:
        """The camera's own values, in which clipping and padding show."""
        return self.pixels if self.uncorrected is None else self.uncorrected

    def left_out(self, saturation: float | None) -> Array | None:
        """Where pixels are masked, saturated or not finite; None if there are none."""
        pixels = self.pixels
        out = self.mask
        if pixels.dtype.kind == "f" and not all(each(lambda band: np.isfinite(band).all(), pixels)):
            out = mask(lambda band, old: ~np.isfinite(band) | old, pixels, out is not None and out)
        if saturation is not None:
            out = mask(lambda band, old: (band >= saturation) | old, self.recorded, out is not None and out)
        return out

    def cut(self, window: Window) -> "Frame":
        """The pixels in a window, as a frame of their own."""
        maps = (self.pixels, self.mask, self.background, None, self.uncorrected, self.coverage)
        parts: Any = [one[window] if isinstance(one, np.ndarray) else one for one in maps]
        before, after = (tuple(one.cut(window) for one in side) for side in (self.before, self.after))
        return replace(Frame(*parts), before=before, after=after)

    def floats(self) -> Array:
        """A copy of the pixels, with NaN where they are left out."""
        values = self.pixels.astype(float)
        left_out = self.left_out(None)
        return values if left_out is None else np.where(left_out, np.nan, values)


class Source(NamedTuple):
    """The parts of a `Frame` for a whole image, which need not be in memory."""

    pixels: Sliceable
    mask: Sliceable | None = None
    background: Sliceable | float = 0.0
    guide: Sliceable | None = None
    uncorrected: Sliceable | None = None
    coverage: Sliceable | None = None
    sites: Sliceable | None = None

    def cut(self, index: Index) -> list[Any]:
        """Each part at this index. One that is lazy stays so."""
        return [a if a is None or isinstance(a, float) else a[index] for a in self]

    def read(self, index: Index) -> Frame:
        parts: Any = [a if a is None or isinstance(a, float) else np.asarray(a) for a in self.cut(index)]
        return Frame(*parts)


@dataclass(frozen=True)
class Camera:
    """The noise model: ``photons = (pixel - offset) * gain + read_variance + pedestal``.

    `kept` is the part of the offset that goes back into the result. `known` is whether the model was stated
    or measured, not assumed. The `pedestal` only keeps the noise of a dim image from being cut off at zero.
    """

    gain: float = 1.0
    offset: float = 0.0
    read_variance: float = 0.0
    kept: float = 0.0
    known: bool = False
    pedestal: float = 0.0

    @property
    def zero(self) -> float:
        """The pixel value of a count of zero."""
        return self.offset - (self.read_variance + self.pedestal) / self.gain

    def scaled(self, noisier: float) -> "Camera":
        """The camera that has `noisier` times the variance, and so that many times fewer photons."""
        return replace(self, gain=self.gain / noisier, read_variance=self.read_variance / noisier)

    def counts(self, pixels: Array, out: Array) -> Array:
        """Convert pixels to counts in `out`. Negative values are kept."""
        copy(pixels, out, (self.zero, self.gain, 0))
        return out

    def photons(self, frame: Frame, bounds: Bounds = OPEN, dtype: DTypeLike = "f4") -> tuple[Photons, float]:
        """Convert a frame whose mask covers all that is not data.

        Negative counts are set to zero. The second value returned is their light over the positive light.
        """

        def convert(counts: Array, pixels: Array, left_out: Array | None) -> tuple[float, float]:
            self.counts(pixels, counts)
            if left_out is not None:
                counts[left_out] = 0
            before = float(counts.sum())
            after = float(np.maximum(counts, 0, out=counts).sum()) if counts.min() < 0 else before
            return after - before, after

        counts = np.empty(frame.pixels.shape, dtype)
        left_out = frame.mask
        negative, positive = np.sum(each(convert, counts, frame.pixels, left_out), 0).tolist()
        lost = negative / positive if positive else math.inf if negative else 0.0
        background = np.maximum(frame.background * self.gain + self.read_variance, 0) + self.pedestal
        # A lower bound of zero means "no negative light", wherever the estimated offset is.
        lower = max(bounds[0] - self.kept, 0) * self.gain if bounds[0] else 0.0
        bounds = lower, max((bounds[1] - self.kept) * self.gain, lower)
        background = background if background.ndim else float(background)
        return Photons(counts, background, left_out, bounds, coverage=frame.coverage), lost

    def pixels(self, u: Array, share: float, out: Array) -> None:
        """Convert a scene `u`, which holds this `share` of the photons, to the image's units in `out`."""
        copy(u, out, (0, 1 / (self.gain * share), self.kept))
