"""The choices for each channel: first its PSF, and then its noise model and weight."""

import math
import time
from dataclasses import replace

from .. import progress
from ..arrays import within
from ..kernels import blas, threads
from ..model import Clock
from ..model.image import Image
from ..psf import chromatic
from ..psf.annotated import AnnotatedPsf
from ..solvers import Source, backend_for
from ..stacking import offer
from .bands import with_guide
from .camera import as_stated, decide, keeping_negatives
from .choices import Calibration, Channel
from .darkness import with_scaling
from .detector import require_no_offset
from .evidence import Evidence
from .frames import for_frames
from .outputs import deskewing_for
from .psfs import psfs_from

_PSF_SHARE = 0.7  # The PSF's share of the time that calibration takes.


def calibrate(planned: Calibration, image: Image, clock: Clock) -> Calibration:
    """Make the choices that a plan leaves to the pixels: first for each channel, and then for each frame."""
    return for_frames(for_channels(planned, image, clock), image, measured_here=True)


def for_channels(planned: Calibration, image: Image, clock: Clock) -> Calibration:
    """Make the choices that serve all the frames of a channel. Their time is added to the `clock`."""
    started = time.perf_counter()
    with (
        progress.stage(_share_of_time(planned)),
        blas.on_one_thread(),
        threads.context(planned.options.threads),
    ):
        progress.report(0)
        if (detector := planned.conversion.detector) and detector.assumes_no_offset:
            require_no_offset(image, detector)
        channels = _channels(planned, planned.source(image.data, image.mask))
    clock.choosing += time.perf_counter() - started
    calibration = replace(planned, channels=channels)
    if not planned.options.deskew:
        return calibration
    return replace(calibration, conversion=replace(planned.conversion, deskewing=deskewing_for(calibration)))


def _channels(planned: Calibration, source: Source) -> list[Channel]:
    """Settle each channel's PSF, and then its noise model and weight."""
    every = [Evidence(planned, number, source) for number in range(len(planned.channels))]
    with progress.stage(_PSF_SHARE):
        psfs = psfs_from(every, planned.layout.colour)
    channels = []
    for seen, psf in zip(every, _with_shifts(planned, psfs), strict=True):
        with progress.stage((1 - _PSF_SHARE) / len(every)):
            channels.append(_channel(seen, psf))
    if not planned.layout.colour:
        return channels
    crop = every[1].crops[-1]
    return with_guide(channels, [seen.pixels(crop.number, crop.window) for seen in every])


def _channel(seen: Evidence, psf: AnnotatedPsf) -> Channel:
    """The channel under this PSF, with its other choices made."""
    channel = seen.given
    options = seen.options
    if channel.passes:
        return channel
    if psf is not channel.used:
        channel = channel.under(psf, seen.frame)
    if not options.as_stated:
        channel = decide(channel, seen.inspected(channel.psf), seen.frame)
        if _would_gain_from_neighbours(seen, channel):
            channel = channel.noting(offer.OFFER)
    elif _may_be_sky_subtracted(seen):
        channel = keeping_negatives(as_stated(channel), [crop.frame for crop in seen.crops])
    else:
        channel = as_stated(channel)
    channel = with_scaling(channel, seen.spread)
    stated = seen.given.used.optics is not None or not seen.given.used.pending
    return replace(channel, given=seen.given.psf if stated else None)


def _would_gain_from_neighbours(seen: Evidence, channel: Channel) -> bool:
    """Whether this is a dim series of like frames, for which `neighbours` was not asked."""
    axis = seen.layout.time_axis
    if seen.options.neighbours or axis is None or seen.layout.shape[axis] < offer.FEWEST_FRAMES:
        return False
    if not channel.camera.known or channel.provisional:
        return False
    crop = seen.crops[-1]
    before, after = seen.layout.neighbours(seen.indices[crop.number], 1)
    other = seen.read(within((*after, *before)[0], crop.window))
    return offer.is_dim_and_steady(crop.frame, other, channel.camera)


def _may_be_sky_subtracted(seen: Evidence) -> bool:
    """Whether Richardson-Lucy, which estimates no camera, might be given light under zero."""
    options = seen.options
    unstated = options.offset is None and options.read_noise is None
    return options.method.name == "richardson-lucy" and unstated and seen.source.pixels.dtype.kind in "if"


def _share_of_time(planned: Calibration) -> float:
    """Roughly the share of a call's time that calibration takes, from the pixels that cost as much."""
    channel = planned.channels[0]
    options = channel.options
    pixels = 1e5
    if options.blend is None or (options.weight == "auto" and backend_for(options.blend).weight is None):
        pixels = 3e6
    elif channel.used.pending or options.refine is True:
        pixels = 1e6
    return min(1 / (1 + math.prod(planned.layout.shape) / (pixels * len(planned.channels))), 0.45)


def _with_shifts(planned: Calibration, psfs: list[AnnotatedPsf]) -> list[AnnotatedPsf]:
    """Measure the chromatic shifts: on beads that were given, or else on the points that gave the PSFs."""
    given = [channel.used.points for channel in planned.channels]
    points = [psf.points if beads is None else beads for beads, psf in zip(given, psfs, strict=True)]
    return chromatic.with_shifts(psfs, points, bool(planned.options.align_channels))
