"""The power spectra of small blocks, and the part of them that is noise.

A block's spectrum is the scene's, which does not rise with frequency, times the square of the PSF's
transfer; plus that of the noise. So power that falls off more slowly than the transfer can only be noise,
and power that falls off faster is given to the scene.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Array, Shape, as_volume, median
from .colour import COLOURS, Colour, Noise, explained

_SIDE, _MOST_BLOCKS = 16, 1200
_BANDS = (0.3, 0.6, 0.92)  # The shares of all frequencies at which the bands end.
_WHOLE, _GONE = 0.3, 0.9  # The share of blocks with the fewest gaps is used, unless this much is missing.
_FINE = 4  # Spectra are modelled on a grid this much finer than a block's.
_ALIKE = 3.8  # The window makes this many frequencies count as one.
_SLOWER = 3.0  # Noise keeps at least this many times more of its power in the top band than the PSF passes.
_LEVEL = 0.2  # A spectrum whose upper two thirds are level to this share is white, and needs no fit.
_NARROWER = 1.5  # The power of the transfer of a PSF 13% narrower. No PSF is known better.
# Differences are used if, of the power in the top band, they keep this much, or if in time that much, and
# gain no more than this; and keep less than this in the middle band.
_KEPT, _KEPT_IN_TIME, _GAINED, _CANCELLED = 0.8, 0.1, 1.15, 0.9
_CALM = 1.5  # Blocks of noise alone differ little. One with this much more power than the quietest has more.
_SLOPES, _SOFTNESS = (0, 1.5), (0.7, 1.4)  # The scenes that are tried: powers of 1 / k^2, and sigmas of blur.
_LEAKS = (0.003, 0.9)  # The least and most of a scene's power in the top band, over that in the upper one.
_QUIETEST, _LOWEST, _ALL_NOISE = 0.08, 0.11, 0.9  # A quantile of blocks; cycles a pixel; a share.


class Repeats(NamedTuple):
    """The same parts of the scene at another time, whose noise is `independent`; or in another colour."""

    samples: Sequence[Array]
    independent: bool


@dataclass(frozen=True)
class Spectra:
    """Each block's brightness, and its power at each frequency. That of white noise is its variance."""

    level: Array
    power: Array
    shape: Shape
    psf: Array

    @classmethod
    def of(cls, samples: list[Array], psf: Array, repeats: Repeats | None = None) -> "Spectra":
        """`samples` are floats, with NaN where left out.

        Differences from the `repeats`, or between planes, are used if they cancel only the scene.
        """
        stacks = [as_volume(sample.astype(np.float32)) for sample in samples]
        plain = cls._measured(stacks, psf, 0)
        if repeats and len(stacks[0]) == 1:
            pairs = zip(stacks, repeats.samples, strict=True)
            stacks = [np.r_[one, _matched(as_volume(other), one).astype(one.dtype)] for one, other in pairs]
        if not (order := min(len(stacks[0]) - 1, 2)) or not len(plain.level):
            return plain
        other = cls._measured(stacks, psf, order)
        if len(other.level) < len(plain.level) / 4:
            return plain
        top, _, middle = map(lambda a, b: np.median(a) / (np.median(b) or 1), other.bands, plain.bands)
        least = _KEPT_IN_TIME if repeats and repeats.independent else _KEPT
        return other if least < top < _GAINED and middle < _CANCELLED else plain

    @classmethod
    def _measured(cls, stacks: list[Array], psf: Array, order: int) -> "Spectra":
        rows, columns = stacks[0].shape[1:]
        shape = min(rows, _SIDE), min(columns, _SIDE if rows >= _SIDE // 2 else 4 * _SIDE)
        (window, waves), steps = _transform(shape), [max(n // 2, 1) for n in shape]
        views = [sliding_window_view(one, (order + 1, *shape))[:, :: steps[0], :: steps[1]] for one in stacks]
        picked = []
        for view in views:
            total = math.prod(view.shape[:3])
            chosen = np.linspace(0, total - 1, min(total, _MOST_BLOCKS // len(views))).astype(int)
            picked.append(view[np.unravel_index(chosen, view.shape[:3])])
        taps = np.diff(np.eye(order + 1), order)[:, 0]
        blocks, taps = np.concatenate(picked), (taps / np.linalg.norm(taps)).astype(np.float32)
        missing = np.zeros(len(blocks))
        if len(gaps := np.flatnonzero(np.isnan(blocks.sum((1, 2, 3))))):
            missing[gaps] = np.isnan(blocks[gaps]).any(1).mean((1, 2))
            whole = (missing <= np.quantile(missing, _WHOLE)) & (missing < _GONE)
            blocks, missing = blocks[whole], missing[whole]
        light, detail = (_filled(np.einsum("bzyx,z->byx", blocks, t)) for t in (taps**2, taps))
        light, detail = light.reshape(-1, window.size), detail.reshape(-1, window.size)
        detail -= (detail @ (window / window.sum()))[:, None]
        parts = np.square(detail @ waves)
        power = (parts[:, ::2] + parts[:, 1::2]) / (1 - missing[:, None])
        return cls((light @ window**2).astype(float), power, shape, psf)

    def having(self, blocks: Array) -> "Spectra":
        return self if blocks.all() else replace(self, level=self.level[blocks], power=self.power[blocks])

    @cached_property
    def _frequencies(self) -> tuple[Array, Array]:
        """Along y and x, of each column of `power`."""
        across, down = np.meshgrid(np.fft.rfftfreq(self.shape[1]), np.fft.fftfreq(self.shape[0]))
        return np.abs(down).ravel(), across.ravel()

    @cached_property
    def _fine(self) -> tuple[Array, Array, Array]:
        """Finer frequencies along y and along x, and the square of the PSF's transfer at those."""
        down, across = (np.fft.fftfreq(_FINE * n if n > 1 else 1) for n in self.shape)
        psf = as_volume(self.psf)
        psf = psf[np.argsort(psf.max((1, 2)))[-9:]]  # Planes farther from focus pass no detail.
        y, x = map(lambda k, n: np.exp(2j * np.pi * np.outer(k, np.arange(n))), (down, across), psf.shape[1:])
        transfer = np.square(np.abs(y @ psf @ x.T)).sum(0)
        return down[:, None], across, transfer / transfer.max()

    def _as_seen(self, spectra: Array) -> Array:
        """Spectra on the fine grid, as the window shows them."""
        y, x = map(_spill, self.shape)
        return np.asarray(y @ spectra @ x[: self.shape[1] // 2 + 1].T).reshape(*spectra.shape[:-2], -1)

    @cached_property
    def _choice(self) -> tuple[Array, Array, Array]:
        """Three bands of frequencies, from that in which a scene is faintest downwards."""
        radius = np.hypot(*self._frequencies)
        faintness = (self._transfer + 1e-7) / (radius + 1e-3) ** 2
        top, upper, middle = (faintness <= limit for limit in np.quantile(faintness, _BANDS))
        return top, *(band if band.any() else top for band in (upper & ~top, middle & ~upper))  # type: ignore[return-value]

    @cached_property
    def _transfer(self) -> Array:
        return self._as_seen(self._fine[2])

    @cached_property
    def bands(self) -> Array:
        """Each block's power in the top band, an upper one and a middle one."""
        return np.array([self.power[:, band].mean(1, float) for band in self._choice])

    @property
    def leak(self) -> float:
        """The most power that a scene can have in the top band, for each unit in the upper one."""
        top, upper, _ = (self._transfer[band].mean() for band in self._choice)
        return float(min(top / (upper + 1e-6) + _LEAKS[0], _LEAKS[1]))

    @property
    def freedom(self) -> float:
        """The inverse of the relative variance of a block's power in the top band."""
        return max(int(self._choice[0].sum()) / (_ALIKE if self.shape[0] > 1 else _ALIKE**0.5), 0.5)

    def noise(self, expected: Array, rounding: float) -> Noise:
        """`expected` is each block's power in the top band, as its brightness predicts. `rounding` is the
        variance of the only noise that stays white when the rest is correlated."""
        power = self.power / expected[:, None]
        whitened = power @ (1 / (median(power.T.astype(np.float32, "C")) + 1e-30)) / power.shape[1]
        low, most = np.quantile(whitened, (_QUIETEST, 0.5))
        quiet = power[calm := whitened <= min(most, _CALM * low)]
        bins, counts = self._bins()
        if len(quiet) < 4 or len(bins) < 6 or not (top := quiet[:, self._choice[0]].mean()):
            return 1.0, Colour()
        seen = bins @ quiet.mean(0) / top + 1e-12
        if np.abs(np.log(seen[len(seen) // 3 :])).max() < _LEVEL:
            return 1.0, Colour()
        down, across, transfer = self._fine
        squares = down**2 + across**2
        scenes = [transfer / (squares + 0.003) ** slope for slope in _SLOPES] + [transfer ** (_NARROWER / 2)]
        scenes += [transfer * np.exp(-4 * np.pi**2 * sigma**2 * squares) for sigma in _SOFTNESS]
        noises = np.array([colour.at(down, across) for colour in COLOURS])
        noise, scene = (self._as_seen(np.array(spectra)) @ bins.T / seen for spectra in (noises, scenes))
        most_white = 3 * rounding * float(np.mean(1 / expected[calm])) / top
        passed = (self._as_seen(np.array([transfer, *noises]))[:, self._choice[0]]).mean(1)
        possible = np.array([one.scanned for one in COLOURS]) | (passed[1:] > _SLOWER * passed[0])
        factor, colour = explained(noise, scene, _ALIKE / (counts * len(quiet)), most_white, possible)
        return (1.0 if colour.white and factor > _ALL_NOISE else factor), colour

    def _bins(self) -> tuple[Array, Array]:
        """The matrix that averages over parts of rings, and their sizes. The axes are left out."""
        down, across = self._frequencies
        radius, off_axes = np.hypot(down, across), (across > 0) & ((down > 0) | (self.shape[0] < _SIDE // 2))
        label = 3 * np.round(radius * _SIDE) + (down > 2 * across) + (2 * down > across)
        members = (label == np.unique(label[off_axes & (radius > _LOWEST)])[:, None]) & off_axes
        return members / members.sum(1, keepdims=True), members.sum(1)


def _matched(values: Array, like: Array) -> Array:
    """With the same mean and contrast."""
    both = np.isfinite(values + like)
    if not both.any() or not (contrast := values[both].std()):
        return values
    return np.asarray((values - values[both].mean()) * (like[both].std() / contrast) + like[both].mean())


def _window(n: int) -> Array:
    """Hann's, with a sum of squares of 1."""
    window = np.sin(np.pi * (np.arange(n) + 0.5) / n) ** 2
    return np.asarray(window / np.linalg.norm(window))


@lru_cache(4)
def _transform(shape: Shape) -> tuple[Array, Array]:
    """A block's window, flat; and the matrix from its pixels to the real and imaginary parts of its waves."""
    window = np.outer(*map(_window, shape)).ravel()
    waves = np.fft.rfft2(np.diag(window).reshape(-1, *shape)).reshape(window.size, -1)
    return window.astype(np.float32), np.ascontiguousarray(waves, np.complex64).view(np.float32)


def _spill(n: int) -> Array:
    """The share of each fine frequency in each of a block's."""
    if n == 1:
        return np.ones((1, 1))
    response = np.square(np.abs(np.fft.fft(_window(n), _FINE * n))) / (_FINE * n)
    return np.asarray(response[(np.arange(_FINE * n) - _FINE * np.arange(n)[:, None]) % (_FINE * n)])


def _filled(blocks: Array) -> Array:
    """Each NaN becomes the mean of its neighbours."""
    ways = [(shift, axis) for shift in (1, -1) for axis in (1, 2)]
    while (holes := np.isnan(blocks)).any():
        sums, counts = (sum(np.roll(v, *way) for way in ways) for v in (np.nan_to_num(blocks), ~holes * 1.0))
        blocks = np.where(holes & (counts > 0), sums / np.maximum(counts, 1), blocks)
    return blocks
