"""Reading each exposure as the planes that are stacked: free of its dark, its flat and its flaws."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Shape, Window
from ..calibrate import Calibration, for_channels, plan, quality
from ..calibrate.shape import UnknownPsf
from ..kernels.bands import copy
from ..model import Clock, Options, gathering, say
from ..model.image import Image, Quality
from ..operators import FWHM_PER_SIGMA, Psf
from ..psf.shapes import gaussian
from ..quiet import quietly
from ..solvers import Frame
from ..stacking.grids import Lattice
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
    "bias",
    "dark",
    "flat",
    "dark_exposures",
    "flat_filters",
    "debayer",
    "find_flaws",
)
_NARROWEST_IN_VIDEO = 3.0  # Pixels. The edges that compression leaves would pass for a narrower PSF.
_SMALLEST = 32  # Pixels along each side.
_SHARPER = 0.7  # Seeing varies, so spikes are sought under a PSF with this share of the reference's width.
_USUAL_SIGMA = 1.5  # Of the PSF of a reference that cannot tell its own.


class Listed(NamedTuple):
    """An exposure's name, and a function that opens it."""

    name: str
    open: Callable[[], Image]
    file: str = ""  # The file that it is one frame of, if it has no file of its own.
    filter: str = ""
    seconds: float = 0.0
    is_stack: bool = False
    is_element: bool = False  # Whether its file lists it along the axis H.


def opened(exposure: Listed) -> Image:
    """Read an exposure's pixels into memory."""
    try:
        image = exposure.open()
        return replace(image, data=np.asarray(image.data))
    except (ValueError, OSError) as error:
        raise Unusable(str(error)) from error


class Reader:
    """Reads exposures as the planes that are stacked. The camera and seeing are a `reference`'s.

    A colour mosaic has four planes of half its size: red, the two greens, and blue.
    """

    def __init__(self, reference: Image, psf: Any, options: Options) -> None:
        """`psf` is the reference's, if it is known."""
        self.reference = reference
        camera = {name: getattr(options, name) for name in _OF_CAMERA}
        self._options = Options(psf=psf, refine=False, clean_psf=options.clean_psf, **camera)
        try:
            self.calibration = for_channels(self._planned(reference), reference, Clock())
        except UnknownPsf:  # The stack is deeper, and may yet tell it.
            self._options = replace(
                self._options, psf=gaussian([_USUAL_SIGMA] * (2 + ("Z" in reference.axes)))
            )
            self.calibration = for_channels(self._planned(reference), reference, Clock())
        self._plans = {self._kind(reference): self.calibration}
        grid = self.calibration.conversion.regridding
        self.binning = 2 if grid else 1  # The pixels of the image along the side of one of the planes'.
        self.channels = (0, 1, 1, 2) if grid else tuple(range(self.calibration.layout.channels))
        sigma = np.mean([channel.psf.core.fwhm[1:] for channel in self.calibration.channels]) / FWHM_PER_SIGMA
        self.width = (
            FWHM_PER_SIGMA * math.sqrt(max(sigma**2 - self.calibration.options.fill, 0.1)) / self.binning
        )
        if reference.encoding.lossy:
            self.width = max(self.width, _NARROWEST_IN_VIDEO)
        self._core = Psf(gaussian(_SHARPER * self.width / FWHM_PER_SIGMA)).core
        self._shape = tuple(n // self.binning for n in self.calibration.layout.frame)
        self._sky_places = self._on_sky(reference)

    @property
    def zeros(self) -> list[float]:
        """Each plane's value of no variance."""
        return [self.calibration.channels[number].camera.zero for number in self.channels]

    def responses(self) -> list[Array | None]:
        """For each channel of the reference, the smooth part of the flat; None if there is no flat."""
        return _responses(self.calibration)

    def _kind(self, image: Image) -> tuple[object, ...]:
        """What exposures must share to be converted alike."""
        seconds = f"{image.exposure or 0:.2g}" if self._options.dark else ""
        return image.data.shape, image.mosaic, seconds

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
        if len(calibration.layout.frame) != (rank := 2 + ("Z" in image.axes)):
            raise ValueError(f"these exposures are combined under a {rank}D PSF")
        return calibration

    def read(self, image: Image) -> Recorded:
        """Read an exposure, free of its dark and flat, with NaN at its flaws."""
        if image.record or self._kind(image) not in self._plans:
            self._plans[self._kind(image)] = self._planned(image)
        calibration = self._plans[self._kind(image)]
        if (kind := _described(calibration)) != _described(self.calibration):
            raise Unusable(f"it has {kind}, and not {_described(self.calibration)}")
        with gathering():  # A night would have a note for each frame.
            bad = quality.bad_pixels(quality.planes_of(image, calibration.options), image.quality.bad_bits)
        masks = [np.asarray(one) for one in (bad, image.mask) if one is not None]
        source = calibration.source(np.asarray(image.data), np.any(masks, 0) if masks else None)
        shape = tuple(n // self.binning for n in calibration.layout.frame)
        planes = np.empty((len(self.channels), *shape), np.float32)
        clipped = None
        sites = list[Any]()
        for (number, index), response in zip(calibration.frames(), _responses(calibration), strict=True):
            frame = source.read(index)
            for window in _windows(frame, calibration.channels[number].lattice, shape):
                where = self._fill(
                    planes[len(sites)],
                    frame.cut(window),
                    number,
                    None if response is None else response[window],
                )
                if where is not None and where.any():
                    clipped = np.zeros(planes.shape, bool) if clipped is None else clipped
                    clipped[len(sites)] = where
                sites.append([(side.start + 0.5) / self.binning - 0.5 for side in window[-2:]])
        return Recorded(planes, np.array(sites), clipped, self._by_wcs(image), image.encoding.lossy)

    def _fill(self, out: Array, frame: Frame, number: int, response: Array | None) -> Array | None:
        """Put one plane in `out`. Returns where it is clipped; those pixels are kept, as lower limits."""
        channel = self.calibration.channels[number]
        channel = replace(channel, camera=channel.own_camera, lattice=None)
        inspection = channel.inspected(frame, self._core)
        clipped = inspection.clipped(frame)
        copy(frame.pixels, out)
        if isinstance(frame.background, np.ndarray):  # Its pattern lies on the detector, and not on the sky.
            out -= frame.background - frame.background.min()
        if response is not None:
            offset = np.float32(channel.options.offset or 0)
            out[...] = (out - offset) / response + offset
        if inspection.frame.mask is not None:
            flaws = inspection.frame.mask if clipped is None else inspection.frame.mask & ~clipped
            np.copyto(out, np.nan, where=flaws)
        return clipped

    def _on_sky(self, image: Image) -> Any:
        """The places on the sky of the reference's `block_centres`; None without a WCS."""
        if len(self._shape) > 2 or (wcs := image.wcs and image.wcs()) is None:
            return None
        rows, columns = (block_centres(self._shape) + 0.5) * self.binning - 0.5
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
        return Placement.through(places, self._shape) if math.isfinite(places.sum()) else None


def _described(calibration: Calibration) -> str:
    if calibration.conversion.regridding:
        return "a colour mosaic"
    return f"{calibration.layout.channels} channel(s) in {len(calibration.layout.frame)}D"


def _windows(frame: Frame, lattice: Lattice | None, shape: Shape) -> list[Window]:
    """Those that pick each plane of this `shape` from a channel."""
    if lattice is None or frame.sites is None:
        return [tuple(slice(0, n) for n in shape)]
    windows = lattice.windows(frame.sites)
    return [tuple(slice(side.start, 2 * n, 2) for side, n in zip(one, shape, strict=True)) for one in windows]


def _responses(calibration: Calibration) -> list[Array | None]:
    detector = calibration.conversion.detector
    if detector is None or detector.smooth.size == 1:
        return [None] * calibration.layout.channels
    smooth = np.broadcast_to(detector.smooth, calibration.layout.shape)
    return [smooth[index] for _, index in calibration.frames()]
