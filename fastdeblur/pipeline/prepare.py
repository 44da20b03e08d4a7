"""The stage that inspects a file's image, and turns it into light on labelled axes, with a plan."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Keywords
from ..engine import Conversion, Job, Layout, sites
from ..estimate.recipe import as_stated
from ..files.image import Image, channel_axis_of, channel_count, channel_label
from ..kernels import blas
from ..model import Finding, Options, caution, log
from ..model.clipping import ceiling
from ..psf.described import Described
from ..psf.sources import psfs_for, with_beads
from . import metadata, mosaic
from .maps import settings_of, with_maps
from .request import Request, listed

_BY_SITE = "each colour is restored alone, and the output is a mosaic too"


class Prepared(NamedTuple):
    """`image` is what the output takes after, and `light` has the axes of what the `job` restores."""

    image: Image
    light: Image
    job: Job


def as_asked(image: Image, request: Request) -> Image:
    """With the user's axes, pixel size and channels."""
    options = request.options
    image = metadata.relabelled(image, request.axes, options.get("channel_axis"), options.get("spacing"))
    return metadata.with_channels(metadata.with_sweep(image), listed(request.channels))


def prepare(image: Image, request: Request) -> Prepared:
    for note in image.extras.get("notes", ()):
        caution(image.extras.get("note_codes", {}).get(note, "about-file"), note)
    given = request.options | {"error_map": request.error_map, "weight_map": request.weight_map}
    first = settings_of(given)
    conversion, given = _conversion(image, given, first)
    light = replace(image, data=np.broadcast_to(np.float32(0), conversion.shape_of_light(image.data.shape)))
    with blas.on_one_thread():
        if conversion.mosaic:
            light = mosaic.as_channels(light)
            psfs = _psfs_of_sites(image, light, request)
        else:
            passing = [] if request.channels is not None else metadata.transmitted(image)
            psfs = _psfs(light, request, first, passing)
            light = metadata.with_bands(light, psfs)
        psfs = with_beads(psfs, first.align_channels, light)
        light, blurred = metadata.blurred_axes(light, psfs[0].values.ndim)
        colour = channel_count(light) == 3 and ("C" not in light.axes or "header" in light.extras)
        time_axis = metadata.time_axis_of(light)
        layout = Layout(light.data.shape, channel_axis_of(light), blurred, colour, time_axis=time_axis)
        job = Job.planned(layout, psfs, metadata.completed(given, light, blurred))
    job = replace(job, conversion=conversion, names=light.channels, unit=light.unit)
    return Prepared(image if conversion.mosaic else replace(image, axes=light.axes), light, job)


def _conversion(image: Image, given: Keywords, options: Options) -> tuple[Conversion, Keywords]:
    """The way to values in proportion to the light; and the keywords that go with those."""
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
        seeks_clipping = options.find_flaws and options.adaptive
        ragged = seeks_clipping and image.extras.get("lossy", False) and ceiling(image.data, None) == white
        conversion = replace(conversion, white=white, ragged=ragged)
    if not _is_mosaic(image, seek=as_stated(options) is None and options.find_flaws):
        return conversion, given
    for name in ("mask", "background"):
        if np.ndim(given[name]) > 1:
            given[name] = sites(np.broadcast_to(given[name], image.data.shape))
    return replace(conversion, mosaic=image.data.shape), given


def _is_mosaic(image: Image, seek: bool) -> bool:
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
    """One PSF is that of the whole mosaic; four are those of its sites."""
    given: Any = request.psf
    listed = isinstance(given, list | tuple) and len(given) == 4 and np.ndim(given[0]) != 1
    if not listed and not (whole := psfs_for(request.psf, image, request.clean_psf)[0]).wanted:
        return [mosaic.on_sites(whole)]
    return psfs_for(request.psf, light, request.clean_psf)


def _psfs(light: Image, request: Request, options: Options, passing: list[int]) -> list[Described]:
    """A channel of transmitted light gets a PSF that says to leave it alone."""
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
