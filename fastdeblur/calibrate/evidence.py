"""The crops and the points of one channel, from which its automatic choices are made."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from ..arrays import Array, Index, Window, within
from ..model import Options
from ..operators import Psf
from ..psf.measured import Survey, TooFewPoints
from ..solvers import Frame, Source
from . import sampling
from .camera import Inspected, inspected
from .choices import Calibration
from .frames import FEWEST, survey
from .sites import noise_on_grid, planes_of, psf_on_sites
from .spectra import Repeats

_SMALLEST = 24  # The least side of a frame that can say anything of its PSF.


class Evidence:
    """Reads and inspects each part of a channel once, when it is first wanted."""

    def __init__(self, planned: Calibration, number: int, source: Source) -> None:
        self.given = planned.channels[number]
        self.layout = planned.layout
        self.source = source
        self._number = number
        self.options = self.given.options
        self.indices = list(planned.layout.indices(number))
        self.frame = planned.layout.frame
        self._last_inspected: tuple[Psf, Inspected] | None = None

    @cached_property
    def _as_read(self) -> list[sampling.Crop]:
        return sampling.sample(self.source, self.indices, self.frame)

    @cached_property
    def crops(self) -> list[sampling.Crop]:
        return [crop._replace(frame=self.given.filled(crop.frame)) for crop in self._as_read]

    def spread(self) -> Iterator[Frame]:
        return (
            self.given.filled(crop.frame) for crop in sampling.spread(self.source, self.indices, self.frame)
        )

    def read(self, index: Index) -> Frame:
        return self.given.filled(self.source.read(index))

    def pixels(self, number: int, window: Window) -> Array:
        """Part of a frame, as floats."""
        return self.read(within(self.indices[number], window)).floats()

    @cached_property
    def _repeats(self) -> Repeats | None:
        """The crops in the frame before or after, or else in another colour."""
        if len(self.frame) == 3:
            return None
        if len(self.indices) > 1:
            return Repeats([self.pixels(abs(crop.number - 1), crop.window) for crop in self.crops], True)
        if not self.layout.colour:
            return None
        (other,) = self.layout.indices(abs(self._number - 1))
        return Repeats([self.read(within(other, c.window)).floats() for c in self.crops], False)

    def inspected(self, psf: Psf) -> Inspected:
        if self._last_inspected is None or self._last_inspected[0] is not psf:
            self._last_inspected = psf, self._inspect(psf, self.options)
        return self._last_inspected[1]

    def _inspect(self, psf: Psf, options: Options) -> Inspected:
        """Find the crops' noise and flaws. On a new grid, that is done on the camera's own pixels."""
        given = self.given
        frames = [crop.frame for crop in self._as_read]
        if given.noise is not None:
            return Inspected([], given.noise).on(frames, psf, options)
        if given.lattice is None:
            return inspected(frames, psf, options, self._repeats)
        planes = [plane for frame in frames for plane in planes_of(frame, given.lattice)]
        coarse = psf_on_sites(psf.core.fwhm, options.fill, given.lattice, len(self.frame))
        noise = noise_on_grid(inspected(planes, coarse, options).noise, given.lattice.share, options.fill)
        channel = replace(given, camera=noise.camera, seeks_flaws=options.find_flaws and noise.noisy)
        return Inspected([channel.inspected(frame, psf.core).frame for frame in frames], noise)

    def of_psf(self, psf: Psf) -> Inspected | None:
        """Crops that can tell of the PSF, if any can. They lack flaws, which would pass for detail."""
        if len(self.frame) < 2 or min(self.frame[-2:]) < _SMALLEST:
            return None
        if self.options.find_flaws:
            return self.inspected(psf)
        return self._inspect(psf, replace(self.options, find_flaws=True))

    @cached_property
    def points(self) -> Survey | None:
        try:
            return self.survey(FEWEST["auto"])
        except TooFewPoints:
            return None

    def survey(self, fewest: int) -> Survey:
        """Find the points in the crop's frame that has the most contrast."""
        if len(self.frame) < 2:
            raise TooFewPoints("beads or stars must be in a 2D or 3D image, not in a line")
        index = self.indices[self.crops[-1].number]
        return survey(lambda window: self.read(within(index, window)), self.frame, self.options, fewest)
