"""PSFs of an ideal microscope, from Richards and Wolf's (1959) vectorial integrals.

The light is unpolarised, and the sample has the index of the immersion medium: there is no
aberration. Wavelengths are in nanometres and `spacing` is in micrometres, as (z, y, x) or (y, x).
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .shapes import offsets, require_positive

_SAMPLES = 3  # Across a pixel.
_BEYOND = 3  # Planes past the stack's depth.
_WIDEST = 128  # Pixels from the axis. Light that goes farther is too even to tell from an offset.


def widefield(
    na: float,
    wavelength: float,
    index: float,
    spacing: Sequence[float],
    size: int | Sequence[int] | None = None,
) -> Array:
    """For a numerical aperture, an emission wavelength and the immersion medium's refractive index."""
    axes = _axes(na, wavelength, index, spacing, size, depths=14, widths=14)
    psf = _in_pixels(*_profiles(na, wavelength, index, axes), axes)
    psf /= psf.sum()
    return psf if len(spacing) == 3 else psf[0]


def whole_size(na: float, index: float, spacing: Sequence[float], stack: Sequence[int]) -> list[int]:
    """The size at which a widefield PSF carries light from any plane of a stack to any other."""
    require_positive(na=na, index=index, spacing=spacing)
    depth = stack[0] + _BEYOND
    cone = depth * spacing[0] * math.tan(math.asin(min(na / index, 0.95)))
    across = [min(cone / step + 16, n + 16, _WIDEST) for step, n in zip(spacing[1:], stack[1:], strict=True)]
    return [2 * int(reach) + 1 for reach in (depth, *across)]


def confocal(
    na: float,
    wavelength: float,
    index: float,
    spacing: Sequence[float],
    size: int | Sequence[int] | None = None,
    *,
    excitation: float | None = None,
    pinhole: float = 1.0,
) -> Array:
    """As `widefield`. `excitation` is by default 0.94 `wavelength`; `pinhole` is a diameter in Airy units."""
    from scipy.signal import fftconvolve

    excitation = 0.94 * wavelength if excitation is None else excitation
    require_positive(excitation=excitation, pinhole=pinhole)
    z, y, x = axes = _axes(na, wavelength, index, spacing, size, depths=4, widths=3)
    radii = np.hypot(y[:, None], x)
    hole = radii <= max(pinhole * 0.61e-3 * wavelength / na, radii.min())
    # An even grid's origin is past its middle, so crop the full convolution about the origin.
    cy, cx = np.unravel_index(radii.argmin(), radii.shape)
    seen = fftconvolve(_intensity(na, wavelength, index, axes), hole[None].astype(float), axes=(1, 2))
    seen = np.maximum(seen[: len(z), cy : cy + len(y), cx : cx + len(x)], 0)
    return _binned(_intensity(na, excitation, index, axes) * seen, len(spacing))


def _axes(
    na: float,
    wavelength: float,
    index: float,
    spacing: Sequence[float],
    size: int | Sequence[int] | None,
    depths: float,
    widths: float,
) -> list[Array]:
    """Sample positions along z, y and x, by default out to so many units of axial and lateral blur."""
    require_positive(na=na, index=index, spacing=spacing)
    if na >= index:
        raise ValueError(
            f"na ({na}) must be below the immersion index ({index}): air 1, water 1.33, oil 1.515"
        )
    if not 100 <= wavelength <= 20000:
        raise ValueError(f"wavelength must be in nanometres, such as 520, not {wavelength!r}")
    if len(spacing) not in (2, 3):
        raise ValueError(f"spacing must be (z, y, x) or (y, x) in micrometres, not {spacing!r}")
    lateral = wavelength / 1000 / na
    reach = [depths * lateral * index / na, *[(widths if len(spacing) == 3 else 4) * lateral * 0.8] * 2]
    pixels = offsets(
        [max(r / step, 2) for r, step in zip(reach[-len(spacing) :], spacing, strict=True)], size
    )
    within = (np.arange(_SAMPLES) + 0.5) / _SAMPLES - 0.5
    y, x = (
        (axis[:, None] + within).ravel() * step for axis, step in zip(pixels[-2:], spacing[-2:], strict=True)
    )
    return [pixels[0] * spacing[0] if len(spacing) == 3 else np.zeros(1), y, x]


def _profiles(na: float, wavelength: float, index: float, axes: list[Array]) -> tuple[Array, Array]:
    """Radii, and the intensity at each of them in each plane."""
    from scipy.special import j0, j1

    z, y, x = axes
    k, half_angle = 2000 * math.pi * index / wavelength, math.asin(na / index)
    farthest = math.hypot(np.abs(y).max(), np.abs(x).max()) + 1e-9
    # The radii crowd towards the axis, where the light is.
    r = farthest * np.linspace(0, 1, min(int(2 * k * farthest) + 128, 8192)) ** 1.5
    count = min(int(0.6 * k * half_angle * (farthest + np.abs(z).max())) + 64, 2048)
    theta = (np.arange(count) + 0.5) / count * half_angle
    sin, cos = np.sin(theta), np.cos(theta)
    v = np.maximum(k * sin[:, None] * r, 1e-6).astype(np.float32)
    zeroth, first = j0(v), j1(v)
    bessels = (zeroth, first, 2 * first / v - zeroth)
    depths, planes = np.unique(np.abs(z), return_inverse=True)  # Without aberration, both sides are alike.
    phase = np.exp(1j * k * depths[:, None] * cos) * np.sqrt(cos) * sin
    profiles = np.zeros((len(depths), len(r)))
    for g, bessel in zip((1 + cos, math.sqrt(2) * sin, 1 - cos), bessels, strict=True):
        for part in ((phase * g).real, (phase * g).imag):
            profiles += np.square(part.astype(np.float32) @ bessel)
    return r, profiles[planes]


def _intensity(na: float, wavelength: float, index: float, axes: list[Array]) -> Array:
    r, profiles = _profiles(na, wavelength, index, axes)
    radii = np.hypot(axes[1][:, None], axes[2])
    return np.array([np.interp(radii, r, profile) for profile in profiles])


def _in_pixels(r: Array, profiles: Array, axes: list[Array]) -> Array:
    """Radial profiles summed over each pixel's samples. Pixels that mirror each other are done once."""
    (y, rows), (x, columns) = (
        np.unique(np.sort(np.abs(axis).reshape(-1, _SAMPLES)).round(12), axis=0, return_inverse=True)
        for axis in axes[1:]
    )
    by_radius, total = (
        np.ascontiguousarray(profiles.T, np.float32),
        np.zeros((len(y), len(x), len(profiles)), np.float32),
    )
    for down, across in itertools.product(y.T, x.T):
        below, share = np.divmod(np.interp(np.hypot(down[:, None], across), r, np.arange(len(r))), 1)
        lower, upper = (by_radius.take(below.astype(int) + step, 0, mode="clip") for step in (0, 1))
        total += lower + (upper - lower) * share[..., None].astype(np.float32)
    return np.moveaxis(total, 2, 0).astype(float, order="C").take(rows.ravel(), 1).take(columns.ravel(), 2)


def _binned(fine: Array, ndim: int) -> Array:
    nz, ny, nx = fine.shape
    psf = fine.reshape(nz, ny // _SAMPLES, _SAMPLES, nx // _SAMPLES, _SAMPLES).sum((2, 4))
    return (psf if ndim == 3 else psf[0]) / psf.sum()
