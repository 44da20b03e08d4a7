"""Frames whose noise is known, for the noise network to learn from."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft as sf
from numpy.random import Generator
from scipy import ndimage
from scipy.signal import fftconvolve

import fastdeblur as fd
from fastdeblur.psf.transform import stretched

from . import optics, scenes
from .drawing import Array, clouds, spread
from .exposure import blurred

_SIDE = 180  # Of a scene. Frames are cut from it.
_SCENES_KEPT = 400
_PSFS_A_SCENE = 8
_FRAMES_A_PSF = 3
_FINER = 3  # Undersampled stars are drawn on pixels this much finer.
_MANY_PHOTONS = 100  # From here on a normal distribution stands in for Poisson's, and is quicker to draw.
_KINDS = scenes.KINDS | {
    scenes.stars: (20, 0),
    scenes.crowd: (9, 0),
    scenes.beacons: (6, 0),
    scenes.glow: (3, 0),
}
Filter = Callable[[Array], Array]


class Recording(NamedTuple):
    """A frame, what the estimator is told about it, and the truth."""

    pixels: Array
    repeat: Array | None
    independent: bool
    psf: Array
    mean: Array  # The pixels without their noise.
    variance: Array  # For each pixel, that of the white noise that is as strong at low frequencies.
    zero: float  # The pixel value at which that variance would vanish.
    pixel_shares: tuple[float, float]  # What smoothing along y, and along x, leaves of a pixel's variance.


class _Camera(NamedTuple):
    """The noise of a camera, in photons."""

    read_noise: float
    excess: float  # The relative variance that multiplication adds.

    def expose(self, rng: Generator, light: Array) -> Array:
        normal = rng.standard_normal(light.shape, np.float32)
        counts = light + np.sqrt(light * (1 + self.excess) + self.read_noise**2) * normal
        few = light + self.read_noise**2 < _MANY_PHOTONS
        photons = rng.poisson(light[few])
        if self.excess:
            photons = rng.gamma(np.maximum(photons, 1e-9) / self.excess, self.excess)
        counts[few] = photons + self.read_noise * normal[few]
        return counts


class _Handling(NamedTuple):
    """What was done to a frame after it was read: a filter, and the mean kernel of that along each axis."""

    apply: Filter
    down: Array
    across: Array


def draw(rng: Generator) -> Iterator[Recording]:
    """Frames without end. A scene takes long to draw, so each serves many times."""
    kept: list[scenes.Scene] = []
    while True:
        kept = [*kept[1 - _SCENES_KEPT :], scenes.draw(rng, (_SIDE, _SIDE), _KINDS)]
        for _ in range(_PSFS_A_SCENE):
            psf = optics.flat(rng) if rng.random() < 0.9 else fd.psf.gaussian(spread(rng, 0.35, 0.8))
            scene = kept[rng.integers(len(kept))]
            sharp = psf.max() < 0.15 * psf.sum() and rng.random() < 0.6
            light = blurred(scene.light + scene.excess * sharp, psf).clip(0)
            for _ in range(_FRAMES_A_PSF):
                yield _record(rng, light, psf)


def draw_sharp(rng: Generator) -> Iterator[Recording]:
    """Frames whose detail is most like noise: undersampled stars, and scenes sharper than their PSF."""
    while True:
        scene = scenes.draw(rng, (_SIDE, _SIDE), _KINDS).light
        for _ in range(_PSFS_A_SCENE // 2):
            if rng.random() < 0.6:
                light, sigma = _undersampled_stars(rng)
                light += rng.choice([0, spread(rng, 0.003, 1)]) * light.std() * scene / (scene.std() + 1e-20)
                sigma *= spread(rng, 0.85, 1.6)
            else:
                sigma = spread(rng, 0.5, 2)
                light = ndimage.gaussian_filter(scene, sigma, mode="wrap")
                sigma *= spread(rng, 1.1, 2.2)
            for _ in range(_FRAMES_A_PSF):
                yield _record(rng, light, fd.psf.gaussian(sigma))


def _undersampled_stars(rng: Generator) -> tuple[Array, float]:
    """A sparse or crowded field, drawn on finer pixels and binned; and the sigma of its stars."""
    fine = _FINER * _SIDE
    count = int(_SIDE**2 * spread(rng, 5e-4, 6))
    fluxes = rng.pareto(rng.uniform(0.7, 2.4), count).clip(0, spread(rng, 30, 1e4)) + 1
    points = np.bincount(rng.integers(fine**2, size=count), fluxes, fine**2).reshape(fine, fine)
    sigmas = spread(rng, 0.2, 0.9) * rng.uniform(0.9, 1.1, 2)
    cores = ndimage.gaussian_filter(points.astype(np.float32), _FINER * sigmas, mode="wrap", truncate=3)
    light = cores.reshape(_SIDE, _FINER, _SIDE, _FINER).sum((1, 3))
    light += rng.choice([0, rng.uniform(0, 0.6)]) * ndimage.gaussian_filter(
        light, spread(rng, 0.8, 2), mode="wrap"
    )
    return light, float(np.hypot(sigmas.mean(), 12**-0.5))


def _record(rng: Generator, light: Array, psf: Array) -> Recording:
    """Record a blurred scene with a random camera and handling, sometimes twice."""
    light = _cut(rng, light)
    if len(light) == 1:
        psf = psf.sum(0, keepdims=True)
    light, camera = _lit(rng, light)
    handling = _handling(rng, light.shape)
    noise = camera.expose(rng, light) - light
    if rng.random() < 0.08:  # Rows or columns have noise of their own.
        noise += spread(rng, 0.05, 0.4) * camera.read_noise * rng.normal(size=light.shape[-1])
    frames = [handling.apply(light + noise)]
    independent = rng.random() < 0.7
    if rng.random() < 0.35:
        frames.append(handling.apply(_repeat(rng, light, noise, camera, independent)))

    mean = handling.apply(light)
    variance = mean.clip(0) * (1 + camera.excess) + camera.read_noise**2
    shares = np.array([np.square(handling.down).sum(), np.square(handling.across).sum()])
    if rng.random() < 0.3:  # A converter's steps, which are white noise.
        sigma = np.sqrt(np.median(variance) * shares.prod()) + 1e-3
        step = np.ptp(mean) / 250 if rng.random() < 0.4 else sigma * spread(rng, 0.2, 2)
        step = min(step, 5 * sigma) + 1e-6
        frames = [np.round(frame / step + 0.3) * step - 0.3 * step for frame in frames]
        rounding = step**2 / 12
        white = rounding / (np.median(variance) + rounding)
        shares = np.minimum(shares * np.sqrt(1 - white + white / shares.prod()), 1)
        variance = variance + rounding
    zero = float(np.median(mean.clip(0) - variance / (1 + camera.excess)))
    frames = _spoilt(rng, frames, np.sqrt(np.median(variance)))
    stated = _stated(rng, psf, handling)
    repeat = frames[1] if len(frames) > 1 else None
    return Recording(frames[0], repeat, independent, stated, mean, variance, zero, tuple(shares.tolist()))


def _cut(rng: Generator, light: Array) -> Array:
    """Mostly a crop as large as the package takes; now and then a small one, a strip or a line."""
    choice = rng.random()
    if choice < 0.02:
        return light[:: rng.integers(10, 100)].reshape(1, -1)[:, : int(spread(rng, 128, 2000))]
    shape = rng.integers(96, _SIDE + 1, 2) if choice < 0.8 else spread(rng, 20, 100, 2).astype(int)
    if choice > 0.98:
        shape = rng.integers((3, 100), (16, _SIDE))
    return np.roll(light, rng.integers(_SIDE, size=2), (0, 1))[: shape[0], : shape[1]]


def _lit(rng: Generator, light: Array) -> tuple[Array, _Camera]:
    """The light in photons, on a sky; and a camera that could have taken it."""
    cameras = [
        _Camera(0, 0),
        _Camera(spread(rng, 0.7, 3), 0),
        _Camera(spread(rng, 3, 50), 0),
        _Camera(spread(rng, 0.05, 0.6), rng.choice([1, spread(rng, 0.1, 0.6)])),
    ]
    camera = cameras[rng.choice(4, p=[0.24, 0.27, 0.27, 0.22])]
    ranges = [(8, 1e5), (0.3, 10), (1e5, 1e7)]
    peak = spread(rng, *ranges[rng.choice(3, p=[0.87, 0.07, 0.06])])
    if camera.excess and rng.random() < 0.7:
        peak = spread(rng, 2, 600)
    peak = max(peak, camera.read_noise * spread(rng, 1, 4 * camera.read_noise + 2))
    skies = [0, spread(rng, 1e-4, 0.005), spread(rng, 0.005, 0.3), spread(rng, 0.3, 10)]
    sky = peak * skies[rng.choice(4, p=[0.08, 0.12, 0.68, 0.12])]
    top = light.max() if rng.random() < 0.3 else max(np.percentile(light, 99.9), 0.02 * light.max())
    light = light * (peak / (top + 1e-20)) * (rng.random() > 0.015) + sky + 1e-3
    if rng.random() < 0.04:  # Noise that hardly grows with the light.
        camera = _Camera(np.sqrt(peak + sky) * spread(rng, 0.5, 8), 0)
    return light.astype(np.float32), camera


def _handling(rng: Generator, shape: tuple[int, ...]) -> _Handling:
    """Nothing, mostly; or interpolation, smoothing, or the lag of a scanner's detector."""
    choice = rng.random()
    one = np.ones(1)
    if choice < 0.58 or min(shape) < 16:
        return _Handling(lambda frame: frame, one, one)
    if choice < 0.68:
        return _drifting(rng, shape)
    if choice < 0.76:
        return _turned(rng, shape)
    if choice < 0.83:
        leak = rng.uniform(0.03, 0.25)
        down = across = np.array([leak, 1 - 2 * leak, leak])
    elif choice < 0.89:
        order = rng.choice([1, 3], p=[0.65, 0.35])
        down, across = (ndimage.shift(np.eye(13)[6], rng.uniform(0, 0.5), order=order) for _ in shape)
    elif choice < 0.96:
        down = across = ndimage.gaussian_filter1d(np.eye(13)[6], spread(rng, 0.4, 1.7))
    else:
        lag = np.r_[np.zeros(6), rng.uniform(0.1, 0.65) ** np.arange(7)]
        down, across = rng.permutation([np.eye(13)[6], lag / lag.sum()])

    def apply(frame: Array) -> Array:
        return ndimage.convolve1d(ndimage.convolve1d(frame, down, 0), across, 1)

    return _Handling(apply, down, across)


def _drifting(rng: Generator, shape: tuple[int, ...]) -> _Handling:
    """Each pixel is shared with its neighbours, by an amount that changes across the frame."""
    usual = rng.uniform(0.05, 0.2)
    swing = min(usual, 0.25 - usual) * rng.uniform(0.3, 1)
    leaks = [usual + swing * np.sin(1.5 * clouds(rng, shape, spread(rng, 5, 30))) for _ in shape]

    def apply(frame: Array) -> Array:
        for axis, leak in enumerate(leaks):
            frame = frame + leak * ndimage.convolve1d(frame, [1, -2, 1], axis)
        return frame

    taps = np.array([usual, 1 - 2 * usual, usual])
    return _Handling(apply, taps, taps)


def _turned(rng: Generator, shape: tuple[int, ...]) -> _Handling:
    """Turned by a small or a large angle, with linear interpolation, and perhaps shifted afterwards."""
    angle = spread(rng, 0.2, 20)
    shifted = rng.random() < 0.35
    shift = rng.uniform(0.2, 0.5, 2)

    def apply(frame: Array) -> Array:
        frame = ndimage.rotate(frame, angle, reshape=False, order=1, mode="reflect")
        return ndimage.shift(frame, shift, order=1, mode="reflect") if shifted else frame

    taps = np.array([0.1, 0.8, 0.1])
    down, across = (np.convolve(taps, [part, 1 - part, 0]) if shifted else taps for part in shift)
    return _Handling(apply, down, across)


def _repeat(rng: Generator, light: Array, noise: Array, camera: _Camera, independent: bool) -> Array:
    """The next frame, plane or colour. Its scene may have moved or changed, and its noise may be shared."""
    if rng.random() < 0.5:
        shift = rng.normal(0, spread(rng, 0.03, 3), 2) * (len(light) > 1, 1)
        light = sf.irfft2(ndimage.fourier_shift(sf.rfft2(light), shift, light.shape[1]), light.shape)
    if rng.random() < 0.5:
        light = light + spread(rng, 0.02, 1) * (light[::-1, ::-1] - light)
    light = light.clip(0)
    shares = [0, rng.random(), 1]
    shared = shares[rng.choice(3, p=[0.88, 0.08, 0.04] if independent else [0.45, 0.45, 0.1])]
    own = camera.expose(rng, light) - light
    return light + np.sqrt(shared) * noise + np.sqrt(1 - shared) * own


def _spoilt(rng: Generator, frames: list[Array], sigma: float) -> list[Array]:
    """Add hot pixels, or cut off black or white, or leave the frames as they are."""
    shape = frames[0].shape
    if rng.random() < 0.12:
        hot = (rng.random(shape) < spread(rng, 1e-4, 5e-3)) * sigma * spread(rng, 3, 300, shape)
        frames = [frame + hot for frame in frames]
    if rng.random() < 0.06:
        black = np.percentile(frames[0], spread(rng, 1, 50))
        frames = [np.maximum(frame, black) for frame in frames]
    if rng.random() < 0.1:
        white = np.percentile(frames[0], 100 - spread(rng, 0.05, 5))
        frames = [np.where(frame > white, np.nan, frame) for frame in frames]
    return frames


def _stated(rng: Generator, psf: Array, handling: _Handling) -> Array:
    """The PSF that the estimator is given: mostly the true one, but it may be far off, or only a stand-in."""
    if rng.random() < 0.75:
        psf = fftconvolve(psf, np.outer(handling.down, handling.across)).clip(0)
    choice = rng.random()
    if choice < 0.14:
        return fd.psf.gaussian([0.8, 0.8] if len(psf) > 1 else [0.8])
    if choice < 0.3 and len(psf) > 1:
        scale = rng.lognormal(0, 0.25)
        return stretched(psf / psf.sum(), np.diag([1, scale, scale]))
    return psf
