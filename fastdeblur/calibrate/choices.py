"""A `Calibration`: the plain record of all the choices by which an image is restored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arrays import Array, Index, Shape, Sliceable
from ..model import ADAPTIVE, TV, Blend, Finding, Options, is_lazy
from ..model.lazy import OnDisk, as_dask
from ..operators import ANY_ERROR, MOST_TAPS, Core, Psf, Split, SplitError
from ..psf.annotated import AnnotatedPsf
from ..psf.grids import on_grid
from ..psf.transform import moved
from ..solvers import Backend, Camera, Frame, Source, backend_for
from ..stacking.grids import Lattice
from .conversion import Conversion
from .flaws import Inspection, inspect
from .layout import Layout
from .noise import NoiseEstimate
from .noise_spectrum import NoiseSpectrum
from .sites import inspect_sites, psf_on_sites

_TAIL = 0.015  # The share of the PSF's light that a thin margin may lack on each side.
_HAZY_TAIL = 0.06  # The same where the haze gives the margin a start.


@dataclass(frozen=True)
class Channel:
    """What the frames and tiles of a channel share. `psf` is the part of `used` applied at full size."""

    options: Options
    used: AnnotatedPsf
    psf: Psf
    split: Split | None
    given: Psf | None = None  # The middle of the PSF that the user gave, if any, for the report.
    # Until the pixels have been looked at, the defaults of these stand in.
    camera: Camera = Camera()
    weight: float = 0.01
    blend: Blend = ((1.0, ADAPTIVE),)
    spectrum: NoiseSpectrum = NoiseSpectrum()
    estimated: bool = False  # Whether the camera was measured on the image.
    provisional: bool = False  # Whether that image had no scene, so that the choices should not outlive it.
    seeks_flaws: bool = False
    guide_noise: float = 0.0  # For a band of a colour image: the variance of its guide over that of photons.
    findings: tuple[Finding, ...] = ()
    lattice: Lattice | None = None  # How its data lie on a new grid. The `camera` is then that grid's.
    output_share: float = 1.0  # The share of its pixels that the output has: under 1 if that is a mosaic.
    noise: NoiseEstimate | None = None  # Until it is calibrated: its noise, if that is known beforehand.
    corner: Sequence[int] = (0, 0)  # Where the tile starts that it has been placed at.

    @property
    def passes(self) -> bool:
        """Whether it is copied, not restored."""
        return self.used.source == "none"

    @property
    def backend(self) -> Backend:
        """The solver of its prior, once it has been calibrated."""
        return backend_for(self.blend)

    @property
    def tv_weight(self) -> float | None:
        """The weight if the prior is TV alone; otherwise None."""
        return self.weight if self.blend == ((1.0, TV),) else None

    @property
    def share(self) -> float:
        """The light of the solver's estimate, over that of the result."""
        return (self.split.share if self.split else 1) / self.used.scale

    @property
    def whole_shift(self) -> Shape:
        """The whole pixels of a chromatic shift. The PSF takes out only the fraction that is left."""
        return tuple(map(round, self.used.shift))

    def inspected(self, frame: Frame, core: Core) -> Inspection:
        """Find the flaws of a frame or a tile, under this core of the PSF."""
        guessed = self.used.source == "fitted"
        if self.lattice is None or frame.sites is None:
            return inspect(frame, self.options, core, self.camera, self.seeks_flaws, guessed)
        coarse = psf_on_sites(core.fwhm, self.options.fill, self.lattice, frame.pixels.ndim).core
        return inspect_sites(
            frame,
            self.lattice,
            lambda plane: inspect(plane, self.options, coarse, self.own_camera, self.seeks_flaws, guessed),
        )

    @property
    def own_camera(self) -> Camera:
        """The noise model of the camera's own pixels."""
        if self.lattice is None:
            return self.camera
        return replace(
            self.camera.scaled(self.lattice.share), pedestal=self.camera.pedestal / self.lattice.share
        )

    def filled(self, frame: Frame) -> Frame:
        """A frame as it was read, with a value at each of its pixels."""
        return frame if self.lattice is None else self.lattice.filled(frame)

    def aligned(self, values: Array) -> Array:
        """A map of the frame, moved back by the whole shift. Its edges repeat."""
        for axis, shift in enumerate(self.whole_shift, -len(self.whole_shift)):
            if shift:
                values = values.take(np.arange(values.shape[axis]) + shift, axis, mode="clip")
        return values

    @classmethod
    def planned(
        cls, options: Options, psf: AnnotatedPsf, frame: Shape, tolerance: SplitError = ANY_ERROR
    ) -> "Channel":
        """Plan a channel.

        Its PSF is split into core and wings only if that errs by no more than `tolerance`.
        """
        if psf.field is not None and options.method.solves:
            raise ValueError(f"{options.method.name} needs one PSF for the whole image: use method='auto'")
        if options.errors:
            _require_errors(options)
        applied: Psf = on_grid(psf, options)
        if psf.shift:
            applied = replace(applied, values=moved(applied.values, psf.shift - np.round(psf.shift)))
        # The paper's solvers, and TV with a tolerance of its own, get the model exactly as stated.
        exact = options.tol is not None and options.weight != "auto" and options.blend == ((1.0, TV),)
        whole = exact or options.method.name != "auto" or options.periodic
        if whole or psf.pending or (split := Split.of(applied, frame, tolerance)) is None:
            return cls(options, psf, _applied(applied, options, _TAIL), None)
        if backend_for(options.blend).refines_split:
            split = split.for_points()
        if psf.optics is not None:  # It may be larger than the stack, and can be computed again.
            psf = replace(psf, values=split.core.values, field=split.core.field)
        return cls(options, psf, _applied(split.core, options, _HAZY_TAIL), split)

    def under(self, psf: AnnotatedPsf, frame: Shape, tolerance: SplitError = ANY_ERROR) -> "Channel":
        """The channel with another PSF, or another split of it, and its other choices as they are."""
        planned = self.planned(self.options, psf, frame, tolerance)
        return replace(self, used=planned.used, psf=planned.psf, split=planned.split)

    def noting(self, *findings: Finding) -> "Channel":
        return replace(self, findings=(*self.findings, *findings))

    def placed(self, corner: Sequence[int]) -> "Channel":
        """The channel for a tile that starts at this pixel of the frame."""
        return replace(self, psf=self.psf.placed(corner), corner=tuple(corner))


@dataclass(frozen=True, eq=False)
class Calibration:
    """How an image is restored: its layout, its options, and the choices for each channel and frame."""

    layout: Layout
    options: Options
    channels: Sequence[Channel]
    conversion: Conversion = Conversion()  # From the user's image to the light that is restored.
    axes: str = ""  # Those of the light.
    names: Sequence[str] = ()  # The channels' names, if the image has any.
    unit: str = ""  # The unit of the spacing, if the image has one.
    findings: tuple[Finding, ...] = ()  # Those that are of no one channel.
    own: Mapping[int, Channel] = field(default_factory=dict)  # By frame: choices that only it has.

    @property
    def input_shape(self) -> Shape:
        """That of the image, with its axes in the light's order."""
        grid = self.conversion.regridding
        shape = self.layout.shape[1:] if grid and grid.pattern else self.layout.shape
        return tuple(
            n // grid.upsample if grid and axis in grid.across else n for axis, n in enumerate(shape)
        )

    def frames(self) -> list[tuple[int, Index]]:
        """Each frame's channel and index."""
        return [(c, index) for c in range(self.layout.channels) for index in self.layout.indices(c)]

    def choices(self) -> list[Channel]:
        """The choices for each of the `frames`."""
        each = self.layout.frames_a_channel
        return [self.own.get(n, self.channels[n // each]) for n in range(each * self.layout.channels)]

    def without_functions(self) -> "Calibration":
        """A copy for a result to keep, with none of the user's functions."""

        def quiet(one: Any) -> Any:
            return replace(one, options=replace(one.options, callback=None, progress=False))

        own = {number: quiet(one) for number, one in self.own.items()}
        return replace(quiet(self), channels=list(map(quiet, self.channels)), own=own)

    def for_tiles(self) -> "Calibration":
        """A copy that is light enough to send with every tile."""

        def light(channel: Channel) -> Channel:
            used = channel.used
            bare = AnnotatedPsf(channel.psf.values, source=used.source, scale=used.scale, shift=used.shift)
            return replace(channel, used=bare)

        quiet = self.without_functions()
        options = replace(quiet.options, mask=None, background=0.0)
        own = {number: light(one) for number, one in quiet.own.items()}
        return Calibration(self.layout, options, list(map(light, quiet.channels)), own=own)

    def maps(self) -> tuple[Array | None, Array | float]:
        """The options' mask and background, on the light's pixels."""
        mask = self.options.mask
        background = self.options.background
        return (
            None if mask is None else self.layout.spread("mask", mask),
            background if isinstance(background, float) else self.layout.spread("background", background),
        )

    def source(self, image: Sliceable, hidden: Array | None = None) -> Source:
        """The user's image as light, with its mask and background. `hidden` is the image's own mask."""
        conversion = self.conversion
        if hidden is not None:
            hidden = conversion.on_grid(hidden)
        mask, background = self.maps()
        if mask is not None:
            hidden = mask if hidden is None else mask | hidden
        light = conversion.to_light(image)
        grid = conversion.regridding
        sites = grid.sites(self.layout.shape) if grid and self.channels[0].lattice else None
        return Source(light, hidden, background, None, conversion.recorded(image), conversion.coverage, sites)

    def guided(self, source: Source) -> Source:
        """Add the guide that the bands of a colour image share. If the pixels are on disk, it is lazy."""
        if (axis := self.layout.channel_axis) is None or not any(c.guide_noise for c in self.channels):
            return source
        pixels = as_dask(source.pixels, "16MiB") if isinstance(source.pixels, OnDisk) else source.pixels
        total = 0
        sharing = {band: channel for band, channel in enumerate(self.channels) if channel.guide_noise}
        for band, channel in sharing.items():
            index = (slice(None),) * axis + (slice(band, band + 1),)
            light = (pixels[index] - np.float64(channel.camera.zero)).astype(self.options.dtype)
            if channel.lattice and channel.lattice.span == 1 and source.sites is not None:
                sites = as_dask(source.sites, "16MiB") if is_lazy(pixels) else source.sites
                light = light * (sites[index] > 0) / channel.lattice.density
            total = total + light * (channel.camera.gain / len(sharing))
        return source._replace(guide=np.broadcast_to(total, pixels.shape))

    def read(self, source: Source, index: Index) -> Frame:
        """A frame or a part of one, with the neighbours that it may draw on."""
        earlier, later = self.layout.neighbours(index, self.options.neighbours)
        before = tuple(map(source.read, earlier))
        after = tuple(map(source.read, later))
        return replace(source.read(index), before=before, after=after)


def _require_errors(options: Options) -> None:
    """Raise unless errors can be estimated under these options."""
    if not (backend_for(options.blend).estimates_errors or options.add_residuals):
        remedy = "leave out prior, weight and method; or add the residuals, whose noise is known"
        raise ValueError(f"only the default prior estimates its errors: {remedy}")
    if options.gain is None and options.as_stated:
        raise ValueError(
            "errors need the camera's gain, which this method assumes: give gain, or gain='auto'"
        )


def _applied(psf: Psf, options: Options, tail: float) -> Psf:
    """Give a stack's PSF a thin margin, if the solver allows that and no transform along z is needed."""
    compact = psf.values.ndim == 3 and 1 < len(psf.values) <= MOST_TAPS
    return psf.lean(tail) if compact and backend_for(options.blend).thin_margin else psf
