"""The choices for each channel: first its PSF, and then its noise model and weight."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from .. import progress
from ..arrays import Array, Index, Window, within
from ..kernels import blas, threads
from ..model import Clock, Finding, Options
from ..model.image import Image
from ..operators import FWHM_PER_SIGMA, Psf
from ..psf import chromatic, pictures
from ..psf.annotated import AnnotatedPsf, PendingPsf
from ..psf.grids import on_grid
from ..psf.measured import Survey, TooFewPoints
from ..psf.microscope import Optics
from ..psf.transform import shear_of
from ..solvers import Frame, Source, backend_for
from ..stacking import offer
from . import aberration, sampling, shape
from .bands import with_guide
from .camera import Inspected, as_stated, decide, inspected, keeping_negatives
from .choices import Calibration, Channel
from .darkness import with_scaling
from .detector import check_dark, require_no_offset
from .frames import FEWEST, for_frames, survey
from .outputs import deskewing_for
from .sites import noise_on_grid, planes_of, psf_on_sites
from .spectra import Repeats

_FEWEST_PLANES = 8  # The planes that a stack needs to show aberration.
_SMALLEST = 24  # The least side of a frame that can say anything of its PSF.
_CHROMATIC = 0.7  # The logarithm of the most by which the widths of two bands' PSFs may differ.
_LEAST_SHEAR = 0.3  # A stack that moves by fewer pixels a plane is upright.
_DEPLETIONS = (0, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 11, 15, 20, 30, 45, 70)  # Those that are tried for STED.
_PSF_SHARE = 0.7  # The PSF's share of the time that calibration takes.


def calibrate(planned: Calibration, image: Image, clock: Clock) -> Calibration:
    """Make the choices that a plan leaves to the pixels: first for each channel, and then for each frame."""
    return for_frames(for_channels(planned, image, clock), image, measured_here=True)


def for_channels(planned: Calibration, image: Image, clock: Clock) -> Calibration:
    """Make the choices that serve all the frames of a channel. Their time is added to the `clock`."""
    started = time.perf_counter()
    with (
        progress.stage(_share_of_time(planned)),
        blas.on_one_thread(),
        threads.context(planned.options.threads),
    ):
        progress.report(0)
        if (detector := planned.conversion.detector) and detector.assumes_no_offset:
            require_no_offset(image, detector)
        channels = _channels(planned, planned.source(image.data, image.mask))
    clock.choosing += time.perf_counter() - started
    calibration = replace(planned, channels=channels)
    if not planned.options.deskew:
        return calibration
    return replace(calibration, conversion=replace(planned.conversion, deskewing=deskewing_for(calibration)))


def _channels(planned: Calibration, source: Source) -> list[Channel]:
    """Settle each channel's PSF, and then its noise model and weight."""
    choosers = [_Chooser(planned, number, source) for number in range(len(planned.channels))]
    with progress.stage(_PSF_SHARE):
        psfs = _psfs(choosers, planned.layout.colour)
    channels = []
    for chooser, psf in zip(choosers, _with_shifts(planned, psfs), strict=True):
        with progress.stage((1 - _PSF_SHARE) / len(choosers)):
            channels.append(chooser.channel(psf))
    if not planned.layout.colour:
        return channels
    crop = choosers[1].crops[-1]
    return with_guide(channels, [chooser.pixels(crop.number, crop.window) for chooser in choosers])


def _psfs(choosers: list["_Chooser"], colour: bool) -> list[AnnotatedPsf]:
    """Each channel's PSF. The bands of a colour image that must find theirs do so in one way.

    The middle band leads, if it can. Unless all then show the same points, all take its PSF.
    """
    if not (colour and all(chooser.seeks_psf for chooser in choosers)):
        return [chooser.psf(1 / len(choosers)) for chooser in choosers]
    refusals = []
    for leader in (choosers[1], choosers[0], choosers[2]):
        try:
            psf = leader.psf(1 / 2)
        except ValueError as refusal:
            refusals.append(refusal)
        else:
            if psf.source == "fitted" or not all(chooser.has_points_like(psf) for chooser in choosers):
                return [replace(psf, points=None)] * len(choosers)
            return [psf if chooser is leader else chooser.psf_like(psf) for chooser in choosers]
    raise refusals[0]


def _share_of_time(planned: Calibration) -> float:
    """Roughly the share of a call's time that calibration takes, from the pixels that cost as much."""
    channel = planned.channels[0]
    options = channel.options
    pixels = 1e5
    if options.blend is None or (options.weight == "auto" and backend_for(options.blend).weight is None):
        pixels = 3e6
    elif channel.used.pending or options.refine is True:
        pixels = 1e6
    return min(1 / (1 + math.prod(planned.layout.shape) / (pixels * len(planned.channels))), 0.45)


def _with_shifts(planned: Calibration, psfs: list[AnnotatedPsf]) -> list[AnnotatedPsf]:
    """Measure the chromatic shifts: on beads that were given, or else on the points that gave the PSFs."""
    given = [channel.used.points for channel in planned.channels]
    points = [psf.points if beads is None else beads for beads, psf in zip(given, psfs, strict=True)]
    return chromatic.with_shifts(psfs, points, bool(planned.options.align_channels))


class _Chooser:
    """Makes the automatic choices for one channel, from crops of its frames."""

    def __init__(self, planned: Calibration, number: int, source: Source) -> None:
        self._given = planned.channels[number]
        self._layout = planned.layout
        self._source = source
        self._number = number
        self._options = self._given.options
        self._indices = list(planned.layout.indices(number))
        self._frame = planned.layout.frame
        self._flat = planned.layout.flat
        self._last_inspected: tuple[Psf, Inspected] | None = None

    @property
    def seeks_psf(self) -> bool:
        """Whether the channel's PSF is to come from its own pixels."""
        return self._given.used.pending is not None and self._given.used.optics is None

    def has_points_like(self, psf: AnnotatedPsf) -> bool:
        """Whether the channel has points that could be those which gave another its `psf`."""
        if self._points is None:
            return False
        widths = FWHM_PER_SIGMA * np.linalg.norm(self._points.locus.scale_at(np.zeros(2)), axis=0)
        return bool(np.abs(np.log(widths / psf.core.fwhm[-len(widths) :])).max() < _CHROMATIC)

    def psf_like(self, psf: AnnotatedPsf) -> AnnotatedPsf:
        """The PSF of the channel's own points, once another's `psf` has shown that they can be believed."""
        assert self._points is not None and self._given.used.pending is not None
        own = self._points.psf(self._given.used.pending.size, self._frame, psf.field is not None)
        return replace(pictures.described(own, psf.source), on_grid=True)

    def psf(self, share_of_time: float) -> AnnotatedPsf:
        """The channel's PSF, with all that the image has to say of it."""
        if self._given.passes:
            return self._given.used
        findings: tuple[Finding, ...] = ()
        if self._source.uncorrected is not None:
            findings = check_dark(self.crops[0].frame, self._options.offset or 0)
        with progress.stage(share_of_time):
            psf = self._settled(self._given.used)
        return replace(psf, findings=(*psf.findings, *findings)) if findings else psf

    def channel(self, psf: AnnotatedPsf) -> Channel:
        """The channel under this PSF, with its other choices made."""
        channel = self._given
        options = self._options
        if channel.passes:
            return channel
        if psf is not channel.used:
            channel = channel.under(psf, self._frame)
        if not options.as_stated:
            channel = decide(channel, self._inspected(channel.psf), self._frame)
            if self._would_gain_from_neighbours(channel):
                channel = channel.noting(offer.OFFER)
        elif self._may_be_sky_subtracted:
            channel = keeping_negatives(as_stated(channel), [crop.frame for crop in self.crops])
        else:
            channel = as_stated(channel)
        channel = with_scaling(channel, self._spread)
        stated = self._given.used.optics is not None or not self._given.used.pending
        return replace(channel, given=self._given.psf if stated else None)

    def _would_gain_from_neighbours(self, channel: Channel) -> bool:
        """Whether this is a dim series of like frames, for which `neighbours` was not asked."""
        axis = self._layout.time_axis
        if self._options.neighbours or axis is None or self._layout.shape[axis] < offer.FEWEST_FRAMES:
            return False
        if not channel.camera.known or channel.provisional:
            return False
        crop = self.crops[-1]
        before, after = self._layout.neighbours(self._indices[crop.number], 1)
        other = self._read(within((*after, *before)[0], crop.window))
        return offer.is_dim_and_steady(crop.frame, other, channel.camera)

    @property
    def _may_be_sky_subtracted(self) -> bool:
        """Whether Richardson-Lucy, which estimates no camera, might be given light under zero."""
        options = self._options
        unstated = options.offset is None and options.read_noise is None
        return (
            options.method.name == "richardson-lucy" and unstated and self._source.pixels.dtype.kind in "if"
        )

    @cached_property
    def _as_read(self) -> list[sampling.Crop]:
        return sampling.sample(self._source, self._indices, self._frame)

    @cached_property
    def crops(self) -> list[sampling.Crop]:
        return [crop._replace(frame=self._given.filled(crop.frame)) for crop in self._as_read]

    def _spread(self) -> Iterator[Frame]:
        return (
            self._given.filled(crop.frame)
            for crop in sampling.spread(self._source, self._indices, self._frame)
        )

    def _read(self, index: Index) -> Frame:
        return self._given.filled(self._source.read(index))

    def pixels(self, number: int, window: Window) -> Array:
        """Part of a frame, as floats."""
        return self._read(within(self._indices[number], window)).floats()

    @cached_property
    def _repeats(self) -> Repeats | None:
        """The crops in the frame before or after, or else in another colour."""
        if len(self._frame) == 3:
            return None
        if len(self._indices) > 1:
            return Repeats([self.pixels(abs(crop.number - 1), crop.window) for crop in self.crops], True)
        if not self._layout.colour:
            return None
        (other,) = self._layout.indices(abs(self._number - 1))
        return Repeats([self._read(within(other, c.window)).floats() for c in self.crops], False)

    def _inspected(self, psf: Psf) -> Inspected:
        if self._last_inspected is None or self._last_inspected[0] is not psf:
            self._last_inspected = psf, self._inspect(psf, self._options)
        return self._last_inspected[1]

    def _inspect(self, psf: Psf, options: Options) -> Inspected:
        """Find the crops' noise and flaws. On a new grid, that is done on the camera's own pixels."""
        given = self._given
        frames = [crop.frame for crop in self._as_read]
        if given.noise is not None:
            return Inspected([], given.noise).on(frames, psf, options)
        if given.lattice is None:
            return inspected(frames, psf, options, self._repeats)
        planes = [plane for frame in frames for plane in planes_of(frame, given.lattice)]
        coarse = psf_on_sites(psf.core.fwhm, options.fill, given.lattice, len(self._frame))
        noise = noise_on_grid(inspected(planes, coarse, options).noise, given.lattice.share, options.fill)
        channel = replace(given, camera=noise.camera, seeks_flaws=options.find_flaws and noise.noisy)
        return Inspected([channel.inspected(frame, psf.core).frame for frame in frames], noise)

    def _evidence(self, psf: Psf) -> Inspected | None:
        """Crops that can tell of the PSF, if any can. They lack flaws, which would pass for detail."""
        if len(self._frame) < 2 or min(self._frame[-2:]) < _SMALLEST:
            return None
        if self._options.find_flaws:
            return self._inspected(psf)
        return self._inspect(psf, replace(self._options, find_flaws=True))

    def _settled(self, psf: AnnotatedPsf) -> AnnotatedPsf:
        """Compute, measure or refine the PSF, according to how it was given."""
        if psf.optics is not None:
            return self._computed(psf, psf.optics, named=not (psf.pending and psf.pending.guessed))
        if psf.pending:
            return replace(self._from_image(psf.source, psf.pending), on_grid=True)
        return self._refined(on_grid(psf, self._options))

    def _refined(self, psf: AnnotatedPsf) -> AnnotatedPsf:
        """The PSF with its width and roundness fitted to the image, if that was asked for."""
        if self._options.refine is not True or psf.field is not None or len(psf.core.axes) < len(self._frame):
            return psf
        points = self._points
        matrix = None if points is None or points.doubtful else shape.by_points(points, psf)
        if matrix is None and (sample := self._evidence(shape.stand_in(len(self._frame)))) is not None:
            matrix = shape.by_trials(sample, psf)
        return psf if matrix is None else shape.restretched(psf, matrix)

    def _computed(self, psf: AnnotatedPsf, optics: Optics, named: bool) -> AnnotatedPsf:
        """Fit what a microscope's optics leave unsaid, and compute its whole PSF.

        `psf` holds only the middle of it.
        """
        automatic = psf.source == "auto"
        refines = self._options.refines
        psf = replace(psf, facts={})
        fitted = []
        if optics.model == "sted" and "depletion" not in optics.values:
            optics = optics.with_values(depletion=self._depletion(optics))
            evidence = (
                f"the strength of STED was fitted to the image, as depletion={optics.values['depletion']:g}"
            )
            fitted = [Finding("psf-guessed", evidence, "give it in --psf, or give beads")]
            psf = replace(AnnotatedPsf.of(optics), source=psf.source)
        if automatic:
            evidence = f"computed the PSF from the file's optics, as {optics}"
            remedy = "" if named else "the file does not name its kind of microscope: --psf can say otherwise"
            psf = replace(psf, findings=(Finding("psf-from-optics", evidence, remedy, routine=True),))
        psf = replace(psf, findings=(*psf.findings, *fitted))
        if optics.values.get("angle") and optics.stack and refines and (azimuth := self._azimuth(optics)):
            evidence = f"the stack's planes move another way than along +x, so the PSF has azimuth={azimuth}"
            optics = optics.with_values(azimuth=azimuth)
            psf = replace(AnnotatedPsf.of(optics), findings=psf.findings)
            psf = psf.noting(Finding("psf-turned", evidence, routine=True), azimuth=azimuth)
        coned = self._with_cone(psf, optics, may_drop_haze=automatic and (refines or not named))
        if not self._flat and (coned.optics or optics).values == optics.values:
            coned = self._refined(coned)
        whole = AnnotatedPsf.of(coned.optics or optics)
        values = whole.values.sum(self._flat) if self._flat else whole.values
        return replace(whole, values=values, facts=coned.facts, findings=coned.findings).noting_scale()

    def _depletion(self, optics: Optics) -> float:
        """The strength of STED at which the model is as wide as the PSF that the image shows."""
        remedy = "give the strength of STED, as in --psf sted:depletion=10"
        shown = self._from_image("auto", PendingPsf(remedy=remedy)).core.fwhm[-1]
        flat = replace(optics, stack=None).with_values(spacing=optics.spacing[-2:], size=None)
        widths = [flat.with_values(depletion=depletion).psf().core.fwhm[-1] for depletion in _DEPLETIONS]
        return float(_DEPLETIONS[np.abs(np.array(widths) - shown).argmin()])

    def _azimuth(self, optics: Optics) -> int:
        """The way that the stack is sheared, in degrees; 0 if that was stated. Files do not say it."""
        if "azimuth" in optics.values:
            return 0
        down, across = shear_of(self.pixels(self.crops[-1].number, self.crops[-1].window))
        quarters = round(np.degrees(np.arctan2(down, across)) / 90)
        if optics.values["angle"] < 0:
            quarters -= 2
        return 90 * (quarters % 4) if np.hypot(down, across) >= _LEAST_SHEAR else 0

    def _with_cone(self, psf: AnnotatedPsf, optics: Optics, may_drop_haze: bool) -> AnnotatedPsf:
        """Fit the aberration and the aperture to a stack. A widefield PSF may turn out to be confocal."""
        options = self._options
        frame = self._frame
        may_drop_haze &= optics.model == "widefield"
        fits = options.refines and frame[0] >= _FEWEST_PLANES and not optics.values.get("angle")
        if len(frame) < 3 or optics.stack is None or not (fits or may_drop_haze):
            return psf
        sample = self._inspected(psf)
        if not sample.noise.noisy:
            return psf
        crops = sampling.sample(self._source, self._indices, frame, aberration.crop_for(optics, frame))
        cone = aberration.Cone(
            sample.on([self._given.filled(crop.frame) for crop in crops], psf, options).photons()[-1], optics
        )
        fitted = aberration.fitted(psf, optics, cone, options) if fits else psf
        if not may_drop_haze or cone.is_hazy(fitted.optics or optics):
            return fitted
        evidence = "the stack lacks a widefield microscope's haze, so a confocal PSF was used instead"
        remedy = "it may be confocal, or already deconvolved; --psf widefield insists"
        compact = replace(AnnotatedPsf.of(replace(optics, model="confocal")), findings=psf.findings)
        return compact.noting(Finding("no-haze", evidence, remedy))

    def _from_image(self, kind: str, pending: PendingPsf) -> AnnotatedPsf:
        """Measure the PSF on the image's stars or beads or, for ``"auto"`` without them, fit a shape."""
        frame = self._frame
        varies = self._options.varies
        if kind != "auto":
            points = self._survey(FEWEST[kind])
            return pictures.described(points.psf(pending.size, frame, varies and not points.doubtful), kind)
        psf = shape.unaided(self._points, self._evidence, frame, self._options, pending)
        return psf.noting(Finding("optics-incomplete", pending.lacks)) if pending.lacks else psf

    @cached_property
    def _points(self) -> Survey | None:
        try:
            return self._survey(FEWEST["auto"])
        except TooFewPoints:
            return None

    def _survey(self, fewest: int) -> Survey:
        """Find the points in the crop's frame that has the most contrast."""
        if len(self._frame) < 2:
            raise TooFewPoints("beads or stars must be in a 2D or 3D image, not in a line")
        index = self._indices[self.crops[-1].number]
        return survey(lambda window: self._read(within(index, window)), self._frame, self._options, fewest)
