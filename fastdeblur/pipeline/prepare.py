"""The stage that inspects a file's image, and turns it into light on labelled axes, with a plan."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Keywords
from ..engine import Conversion, Job, Layout, detector_for, sites
from ..estimate.recipe import as_stated
from ..files.image import Image, channel_axis_of, channel_count, channel_label
from ..kernels import blas
from ..model import Finding, Options, caution, log
from ..model.clipping import ceiling
from ..psf.described import Described
from ..psf.sources import psfs_for
from . import metadata, mosaic, quality
from .request import Request, listed

_BY_SITE = "each colour is restored alone, and the output is a mosaic too"


class Prepared(NamedTuple):
    """`image` is what the output takes after, and `light` is what the `job` restores."""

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
    later = ("mask", "background", "spacing", "dark", "flat")
    stated = {key: value for key, value in request.options.items() if key not in later}
    first = Options.checked(**stated).of_first_channel
    conversion, maps = _conversion(image, request, first)
    light = replace(image, data=conversion.to_light(image.data, measured=True))
    with blas.on_one_thread():
        if conversion.mosaic:
            light = mosaic.as_channels(light)
            psfs = _psfs_of_sites(image, light, request)
        else:
            passing = [] if request.channels is not None else metadata.transmitted(image)
            psfs = _psfs(light, request, first, passing)
            light = metadata.with_bands(light, psfs)
        light, blurred = metadata.blurred_axes(light, psfs[0].values.ndim)
        colour = channel_count(light) == 3 and ("C" not in light.axes or "header" in light.extras)
        layout = Layout(light.data.shape, channel_axis_of(light), blurred, colour)
        job = Job.planned(layout, psfs, metadata.completed(stated | maps, light, blurred))
    job = replace(job, conversion=conversion, names=light.channels, unit=light.unit)
    return Prepared(image if conversion.mosaic else replace(image, axes=light.axes), light, job)


def _conversion(image: Image, request: Request, options: Options) -> tuple[Conversion, Keywords]:
    """The way to values in proportion to the light; and the options that go with those."""
    mask, background = (quality.read_map(request.options.get(name)) for name in ("mask", "background"))
    alpha, conversion, estimates = image.extras.get("alpha"), Conversion(), as_stated(options) is None
    if alpha is not None and mask is None and alpha.any() and alpha.shape == image.data.shape[:2]:
        mask = alpha == 0
    if image.extras.get("encoded"):
        log.info("a photograph: deblurring in linear light, then back to sRGB")
        white = int(np.iinfo(image.extras["depth"]).max)
        seeks_clipping = options.find_flaws and options.adaptive
        ragged = seeks_clipping and image.extras.get("lossy", False) and ceiling(image.data, None) == white
        conversion = Conversion(white=white, ragged=ragged)
    planes = quality.planes_of(image, options.find_flaws, request.error_map, request.weight_map)
    if (bad := quality.bad_pixels(planes, image.extras.get("bad_bits", -1))) is not None:
        mask = bad if mask is None else bad | (np.asarray(mask) != 0)
    if estimates and (variance := quality.variance_of(planes)) is not None:
        gain = options.gain if isinstance(options.gain, float) else None
        if (added := quality.extra_variance(image.data, variance, bad, gain)) is not None:
            conversion = replace(conversion, added=added)
            background = added + (0 if background is None else background)
    maps = {"mask": mask, "background": background}
    dark, flat = (quality.read_map(request.options.get(name)) for name in ("dark", "flat"))
    if dark is not None or flat is not None:
        if conversion.white is not None:
            raise ValueError("a dark or a flat needs values in proportion to the light, not a photograph's")
        given = {name: request.options.get(name) for name in ("offset", "saturation")}
        detector, maps = detector_for(image.data, image.axes, dark, flat, given | maps)
        conversion = replace(conversion, detector=detector)
    if not _is_mosaic(image, seek=estimates and options.find_flaws):
        return conversion, maps
    maps = {k: sites(np.broadcast_to(v, image.data.shape)) if np.ndim(v) > 1 else v for k, v in maps.items()}
    return replace(conversion, mosaic=image.data.shape), maps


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
