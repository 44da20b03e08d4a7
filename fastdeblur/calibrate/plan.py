"""The plan of a calibration, from an image's metadata: its conversion to light, its layout and its PSFs."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ..kernels import blas
from ..model import Finding, Options, gathering, note, say
from ..model.clipping import ceiling
from ..model.image import Image, channel_axis_of, channel_count, channel_label
from ..psf.annotated import AnnotatedPsf
from ..psf.grids import finer
from ..psf.sources import psfs_for, with_beads
from ..solvers import backend_for
from ..stacking.grids import Regridding
from . import metadata, mosaic, quality
from .choices import Calibration, Channel
from .conversion import Conversion
from .detector import detector_for
from .layout import Layout
from .setups import with_setup


def plan(image: Image, options: Options, stacked: Regridding | Literal[False] | None = None) -> Calibration:
    """Plan the restoration of an image. Only its metadata, and at most a sample of its pixels, are read.

    An image that was `stacked` is on its grid already: that is the grid of its mosaics, or False for none.
    """
    with gathering() as findings, blas.on_one_thread():
        for finding in image.findings:
            say(finding)
        conversion, options = _conversion(image, with_setup(image, options), stacked)
        grid = conversion.regridding
        light = _light_of(image, grid)
        psfs = _psfs(light, replace(options, psf=finer(options.psf, options.finer)))
        light = light if image.origin == "array" else metadata.with_bands(light, psfs)
        psfs = with_beads(psfs, finer(options.beads, options.finer) if options.beads else None, light)
        rank = psfs[0].values.ndim
        if grid and (rank == 1 or (grid.pattern and rank > 2)):
            raise ValueError("a mosaic needs a 2D PSF, and upsample one that is 2D or 3D")
        if image.origin == "array":
            layout = Layout.of(light.data.shape, rank, channel_axis_of(light))
        else:
            light, layout = _labelled_layout(light, rank)
            options = metadata.completed(options, light, layout.under_psf)
        layout.colour |= bool(grid and grid.pattern)
        options = replace(
            options, psf=None, beads=None, bias=(), dark=(), flat=(), error_map=None, weight_map=None
        )
        channels = _channels(layout, psfs, options)
        if grid and stacked is None:
            channels = [replace(channel, lattice=grid.lattice(n)) for n, channel in enumerate(channels)]
        if grid and grid.pattern and not grid.debayer:
            channels = [replace(one, output_share=grid.lattice(n).share) for n, one in enumerate(channels)]
        if any("H" in image.axes[axis] and n > 1 for axis, n in enumerate(image.data.shape)):
            apart = "the file holds several views, or a detector's elements, and each was restored alone"
            say(Finding("views-apart", apart, "combine joins them into one better image"))
    unit = "" if image.origin == "array" else light.unit
    planned = Calibration(
        layout, options, channels, conversion, light.axes, light.channels, unit, tuple(findings)
    )
    planned.maps()  # Maps that do not fit are refused now.
    return planned


def _light_of(image: Image, grid: Regridding | None) -> Image:
    """The metadata of the light, on its own grid. It has no pixels."""
    blank = np.broadcast_to(np.float32(0), grid.shape_of(image.data.shape) if grid else image.data.shape)
    if grid is None:
        return replace(image, data=blank)
    if grid.pattern:
        return replace(image, data=blank, axes=f"C{image.axes}", channels=())
    spacing = {axis: size / grid.upsample if axis in "YX" else size for axis, size in image.spacing.items()}
    return replace(image, data=blank, spacing=spacing)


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


def _conversion(
    image: Image, options: Options, stacked: Regridding | Literal[False] | None
) -> tuple[Conversion, Options]:
    """Find how to make the pixels proportional to the light, and the options that suit the new pixels."""
    white, lossy, alpha = image.encoding
    if alpha is not None and options.mask is None and alpha.any() and alpha.shape == image.data.shape[:2]:
        options = replace(options, mask=alpha == 0)
    conversion, options = _with_quality(image, options)
    grid = _regridding(image, options) if stacked is None else stacked or None
    if options.bias or options.dark or options.flat:
        if white:
            raise ValueError("a dark or a flat needs values in proportion to the light, not a photograph's")
        detector, options = detector_for(image, options, bool(grid and grid.pattern))
        conversion = replace(conversion, detector=detector)
    if white:
        note("photograph", "a photograph: deblurring in linear light, then back to sRGB")
        seeks_clipping = options.find_flaws and backend_for(options.of_first_channel.blend).uses_saturated
        ragged = seeks_clipping and lossy and ceiling(image.data, None) == white
        conversion = replace(conversion, white=white, ragged=ragged)
    if grid is None:
        return conversion, options
    if stacked:
        return replace(conversion, regridding=grid), replace(options, debayer=grid.debayer)
    maps: Any = {name: getattr(options, name) for name in ("mask", "background")}
    maps = {name: grid.spread(_on_image(one, image)) for name, one in maps.items() if np.ndim(one)}
    spacing = options.spacing
    if spacing and image.origin == "array":
        across = len(spacing) - (len(spacing) == image.data.ndim and image.axes[-1] == "C")
        spacing = tuple(
            size / grid.upsample if across - 2 <= n < across else size for n, size in enumerate(spacing)
        )
    options = replace(
        options, debayer=grid.debayer, fill=grid.fill, finer=grid.upsample, spacing=spacing, **maps
    )
    return replace(conversion, regridding=grid), options


def _on_image(values: Any, image: Image) -> Any:
    """A map with the shape of its image."""
    shape = image.data.shape
    return Layout(shape, channel_axis_of(image), tuple(range(len(shape)))).spread("a map", values)


def _regridding(image: Image, options: Options) -> Regridding | None:
    """The new grid on which an image is restored, if it is a mosaic or is to be upsampled."""
    pattern, debayer = mosaic.pattern_of(image, options)
    if not pattern and options.upsample == 1:
        return None
    if pattern and options.upsample > 1:
        raise ValueError(
            "one mosaic has too few samples for a finer grid: combine dithered frames to upsample"
        )
    if "Y" not in image.axes:
        raise ValueError("upsample needs an image of two or three axes")
    return Regridding((image.axes.index("Y"), image.axes.index("X")), pattern, debayer, options.upsample)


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
