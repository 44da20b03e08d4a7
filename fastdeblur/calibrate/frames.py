"""The choices that a channel's few crops cannot settle: each frame has its own say in them.

A frame is read in windows, and of a vast one only some are. So it gets the same choices in memory and
in tiles.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import SIGMA_PER_MAD, Array, Index, Shape, Window, as_volume, ceil_div, cut_up, within
from ..kernels import blas, threads
from ..kernels.bands import each
from ..model import Finding, Options, is_lazy
from ..model.image import Image
from ..operators import FWHM_PER_SIGMA, Blocks, SplitError
from ..psf import pictures
from ..psf.annotated import AnnotatedPsf
from ..psf.measured import Survey, TooFewPoints, usable
from ..solvers import Frame, Source, check
from .choices import Calibration, Channel

Reader = Callable[[Window], Frame]

FEWEST = {"beads": 1, "stars": 2, "auto": 3}  # The points that each spec needs to measure a PSF.
_WINDOW = {1: (1 << 22,), 2: (2048, 2048), 3: (64, 512, 512)}  # By rank: the most that is read at once.
_MOST_WINDOWS = 16
_MOST_LAZY_FRAMES = 8  # Of a Dask array, so many are searched for the brightest source.
_SAME_WIDTH = 0.05  # PSFs whose widths differ by less than this share are alike.
_NEGATIVE = 10.0  # Photons. A patch two pixels wide cannot lie so far under zero, whatever the read noise.
# A patch is also too dark if it lies under the offset by both `_NEGATIVE` photons and so many sigmas.
_UNDER_OFFSET = 6.0
_DEEPER = 3.0  # A dip in a signed image may get so many times as deep when it is restored.
_BELOW_DARKEST = 0.15  # A lowered offset lies under the darkest patch by this share of the frame's contrast.
_SAMPLED = 4  # The frame's usual level and noise are taken from every so many rows.
_LOWERED = "part of the image lies under the estimated offset, so a lower one was used"
_FINER = "a source is so bright that more of the PSF was applied at full size, which is slower"
_OWN_PSF = "the blur differs between frames, so some were restored with a PSF of their own"


def for_frames(calibration: Calibration, image: Image, measured_here: bool = False) -> Calibration:
    """Suit a calibration to the frames of an image. It was `measured_here` if its channels are this image's.

    The frames of a Dask array make their own choices later, when they are computed.
    """
    layout = calibration.layout
    source = calibration.source(image.data, image.mask)
    lazy = is_lazy(source.pixels)
    with blas.on_one_thread(), threads.context(calibration.options.threads):
        channels = []
        for number, channel in enumerate(calibration.channels):
            if channel.split is not None and channel.backend.refines_split and channel.camera.known:
                indices = list(layout.indices(number))
                indices = indices[:: ceil_div(len(indices), _MOST_LAZY_FRAMES) if lazy else 1]
                channel = _split_for_brightest(calibration, channel, [reader(source, one) for one in indices])
            channels.append(channel)
        if lazy:
            return replace(calibration, channels=channels)
        alone = measured_here and layout.frames_a_channel == 1
        own = {}
        for number, (which, index) in enumerate(calibration.frames()):
            chosen = for_frame(channels[which], reader(source, index), layout.frame, alone)
            if layout.frames_a_channel == 1:
                channels[which] = chosen
            elif chosen is not channels[which]:
                own[number] = chosen
    return replace(calibration, channels=channels, own=own)


def reader(source: Source, index: Index) -> Reader:
    return partial(_read, source, index)


def _read(source: Source, index: Index, window: Window) -> Frame:
    return source.read(within(index, window))


def for_frame(channel: Channel, read: Reader, frame: Shape, alone: bool) -> Channel:
    """A channel's choices for one frame. If that is `alone`, a measured PSF is already its own."""
    if _tests_psf(channel, alone):
        channel = _with_own_psf(channel, read, frame)
    return _with_offset_under(channel, read, frame) if _tests_offset(channel) else channel


def windows_for(channel: Channel, frame: Shape, alone: bool) -> list[Window]:
    """All that `for_frame` reads of a frame."""
    of_psf = pictures.windows_of(frame) if _tests_psf(channel, alone) else []
    return of_psf + (_windows(frame) if _tests_offset(channel) else [])


def _tests_psf(channel: Channel, alone: bool) -> bool:
    """Whether the PSF was measured on the points of what may be another frame."""
    return not (alone or channel.passes) and channel.given is None and channel.used.source != "fitted"


def _tests_offset(channel: Channel) -> bool:
    return channel.estimated and channel.camera.known and channel.options.offset is None


def _windows(frame: Shape) -> list[Window]:
    sides = (cut_up(slice(0, n), most) for n, most in zip(frame, _WINDOW[len(frame)], strict=True))
    windows = list(itertools.product(*sides))
    return [
        windows[n] for n in np.unique(np.linspace(0, len(windows) - 1, _MOST_WINDOWS).round().astype(int))
    ]


def _split_for_brightest(calibration: Calibration, channel: Channel, frames: list[Reader]) -> Channel:
    """Apply as much of the PSF at full size as the brightest source needs."""
    assert channel.split is not None
    layout = calibration.layout
    parts = (read(window) for read in frames for window in _windows(layout.frame))
    excess = max(check.split_excess(channel.split, _counts(part, channel)) for part in parts)
    if excess <= 1:
        return channel
    psf = channel.used
    if psf.optics is not None:  # Only its core was kept.
        whole = AnnotatedPsf.of(psf.optics)
        psf = replace(psf, values=whole.values.sum(layout.flat), field=whole.field)
    finer = channel.under(psf, layout.frame, channel.split.error.over(excess))
    return finer.noting(Finding("psf-split-finer", _FINER, routine=True))


def _counts(frame: Frame, channel: Channel) -> Array:
    """A frame's counts as a volume, with NaN where it is left out."""
    counts = as_volume(channel.camera.counts(frame.pixels, np.empty(frame.pixels.shape, np.float32)))
    if frame.mask is not None:
        counts[as_volume(frame.mask)] = np.nan
    return counts


def survey(read: Callable[[Window], Frame], sides: Shape, options: Options, fewest: int) -> Survey:
    """Find at least `fewest` stars or beads in a frame with these `sides`, which is read piece by piece."""

    def usable_pixels(window: Window) -> Array:
        part = read(window)
        values = usable(part.recorded, options.saturation)
        if part.uncorrected is not None:
            values = np.where(np.isnan(values), values, part.pixels)
        return values if part.mask is None else np.where(part.mask, np.nan, values)

    pieces = pictures.pieces_of(usable_pixels, sides)
    filling = FWHM_PER_SIGMA * options.fill**0.5
    return Survey.of(pieces, sides, fewest, filling) if fewest > 1 else Survey.of_beads(pieces, sides)


def _with_own_psf(channel: Channel, read: Reader, frame: Shape) -> Channel:
    """Take the PSF from a frame's own points, unless it has too few, or their width is the channel's.

    It is never split, so that the frame needs no haze of its own.
    """
    try:
        points = survey(lambda window: channel.filled(read(window)), frame, channel.options, FEWEST["stars"])
    except TooFewPoints:
        return channel
    psf = points.psf(None, frame, channel.options.varies and not points.doubtful)
    if np.allclose(psf.core.fwhm, channel.used.core.fwhm, rtol=_SAME_WIDTH):
        return channel
    psf = replace(
        pictures.described(psf, "stars or beads"), shift=channel.used.shift, findings=(), on_grid=True
    )
    return channel.under(psf, frame, SplitError(0, 0)).noting(
        Finding("psf-per-frame", _OWN_PSF, routine=True)
    )


def _with_offset_under(channel: Channel, read: Reader, frame: Shape) -> Channel:
    """Lower an estimated offset until it lies under the darkest patch of a frame.

    Unless the gain was stated, the variance at the usual level is kept.
    """
    camera = channel.camera
    patch = (1, 1, *[2] * len(frame))[-3:]
    sigma = (max(camera.read_variance, 0) / 2 ** len(frame)) ** 0.5
    deepest = max(camera.read_variance - max(_UNDER_OFFSET * sigma, _NEGATIVE), -_NEGATIVE)
    limit = camera.zero + deepest / camera.gain
    darkest = deepest
    for part in map(read, _windows(frame)):
        if any(each(lambda band: bool((band < limit).any()), part.pixels)):
            counts = _counts(channel.inspected(part, channel.psf.core).frame, channel)
            rows = counts[:, ::_SAMPLED].copy()
            each(lambda band: np.nan_to_num(band, copy=False, nan=camera.read_variance), counts)
            if (least := float(Blocks(counts.shape, patch).means(counts).min())) < darkest:
                darkest, sample = least, rows
    if darkest == deepest or not np.isfinite(sample).any():
        return channel
    channel = channel.noting(Finding("offset-lowered", _LOWERED, routine=True))
    usual = max(float(np.nanmean(sample)), darkest + 1)
    if darkest > -_NEGATIVE:
        # The noise is as it was measured, and the image is signed, as a map of density is.
        variance = max(usual - _DEEPER * (usual - darkest), 0)
        offset = camera.offset - (camera.read_variance - variance) / camera.gain
        return replace(channel, camera=replace(camera, offset=offset, kept=offset, read_variance=variance))
    zero = darkest - _BELOW_DARKEST * (usual - darkest)
    variance = usual
    if usual < 1:  # The camera's figures are those of another frame.
        variance = max((SIGMA_PER_MAD * float(np.nanmedian(np.abs(np.diff(sample))))) ** 2 / 2, 1)
    gain = camera.gain if isinstance(channel.options.gain, float) else camera.gain * (usual - zero) / variance
    offset = camera.zero + zero / camera.gain
    camera = replace(camera, gain=gain, offset=offset, kept=offset, read_variance=0.0, pedestal=0.0)
    return replace(channel, camera=camera)
