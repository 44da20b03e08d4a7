"""PSFs from pictures of beads or stars."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..arrays import Array, Shape, as_volume, halves_of, odd
from ..kernels.threads import shared
from ..model import numeric
from ..model.clipping import ceiling
from ..operators import FWHM_PER_SIGMA, Field, Psf, centred, taper
from . import peaks as finder
from .annotated import AnnotatedPsf
from .locus import VAGUE, Locus, locus_of
from .peaks import Peak
from .shapes import Size, offsets
from .transform import shear_of, sheared, stretched
from .wings import Mean, with_wings

_MOST = {2: 120, 3: 24}  # Points that are averaged.
_PRECISION = 0.03  # The width must be known to this share, from all the points together.
_CROWD = 6  # Fewer points must outnumber the other peaks.
_FEWEST_TO_VARY = 10
_TIGHT = 0.035  # The scatter in shape of true points, beyond their noise.
_UPRIGHT = 0.5  # Pixels a plane. A stack with less shear is measured as it is.
_LOOSE = 0.08  # That of points which may be believed because most peaks are among them.
_TOO_FEW = (
    "bright, isolated, unsaturated beads or stars that agree in shape, too few to measure a PSF from: give a "
    "model such as moffat:FWHM or the optics, or crop one point and use it as the PSF with --clean-psf"
)
_OWN = {2: 1.2, 3: 2.5}  # By rank: peaks within this many widths of a point are its own rings.
_OTHERS = 1.6  # Pixels within this many widths of another peak are left out.
_AROUND = 1.8  # In widths: the radius of the ring on which the light round a point is looked at.
_MOST_RINGS = 12
_EVEN = 0.25  # It is even if its range is under this share of the point's height.
_UNDERSAMPLED = 2.0  # Narrower points, in pixels at half maximum, are resampled through their logarithm.
_FLAW = 1.25  # Pixels at half maximum. Hot pixels and cosmic rays are narrower.
_SOFT = 0.03  # The share of their height under which that logarithm turns into a line.
_TRUST = 0.03  # No point is trusted better, however bright.


class TooFewPoints(ValueError):
    pass


class Piece(NamedTuple):
    """Part of a frame, with NaN where it is not data, and the index of its first pixel."""

    values: Array
    corner: tuple[int, ...]


class _Point(NamedTuple):
    peak: Peak
    piece: Piece
    neighbours: Array  # Where all the piece's peaks are.


def measure(image: ArrayLike, size: Size = None, *, saturation: float | None = None) -> Array:
    """Average the points of a 2D or 3D image of beads or stars.

    Saturated points, hot pixels, cosmic rays, clumps and galaxies are passed over. Where the light
    sinks into the noise, a fitted model carries it on: a Moffat profile, or the cone of a widefield
    microscope. By default the PSF ends where that light does, or where the stack does.

    Examples
    --------
    >>> beads = np.full((96, 96), 10.0)
    >>> beads[16::32, 16::32] = 1e5
    >>> psf = fd.psf.measure(fd.simulate(beads, fd.psf.gaussian(1.5))[1], size=13)
    >>> bool(abs(psf - fd.psf.gaussian(1.5, size=13)).max() < 0.005)
    True
    """
    values = numeric("image", image)
    if values.ndim not in (2, 3) or not np.isfinite(values).any():
        raise ValueError(f"beads or stars must be in a 2D or 3D image, not one of shape {values.shape}")
    whole = Piece(usable(values, saturation), (0,) * values.ndim)
    return Survey.of_beads([whole], values.shape).psf(size).values.astype(float)


def usable(pixels: Array, saturation: float | None) -> Array:
    """A float32 copy, with NaN where pixels are clipped or not finite."""
    values = np.where(np.isfinite(pixels), pixels, np.nan).astype(np.float32)
    top = ceiling(values, np.isnan(values))
    values[values >= min(level for level in (top, saturation, np.inf) if level is not None)] = np.nan
    return values


@dataclass(frozen=True)
class Survey:
    """The points of a frame, the surest first, and the shape that they agree on."""

    frame: Shape
    points: list[_Point]
    locus: Locus
    others: int  # Peaks that were fitted, and are not points.
    shear: Array | None = None  # That which was taken out of the stack first.

    @classmethod
    def of_beads(cls, pieces: list[Piece], frame: Shape) -> "Survey":
        """Survey an image of beads. One point is enough, and a stack may be sheared."""
        if len(frame) == 3 and min(frame) >= 5 and np.isfinite(pieces[len(pieces) // 2].values).any():
            shear = shear_of(pieces[len(pieces) // 2].values)
            if np.hypot(*shear) > _UPRIGHT:
                upright = [piece._replace(values=sheared(piece.values, -shear)) for piece in pieces]
                with suppress(TooFewPoints):
                    return replace(cls.of(upright, frame, 1), shear=shear)
        return cls.of(pieces, frame, 1)

    @classmethod
    def of(cls, pieces: list[Piece], frame: Shape, fewest: int, filling: float = 0.0) -> "Survey":
        """Find the points in these pieces of a frame. Raises `TooFewPoints` unless there are `fewest`.

        On a new grid, each of the camera's pixels has been spread to the width `filling`.
        """

        def points_in(piece: Piece) -> list[_Point]:
            places, snr = finder.find(piece.values)
            return [
                _Point(peak, piece, places) for peak in finder.fitted(piece.values, places, snr, len(pieces))
            ]

        searched = [p for p in pieces if np.isfinite(p.values).any() and min(p.values.shape) >= 5]
        found = [point for points in shared(points_in, searched) for point in points]
        found.sort(key=lambda point: point.peak.error)
        if filling:
            found = [point for point in found if point.peak.least_width > np.hypot(_FLAW, filling)]
        found, locus = _agreeing(found, frame)
        points = [] if locus is None else [found[number] for number in locus.members]
        others = sum(point.peak.error < VAGUE for point in found) - len(points)
        precise = sum(point.peak.error**-2 for point in points) > _PRECISION**-2
        # Among many peaks that are as well measured, a few agree by chance.
        like = 2 * points[min(fewest, len(points)) - 1].peak.error if points else 0
        rivals = min(
            sum(p.peak.error < like for p in found) - sum(p.peak.error < like for p in points), others
        )
        if locus is None or not precise or len(points) < max(fewest, min(rivals + 1, _CROWD)):
            count = f"only {len(points)}" if points else "no"
            raise TooFewPoints(f"found {count} {_TOO_FEW}")
        return cls(frame, points, locus, others)

    @property
    def doubtful(self) -> bool:
        """Whether they might be the smallest of many small things, and so wider than the PSF."""
        return self.locus.scatter > _TIGHT or self.others > len(self.points)

    @property
    def alike(self) -> bool:
        """Whether they agree well enough in shape to be believed unchecked."""
        return self.locus.scatter <= (_LOOSE if len(self.points) > self.others else _TIGHT)

    @property
    def isolated(self) -> bool:
        """Whether the light round them is even. That round a crossing of lines, or a crater, is not."""
        scale = self.locus.scale_at(np.zeros(2))[-2:, -2:]
        turns = np.linspace(0, 2 * np.pi, 32, endpoint=False)
        ring = _AROUND * FWHM_PER_SIGMA * scale @ [np.sin(turns), np.cos(turns)]
        ring = np.pad(ring, ((len(self.frame) - 2, 0), (0, 0)))
        spreads = []
        for peak, piece, _ in self.points[:_MOST_RINGS]:
            around = scipy.ndimage.map_coordinates(
                piece.values, peak.centre[:, None] + ring, order=1, mode="nearest"
            )
            known = around[np.isfinite(around)]
            spreads.append(np.ptp(known) / peak.height if known.size else 0)
        return bool(np.median(spreads) < _EVEN)

    def psf(self, size: Size, stack: Shape | None = None, vary: bool = False) -> AnnotatedPsf:
        """Make the PSF from the points. With `vary`, it changes over the field if they do.

        `stack` is as for `with_wings`.
        """
        used = self.points[: _MOST[len(self.frame)]]
        values, scale = with_wings(self._mean(used), self.frame, stack)
        if self.shear is not None:
            room = np.ceil(np.abs(self.shear) * (len(values) // 2)).astype(int)
            values = np.pad(values, [(0, 0), *zip(room, room, strict=True)])
            values = sheared(values, self.shear).clip(0)
            vary = False
        if size is not None:
            sides = [len(axis) for axis in offsets([0] * values.ndim, size)]
            values = centred(as_volume(values), np.array([1, *sides][-3:]) // 2).reshape(odd(np.array(sides)))
            values = values[tuple(map(slice, sides))]
        psf = AnnotatedPsf(values / values.sum(), scale=scale if size is None else 1.0, points=self._places())
        facts = {"points": len(used), "fwhm": psf.core.fwhm[-values.ndim :].round(2).tolist()}
        if vary and self.locus.drift and len(self.points) >= _FEWEST_TO_VARY:
            return replace(psf, field=self._field(psf), facts=facts | {"drift": round(self.locus.drift, 2)})
        return replace(psf, facts=facts)

    def _places(self) -> Array:
        """Where the points are in the frame as it was recorded."""
        places = np.array([point.peak.centre + point.piece.corner for point in self.points])
        if self.shear is not None:
            places[:, 1:] += np.outer(places[:, 0] - self.frame[0] // 2, self.shear)
        return places

    def _mean(self, points: list[_Point]) -> Mean:
        """Average the points.

        Each is centred, and brought to the shape of those in the middle of the field.
        """
        scale = self.locus.scale_at(np.zeros(2))
        fwhm = FWHM_PER_SIGMA * np.linalg.norm(scale, axis=0)
        reach = np.maximum(3.2 * fwhm, 8) if len(fwhm) == 2 else np.clip(fwhm * (3, 6, 6), 4, 48)
        halves = np.minimum(np.ceil(reach), np.array(self.frame) - 1).astype(int)
        grid = np.mgrid[tuple(slice(-half, half + 1) for half in halves)]

        inverse = np.linalg.inv(scale)
        warps = [(point, self.locus.scale_at(_place(point, self.frame)) @ inverse) for point in points]
        found = shared(lambda pair: _stamp(pair[0], np.tensordot(pair[1], grid, 1), fwhm), warps)
        stamps, noises = zip(*found, strict=True)
        return Mean(*_combined(np.array(stamps), np.array(noises)), scale)

    def _field(self, psf: Psf) -> Field:
        """Describe how the PSF changes over the field. Only the part near its core does."""
        volume = as_volume(psf.values)
        halves = halves_of(volume)
        radii = np.minimum(psf.core.pixels(8), halves)
        core = centred(volume, radii) * taper(radii, halves)
        middle = np.linalg.inv(self.locus.scale_at(np.zeros(2)))

        def psf_at(place: Array) -> Array:
            warp = np.eye(3)
            warp[-len(middle) :, -len(middle) :] = self.locus.scale_at(place[1:]) @ middle
            there = centred(stretched(core, warp), radii)
            return np.asarray(there * core.sum() / there.sum())

        return Field.through(psf_at, core, (1, 4, 4), self.frame)


def _agreeing(found: list[_Point], frame: Shape) -> tuple[list[_Point], Locus | None]:
    """The peaks that may be points, and the shape that the points among them agree on.

    The narrowest peaks may be flaws. They count if they have light on every side, and then only if the
    others are nearly as narrow, or fewer.
    """

    def locus(points: list[_Point]) -> Locus | None:
        return locus_of([one.peak for one in points], np.array([_place(one, frame) for one in points]))

    wide = [point for point in found if point.peak.least_width > _FLAW]
    every = [point for point in found if point.peak.least_width > _FLAW or _has_skirt(point)]
    of_wide = locus(wide)
    if len(every) == len(wide) or (of_every := locus(every)) is None:
        return wide, of_wide
    if of_wide is None or len(of_every.members) > len(of_wide.members):
        return every, of_every
    narrow = FWHM_PER_SIGMA * np.diag(of_wide.scale_at(np.zeros(2)))[-2:].min() < _UNDERSAMPLED
    return (every, of_every) if narrow else (wide, of_wide)


def _has_skirt(point: _Point) -> bool:
    """Whether all four neighbours of a peak's pixel stand above the sky. Those of a hot pixel do not."""
    *plane, y, x = point.peak.centre.round().astype(int)
    values = point.piece.values[tuple(plane)]
    low, sky = finder.quantiles(values[max(y - 5, 0) : y + 6, max(x - 5, 0) : x + 6], [0.16, 0.5])
    return bool((values[[y - 1, y + 1, y, y], [x, x, x - 1, x + 1]] > sky + 2 * (sky - low)).all())


def _place(point: _Point, frame: Shape) -> Array:
    return np.asarray((2 * (point.peak.centre + point.piece.corner + 0.5) / frame - 1)[-2:])


def _stamp(point: _Point, offsets: Array, fwhm: Array) -> tuple[Array, float]:
    """A point's light at these offsets over its height, with NaN near other peaks; and the noise of that."""
    centre = point.peak.centre
    image = point.piece.values
    reach = np.abs(offsets).reshape(len(centre), -1).max(1) + 4
    corner = np.maximum(centre - reach, 0).astype(int)
    near = image[tuple(slice(start, int(end) + 1) for start, end in zip(corner, centre + reach, strict=True))]
    spread = (slice(None), *[None] * len(centre))
    pixels = offsets + (centre - corner)[spread]
    if (unknown := np.isnan(near)).any():
        near = np.where(unknown, np.float32(finder.quantiles(near, 0.5)), near)
    if fwhm[-2:].min() < _UNDERSAMPLED:  # A spline through the values themselves would widen it.
        low, sky = finder.quantiles(near, [0.16, 0.5])
        soft = max(_SOFT * point.peak.height, 3 * (sky - low))
        stamp = scipy.ndimage.map_coordinates(np.arcsinh((near - sky) / soft), pixels, mode="nearest")
        stamp = np.sinh(stamp) * soft + sky
    else:
        stamp = scipy.ndimage.map_coordinates(near, pixels, mode="nearest")
    if unknown.any() or (near.shape < 2 * reach).any():
        stamp[scipy.ndimage.map_coordinates(np.float32(unknown), pixels, order=1, cval=1) > 0.05] = np.nan
    widths = offsets / fwhm[spread]
    others = (point.neighbours - centre) / fwhm
    # In a stack, the rings above and below a bead are its own.
    others = others[(np.linalg.norm(others[:, -2:], axis=1) > _OWN[len(centre)])]
    for other in others[(np.abs(others) * fwhm < reach + fwhm).all(1)]:
        apart = np.square(widths - other[spread]).sum(0)
        stamp[(apart < _OTHERS**2) & (apart < np.square(widths).sum(0))] = np.nan
    far = np.linalg.norm(widths[-2:], axis=0)
    rim = np.isfinite(stamp) & (np.abs(widths[0]) <= (0.5 if len(centre) == 3 else np.inf))
    rim &= far >= 0.7 * far.max(where=rim, initial=0) / np.sqrt(2)
    outside = stamp[rim]
    low, middle, high = finder.quantiles(outside, [0.1, 0.5, 0.9])
    noise = (high - low) / 2.56
    baseline = outside[np.abs(outside - middle) <= 4 * noise].mean()
    return (stamp - baseline) / point.peak.height, max(noise / point.peak.height, 1e-5)


def _combined(stamps: Array, noises: Array) -> tuple[Array, Array]:
    """The weighted mean, less what only a few stamps show; and its variance."""
    known = np.isfinite(stamps)
    noises = noises.reshape(-1, *[1] * (stamps.ndim - 1))
    stamps = np.nan_to_num(stamps).astype(float)
    if len(stamps) >= 3:
        ranked = np.sort(np.where(known, stamps, np.inf), axis=0)
        usual = np.take_along_axis(ranked, (np.maximum(known.sum(0, keepdims=True), 1) - 1) // 2, 0)
        usual = np.where(known.any(0), usual, 0)
        known &= np.abs(stamps - usual) < 4 * np.maximum(noises, np.median(noises) / 2) + 0.25 * np.abs(usual)
    else:
        usual = stamps.mean(0)
    weights = known / (noises**2 + (_TRUST * usual) ** 2 + 1e-4**2)
    total = weights.sum(0) + 1e-30
    variance = (np.square(weights * noises).sum(0) + 1e-30) / total / total
    mean = (weights * stamps).sum(0) / total
    count = known.sum(0)
    freedom = np.maximum(total**2 / ((weights**2).sum(0) + 1e-60) - 1, 1)
    spread = (weights * (stamps - mean) ** 2).sum(0) / total / freedom
    return mean, np.where(2 * count >= min(len(stamps), 6), np.maximum(variance, spread), np.inf)
