"""PSFs of microscopes, each centred on its brightest plane.

Wavelengths are in nanometres and `spacing` is in micrometres, as (z, y, x) or (y, x).
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from ..arrays import Array
from .diffraction import SAMPLES, Beam, brightest_plane
from .shapes import Size, offsets, require_positive

_BEYOND = 3  # Planes past the stack's depth.
_WIDEST = 128  # Pixels from the axis. Light that goes farther is too even to tell from an offset.


def widefield(
    na: float,
    wavelength: float,
    index: float,
    spacing: Sequence[float],
    size: Size = None,
    *,
    sample: float | None = None,
    depth: float = 0.0,
) -> Array:
    """For a numerical aperture, an emission wavelength and the immersion medium's refractive index.

    Parameters
    ----------
    sample
        The sample's refractive index; by default the immersion's, which gives no aberration.
    depth
        Micrometres from the coverslip to the point. The first plane is the deepest; for a stack that
        runs the other way, make it negative.

    Examples
    --------
    >>> fd.psf.widefield(1.4, 520, 1.515, (0.2, 0.065, 0.065), size=(21, 63, 63)).shape
    (21, 63, 63)
    """
    return _unit(widefield_light(beam_of(na, wavelength, index, sample, depth), spacing, size).astype(float))


def widefield_light(beam: Beam, spacing: Sequence[float], size: Size) -> Array:
    """`widefield` in float32 and of any sum, since one that spans a stack may be larger than the stack."""
    z, y, x = _axes(beam, spacing, size, depths=14, widths=14)
    light = beam.in_pixels(z + brightest_plane(beam), y, x)
    return light if len(spacing) == 3 else light[0]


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
    size: Size = None,
    *,
    excitation: float | None = None,
    pinhole: float = 1.0,
    sample: float | None = None,
    depth: float = 0.0,
) -> Array:
    """As `widefield`. `excitation` is by default 0.94 `wavelength`; `pinhole` is a diameter in Airy units.

    Examples
    --------
    >>> fd.psf.confocal(1.4, 520, 1.515, (0.05, 0.05), size=15, pinhole=0.5).shape
    (15, 15)
    """
    excitation = 0.94 * wavelength if excitation is None else excitation
    require_positive(excitation=excitation, pinhole=pinhole)
    emitted = beam_of(na, wavelength, index, sample, depth)
    laser = replace(emitted, wavelength=excitation)
    z, y, x = _axes(emitted, spacing, size, depths=4 + emitted.aberration, widths=3)
    z = z + brightest_plane(emitted, laser)
    radii = np.hypot(y[:, None], x)
    hole = radii <= max(pinhole * 0.61e-3 * wavelength / na, radii.min())
    # An even grid's origin is past its middle, so crop the full convolution about the origin.
    cy, cx = np.unravel_index(radii.argmin(), radii.shape)
    seen = scipy.signal.fftconvolve(emitted.at_samples(z, y, x), hole[None].astype(float), axes=(1, 2))
    seen = np.maximum(seen[: len(z), cy : cy + len(y), cx : cx + len(x)], 0)
    return _binned(laser.at_samples(z, y, x) * seen, len(spacing))


def lightsheet(
    na: float,
    wavelength: float,
    index: float,
    spacing: Sequence[float],
    size: Size = None,
    *,
    thickness: float,
    sample: float | None = None,
    depth: float = 0.0,
    angle: float | None = None,
    azimuth: float = 0.0,
) -> Array:
    """As `widefield`, lit by a Gaussian sheet whose `thickness` at half maximum is in micrometres.

    Parameters
    ----------
    angle
        For a stack that has not been deskewed: the degrees between the sheet and the way that the sample was
        moved. The step along z is then that of the stage.
    azimuth
        The degrees, from +x towards +y, at which a point moves through the picture from plane to plane.

    Examples
    --------
    >>> fd.psf.lightsheet(1.1, 520, 1.33, (0.3, 0.1, 0.1), thickness=1, angle=31.8).ndim
    3
    """
    require_positive(thickness=thickness)
    beam = beam_of(na, wavelength, index, sample, depth)
    lateral, reach = wavelength / 1000 / na, 1.6 * thickness
    cone = reach * math.tan(math.asin(min(na / index, 0.95)))
    extent, side = (reach * na / (lateral * index), min(4 + cone / lateral, 14)), np.zeros(2)
    if angle is not None and len(spacing) == 3:
        if not 5 <= abs(angle) <= 90:
            raise ValueError(f"angle must be in degrees, from 5 to 90, such as 31.8, not {angle!r}")
        tilt, turn = math.radians(angle), math.radians(azimuth)
        spacing = [spacing[0] * abs(math.sin(tilt)), *spacing[1:]]
        side = (np.array([math.sin(turn), math.cos(turn)]) / math.tan(tilt)).round(9)  # For each um of z.
    if size is None and side.any():
        z, *others = _axes(beam, spacing, None, *extent)
        wider = zip(others, side, spacing[1:], strict=True)
        size = [len(z), *(len(a) // SAMPLES + 2 * math.ceil(abs(s) * z[-1] / step) for a, s, step in wider)]
    z, y, x = _axes(beam, spacing, size, *extent)
    if side.any():
        planes = (z + brightest_plane(beam))[:, None]
        moved = zip(planes, np.outer(z, side), strict=True)
        light = np.concatenate([beam.in_pixels(at, y - down, x - across) for at, (down, across) in moved])
    else:
        light = beam.in_pixels(z + brightest_plane(beam), y, x)
    psf = _unit(light * (0.5 ** ((2 * z / thickness) ** 2))[:, None, None])
    return psf if len(spacing) == 3 else psf[0]


def twophoton(
    na: float,
    excitation: float,
    index: float,
    spacing: Sequence[float],
    size: Size = None,
    *,
    sample: float | None = None,
    depth: float = 0.0,
) -> Array:
    """The square of the laser's focus, with no pinhole. `excitation` is the laser's wavelength.

    Examples
    --------
    >>> fd.psf.twophoton(1.0, 920, 1.33, (0.5, 0.2, 0.2), size=11).shape
    (11, 11, 11)
    """
    laser = beam_of(na, excitation, index, sample, depth)
    z, y, x = _axes(laser, spacing, size, depths=4 + laser.aberration, widths=3)
    return _binned(laser.at_samples(z + brightest_plane(laser), y, x) ** 2, len(spacing))


def beam_of(
    na: float, wavelength: float, index: float, sample: float | None = None, depth: float = 0
) -> Beam:
    require_positive(na=na, index=index)
    if na >= index:
        raise ValueError(f"na ({na}) must be below the immersion index ({index}): air 1, water 1.33, oil 1.5")
    if not 100 <= wavelength <= 20000:
        raise ValueError(f"wavelength must be in nanometres, such as 520, not {wavelength!r}")
    if sample is not None and not 1 <= sample <= 2:
        raise ValueError(f"sample must be a refractive index, such as 1.33 for water, not {sample!r}")
    if not abs(depth) <= 2000:
        raise ValueError(f"depth must be in micrometres from the coverslip, such as 10, not {depth!r}")
    return Beam(na, wavelength, index, index if sample is None else sample, depth)


def _axes(beam: Beam, spacing: Sequence[float], size: Size, depths: float, widths: float) -> list[Array]:
    """Sample positions along z, y and x, by default out to so many units of axial and lateral blur."""
    require_positive(spacing=spacing)
    if len(spacing) not in (2, 3):
        raise ValueError(f"spacing must be (z, y, x) or (y, x) in micrometres, not {spacing!r}")
    lateral = beam.wavelength / 1000 / beam.na
    across = (widths if len(spacing) == 3 else 4) * lateral * 0.8
    reach = [depths * lateral * beam.index / beam.na, across, across][-len(spacing) :]
    pixels = offsets([max(r / step, 2) for r, step in zip(reach, spacing, strict=True)], size)
    within = (np.arange(SAMPLES) + 0.5) / SAMPLES - 0.5
    y, x = ((pixels[axis][:, None] + within).ravel() * spacing[axis] for axis in (-2, -1))
    return [pixels[0] * spacing[0] if len(spacing) == 3 else np.zeros(1), y, x]


def _binned(fine: Array, ndim: int) -> Array:
    nz, ny, nx = fine.shape
    psf = _unit(fine.reshape(nz, ny // SAMPLES, SAMPLES, nx // SAMPLES, SAMPLES).sum((2, 4)))
    return psf if ndim == 3 else psf[0]


def _unit(light: Array) -> Array:
    light /= light.sum()
    return light
