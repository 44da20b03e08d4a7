"""Views of one specimen, registered by a shift and weighed frequency by frequency.

Each view counts at each frequency as far as its PSF passes that. The result is one image with white noise and
one PSF, which hold all that the views say of the specimen (Zackay and Ofek, 2017).
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy

from ..arrays import Array, Shape, as_volume
from ..kernels import merge, threads
from .stack import Unusable
from .sums import Stack, finished

_MARGIN = 16  # The most pixels by which the views are mirrored out.
_ROUNDS = 4
_SETTLED = 0.2  # Pixels.
_TAPER = 0.15  # The share of each axis over which a view fades out, when it is registered.
_SCALES = (0.7, 6.0)  # The sigmas between which detail counts for that.
_CERTAIN = 5.0  # The sigmas by which the best shift must stand out from the others.
_STEPS = np.linspace(-0.75, 0.75, 31)  # The fractions of a pixel that are tried round it.
_FAINTEST = 1e-4  # Where no PSF passes more than this, the views count alike.
_LEAST_SIGNAL = 0.05  # The least share of a view's detail that is taken for the specimen's.


class View(NamedTuple):
    """How a view compares with the first."""

    shift: Array  # Where the specimen lies in it, less where it lies in the first, along z, y and x.
    gains: Array  # For each channel: by which it is multiplied.
    weights: Array  # For each channel. That of the first view is 1.


class Fusion:
    """Fuses views, which are (channel, z, y, x) with NaN for no data, on the pixels of the first."""

    def __init__(self, first: Array, psfs: Sequence[Array] | None, reach: float | None = None) -> None:
        """`psfs` has one for each channel. With None, all views have the same.

        The elements of one detector lie within a known `reach` of each other, and count photons from zero.
        """
        self._reach = reach
        self._frame = first.shape[1:]
        margins = [min(_MARGIN, n - 1) for n in self._frame]
        self._shape = tuple(
            scipy.fft.next_fast_len(n + 2 * m, real=True) for n, m in zip(self._frame, margins, strict=True)
        )
        self._window = tuple(slice(m, m + n) for m, n in zip(margins, self._frame, strict=True))
        self._waves = np.ix_(*map(np.fft.fftfreq, self._shape[:2]), np.fft.rfftfreq(self._shape[2]))
        squares = np.asarray(-2 * np.pi**2 * sum(np.square(wave) for wave in self._waves), np.float32)
        self._band = np.exp(squares * _SCALES[0] ** 2) - np.exp(squares * _SCALES[1] ** 2)
        self._first = np.array([_without_gaps(volume) for volume in first])
        self._transfers = self._transfers_of(psfs)
        self._variances = np.array(list(map(_variance, first)))
        self._spectra = np.zeros((len(first), *self._band.shape), np.complex64)
        self._powers = np.zeros(self._spectra.shape, np.float32)
        self._coverage = np.zeros(first.shape, np.float32)
        self._total = np.zeros(len(first))
        self._psf_sides = None if psfs is None else np.max([as_volume(psf).shape for psf in psfs], 0)
        self.first = View(np.zeros(3), np.ones(len(first)), np.ones(len(first)))
        self._accumulate(first, self._transfers, self.first)

    @staticmethod
    def bytes_for(channels: int, frame: Shape) -> int:
        return 4 * (9 * channels + 8) * int(np.prod([n + 2 * min(_MARGIN, n - 1) for n in frame]))

    def add(self, volumes: Array, psfs: Sequence[Array] | None) -> View:
        """Register a view, match it to the first, and add it."""
        volumes = _moved(volumes, np.zeros(3, int), self._frame)
        transfers = self._transfers_of(psfs)
        variances = np.array(list(map(_variance, volumes)))
        if not (lit := (variances > 0) & (self._variances > 0)).any():
            raise Unusable("it is blank")
        # Each is blurred by the other's PSF, so that the two differ only by their shift and their light.
        channels = np.flatnonzero(lit)
        pairs = [
            (self._blurred(self._first[n], transfers[n]), self._blurred(volumes[n], self._transfers[n]))
            for n in channels
        ]
        noises = np.sqrt(variances * self._variances)[lit].astype(np.float32)
        shift = np.zeros(3)
        for _ in range(_ROUNDS):  # The taper draws a shift towards that for which it was made.
            own, other = self._taper(shift), self._taper(-shift)
            details = [(self._detail(first, own), self._detail(second, other)) for first, second in pairs]
            cross = sum(b * a.conj() / noise for (a, b), noise in zip(details, noises, strict=True))
            before, shift = shift, self._shift(np.asarray(cross))
            if np.abs(shift - before).max() < _SETTLED:
                break
        gains = np.ones(len(volumes))
        pixels = float(np.square(own).sum())
        for n, (first, second) in zip(channels, details, strict=True):
            if self._reach is not None and (level := np.nanmean(volumes[n])) > 0:
                gains[n] = self._first[n].mean() / level
            else:
                ratio = self._signal(first, pixels * self._variances[n], transfers[n])
                gains[n] = np.sqrt(ratio / self._signal(second, pixels * variances[n], self._transfers[n]))
        weights = np.divide(self._variances, gains**2 * variances, out=np.zeros(len(gains)), where=lit)
        view = View(shift, gains, weights)
        self._accumulate(volumes, transfers, view)
        if psfs is not None and self._psf_sides is not None:
            self._psf_sides = np.maximum(self._psf_sides, np.max([as_volume(psf).shape for psf in psfs], 0))
        return view

    def result(self) -> tuple[Stack, list[Array] | None]:
        """The fused image, and its PSF for each channel unless that is the views' own."""
        sums = np.empty((len(self._first), merge.SUMS, *self._frame), np.float32)
        psfs = []
        for own, spectrum, power, coverage, total in zip(
            sums, self._spectra, self._powers, self._coverage, self._total, strict=True
        ):
            transfer = np.sqrt(power / np.float32(total))
            coverage = np.maximum(coverage, 1e-3)
            own[merge.VALUES] = (
                self._image(spectrum / (transfer * np.float32(total)))[self._window] * coverage
            )
            own[merge.WEIGHTS] = own[merge.VARIANCES] = coverage
            if self._psf_sides is not None:
                halves = np.minimum(self._psf_sides, np.array(self._shape) - 1) // 2
                psf = np.roll(self._image(transfer), halves, (0, 1, 2))[tuple(map(slice, 2 * halves + 1))]
                psfs.append(psf.clip(0))
        return finished(sums, [np.inf] * len(sums)), psfs or None

    def _spectrum(self, volume: Array) -> Array:
        return np.asarray(scipy.fft.rfftn(volume, self._shape, workers=threads.parts()))

    def _image(self, spectrum: Array) -> Array:
        return np.asarray(scipy.fft.irfftn(spectrum, self._shape, workers=threads.parts()))

    def _transfers_of(self, psfs: Sequence[Array] | None) -> list[Array]:
        transfers = []
        for psf in () if psfs is None else map(as_volume, psfs):
            grid = np.zeros(self._shape, np.float32)
            np.add.at(
                grid,
                np.ix_(*((np.arange(m) - m // 2) % n for m, n in zip(psf.shape, self._shape, strict=True))),
                psf,
            )
            transfers.append(self._spectrum(grid / grid.sum()))
        return transfers or [np.ones((1, 1, 1), np.float32)] * len(self._first)

    def _blurred(self, volume: Array, transfer: Array) -> Array:
        volume = _without_gaps(volume)
        return volume if transfer.size == 1 else self._image(self._mirrored(volume) * transfer)[self._window]

    def _taper(self, shift: Array) -> Array:
        """A window that fades out towards the edges of the part that a view with this shift overlaps."""
        windows = []
        for n, step in zip(self._frame, shift, strict=True):
            pixels = np.arange(n)
            inside = np.minimum(pixels - max(-step, 0), n - 1 - max(step, 0) - pixels) + 1
            windows.append(np.square(np.sin(np.pi / 2 * np.clip(inside / max(_TAPER * n, 1), 0, 1))))
        return np.asarray(reduce(np.multiply, np.ix_(*windows)), np.float32)

    def _detail(self, volume: Array, taper: Array) -> Array:
        level = np.vdot(volume, taper) / (taper.sum() + 1e-30)
        return np.asarray(self._spectrum((volume - np.float32(level)) * taper) * self._band)

    def _mirrored(self, volume: Array) -> Array:
        """The spectrum of a volume that is mirrored out to the whole grid."""
        ends = [(side.start, n - side.stop) for side, n in zip(self._window, self._shape, strict=True)]
        return self._spectrum(np.pad(volume, ends, "symmetric"))

    def _signal(self, detail: Array, variance: float, transfer: Array) -> float:
        """The power of a view's detail, less that of noise with this summed `variance`."""
        power = float(np.square(np.abs(detail)).sum(dtype=float))
        noise = variance * np.square(np.abs(transfer * self._band)).sum()
        return max(power - float(noise), _LEAST_SIGNAL * power, 1e-300)

    def _shift(self, cross: Array) -> Array:
        """The peak of a cross-correlation, from its spectrum."""
        likeness = self._image(cross)
        sides = np.array(self._shape)
        # Beyond the frame it is zero, which would flatter the peak.
        noise = likeness.std() * np.sqrt(likeness.size / self._first[0].size)
        if self._reach is not None:
            shifts = np.ix_(*(np.fft.fftfreq(n, 1 / n) for n in sides))
            likeness[sum(map(np.square, shifts)) > self._reach**2] = -np.inf
        elif not likeness.max() > _CERTAIN * noise:
            raise Unusable("its detail does not match the first one's")
        whole = (np.unravel_index(likeness.argmax(), self._shape) + sides // 2) % sides - sides // 2
        tried = [at + (_STEPS if n > 1 else np.zeros(1)) for at, n in zip(whole, self._frame, strict=True)]
        cross = cross * np.where(self._waves[2] > 0, np.float32(2), np.float32(1))
        for wave, places in zip(self._waves, tried, strict=True):
            cross = np.tensordot(
                cross, np.exp(2j * np.pi * np.outer(wave, places)).astype(np.complex64), (0, 0)
            )
        best = np.unravel_index(cross.real.argmax(), cross.shape)
        return np.array([places[at] for places, at in zip(tried, best, strict=True)])

    def _accumulate(self, volumes: Array, transfers: list[Array], view: View) -> None:
        """Add a view. The first stands in wherever it has no data."""
        whole = np.round(view.shift).astype(int)
        turns = (
            np.exp(2j * np.pi * wave * rest)
            for wave, rest in zip(self._waves, view.shift - whole, strict=True)
        )
        phases = reduce(np.multiply, (turn.astype(np.complex64) for turn in turns))
        for n, volume in enumerate(_moved(volumes, whole, self._frame)):
            known = ~np.isnan(volume)
            if not view.weights[n] or not known.any():
                continue
            matched = volume * np.float32(view.gains[n])
            matched += (self._first[n] - matched).mean(where=known)
            spectrum = self._mirrored(np.where(known, matched, self._first[n]))
            passed = transfers[n] + np.float32(_FAINTEST)
            weight = np.float32(view.weights[n])
            self._spectra[n] += weight * passed.conj() * phases * spectrum
            self._powers[n] += weight * np.square(np.abs(passed))
            self._coverage[n] += weight * known
            self._total[n] += weight


def _moved(volumes: Array, shift: Array, frame: Shape) -> Array:
    """The part of a view that lies over a frame which starts at `shift` in it. The rest is NaN."""
    out = np.full((len(volumes), *frame), np.nan, np.float32)
    starts = np.maximum(-shift, 0)
    stops = np.maximum(np.minimum(frame, volumes.shape[1:] - shift), starts)
    out[:, *map(slice, starts, stops)] = volumes[:, *map(slice, starts + shift, stops + shift)]
    return out


def _without_gaps(volume: Array) -> Array:
    """Each NaN takes the value of the nearest pixel that has one."""
    if not (gaps := np.isnan(volume)).any() or gaps.all():
        return np.asarray(np.nan_to_num(volume))
    return np.asarray(volume[tuple(scipy.ndimage.distance_transform_edt(gaps, None, False, True))])


def _variance(volume: Array) -> float:
    """The mean variance of the noise, by a filter that passes little of a blurred scene."""
    detail = np.diff(np.diff(volume[:: 1 + len(volume) // 16], 2, 1), 2, 2).astype(float)
    detail = detail[np.isfinite(detail)]
    return float(np.square(detail).mean() / 36) if detail.size else 0.0
