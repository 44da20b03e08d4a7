"""A frame merged with its neighbours in time, wherever they show the same specimen within the noise."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, as_volume, sampling_step
from ..kernels import merge
from ..kernels.bands import each
from ..kernels.merge import VALUES, VARIANCES, WEIGHTS, Match, Regression
from ..operators import Core, expand
from ..solvers import Camera, Frame
from .motion import Tracker
from .places import keep_places
from .pyramid import halved, pyramid, softened, variance_share

_LEVELS = 3  # Of the pyramid on which frames are compared: blocks of 2, 4 and 8 pixels.
_SIDE = 4  # Weights are given to the blocks of the second of them.
_FEW_PHOTONS = 0.3  # Added to the variance of a block, so that an empty one is not taken for exact.
_CHANGED = 12.0  # The squared difference from a neighbour, over its noise, from which a spot has changed.
_CHANGED_COST = 0.3  # How quickly the neighbour then loses its weight.
_OWN_EVENT = 14.0  # The same from the mean of all the neighbours, which shows fainter changes.
_UNLIKE = 1.12  # A wide region has changed if the mean of those squares over it is higher.
_UNLIKE_COST = 3.0  # How quickly the neighbour then loses its weight.
_REGION = 17  # The taps of the filter that takes that mean, on the last level.
_MOST_SAMPLES = 2048  # Blocks on which a neighbour's brightness is matched.
_LIKE_SHARES = (0.4, 0.1, 0.03, 0.01)  # In each round of that: by how much of its light a block may differ.
_USUAL_CONTRAST = 0.1  # By which a frame's contrast differs from its neighbour's, unless the blocks say more.
_MOST_CONTRAST = 0.7  # As the difference of the two over their mean. That is a factor of 2.
_BRIGHTEST = 3.0  # No pixel of a neighbour counts for more than this many times the frame's brightest.


def with_neighbours(frame: Frame, camera: Camera, saturation: float | None, core: Core) -> Frame:
    """The weighted mean of a frame and its neighbours, with its coverage. It keeps the frame's brightness.

    The `frame` has its flaws masked. Those pixels are left out of the neighbours too, since most flaws are
    the camera's.
    """
    camera = replace(camera, pedestal=0.0)  # It has no noise, and negative counts do no harm here.
    if not camera.known:
        camera = _with_gain(frame, camera)
    others = [
        (_counts(one, one.left_out(saturation), frame.mask, camera) for one in side)
        for side in (frame.before, frame.after)
    ]
    own = _counts(frame, frame.mask, None, camera)
    tracker = Tracker(own)
    levels = pyramid(own, _LEVELS)
    sums = np.zeros((merge.SUMS, *own.shape), np.float32)
    ceiling = _BRIGHTEST * (np.fmax.reduce(own, axis=None, initial=0) + 1)
    for side in others:
        expected = tracker.still
        for distance, counts in enumerate(side, 1):
            # Without this ceiling, a bright flash would bias the measured drift.
            np.minimum(counts, ceiling, out=counts)
            motion = tracker.motion_to(counts, expected)
            _add(motion.undone(counts), levels, sums)
            expected = motion.onward(distance)
    alone = own.copy()
    coverage = _merge_into(own, levels, sums)
    keep_places(own, alone, core)
    pixels = np.divide(own, camera.gain, dtype=np.result_type(frame.pixels, np.float32)) + camera.zero
    shape = frame.pixels.shape
    return replace(frame, pixels=pixels.reshape(shape), coverage=coverage.reshape(shape), before=(), after=())


def _counts(frame: Frame, left_out: Array | None, flaws: Array | None, camera: Camera) -> Array:
    """Convert a frame to a volume of counts, with NaN under both masks."""
    counts = camera.counts(frame.pixels, np.empty(frame.pixels.shape, np.float32))
    for mask in (left_out, flaws):
        if mask is not None:
            np.copyto(counts, np.nan, where=mask)
    return as_volume(counts)


def _with_gain(frame: Frame, camera: Camera) -> Camera:
    """Replace the gain of a camera that was only assumed by the one that two frames' difference shows."""
    own = frame.floats()
    difference = np.diff(own - (*frame.after, *frame.before)[0].floats(), 2)  # It has 12 times the variance.
    known = np.isfinite(difference)
    variance = np.square(difference[known]).sum() / 12
    light = (own[..., 1:-1][known] - camera.zero).sum()
    return camera.scaled(float(variance * camera.gain / light)) if variance > 0 and light > 0 else camera


def _add(counts: Array, own: list[Array], sums: Array) -> None:
    """Add a neighbour that lies on the frame's pixels. `own` is the frame's pyramid."""
    levels = pyramid(counts, _LEVELS)
    match = _match(own[1], levels[1], variance_share(1, len(counts)))
    squares = _mismatches(own, levels, match, 1.0)
    regions = softened(halved(halved(squares[0]) + squares[1]), _REGION, 3) / 2
    unlike = _enlarged(np.maximum(regions - _UNLIKE, 0), squares[1].shape, 2)
    cost = _CHANGED_COST * _excess(squares, _CHANGED) + _UNLIKE_COST * unlike
    # A dimmer neighbour is noisier once it is matched. A brighter one is not trusted more than the frame.
    noise = max(match.gain, np.float32(1)) ** 2
    merge.add(counts, match, noise, 1 / noise / np.square(1 + cost), _SIDE, sums)


def _merge_into(own: Array, levels: list[Array], sums: Array) -> Array:
    """Mix the neighbours into the frame, except where it alone shows something. Returns the coverage."""

    def mean_of_all(out: Array, counts: Array, values: Array, weights: Array) -> None:
        np.divide(counts + values, 1 + weights, out=out)

    def mix(counts: Array, share: Array, values: Array, weights: Array, variances: Array) -> None:
        total = 1 + share * weights
        counts += share * values
        counts /= total
        np.divide(total * total, 1 + share * share * variances, out=share)

    scratch = np.empty_like(own)
    each(mean_of_all, scratch, own, sums[VALUES], sums[WEIGHTS])
    # The mean has the frame in it, so their difference has at most one frame's variance, and not two.
    squares = _mismatches(levels, pyramid(scratch, _LEVELS), merge.SAME, 0.5)
    shares = 1 / np.square(1 + _excess(squares, _OWN_EVENT))
    expand(shares, np.array([1, _SIDE, _SIDE]), scratch, np.zeros(3))
    each(mix, own, scratch, sums[VALUES], sums[WEIGHTS], sums[VARIANCES])
    return scratch


def _mismatches(own: list[Array], other: list[Array], match: Match, noise: float) -> list[Array]:
    """Compare two pyramids level by level, with `kernels.merge.mismatch`. `noise` scales the variance."""
    squares = []
    for level, (first, second) in enumerate(zip(own, other, strict=True)):
        share = variance_share(level, len(first))
        out = np.empty_like(first)
        merge.mismatch(first, second, match, np.float32(noise * share), np.float32(_FEW_PHOTONS * share), out)
        squares.append(out)
    return squares


def _excess(squares: list[Array], limit: float) -> Array:
    """By how much the squares of all levels exceed the `limit`, in and round each block of the second."""
    fine, middle, coarse = (np.maximum(values - limit, 0) for values in squares)
    return 4 * softened(4 * halved(fine) + middle + _enlarged(coarse, middle.shape, 2), 3, 3)


def _enlarged(coarse: Array, shape: tuple[int, ...], factor: int) -> Array:
    return expand(coarse, np.array([1, factor, factor]), np.empty(shape, np.float32), np.zeros(3))


def _match(own: Array, other: Array, share: float) -> Match:
    """Allow for bleaching and flicker, by a line through blocks that have this `share` of a pixel's variance.

    Both frames are noisy, so their difference is fitted against their mean. Blocks that have changed count
    for less in each round.
    """
    step = sampling_step(own.size, _MOST_SAMPLES)
    samples = [values.ravel()[::step].astype(float) for values in (own, other)]
    line = Regression(0.0, 0.0)
    for like in _LIKE_SHARES:
        total, of_x, of_xx, of_y, of_xy = merge.line_sums(*samples, line, share, _FEW_PHOTONS * share, like)
        if not total:
            return merge.SAME
        slope = (of_xy - of_x * of_y / total) / (of_xx - of_x * of_x / total + _USUAL_CONTRAST**-2)
        slope = min(max(slope, -_MOST_CONTRAST), _MOST_CONTRAST)
        line = Regression((of_y - slope * of_x) / total, slope)
    return Match(np.float32((2 + slope) / (2 - slope)), np.float32(2 * line.level / (2 - slope)))
