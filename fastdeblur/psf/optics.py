"""PSFs of an ideal microscope, from Richards and Wolf's (1959) vectorial integrals.

The light is unpolarised, and the sample has the index of the immersion medium: there is no
aberration. Wavelengths are in nanometres and `spacing` is in micrometres, as (z, y, x) or (y, x).
"""

import math
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .shapes import offsets, require_positive

_SAMPLES = 3  # Across a pixel.


def widefield(
    na: float,
    wavelength: float,
    index: float,
    spacing: Sequence[float],
    size: int | Sequence[int] | None = None,
) -> Array:
    """For a numerical aperture, an emission wavelength and the immersion medium's refractive index."""
    axes = _axes(na, wavelength, index, spacing, size, depths=14, widths=14)
    return _binned(_intensity(na, wavelength, index, axes), len(spacing))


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


def _intensity(na: float, wavelength: float, index: float, axes: list[Array]) -> Array:
    from scipy.special import jv

    z, y, x = axes
    k, half_angle = 2000 * math.pi * index / wavelength, math.asin(na / index)
    radii = np.hypot(y[:, None], x)
    r = np.linspace(0, radii.max() + 1e-9, min(int(4 * k * radii.max()) + 32, 8192))
    count = min(int(k * half_angle * (r[-1] + np.abs(z).max())) + 32, 2048)
    theta = (np.arange(count) + 0.5) / count * half_angle
    sin, cos = np.sin(theta), np.cos(theta)
    phase = np.exp(1j * k * z[:, None] * cos) * np.sqrt(cos) * sin
    terms = enumerate((1 + cos, math.sqrt(2) * sin, 1 - cos))
    profiles = sum(np.abs((phase * g) @ jv(order, k * sin[:, None] * r)) ** 2 for order, g in terms)
    return np.array([np.interp(radii, r, profile) for profile in np.asarray(profiles)])


def _binned(fine: Array, ndim: int) -> Array:
    nz, ny, nx = fine.shape
    psf = fine.reshape(nz, ny // _SAMPLES, _SAMPLES, nx // _SAMPLES, _SAMPLES).sum((2, 4))
    return (psf if ndim == 3 else psf[0]) / psf.sum()
