"""Reading each exposure as the planes that are stacked: free of its dark, its flat and its flaws."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..calibrate import Calibration, for_channels, plan, quality
from ..calibrate.conversion import Conversion
from ..kernels.bands import copy
from ..model import Clock, Options, gathering, say
from ..model.image import Image, Quality
from ..operators import FWHM_PER_SIGMA, Psf
from ..psf.shapes import gaussian
from ..quiet import quietly
from ..solvers import Frame
from ..stacking.placement import Placement, block_centres
from ..stacking.stack import Recorded, Unusable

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
_SITES = np.array([(-1, -1), (-1, 1), (1, -1), (1, 1)]) / 4  # Of a mosaic, from the middle of their block.


class Listed(NamedTuple):
    """An exposure's name, and a function that opens it."""

    name: str
    open: Callable[[], Image]
    file: str = ""  # The file that it is one frame of, if it has no file of its own.


class Reader:
    """Reads exposures as the planes that are stacked. The camera and seeing are a `reference`'s."""

    def __init__(self, reference: Image, psf: Any, options: Options) -> None:
        """`psf` is the reference's, if it is known."""
        self.reference = reference
        camera = {name: getattr(options, name) for name in _OF_CAMERA}
        self._options = Options(psf=psf, refine=False, clean_psf=options.clean_psf, **camera)
        self.calibration = for_channels(self._planned(reference), reference, Clock())
        self._plans = {reference.data.shape: self.calibration}
        self.width = float(np.mean([channel.psf.core.fwhm[1:] for channel in self.calibration.channels]))
        if reference.encoding.lossy:
            self.width = max(self.width, _NARROWEST_IN_VIDEO)
        self._core = Psf(gaussian(_SHARPER * self.width / FWHM_PER_SIGMA)).core
        self._sky_places = self._on_sky(reference)

    @property
    def binning(self) -> int:
        """The pixels of the image along the side of one of the planes'."""
        return 2 if self.calibration.conversion.mosaic else 1

    @property
    def sites(self) -> Array:
        return _SITES if self.calibration.conversion.mosaic else np.zeros((1, 2))

    def _planned(self, image: Image) -> Calibration:
        """Plan the conversion of an exposure to light, or refuse one that cannot be used."""
        if image.record:
            raise Unusable("it is a result of fastdeblur's, and no exposure")
        sides = dict(zip(image.axes, image.data.shape, strict=True))
        if min(sides.get("Y", 1), sides.get("X", 1)) < _SMALLEST:
            raise Unusable(f"it has under {_SMALLEST} pixels along a side, too few to register")
        calibration = plan(replace(image, quality=Quality(), findings=()), self._options)
        for finding in calibration.findings:
            say(finding)
        if len(calibration.layout.frame) != 2:
            raise ValueError("frames are combined under a 2D PSF")
        return calibration

    def read(self, image: Image) -> Recorded:
        """Read an exposure, free of its dark and flat, with NaN at its flaws."""
        if image.record or image.data.shape not in self._plans:
            self._plans[image.data.shape] = self._planned(image)
        calibration = self._plans[image.data.shape]
        if calibration.layout.channels != self.calibration.layout.channels:
            raise Unusable(
                f"it has {calibration.layout.channels} channel(s), and not {self.calibration.layout.channels}"
            )
        with gathering():  # A night would have a note for each frame.
            bad = quality.bad_pixels(quality.planes_of(image, calibration.options), image.quality.bad_bits)
        masks = [np.asarray(one) for one in (bad, image.mask) if one is not None]
        source = calibration.source(np.asarray(image.data), np.any(masks, 0) if masks else None)
        planes = np.empty((calibration.layout.channels, *calibration.layout.frame), np.float32)
        clipped = None
        for (number, index), response in zip(calibration.frames(), responses_of(calibration), strict=True):
            where = self._fill(planes[number], source.read(index), number, response)
            if where is not None and where.any():
                clipped = np.zeros(planes.shape, bool) if clipped is None else clipped
                clipped[number] = where
        return Recorded(planes, clipped, self._by_wcs(image), image.encoding.lossy)

    def _fill(self, out: Array, frame: Frame, number: int, response: Array | None) -> Array | None:
        """Put one channel in `out`. Returns where it is clipped; those pixels are kept, as lower limits."""
        channel = self.calibration.channels[number]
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
        if (wcs := image.wcs and image.wcs()) is None:
            return None
        rows, columns = (block_centres(self.calibration.layout.frame) + 0.5) * self.binning - 0.5
        return wcs.pixel_to_world(columns, rows)

    def _by_wcs(self, image: Image) -> Placement | None:
        """Place an exposure on the reference by their WCS, or return None if that cannot be done."""
        if self._sky_places is None or (wcs := image.wcs and image.wcs()) is None:
            return None
        try:
            with quietly():
                columns, rows = wcs.world_to_pixel(self._sky_places)
        except Exception:  # A distortion that cannot be inverted raises a type of astropy's own.
            return None
        places = (np.array([rows, columns]) + 0.5) / self.binning - 0.5
        return (
            Placement.through(places, self.calibration.layout.frame) if math.isfinite(places.sum()) else None
        )


def responses_of(calibration: Calibration) -> list[Array | None]:
    """For each channel, the smooth part of the flat; None if there is no flat."""
    conversion = calibration.conversion
    if conversion.detector is None or conversion.detector.smooth.size == 1:
        return [None] * calibration.layout.channels
    smooth = np.broadcast_to(conversion.detector.smooth, conversion.mosaic or calibration.layout.shape)
    smooth = Conversion(mosaic=conversion.mosaic).to_light(smooth, measured=True)
    return [smooth[index] for _, index in calibration.frames()]
