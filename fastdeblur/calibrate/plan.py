"""The plan of a calibration, from an image's metadata: its conversion to light, its layout and its PSFs."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..kernels import blas
from ..model import Finding, Options, gathering, note, say
from ..model.clipping import ceiling
from ..model.image import Image, channel_axis_of, channel_count, channel_label
from ..psf.annotated import AnnotatedPsf
from ..psf.sources import psfs_for, with_beads
from ..solvers import backend_for
from . import metadata, mosaic, quality
from .choices import Calibration, Channel
from .conversion import Conversion, sites
from .detector import detector_for, require_like_exposure
from .layout import Layout

_BY_SITE = "each colour is restored alone, and the output is a mosaic too"


def plan(image: Image, options: Options) -> Calibration:
    """Plan the restoration of an image. Only its metadata, and at most a sample of its pixels, are read."""
    with gathering() as findings, blas.on_one_thread():
        for finding in image.findings:
            say(finding)
        conversion, options = _conversion(image, options)
        light = replace(
            image, data=np.broadcast_to(np.float32(0), conversion.shape_of_light(image.data.shape))
        )
        if conversion.mosaic:
            light = mosaic.as_channels(light)
            psfs = _psfs_of_sites(image, light, options)
        else:
            psfs = _psfs(light, options)
            light = light if image.origin == "array" else metadata.with_bands(light, psfs)
        psfs = with_beads(psfs, options.beads, light)
        rank = psfs[0].values.ndim
        if image.origin == "array":
            layout = Layout.of(light.data.shape, rank, channel_axis_of(light))
        else:
            light, layout = _labelled_layout(light, rank)
            options = metadata.completed(options, light, layout.under_psf)
        options = replace(options, psf=None, beads=None, dark=(), flat=(), error_map=None, weight_map=None)
        channels = _channels(layout, psfs, options)
    unit = "" if image.origin == "array" else light.unit
    planned = Calibration(
        layout, options, channels, conversion, light.axes, light.channels, unit, tuple(findings)
    )
    planned.maps()  # Maps that do not fit are refused now.
    return planned


def _channels(layout: Layout, psfs: list[AnnotatedPsf], options: Options) -> list[Channel]:
    """Plan each channel, with one PSF for all of them or one for each."""
    count = layout.channels
    if len(psfs) not in (1, count):
        raise ValueError(f"there are {len(psfs)} PSFs for {count} channel(s): give one, or one a channel")
    if options.neighbours and layout.time_axis is None:
        remedy = "give a series of frames; if the file's axes are wrong, --axes says which one is T"
        raise ValueError(f"an image of shape {layout.shape} has no axis of time, so no neighbours: {remedy}")
    shared = replace(options, spacing=layout.frame_spacing(options.spacing), mask=None, background=0.0)
    psfs = [_on_frame(psf, layout) for psf in psfs] * (count // len(psfs))
    return [Channel.planned(shared.for_channel(n, count), psfs[n], layout.frame) for n in range(count)]


def _on_frame(psf: AnnotatedPsf, layout: Layout) -> AnnotatedPsf:
    """Sum a PSF along the axes on which the image has one pixel."""
    if psf.frame is not None and psf.frame != layout.frame:
        raise ValueError(f"this PSF varies over frames of shape {psf.frame}, and cannot serve {layout.frame}")
    return replace(psf, values=psf.values.sum(layout.flat)) if layout.flat else psf


def _labelled_layout(light: Image, rank: int) -> tuple[Image, Layout]:
    """Lay out an image by the names of its axes, for a PSF of `rank` axes. An unnamed axis may become Z."""
    light, blurred = metadata.blurred_axes(light, rank)
    colour = channel_count(light) == 3 and ("C" not in light.axes or light.origin == "astronomy")
    return light, Layout(
        light.data.shape, channel_axis_of(light), blurred, colour, metadata.time_axis_of(light)
    )


def _conversion(image: Image, options: Options) -> tuple[Conversion, Options]:
    """Find how to make the pixels proportional to the light, and the options that suit the new pixels."""
    white, lossy, alpha = image.encoding
    if alpha is not None and options.mask is None and alpha.any() and alpha.shape == image.data.shape[:2]:
        options = replace(options, mask=alpha == 0)
    conversion, options = _with_quality(image, options)
    if options.dark or options.flat:
        if white:
            raise ValueError("a dark or a flat needs values in proportion to the light, not a photograph's")
        require_like_exposure(image, options)
        detector, options = detector_for(image.data.shape, image.axes, options)
        conversion = replace(conversion, detector=detector)
    if white:
        note("photograph", "a photograph: deblurring in linear light, then back to sRGB")
        seeks_clipping = options.find_flaws and backend_for(options.of_first_channel.blend).uses_saturated
        ragged = seeks_clipping and lossy and ceiling(image.data, None) == white
        conversion = replace(conversion, white=white, ragged=ragged)
    if image.origin == "array" or not _is_mosaic(image, seek=not options.as_stated and options.find_flaws):
        return conversion, options
    maps = {name: getattr(options, name) for name in ("mask", "background")}
    maps = {
        name: sites(np.broadcast_to(one, image.data.shape)) for name, one in maps.items() if np.ndim(one) > 1
    }
    return replace(conversion, mosaic=image.data.shape), replace(options, **maps)


def _with_quality(image: Image, options: Options) -> tuple[Conversion, Options]:
    """Leave out the pixels that the planes of quality mark, and allow for noisier ones."""
    planes = quality.planes_of(image, options)
    bad = quality.bad_pixels(planes, image.quality.bad_bits)
    if bad is not None:
        options = replace(options, mask=bad if options.mask is None else bad | options.mask)
    variance = quality.variance_of(planes)
    if variance is None or options.as_stated:
        return Conversion(), options
    gain = options.of_first_channel.gain
    added = quality.extra_variance(image.data, variance, bad, gain if isinstance(gain, float) else None)
    if added is None:
        return Conversion(), options
    return Conversion(added=added), replace(options, background=added + options.background)


def _is_mosaic(image: Image, seek: bool) -> bool:
    """Whether the image is a raw colour mosaic: by its metadata or, if asked to `seek`, by its pixels."""
    if channel_axis_of(image) is not None or "Z" in image.axes or not image.axes.endswith("YX"):
        return False
    if pattern := image.mosaic:
        note("mosaic", f"a raw colour mosaic ({pattern}): {_BY_SITE}")
        return True
    if shown := seek and mosaic.shows_pattern(image):
        found = f"the pixels show a Bayer colour mosaic: {_BY_SITE}"
        note("mosaic-guessed", f"{found}; --no-find-flaws takes it as grey")
    return shown


def _psfs_of_sites(image: Image, light: Image, options: Options) -> list[AnnotatedPsf]:
    """Find the PSFs of a mosaic's four sites. One PSF that is given is that of the whole mosaic."""
    given: Any = options.psf
    listed = isinstance(given, list | tuple) and len(given) == 4 and np.ndim(given[0]) != 1
    if not listed and not (whole := psfs_for(options.psf, image, options.clean_psf)[0]).pending:
        return [mosaic.on_sites(whole)]
    return psfs_for(options.psf, light, options.clean_psf)


def _psfs(light: Image, options: Options) -> list[AnnotatedPsf]:
    """Find each channel's PSF. Those of transmitted light get one that says to leave them alone."""
    passing = [] if options.picked_channels else metadata.transmitted(light)
    count = channel_count(light)
    wanted = [number for number in range(count) if number not in passing]
    psfs = psfs_for(options.psf, light, options.clean_psf, options.of_first_channel.varies, wanted)
    if not passing or len(psfs) not in (1, len(wanted), count):
        return psfs
    by_channel = dict(zip(range(count) if len(psfs) == count else wanted, psfs * count, strict=False))
    for number in passing:
        label = channel_label(light.channels, number)
        evidence = f"channel {label} is transmitted light, so it was passed through untouched"
        finding = Finding("passed-through", evidence, f"--channel {number} restores it", routine=True)
        by_channel[number] = AnnotatedPsf(np.ones((1,) * psfs[0].values.ndim), source="none").noting(finding)
    return [by_channel[number] for number in range(count)]
