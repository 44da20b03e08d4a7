"""The planner: from an image and a request to a job, for arrays, files and streams alike."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Keywords, Sliceable
from ..engine import Conversion, Job, Layout, checked_channel_axis, sites
from ..estimate.recipe import as_stated
from ..files.image import Image, channel_axis_of, channel_count, channel_label, unlabelled_axes
from ..kernels import blas
from ..model import Finding, Options, caution, cautions, log
from ..model.clipping import ceiling
from ..psf.described import Described
from ..psf.sources import PsfLike, psfs_for, with_beads
from ..solvers import backend_for
from . import metadata, mosaic
from .maps import settings_of, with_maps
from .request import Request, listed

_BY_SITE = "each colour is restored alone, and the output is a mosaic too"


class Prepared(NamedTuple):
    """A job with its image.

    The output takes its metadata from `image`. `light` has the axes of what the job restores, which differ
    for a colour mosaic.
    """

    image: Image
    light: Image
    job: Job


def as_asked(image: Image, request: Request) -> Image:
    """Apply the axes, pixel size and channels that the user gave."""
    options = request.options
    image = metadata.relabelled(image, request.axes, options.get("channel_axis"), options.get("spacing"))
    return metadata.with_channels(metadata.with_sweep(image), listed(request.channels))


def prepare(image: Image, request: Request, bare: bool = False) -> Prepared:
    """Plan the restoration of an image. Only its metadata, and at most a sample of its pixels, are read.

    A `bare` image is an array with no metadata. Its last axes are the blurred ones, and it is never taken for
    a colour mosaic or a cube of bands.
    """
    for note in image.extras.get("notes", ()):
        caution(image.extras.get("note_codes", {}).get(note, "about-file"), note)
    given = request.options | {"error_map": request.error_map, "weight_map": request.weight_map}
    first = settings_of(given)
    conversion, given = with_maps(image, given) if bare else _conversion(image, given, first)
    light = replace(image, data=np.broadcast_to(np.float32(0), conversion.shape_of_light(image.data.shape)))
    with blas.on_one_thread():
        if conversion.mosaic:
            light = mosaic.as_channels(light)
            psfs = _psfs_of_sites(image, light, request)
        else:
            passing = [] if request.channels is not None else metadata.transmitted(image)
            psfs = _psfs(light, request, first, passing)
            light = light if bare else metadata.with_bands(light, psfs)
        psfs = with_beads(psfs, first.align_channels, light)
        rank = psfs[0].values.ndim
        if bare:
            layout = Layout.of(light.data.shape, rank, channel_axis_of(light))
            options = Options.checked(**given)
        else:
            light, layout = _labelled_layout(light, rank)
            options = metadata.completed(given, light, layout.under_psf)
        job = Job.planned(layout, psfs, options)
    job = replace(job, conversion=conversion, names=light.channels, unit="" if bare else light.unit)
    return Prepared(image if conversion.mosaic else replace(image, axes=light.axes), light, job)


def plan_array(pixels: Sliceable, psf: PsfLike, given: Keywords) -> Job:
    """Plan the restoration of a bare array. `given` has the keywords of `deblur`."""
    options = dict(given)
    error_map = options.pop("error_map", None)
    weight_map = options.pop("weight_map", None)
    request = Request("", psf, Path(), options, error_map=error_map, weight_map=weight_map)
    with cautions() as findings:
        job = prepare(_bare_image(pixels, options), request, bare=True).job
    return replace(job, layout=replace(job.layout, findings=(*job.layout.findings, *findings)))


def _bare_image(pixels: Sliceable, given: Keywords) -> Image:
    """Wrap an array as an image, with the channel axis and the pixel size that the user gave."""
    ndim = len(pixels.shape)
    channel_axis = checked_channel_axis(given.get("channel_axis"), pixels.shape)
    sizes = list(Options.checked(spacing=given.get("spacing")).spacing or ())
    if channel_axis is None:
        axes = unlabelled_axes(ndim)
    else:
        others = unlabelled_axes(ndim - 1)
        axes = f"{others[:channel_axis]}C{others[channel_axis:]}"
        if len(sizes) == ndim:
            del sizes[channel_axis]
    return Image(pixels, axes, dict(zip("XYZ", sizes[::-1], strict=False)))


def _labelled_layout(light: Image, rank: int) -> tuple[Image, Layout]:
    """Lay out an image by the names of its axes, for a PSF of `rank` axes. An unnamed axis may become Z."""
    light, blurred = metadata.blurred_axes(light, rank)
    colour = channel_count(light) == 3 and ("C" not in light.axes or "header" in light.extras)
    time_axis = metadata.time_axis_of(light)
    return light, Layout(light.data.shape, channel_axis_of(light), blurred, colour, time_axis=time_axis)


def _conversion(image: Image, given: Keywords, options: Options) -> tuple[Conversion, Keywords]:
    """Find how to make the pixels proportional to the light.

    Also returns the keywords that suit the new pixels.
    """
    alpha = image.extras.get("alpha")
    if (
        alpha is not None
        and given.get("mask") is None
        and alpha.any()
        and alpha.shape == image.data.shape[:2]
    ):
        given = given | {"mask": alpha == 0}
    conversion, given = with_maps(image, given)
    if image.extras.get("encoded"):
        log.info("a photograph: deblurring in linear light, then back to sRGB")
        white = int(np.iinfo(image.extras["depth"]).max)
        seeks_clipping = options.find_flaws and backend_for(options.blend).uses_saturated
        ragged = seeks_clipping and image.extras.get("lossy", False) and ceiling(image.data, None) == white
        conversion = replace(conversion, white=white, ragged=ragged)
    if not _is_mosaic(image, seek=as_stated(options) is None and options.find_flaws):
        return conversion, given
    for name in ("mask", "background"):
        if np.ndim(given[name]) > 1:
            given[name] = sites(np.broadcast_to(given[name], image.data.shape))
    return replace(conversion, mosaic=image.data.shape), given


def _is_mosaic(image: Image, seek: bool) -> bool:
    """Whether the image is a raw colour mosaic: by its metadata or, if asked to `seek`, by its pixels."""
    if channel_axis_of(image) is not None or "Z" in image.axes or not image.axes.endswith("YX"):
        return False
    if pattern := image.extras.get("mosaic"):
        log.info("a raw colour mosaic (%s): %s", pattern, _BY_SITE)
        return True
    if shown := seek and mosaic.shows_pattern(image):
        found = f"the pixels show a Bayer colour mosaic: {_BY_SITE}"
        caution("mosaic-guessed", f"{found}; --no-find-flaws takes it as grey")
    return shown


def _psfs_of_sites(image: Image, light: Image, request: Request) -> list[Described]:
    """Find the PSFs of a mosaic's four sites. One PSF that is given is that of the whole mosaic."""
    given: Any = request.psf
    listed = isinstance(given, list | tuple) and len(given) == 4 and np.ndim(given[0]) != 1
    if not listed and not (whole := psfs_for(request.psf, image, request.clean_psf)[0]).wanted:
        return [mosaic.on_sites(whole)]
    return psfs_for(request.psf, light, request.clean_psf)


def _psfs(light: Image, request: Request, options: Options, passing: list[int]) -> list[Described]:
    """Find each channel's PSF. Those that are `passing` get one that says to leave them alone."""
    count = channel_count(light)
    wanted = [number for number in range(count) if number not in passing]
    psfs = psfs_for(request.psf, light, request.clean_psf, options.varies, wanted)
    if not passing or len(psfs) not in (1, len(wanted), count):
        return psfs
    by_channel = dict(zip(range(count) if len(psfs) == count else wanted, psfs * count, strict=False))
    for number in passing:
        label = channel_label(light.channels, number)
        evidence = f"channel {label} is transmitted light, so it was passed through untouched"
        finding = Finding("passed-through", evidence, f"--channel {number} restores it", routine=True)
        by_channel[number] = Described(np.ones((1,) * psfs[0].values.ndim), source="none").noting(finding)
    return [by_channel[number] for number in range(count)]
