"""What only a few exposures show, such as cosmic rays and trails, found against the median of some of them.

What several show, each in another place nearby, is a source that moves or does not register. It is spared.
All of this works on frames of half the size, which lie on the reference's grid and have its light.
"""

import math

import numpy as np

from ..arrays import SIGMA_PER_MAD, Array
from ..kernels.bands import each
from ..operators import FWHM_PER_SIGMA, Blocks
from ..solvers.surroundings import least_nearby, median_nearby, widened
from .pyramid import blurred

SIDE = 2  # Of the blocks that are kept or rejected.
_SMOOTHING = 0.7  # The sigma under which frames are compared, in blocks, so that a faint trail shows.
_SIGMAS = 4.5  # A block is rejected only if it is this many sigmas from the median.
_LIKE = 0.15  # It must also differ by this share of the contrast round it.
_UNLIKE_SEEING = 0.25  # That share grows by this times the difference in the logarithm of the seeing.
_ALIASED = (2.5, 0.5)  # Under a PSF narrower than so many pixels, that share is this much at least.
_AT_AN_EDGE = 10  # That share is so many times as large where a source may be cut by a sample's edge.
_NEARBY = (0, 4, 4)  # Blocks within which the rejections in other frames are counted.
_SEVERAL = 3  # The fewest frames with such rejections that show a moving source.
_CHANCE = 4.0  # They must exceed the usual count by so many of its sigmas too.
_CHANGED = (0.3, 10.0)  # Sparing is reported if it adds this share of a source's height, and so many sigmas.
_SKY = 16  # The side, in blocks, beyond which a difference is the sky's.
_SAMPLED = 13  # The noise is measured on every so many blocks.


class Rejector:
    """Finds what only a few exposures show, by comparing each with the median of a sample of them."""

    def __init__(self, samples: list[Array], width: float, zeros: list[float]) -> None:
        """The `samples` have a PSF of this median `width`. `zeros` is each channel's value of no variance."""
        self._width = width
        self._median = np.empty_like(samples[0])
        each(_lower_median, self._median, *samples)
        self._gaps = np.isnan(self._median)
        level = np.array([np.nanmedian(plane[::4, ::4]) for plane in self._median], "f4")[:, None, None]
        np.copyto(self._median, level, where=self._gaps)
        smooth = blurred(self._median, _SMOOTHING)
        self._contrast = -least_nearby(-smooth) - least_nearby(smooth)
        absent = np.isnan(samples).sum(0, np.int8)
        edges = (np.diff(absent, axis=1, prepend=-1) != 0) | (np.diff(absent, axis=2, prepend=-1) != 0)
        edges[:, -1] = edges[:, :, -1] = True
        self._contrast[widened(edges, (0, 2, 2))] *= _AT_AN_EDGE
        zero = np.array(zeros, np.float32)[:, None, None]
        usual = np.maximum(level - zero, 1e-3 * self._contrast.mean() + 1e-30)
        self._noise = np.sqrt(np.maximum((smooth - zero) / usual, 1))  # In units of that of the usual level.
        self._counts = np.zeros((1, *self._median.shape[1:]), np.int32)

    def kept(self, frame: Array, width: float) -> Array:
        """1 for each block of a frame that is like the median, and 0 in and round the others."""
        gaps = self._gaps | np.isnan(frame)
        blur = (width**2 - self._width**2) / (SIDE * FWHM_PER_SIGMA) ** 2
        difference = blurred(np.where(gaps, self._median, frame), math.sqrt(_SMOOTHING**2 + max(-blur, 0)))
        difference -= blurred(self._median, math.sqrt(_SMOOTHING**2 + max(blur, 0)))
        blocks = Blocks(difference.shape, (1, _SKY, _SKY))
        blocks.expand(median_nearby(blocks.means(difference)), sky := np.empty_like(difference))
        difference -= sky
        like = np.float32(_LIKE + _UNLIKE_SEEING * abs(math.log(width / self._width)))
        like = max(like, np.float32(_ALIASED[1] * (self._width < _ALIASED[0])))
        kept = np.empty_like(difference)
        for number, misses in enumerate(difference):
            noise = self._noise[number]
            sample = np.abs(misses.ravel()[::_SAMPLED] / noise.ravel()[::_SAMPLED])
            # A frame that is among the samples is often their median.
            sample = sample[(sample > 0) & ~gaps[number].ravel()[::_SAMPLED]]
            limit = np.float32(_SIGMAS * SIGMA_PER_MAD * np.median(sample) if sample.size else np.inf)
            each(_judge, kept[number], misses, noise, self._contrast[number], limit, like)
        self._counts += widened((kept == 0).any(0, keepdims=True), _NEARBY)
        return least_nearby(kept)

    def spared(self) -> Array:
        """How far each block is spared from rejection, from 0 to 1, once all frames have been seen."""
        usual = float(np.minimum(self._counts, np.median(self._counts) + _SEVERAL).mean())
        several = self._counts >= max(usual + _CHANCE * math.sqrt(usual) + 1, _SEVERAL)
        return np.asarray(np.minimum(2 * blurred(widened(several, _NEARBY).astype(np.float32), 1.5), 1))


def most_changed(before: Array, after: Array) -> tuple[int, int] | None:
    """The block in which sparing gave a source back the most light, if it gave any much of its height."""
    level = np.nanmedian(after[:, ::3, ::3])
    before, after = (np.nan_to_num(one - level) for one in (before, after))
    sigma = SIGMA_PER_MAD * np.median(np.abs(np.diff(after[:, ::3]))) / math.sqrt(2)
    height = widened(after, (0, 2, 2)) + widened(-after, _NEARBY)
    gained = np.where(
        after - before > np.maximum(_CHANGED[0] * height, _CHANGED[1] * sigma), after - before, 0
    )
    _, row, column = np.unravel_index(gained.argmax(), gained.shape)
    return (int(row), int(column)) if gained.any() else None


def _judge(out: Array, misses: Array, noise: Array, contrast: Array, limit: float, like: float) -> None:
    """A frame may lack a spot that the median has, since hot pixels can line up in the samples."""
    by_noise = limit * noise
    np.logical_and(misses <= by_noise + like * contrast, -misses <= by_noise + contrast, out=out)


def _lower_median(out: Array, *samples: Array) -> None:
    """The median that ignores NaN. Of two middle values it takes the lower, since most flaws are bright."""
    ranked = np.sort(np.stack(samples, -1))
    middle = np.maximum(np.count_nonzero(~np.isnan(ranked), -1, keepdims=True) - 1, 0) // 2
    out[...] = np.take_along_axis(ranked, middle, -1)[..., 0]
