"""The pixels of one frame that are not data, found from the image alone. They are never changed."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..arrays import Array, as_volume
from ..kernels import bands, spikes
from ..model import Finding, Options, clipping
from ..operators import Core
from ..solvers import Camera, Frame
from . import borders
from .margins import slanted_margins

_Map = Array | None
_WORDS = {
    "spike": "{} outlier(s), sharper than the PSF allows (hot or dead pixels, cosmic rays), left out",
    "clipped": "{} clipped (saturated) pixels were left out, as only lower limits of the light",
    "padding": "{} pixels of a zero border or gap (from registration or stitching) were left out, and stay 0",
    "dark_line": "{} pixels of a dark border (overscan or a dim margin) were left out, and stay as they were",
}
# The real PSF may be narrower. So only this share of the PSF's shoulders is asked for, and no more than it
# would have at this share of its width, which is the lower limit if it is undersampled.
_MARGIN = 0.25
_NARROWER = 0.7
_NARROWER_THAN_GUESS = 0.75  # A guessed PSF is first narrowed to this share of its width.
_SMALLEST = 8  # The least side of a frame in which spikes are sought.
_LAYERS = 3  # A thick track goes from its ridge outwards.
_REACH = 4  # Pixels along a row or a column on which the test of a spike depends.
_LINE = 0.3  # A row or column with this share of spikes is bad from end to end.
_MOST = 0.03  # When more of a plane than this is too sharp, the fault is not the pixels'.
_BRIGHT = 0.3  # The PSF's bright part lies above this share of its peak.
_BROADEST = 0.9  # A neighbour is never expected to have more than this share of a peak.


class Flaw(IntEnum):
    SPIKE = 1
    CLIPPED = 2
    PADDING = 3
    DARK_LINE = 4


class _SpikeTest(NamedTuple):
    camera: Camera
    shoulders: Array  # The least that real light can have.


@dataclass(frozen=True)
class Inspection:
    """What was found in a frame.

    `frame` has all that is not data in its mask. `saturation` is the level that holds for it, if any.
    """

    frame: Frame
    saturation: float | None
    kinds: Array | None  # A `Flaw` or 0 for each pixel.
    findings: tuple[Finding, ...]
    spread: Array | None = None  # On a new grid: the `kinds`, and all clipping, wherever they were filled in.

    @property
    def _marks(self) -> Array | None:
        return self.kinds if self.spread is None else self.spread

    def clipped(self, given: Frame) -> Array | None:
        """Find the saturated pixels, which are lower limits of the light. `given` is the frame as it came."""
        found = None if self._marks is None else self._marks == Flaw.CLIPPED.value
        if self.saturation is None:
            return found
        stated = (given.recorded >= self.saturation) & np.isfinite(given.pixels)
        if given.mask is not None:
            stated &= ~given.mask
        return stated if found is None else stated | found

    def borders(self) -> Array | None:
        """Find the pixels of padding and of dark lines."""
        return None if self._marks is None else self._marks >= Flaw.PADDING.value


def inspect(
    frame: Frame, options: Options, core: Core, camera: Camera | None, seek: bool, guessed: bool = False
) -> Inspection:
    """Check the saturation level against the pixels and, if asked to `seek` them, find the flaws.

    Spikes are judged against the noise, so without a `camera` they are not sought. If the PSF was only
    `guessed`, they must be sharper to count.
    """
    saturation = options.saturation
    findings = []
    if saturation is not None and clipping.contradicts(frame.recorded, saturation):
        if "saturation" in options.from_file:
            evidence = f"the file gives a saturation level of {saturation:g}, but pixels lie far above it"
            findings.append(Finding("saturation-contradicted", evidence, "it was not used"))
            saturation = None
        else:
            evidence = f"pixels lie far above saturation={saturation:g}, so the camera did not clip there"
            remedy = "they were left out as asked, but check the level"
            findings.append(Finding("saturation-doubted", evidence, remedy))
    left_out = frame.left_out(saturation)
    kinds = None
    if seek:
        test = _spike_test(frame, camera, core, guessed)
        kinds, left_out = _kinds(frame, left_out, core, test)
        if test is not None and (frame.before or frame.after):
            frame = _with_clean_neighbours(frame, left_out, test)
    return Inspection(replace(frame, mask=left_out), saturation, kinds, tuple(findings))


def _spike_test(frame: Frame, camera: Camera | None, core: Core, guessed: bool) -> _SpikeTest | None:
    """What spikes are judged by, or None if they cannot be told in this frame."""
    shape = frame.pixels.shape
    if camera is None or len(shape) < 2 or min(shape[-2:]) < _SMALLEST or not core.fwhm[1:].all():
        return None
    return _SpikeTest(camera, _least_shoulders(core, _NARROWER_THAN_GUESS if guessed else 1))


def _kinds(frame: Frame, left_out: _Map, core: Core, test: _SpikeTest | None) -> tuple[_Map, _Map]:
    """Each pixel's flaw, and the mask with those in it."""
    pixels = frame.pixels
    kinds = None

    def mark(kind: Flaw, where: Array | None) -> None:
        nonlocal kinds, left_out
        if where is None:
            return
        if left_out is not None:
            where &= ~left_out
        if where.any():
            kinds = np.zeros(pixels.shape, np.uint8) if kinds is None else kinds
            kinds[where] = kind
            left_out = where if left_out is None else left_out | where

    mark(Flaw.PADDING, borders.padding(frame.recorded))
    mark(Flaw.DARK_LINE, borders.dark_lines(pixels))
    mark(Flaw.DARK_LINE, slanted_margins(pixels, left_out, core))
    if test is not None:
        mark(Flaw.SPIKE, _spikes(pixels, left_out, test))
        mark(Flaw.SPIKE, _steady_spikes(frame, left_out, test))
    if (top := clipping.ceiling(frame.recorded, left_out)) is not None:
        mark(Flaw.CLIPPED, frame.recorded == top)
    return kinds, left_out


def tally(kinds: Array | None) -> dict[str, int]:
    """The number of pixels of each kind that there is."""
    if kinds is None:
        return {}
    counts = np.sum(bands.each(lambda band: np.bincount(band[band != 0], minlength=len(Flaw) + 1), kinds), 0)
    return {kind.name.lower(): int(counts[kind]) for kind in Flaw if counts[kind]}


def flaw_findings(counts: dict[str, int]) -> list[Finding]:
    remedy = "find_flaws=False (--no-find-flaws) keeps them"
    return [Finding(kind, _WORDS[kind].format(count), remedy, routine=True) for kind, count in counts.items()]


def _spikes(pixels: Array, left_out: Array | None, test: _SpikeTest) -> Array | None:
    """Hot and dead pixels and cosmic rays. Each plane of a stack is searched alone, as the camera saw it.

    Whatever came through the lens has shoulders: its neighbours stand above theirs. A spike lacks them along
    y or x, by much more than the noise.
    """
    found = None
    counts = np.empty(pixels.shape[-2:], np.float32)
    for number, plane in enumerate(as_volume(pixels)):
        test.camera.counts(plane, counts)
        if left_out is not None:
            counts[as_volume(left_out)[number]] = np.nan
        places = _mend(counts, test.shoulders)
        if 0 < len(places) <= _MOST * counts.size:
            found = np.zeros(pixels.shape, bool) if found is None else found
            here = as_volume(found)[number]
            rows, columns = np.divmod(places, here.shape[1])
            here[rows, columns] = True
            for lines, index in ((here, rows), (here.T, columns)):
                lines[np.flatnonzero(np.bincount(index) > max(_LINE * lines.shape[1], 16))] = True
    return found


def _steady_spikes(frame: Frame, left_out: Array | None, test: _SpikeTest) -> Array | None:
    """Warm and weak pixels that stand out only in the mean of a frame and its neighbours in time.

    Each pixel's highest value is left out of that mean, so that a cosmic ray in one frame does not count.
    """
    others = (*frame.before, *frame.after)
    if len(others) < 2:
        return None
    total = frame.pixels.astype(np.float32)
    highest = frame.pixels.copy()
    with np.errstate(invalid="ignore"):
        for other in others:
            total += other.pixels
            np.maximum(highest, other.pixels, out=highest)
        total -= highest
    return _spikes(total / len(others), left_out, test._replace(camera=test.camera.scaled(1 / len(others))))


def _with_clean_neighbours(frame: Frame, left_out: Array | None, test: _SpikeTest) -> Frame:
    """Mask the cosmic rays in a frame's neighbours, which would be taken for motion.

    One search serves them all, since it is made on each pixel's highest value.
    """
    highest = reduce(np.fmax, (other.pixels for other in (*frame.before, *frame.after)))
    found = _spikes(highest, left_out, test)
    if found is None:
        return frame

    def cleaned(other: Frame) -> Frame:
        own = found & (other.pixels == highest)
        return replace(other, mask=own if other.mask is None else own | other.mask)

    return replace(frame, before=tuple(map(cleaned, frame.before)), after=tuple(map(cleaned, frame.after)))


def _mend(counts: Array, shoulders: Array) -> Array:
    """Replace each spike of a plane by the level beside it, layer by layer, and return their flat indices."""
    suspect = np.empty(counts.shape, bool)
    spikes.suspects(counts, suspect)
    places = np.flatnonzero(suspect)
    steps = np.arange(-_REACH, _REACH + 1)
    found = np.zeros(counts.size, bool)
    for _ in range(_LAYERS):
        levels = np.empty(len(places), np.float32)
        spikes.levels_under(counts, places, shoulders, levels)
        hit = ~np.isnan(levels)
        if not hit.any():
            break
        counts.flat[places[hit]] = levels[hit]
        found[places[hit]] = True
        nearby = places[hit, None] + np.r_[steps, steps * counts.shape[1]]
        suspect.fill(False)
        suspect.put(nearby, True, mode="clip")
        places = np.flatnonzero(suspect)
    return np.flatnonzero(found)


def _least_shoulders(core: Core, stretch: float) -> Array:
    """The least shoulders that real light can have.

    They are those of the Gaussian that is as sharp as the PSF is anywhere in its bright part, once its width
    is multiplied by `stretch`.
    """
    focus = core.cut(core.pixels(1, 1) * (0, 1, 1))[0]
    limits = []
    for values in (focus, focus.T):
        bright = values[1:-1] > _BRIGHT * values.max()
        q = min(((values[:-2] + values[2:])[bright] / (2 * values[1:-1][bright])).min(initial=1), _BROADEST)
        q **= 1 / stretch**2
        limits.append(np.minimum(_MARGIN * _shoulders(q), _shoulders(q ** (1 / _NARROWER**2))))
    return np.array(limits)


def _shoulders(q: float) -> Array:
    """Those of a Gaussian that falls to `q` in one pixel, when it lies on a pixel and between two."""
    return np.array([(q - q**4) / (1 - q), (q**2 - q**6) / (1 - q**2)])
