"""The exposures that are to be combined: listing them, and reading each free of its dark, flat and flaws."""

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Json, Shape
from ..engine import Conversion, Job
from ..files import formats
from ..files.image import Extras, Image, viewed
from ..files.lazy import arranged
from ..kernels.bands import copy
from ..model import is_lazy, is_nddata, numeric
from ..operators import FWHM_PER_SIGMA, Psf
from ..psf.shapes import gaussian
from ..psf.sources import PsfLike
from ..quiet import quietly
from ..report.summary import Clock
from ..solvers import Frame
from ..stacking.placement import Placement, block_centres
from ..stacking.stack import Recorded, Unusable
from . import quality, stages
from .prepare import as_asked, prepare
from .request import Request, files_named

# What a user may say of the camera. The other settings are those of the solve, which only the stack gets.
_OF_CAMERA = (
    "gain",
    "offset",
    "read_noise",
    "saturation",
    "mask",
    "background",
    "dark",
    "flat",
    "find_flaws",
)
_NARROWEST_IN_VIDEO = 3.0  # Pixels. The edges that compression leaves would pass for a narrower PSF.
_SMALLEST = 32  # Pixels along each side.
_SHARPER = 0.7  # Seeing varies, so spikes are sought under a PSF with this share of the reference's width.
_MOST_BANDS = 4  # An array's axis that is no longer than this holds colours.
_SITES = np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)]) / 4  # Of a mosaic, from the middle of their block.


class Listed(NamedTuple):
    """An exposure's name, and a function that opens it."""

    name: str
    open: Callable[[], Image]


def listed(frames: Any, request: Request) -> list[Listed]:
    """List every exposure. `frames` is what `combine` takes, and the `request` may state their axes."""
    if isinstance(frames, str | os.PathLike | Image) or hasattr(frames, "shape") or is_nddata(frames):
        found = list(_in(frames, "", request, several=True))
    else:
        found = [one for n, item in enumerate(frames) for one in _in(item, f"frame {n}", request, False)]
    if len(found) < 2:
        remedy = "give several frames, a folder or a series; to restore one image, use deblur or run"
        raise ValueError(f"there is {'only one' if found else 'no'} exposure to combine: {remedy}")
    return found


def _in(item: Any, name: str, request: Request, several: bool) -> Iterator[Listed]:
    """The exposures in a file, a folder or an image. The first axis of an array lists `several`."""
    if not isinstance(item, str | os.PathLike):
        yield from _frames_of(as_asked(_as_image(item, request, several), _for_images(item, request)), name)
    elif formats.is_folder(Path(item)):
        others = {path for value in (request.psf, *request.options.values()) for path in files_named(value)}
        for path in formats.files_in(Path(item), others | {request.target.resolve()}):
            yield from _in(path, name, request, several)
    else:
        name = os.fspath(item)
        if not formats.exists(name):
            raise FileNotFoundError(f"{name} does not exist")
        try:
            frames = _frames_of(_opened(name, request), name)
        except (ValueError, OSError):  # It fails again when it is wanted, and is then left out.
            frames = []
        # A file of one frame may have been read whole, so it is not kept open.
        yield from frames if len(frames) > 1 else [Listed(name, partial(_only_frame, name, request))]


def _for_images(item: Any, request: Request) -> Request:
    """The request without its `channel_axis`, if that has already served to name an array's axes."""
    if isinstance(item, Image):
        return request
    return replace(request, options=request.options | {"channel_axis": None})


def _opened(name: str, request: Request) -> Image:
    return as_asked(formats.open_image(name, request.hdu), request)


def _only_frame(name: str, request: Request) -> Image:
    return _frames_of(_opened(name, request), name)[0].open()


def _as_image(item: Any, request: Request, several: bool) -> Image:
    """Wrap an array as an image. If it holds `several` frames, its first axis lists them."""
    if isinstance(item, Image):
        return item
    if is_nddata(item):
        from ..files import nddata

        image = nddata.as_image(item)
        flags: Json = {} if item.mask is None else {"flags": np.broadcast_to(item.mask, item.data.shape)}
        return replace(image, extras=image.extras | Extras(quality=flags))
    if np.ma.isMaskedArray(item):
        item = np.ma.filled(item.astype(np.float32), np.nan)
    data = item.data if hasattr(item, "dims") else item
    data = data if is_lazy(data) else numeric("frames", data)
    letters = list("TYX" if several and data.ndim > 2 else "YX")
    channel_axis = request.options.get("channel_axis")
    if data.ndim == len(letters) + 1:
        if channel_axis is None and data.shape[-1] <= _MOST_BANDS:
            channel_axis = -1
        if channel_axis is not None:
            letters.insert(channel_axis % data.ndim, "S" if channel_axis % data.ndim == len(letters) else "C")
    if data.ndim != len(letters):
        remedy = "each must be a 2D image; if it has channels, give channel_axis"
        raise ValueError(f"frames of shape {data.shape} cannot be combined: {remedy}")
    return Image(data, "".join(letters))


def _frames_of(image: Image, name: str) -> list[Listed]:
    """List the 2D frames of an image, without reading them."""
    shape = image.data.shape
    kept = [axis for axis, letter in enumerate(image.axes) if letter in "YXCS" and shape[axis] > 1]
    lead = [axis for axis in range(len(shape)) if axis not in kept]
    if any(image.axes[axis] not in "TQ" and shape[axis] > 1 for axis in lead):
        remedy = "only 2D frames can be; if the file's axes are wrong, --axes says which one is T"
        raise ValueError(f"{name or 'an image'} with axes {image.axes} cannot be combined: {remedy}")
    letters = "".join(image.axes[axis] for axis in kept)

    def frame(place: Shape) -> Image:
        fixed = dict(zip(lead, place, strict=True))
        return viewed(image, lambda data: arranged(data, kept, fixed), letters)

    places = list(np.ndindex(*(shape[axis] for axis in lead)))
    if len(places) == 1:
        return [Listed(name, partial(frame, places[0]))]
    prefix = f"{name}, " if name else ""
    return [Listed(f"{prefix}frame {n}", partial(frame, place)) for n, place in enumerate(places)]


class Reader:
    """Reads exposures as the planes that are stacked. The camera and seeing are a `reference`'s."""

    def __init__(self, reference: Image, psf: PsfLike, request: Request) -> None:
        """`psf` is the reference's, if it is known."""
        self.reference = reference
        options = {name: request.options[name] for name in _OF_CAMERA if name in request.options}
        self._request = Request("", psf, Path(), options | {"refine": False}, clean_psf=request.clean_psf)
        job = self._planned(reference)
        self.job = stages.calibrate(job, job.source(np.asarray(reference.data)), Clock())
        self._jobs = {reference.data.shape: self.job}
        self.width = float(np.mean([channel.psf.core.fwhm[1:] for channel in self.job.channels]))
        if reference.extras.get("lossy"):
            self.width = max(self.width, _NARROWEST_IN_VIDEO)
        self._core = Psf(gaussian(_SHARPER * self.width / FWHM_PER_SIGMA)).core
        self._sky_places = self._on_sky(reference)

    @property
    def binning(self) -> int:
        """The pixels of the image along the side of one of the planes'."""
        return 2 if self.job.conversion.mosaic else 1

    @property
    def sites(self) -> Array:
        return _SITES if self.job.conversion.mosaic else np.zeros((1, 2))

    def _planned(self, image: Image) -> Job:
        """Plan the conversion of an exposure to light, or refuse one that cannot be used."""
        if image.record:
            raise Unusable("it is a result of fastdeblur's, and no exposure")
        sides = dict(zip(image.axes, image.data.shape, strict=True))
        if min(sides.get("Y", 1), sides.get("X", 1)) < _SMALLEST:
            raise Unusable(f"it has under {_SMALLEST} pixels along a side, too few to register")
        job = prepare(replace(image, extras=image.extras | {"quality": {}, "notes": []}), self._request).job
        if len(job.layout.frame) != 2:
            raise ValueError("frames are combined under a 2D PSF")
        return job

    def read(self, image: Image) -> Recorded:
        """Read an exposure, free of its dark and flat, with NaN at its flaws."""
        if image.record or image.data.shape not in self._jobs:
            self._jobs[image.data.shape] = self._planned(image)
        job = self._jobs[image.data.shape]
        if job.layout.channels != self.job.layout.channels:
            raise Unusable(f"it has {job.layout.channels} channel(s), and not {self.job.layout.channels}")
        own = quality.planes_of(image, job.options.find_flaws, None, None)
        bad = quality.bad_pixels(own, image.extras.get("bad_bits", -1))
        if bad is not None:
            bad = Conversion(mosaic=job.conversion.mosaic).to_light(np.asarray(bad), measured=True)
        source = job.source(np.asarray(image.data), bad)
        planes = np.empty((job.layout.channels, *job.layout.frame), np.float32)
        clipped = None
        for (number, index), response in zip(job.frames(), responses_of(job), strict=True):
            where = self._fill(planes[number], source.read(index), number, response)
            if where is not None and where.any():
                clipped = np.zeros(planes.shape, bool) if clipped is None else clipped
                clipped[number] = where
        return Recorded(planes, clipped, self._by_wcs(image), bool(image.extras.get("lossy")))

    def _fill(self, out: Array, frame: Frame, number: int, response: Array | None) -> Array | None:
        """Put one channel in `out`. Returns where it is clipped; those pixels are kept, as lower limits."""
        channel = self.job.channels[number]
        options = channel.options
        inspection = channel.inspected(frame, self._core)
        clipped = inspection.clipped(frame)
        copy(frame.pixels, out)
        if isinstance(frame.background, np.ndarray):  # Its pattern lies on the detector, and not on the sky.
            out -= frame.background - frame.background.min()
        if response is not None:
            offset = np.float32(options.offset or 0)
            out[...] = (out - offset) / response + offset
        if inspection.frame.mask is not None:
            flaws = inspection.frame.mask if clipped is None else inspection.frame.mask & ~clipped
            np.copyto(out, np.nan, where=flaws)
        return clipped

    def _on_sky(self, image: Image) -> Any:
        """The places on the sky of the reference's `block_centres`; None without a WCS."""
        if (wcs := _celestial(image)) is None:
            return None
        rows, columns = (block_centres(self.job.layout.frame) + 0.5) * self.binning - 0.5
        return wcs.pixel_to_world(columns, rows)

    def _by_wcs(self, image: Image) -> Placement | None:
        """Place an exposure on the reference by their WCS, or return None if that cannot be done."""
        if self._sky_places is None or (wcs := _celestial(image)) is None:
            return None
        try:
            with quietly():
                columns, rows = wcs.world_to_pixel(self._sky_places)
        except Exception:  # A distortion that cannot be inverted raises a type of astropy's own.
            return None
        places = (np.array([rows, columns]) + 0.5) / self.binning - 0.5
        return Placement.through(places, self.job.layout.frame) if math.isfinite(places.sum()) else None


def responses_of(job: Job) -> list[Array | None]:
    """For each channel, the smooth part of the flat; None if there is no flat."""
    conversion = job.conversion
    if conversion.detector is None or conversion.detector.smooth.size == 1:
        return [None] * job.layout.channels
    smooth = np.broadcast_to(conversion.detector.smooth, conversion.mosaic or job.layout.shape)
    smooth = Conversion(mosaic=conversion.mosaic).to_light(smooth, measured=True)
    return [smooth[index] for _, index in job.frames()]


def _celestial(image: Image) -> Any:
    if "header" not in image.extras:
        return None
    from ..files.fitsheader import celestial_wcs

    return celestial_wcs(image.extras["header"])
