"""The focus of an objective, by the vectorial integrals of Richards and Wolf (1959).

Where the sample's index is not the immersion's, rays are refracted at the coverslip as in Torok and
others (1995). The light is unpolarised, and rays past the critical angle are dropped.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np
import scipy

from ..arrays import Array
from ..kernels.threads import shared

SAMPLES = 3  # Across a pixel.
_BESSELS = 1 << 14  # The Bessel functions that one thread computes at a time.
_ROWS = 16  # Rows of pixels that are computed together.
_NEAR = 16.0  # Up to this argument, Bessel functions come from a table.
_STEPS = 8192  # The entries in that table.


@dataclass(frozen=True)
class Beam:
    """Light of one `wavelength`, in nanometres, to or from a point `depth` micrometres into a sample.

    Positive z is towards the coverslip. A negative depth turns z round. A phase `plate` in the pupil makes
    the focus dark: a "vortex" leaves a doughnut round the axis, and a "step" leaves a lobe above and below.
    """

    na: float
    wavelength: float
    index: float
    sample: float
    depth: float
    plate: Literal["vortex", "step"] | None = None

    @property
    def _wavenumber(self) -> float:
        return 2000 * math.pi * self.index / self.wavelength

    @property
    def _half_angle(self) -> float:
        return math.asin(min(self.na, self.sample) / self.index)

    def _rays(self, count: int) -> tuple[Array, Array, list[Array]]:
        """Trace so many rays.

        Returns their angles in the immersion, their phases, and each integral's amplitudes.
        """
        theta = (np.arange(count) + 0.5) / count * self._half_angle
        sin = np.sin(theta)
        cos = np.cos(theta)
        ratio = self.sample / self.index
        sin_inside = sin / ratio
        cos_inside = np.sqrt(1 - sin_inside**2)
        across = 2 * cos / (cos + ratio * cos_inside)
        along = 2 * cos / (ratio * cos + cos_inside)
        parts = across + along * cos_inside, math.sqrt(2) * along * sin_inside, across - along * cos_inside
        phases = self._wavenumber * self.depth * (ratio * cos_inside - cos)
        amplitudes = [part * np.sqrt(cos) * sin / count for part in parts]
        if self.plate == "step":  # The inner rays are turned by half a wave, so that they cancel the outer.
            beyond_half = np.cumsum(amplitudes[0]) - amplitudes[0].sum() / 2
            signs = np.clip(2 * beyond_half / amplitudes[0] - 1, -1, 1)
            amplitudes = [signs * amplitude for amplitude in amplitudes]
        return theta, phases, amplitudes

    def _focus_and_error(self) -> tuple[float, float]:
        theta, phases, (amplitudes, *_) = self._rays(256)
        defocus = self._wavenumber * np.cos(theta)
        weights = np.abs(amplitudes)
        slope, level = np.polyfit(defocus, phases, 1, w=np.sqrt(weights))
        error = np.average((phases - slope * defocus - level) ** 2, weights=weights)
        return -float(slope), math.sqrt(error)

    @property
    def aberration(self) -> float:
        """The wavefront's error at best focus, in radians rms."""
        return self._focus_and_error()[1]

    @property
    def best_focus(self) -> float:
        """The z at which that error is least."""
        return self._focus_and_error()[0]

    def search_range(self) -> Array:
        """Values of z among which the brightest plane lies."""
        middle, error = self._focus_and_error()
        depth_of_focus = 2 * math.pi / (self._wavenumber * (1 - math.cos(self._half_angle)))
        return middle + depth_of_focus * (1 + 2 * error) * np.linspace(-1, 1, 401)

    def on_axis(self, z: Array) -> Array:
        """The intensity on the optical axis at these values of z."""
        theta, phases, (amplitudes, *_) = self._rays(256 + int(8 * self.aberration))
        return np.abs(np.exp(1j * (phases + self._wavenumber * z[:, None] * np.cos(theta))) @ amplitudes) ** 2

    def profiles(self, z: Array, farthest: float) -> tuple[Array, Array]:
        """Radii out to `farthest`, and the intensity at each of them in each plane."""
        k = self._wavenumber
        # The radii crowd towards the axis, where the light is.
        r = farthest * np.linspace(0, 1, min(int(2 * k * farthest) + 128, 8192)) ** 1.5
        turns = k * self._half_angle * (farthest + np.ptp(z) / 2) + 30 * self.aberration
        theta, phases, amplitudes = self._rays(min(int(0.6 * turns) + 64, 2048))
        v = np.maximum(k * np.sin(theta)[:, None] * r, 1e-6).astype(np.float32)
        if self.plate == "vortex":  # The light is polarised in the vortex's own sense.
            bessels = [scipy.special.jv(order, v) for order in (1, 2, 3)]
        else:
            parts = np.array_split(v, 1 + v.size // _BESSELS)
            zeroth, first = np.concatenate(shared(lambda part: [bessel(0, part), bessel(1, part)], parts), 1)
            bessels = [zeroth, first, 2 * first / v - zeroth]
        waves = np.exp(1j * (phases + k * z[:, None] * np.cos(theta)))
        profiles = np.zeros((len(z), len(r)), np.float32)
        for amplitude, rings in zip(amplitudes, bessels, strict=True):
            for part in ((waves * amplitude).real, (waves * amplitude).imag):
                profiles += np.square(part.astype(np.float32) @ rings)
        return r, profiles

    def at_samples(self, z: Array, y: Array, x: Array) -> Array:
        """The intensity at each point of a grid, in micrometres."""
        radii = np.hypot(y[:, None], x)
        r, profiles = self.profiles(z, radii.max() + 1e-9)
        return np.array([np.interp(radii, r, profile) for profile in profiles])

    def in_pixels(self, z: Array, y: Array, x: Array) -> Array:
        """The sum over each pixel's `SAMPLES`, in float32. Pixels that mirror each other are done once."""
        r, profiles = self.profiles(z, math.hypot(np.abs(y).max(), np.abs(x).max()) + 1e-9)
        distances = (np.sort(np.abs(axis).reshape(-1, SAMPLES)).round(12) for axis in (y, x))
        down, across = distances
        y, rows = np.unique(down, axis=0, return_inverse=True)
        x, columns = np.unique(across, axis=0, return_inverse=True)
        by_radius = np.ascontiguousarray(profiles.T)
        shifts = list(np.ndindex(SAMPLES, SAMPLES))
        light = np.empty((len(z), len(rows), len(columns)), np.float32)

        def fill(start: int) -> None:
            total = np.zeros((len(y[start : start + _ROWS]), len(x), len(z)), np.float32)
            for down, across in shifts:
                radii = np.hypot(y[start : start + _ROWS, down, None], x[:, across])
                below, share = np.divmod(np.interp(radii, r, np.arange(len(r))), 1)
                lower = by_radius.take(below.astype(int), 0, mode="clip")
                upper = by_radius.take(below.astype(int) + 1, 0, mode="clip")
                upper -= lower
                upper *= share[..., None].astype(np.float32)
                total += lower
                total += upper
            for row in np.flatnonzero(rows // _ROWS == start // _ROWS):
                light[:, row] = total[rows.flat[row] - start, columns.ravel()].T

        shared(fill, range(0, len(y), _ROWS))  # Whole, the temporaries would be several times the PSF.
        return light


def brightest_plane(*beams: Beam) -> float:
    """The z at which the product of these beams is brightest."""
    if beams[0].depth == 0 or beams[0].sample == beams[0].index:
        return 0.0
    z = beams[0].search_range()
    return float(z[np.prod([beam.on_axis(z) for beam in beams], axis=0).argmax()])


def bessel(order: int, x: Array) -> Array:
    """J0 or J1 of positive `x`: from a table of Bessel's integral, and beyond that by Hankel's expansion.

    In float32 this is quicker than SciPy's, and it spares each command the import of `scipy.special`.
    """
    inverse = 1 / (8 * np.maximum(x, _NEAR))
    mu = 4 * order**2
    phase = x - np.float32(np.pi * (2 * order + 1) / 4)
    even = 1 - (mu - 1) * (mu - 9) / 2 * inverse**2
    odd = (mu - 1) * inverse * (1 - (mu - 9) * (mu - 25) / 6 * inverse**2)
    values = np.sqrt(16 / np.pi * inverse) * (even * np.cos(phase) - odd * np.sin(phase))
    values[x < _NEAR] = np.interp(x[x < _NEAR], *_table(order))
    return np.asarray(values)


@cache
def _table(order: int) -> tuple[Array, Array]:
    x = np.linspace(0, _NEAR, _STEPS)
    angles = (np.arange(20) + 0.5) * np.pi / 20
    return x, np.cos(order * angles - x[:, None] * np.sin(angles)).mean(1)
