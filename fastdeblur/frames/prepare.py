"""One frame as a problem for a solver: its flaws masked, its pixels in photons, and its haze solved."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from .. import progress
from ..arrays import Array
from ..calibrate import Channel, flicker
from ..calibrate.flaws import Inspection
from ..model import Finding
from ..operators import Split, Workspace
from ..solvers import (
    Camera,
    Frame,
    Haze,
    Photons,
    Problem,
    binned,
    named,
    solve_haze,
    solve_haze_over_sky,
)
from ..stacking.neighbours import with_neighbours

_Converted = tuple[Photons, float, list[Finding]]

HAZE_SHARE = 0.4  # The haze's share of a frame's time, if its PSF is split.


class PreparedFrame(NamedTuple):
    """A frame as a problem, whose background has the haze in it, with what was found on the way."""

    problem: Problem
    guide: Problem | None
    camera: Camera
    inspection: Inspection
    haze: Haze | None
    negative_light: float  # That which was set to zero, over the positive light.
    findings: list[Finding]
    given: Frame  # On a new grid, it has been filled in.
    fitted: Frame  # The frame with its flaws masked, and merged with its neighbours.


def prepare_frame(work: Workspace, frame: Frame, channel: Channel, haze: Haze | None = None) -> PreparedFrame:
    """Find a frame's flaws, convert it to photons, solve for its haze, and make a problem of it."""
    options = channel.options
    inspection = channel.inspected(frame, work.core)
    camera = channel.camera
    fitted = inspection.frame
    frame = frame if frame.sites is None else fitted
    if frame.before or frame.after:
        fitted = with_neighbours(fitted, camera, inspection.saturation, work.core)
    photons, negative_light, findings = _in_photons(fitted, channel, camera, work.dtype)

    if channel.split is not None and haze is None:
        with progress.stage(HAZE_SHARE):
            coarse = binned(photons, channel.split.sides)
            haze = haze_of(coarse, channel, channel.split)
    linear = not any(prior.square_root for _, prior in channel.blend)
    if not 1e-4 < photons.mean < 1e9 and options.method.name == "auto" and linear:
        measured = camera
        camera = _in_range(frame, measured)
        photons, negative_light, findings = _in_photons(fitted, channel, camera, work.dtype)
        haze = haze and haze.scaled(camera.gain / measured.gain)

    saturated = inspection.clipped(frame) if channel.backend.uses_saturated else None
    if saturated is not None and saturated.any():
        levels = np.maximum((frame.pixels[saturated].astype(float) - camera.zero) * camera.gain, 0)
        photons = replace(photons, clipped=(saturated, levels))
    wings = None if haze is None else haze.wings_on(work.grid, work.empty())
    guide = (
        None
        if frame.guide is None or not channel.guide_noise
        else _guide(work, frame, photons, channel.guide_noise)
    )
    problem = Problem(work, photons, options.spacing, wings)
    return PreparedFrame(problem, guide, camera, inspection, haze, negative_light, findings, frame, fitted)


def _guide(work: Workspace, frame: Frame, band: Photons, noise: float) -> Problem:
    """The frame's guide on a grid of its own, with the same pixels left out or clipped as the `band`."""

    def guide_of(one: Frame) -> Frame:
        return Frame(cast(Array, one.guide), one.mask, coverage=one.coverage)

    guide = guide_of(frame)
    if frame.before or frame.after:
        before = tuple(map(guide_of, frame.before))
        after = tuple(map(guide_of, frame.after))
        guide = replace(guide, before=before, after=after)
        guide = replace(guide, mask=guide.left_out(None))
        guide = with_neighbours(guide, Camera(1 / noise, known=True), None, work.core)
    counts = guide.pixels
    valid = np.isfinite(counts)
    counts = np.maximum(np.nan_to_num(counts, posinf=0), 0)
    clipped = None
    if band.clipped is not None:
        saturated = band.clipped[0] & valid
        clipped = (saturated, counts[saturated].astype(float))
    valid &= band.valid
    photons = Photons(
        (counts * valid).astype(work.dtype), mask=~valid, clipped=clipped, coverage=guide.coverage
    )
    return Problem(Workspace(counts.shape, work.psf, work.grid.periodic, work.dtype), photons)


def haze_of(coarse: Photons, channel: Channel, split: Split) -> Haze:
    """Solve for the haze of a binned frame or region, as the channel's prior needs it."""
    if channel.backend.refines_split:
        return solve_haze_over_sky(coarse, split, channel.options.spacing)
    return solve_haze(coarse, split, channel.options.spacing, channel.tv_weight)


def coarse_counts(frame: Frame, channel: Channel, split: Split) -> Photons:
    """Bin a tile as `solve_haze` needs it."""
    options = channel.options
    inspection = channel.inspected(frame, split.core.core)
    return binned(_in_photons(inspection.frame, channel, channel.camera, options.dtype)[0], split.sides)


def _in_photons(frame: Frame, channel: Channel, camera: Camera, dtype: np.dtype) -> _Converted:
    """Convert an inspected frame to photons, and level a stack's planes if they flicker.

    Also returns the share of negative light that was lost, and a finding if the planes were levelled.
    """
    photons, lost = camera.photons(frame, channel.options.bounds, dtype)
    split = channel.split
    lower, upper = photons.bounds
    photons = replace(photons, bounds=(lower * channel.share, upper * channel.share))
    if channel.options.method.name in named.PAPER:  # Their model gives every pixel the same weight.
        photons = replace(photons, coverage=None)
    if not channel.seeks_flaws or frame.pixels.ndim < 3:
        return photons, lost, []
    profile = (split or channel.psf.core).depth_profile
    dark = camera.read_variance + camera.pedestal
    return photons, lost, flicker.level(photons.counts, photons.mask, dark, profile)


def _in_range(frame: Frame, camera: Camera) -> Camera:
    """Rescale a camera so that the squares of its counts fit in float32.

    TV's minimiser does not depend on the gain.
    """
    values = frame.pixels[np.isfinite(frame.pixels)].astype(float)
    peak = np.abs(values - camera.offset).max(initial=0) * camera.gain + camera.read_variance
    return camera.scaled(float(peak or 1000) / 1000)
