"""The stage that inspects a file's image, and turns it into light on labelled axes, with a plan."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import blas
from ..auto.recipe import as_stated
from ..calibration.sources import psfs_for
from ..files.image import Image, channel_axis_of, channel_count
from ..job import Job
from ..model.findings import Finding
from ..model.layout import Layout
from ..model.options import Options
from ..operators.psf import Psf
from . import metadata, mosaic, quality
from .request import Request, listed

log = logging.getLogger("fastdeblur")


@dataclass(frozen=True)
class Prepared:
    """`image` is what the output takes after, and `light` is what the `job` restores."""

    image: Image
    light: Image
    job: Job
    is_mosaic: bool

    def as_image(self, values: Any) -> Any:
        """Values on the pixels of `light`, put on those of `image`."""
        return mosaic.joined(values, self.image.data.shape) if self.is_mosaic else values


def as_asked(image: Image, request: Request) -> Image:
    """With the user's axes, pixel size and channels."""
    options = request.options
    image = metadata.relabelled(image, request.axes, options.get("channel_axis"), options.get("spacing"))
    return metadata.with_channels(image, listed(request.channels))


def prepare(image: Image, request: Request) -> Prepared:
    for note in image.extras.get("notes", ()):
        log.warning("%s", note)
    stated = {
        key: value for key, value in request.options.items() if key not in ("mask", "background", "spacing")
    }
    first = Options.checked(**stated).of_first_channel
    estimates = as_stated(first) is None
    light, maps = _as_light(image, request, first, estimates)
    is_mosaic = _is_mosaic(image, seek=estimates and first.find_flaws)
    with blas.on_one_thread():
        if is_mosaic:
            light, maps, psfs = _as_sites(light, maps, request)
        else:
            passing = [] if request.channels is not None else metadata.transmitted(image)
            psfs = _psfs(light, request, first, passing)
            light = metadata.with_bands(light, psfs)
        light, blurred = metadata.blurred_axes(light, psfs[0].values.ndim)
        layout = Layout(light.data.shape, len(blurred), channel_axis_of(light), blurred)
        job = Job(layout, psfs, metadata.completed(request.options | maps, light, blurred))
    return Prepared(image if is_mosaic else replace(image, axes=light.axes), light, job, is_mosaic)


def _as_light(
    image: Image, request: Request, options: Options, estimates: bool
) -> tuple[Image, dict[str, Any]]:
    """Values in proportion to the light, and their mask and background."""
    mask, background = (quality.read_map(request.options.get(name)) for name in ("mask", "background"))
    alpha = image.extras.get("alpha")
    if alpha is not None and mask is None and alpha.any():
        mask = alpha == 0
    if image.extras.get("encoded"):
        from ..files.picture import to_light

        log.info("a photograph: deblurring in linear light, then back to sRGB")
        image = replace(image, data=to_light(image.data, np.iinfo(image.data.dtype).max))
    planes = quality.planes_of(image, options.find_flaws, request.error_map, request.weight_map)
    if (bad := quality.bad_pixels(planes, image.extras.get("bad_bits", -1))) is not None:
        mask = bad if mask is None else bad | (np.asarray(mask) != 0)
    if estimates and (variance := quality.variance_of(planes)) is not None:
        gain = options.gain if isinstance(options.gain, float) else None
        if (extra := quality.extra_variance(image.data, variance, bad, gain)) is not None:
            image = replace(image, data=np.asarray(image.data) + extra)
            background = extra + (0 if background is None else background)
    return image, {"mask": mask, "background": background}


def _is_mosaic(image: Image, seek: bool) -> bool:
    if channel_axis_of(image) is not None or "Z" in image.axes or not image.axes.endswith("YX"):
        return False
    if pattern := image.extras.get("mosaic"):
        log.info(
            "a raw colour mosaic (%s): each colour is restored alone, and the output is a mosaic too", pattern
        )
        return True
    if shown := seek and mosaic.shows_pattern(image):
        log.warning(
            "the pixels show a Bayer colour mosaic: each colour is restored alone, and the output is a "
            "mosaic too; --no-find-flaws takes the frame as grey"
        )
    return shown


def _as_sites(
    light: Image, maps: dict[str, Any], request: Request
) -> tuple[Image, dict[str, Any], list[Psf]]:
    """One PSF is that of the whole frame; four are those of the sites."""
    sites = mosaic.as_channels(light)
    psfs = (
        psfs_for(request.psf, sites, request.clean_psf)
        if len(_listed(request.psf)) == 4
        else psfs_for(request.psf, light, request.clean_psf)
    )
    if len(psfs) == 1:
        psfs = psfs_for(request.psf, sites) if psfs[0].pending else [mosaic.on_sites(psfs[0])]
    maps = {
        name: mosaic.sites(np.broadcast_to(one, light.data.shape)) if np.ndim(one) else one
        for name, one in maps.items()
    }
    return sites, maps, psfs


def _listed(psf: Any) -> list[Any]:
    return list(psf) if isinstance(psf, list | tuple) and np.ndim(psf[0]) != 1 else [psf]


def _psfs(light: Image, request: Request, options: Options, passing: list[int]) -> list[Psf]:
    """A channel of transmitted light gets a PSF that says to leave it alone."""
    count = channel_count(light)
    wanted = [number for number in range(count) if number not in passing]
    psfs = psfs_for(request.psf, light, request.clean_psf, options.varies, wanted)
    if not passing or len(psfs) not in (1, len(wanted), count):
        return psfs
    by_channel = dict(zip(range(count) if len(psfs) == count else wanted, psfs * count, strict=False))
    for number in passing:
        evidence = (
            f"channel {metadata.channel_label(light, number)} is transmitted light, so "
            "it was passed through untouched"
        )
        finding = Finding("passed-through", evidence, f"--channel {number} restores it")
        by_channel[number] = Psf(np.ones((1,) * psfs[0].values.ndim), source="none", findings=(finding,))
    return [by_channel[number] for number in range(count)]
