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
_DEPLETING = 1.16  # The wavelength of a STED laser over that of the emission, as 775 nm is to 670.
_NEAR_ZERO = 0.1  # Of a spot's half width.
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
    """Compute a widefield PSF from the numerical aperture, emission wavelength and immersion medium's index.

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
    """Compute `widefield` in float32 and with any sum, since one that spans a stack may be larger than the
    stack.
    """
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
    """Compute a confocal PSF. Its arguments are as for `widefield`.

    `excitation` is by default 0.94 times `wavelength`, and `pinhole` is a diameter in Airy units.

    Examples
    --------
    >>> fd.psf.confocal(1.4, 520, 1.515, (0.05, 0.05), size=15, pinhole=0.5).shape
    (15, 15)
    """
    emitted = beam_of(na, wavelength, index, sample, depth)
    laser = _laser_for(emitted, excitation)
    z, y, x = _axes(emitted, spacing, size, depths=4 + emitted.aberration, widths=3)
    z = z + brightest_plane(emitted, laser)
    detected = _through(emitted.at_samples(z, y, x), _hole(emitted, pinhole, y, x), y, x)
    return _binned(laser.at_samples(z, y, x) * detected, len(spacing))


def spinningdisc(
    na: float,
    wavelength: float,
    index: float,
    spacing: Sequence[float],
    size: Size = None,
    *,
    excitation: float | None = None,
    pinhole: float = 1.2,
    pitch: float = 5.0,
    sample: float | None = None,
    depth: float = 0.0,
) -> Array:
    """Compute the PSF of a spinning disc, whose pinholes lie `pitch` diameters apart.

    The rest is as for `confocal`.

    The laser and the emitted light both pass the disc. Light from far out of focus gets through the other
    pinholes, which leaves a faint haze (Conchello and Lichtman, 1994).

    Examples
    --------
    >>> fd.psf.spinningdisc(1.4, 520, 1.515, (0.2, 0.1, 0.1), size=15).shape
    (15, 15, 15)
    """
    if not pitch >= 2:
        raise ValueError(f"pitch must be in diameters of a pinhole, from 2 up, such as 5, not {pitch!r}")
    emitted = beam_of(na, wavelength, index, sample, depth)
    laser = _laser_for(emitted, excitation)
    z, y, x = _axes(emitted, spacing, size, depths=8 + emitted.aberration, widths=6)
    z = z + brightest_plane(emitted, laser)
    hole = _hole(emitted, pinhole, y, x)
    lit = laser.at_samples(z, y, x)
    lit /= lit.sum((1, 2)).max()
    # The share of the time for which the point is lit and a pixel is open, through one pinhole or two.
    through_one = _through(_through(lit, hole, y, x), hole, y, x) / hole.sum()
    open_share = math.pi / (2 * math.sqrt(3) * pitch**2)
    cell = _hole(emitted, pinhole * pitch, y, x)
    through_two = open_share * np.maximum(1 - _through(lit, cell, y, x), 0)
    return _binned(emitted.at_samples(z, y, x) * (through_one + through_two), len(spacing))


def sted(
    na: float,
    wavelength: float,
    index: float,
    spacing: Sequence[float],
    size: Size = None,
    *,
    depletion: float = 10.0,
    axial: float = 0.0,
    excitation: float | None = None,
    pinhole: float = 1.0,
    sample: float | None = None,
    depth: float = 0.0,
) -> Array:
    """Compute a STED PSF: a `confocal` one that is narrowed to about ``1 / sqrt(1 + depletion)`` of its
    width.

    Parameters
    ----------
    depletion
        The strength of the doughnut, in that law (Harke and others, 2008). It depends on the dye and the
        laser's power, so in a run that does not give it, it is fitted to the image.
    axial
        The same along z, for 3D STED. Both depleting beams spread out of focus, where they leave a haze.

    Examples
    --------
    >>> fd.psf.sted(1.4, 670, 1.515, (0.02, 0.02), size=21, depletion=15).shape
    (21, 21)
    """
    if not (0 <= depletion < math.inf and 0 <= axial < math.inf):
        raise ValueError(f"depletion and axial must be numbers from 0 up, not {depletion!r} and {axial!r}")
    emitted = beam_of(na, wavelength, index, sample, depth)
    laser = _laser_for(emitted, excitation)
    z, y, x = _axes(emitted, spacing, size, depths=4 + emitted.aberration, widths=2)
    planes = z + brightest_plane(emitted, laser)
    detected = _through(emitted.at_samples(planes, y, x), _hole(emitted, pinhole, y, x), y, x)
    depleting = Beam(na, _DEPLETING * wavelength, index, index, 0)
    # Each strength is stated at the half width at half maximum of the confocal spot.
    across = 0.24e-3 * laser.wavelength / na
    along = 0.35e-3 * laser.wavelength / (index - math.sqrt(index**2 - na**2))
    doughnut = _dark_focus(replace(depleting, plate="vortex"), (0, across), z, y, x)
    lobes = _dark_focus(replace(depleting, plate="step"), (along, 0), z, y, x) if axial else 0
    surviving = 1 / (1 + depletion * doughnut + axial * lobes)
    return _binned(laser.at_samples(planes, y, x) * detected * surviving, len(spacing))


def _dark_focus(beam: Beam, unit: tuple[float, float], z: Array, y: Array, x: Array) -> Array:
    """The intensity of a depleting beam at these samples.

    Near its zero it grows as the square of the distance. It is scaled so that this parabola is 1 at `unit`,
    which is a height and a radius.
    """
    height, radius = _NEAR_ZERO * np.array(unit)[:, None]
    return np.asarray(beam.at_samples(z, y, x) * _NEAR_ZERO**2 / beam.at_samples(height, np.zeros(1), radius))


def _laser_for(emitted: Beam, excitation: float | None) -> Beam:
    excitation = 0.94 * emitted.wavelength if excitation is None else excitation
    require_positive(excitation=excitation)
    return replace(emitted, wavelength=excitation)


def _hole(emitted: Beam, pinhole: float, y: Array, x: Array) -> Array:
    """A pinhole of this diameter in Airy units, at these samples."""
    require_positive(pinhole=pinhole)
    radii = np.hypot(y[:, None], x)
    return np.asarray(radii <= max(pinhole * 0.61e-3 * emitted.wavelength / emitted.na, radii.min()), float)


def _through(light: Array, hole: Array, y: Array, x: Array) -> Array:
    """The light of each plane that passes the hole, for each place of the hole."""
    # An even grid's origin is past its middle, so crop the full convolution about the origin.
    row = np.abs(y).argmin()
    column = np.abs(x).argmin()
    passed = scipy.signal.fftconvolve(light, hole[None], axes=(1, 2))
    return np.asarray(np.maximum(passed[:, row : row + len(y), column : column + len(x)], 0))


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
    """Compute the PSF of a Gaussian light sheet, whose `thickness` at half maximum is in micrometres.

    The rest is as for `widefield`.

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
    lateral = wavelength / 1000 / na
    reach = 1.6 * thickness
    cone = reach * math.tan(math.asin(min(na / index, 0.95)))
    extent = (reach * na / (lateral * index), min(4 + cone / lateral, 14))
    side = np.zeros(2)
    if angle is not None and len(spacing) == 3:
        if not 5 <= abs(angle) <= 90:
            raise ValueError(f"angle must be in degrees, from 5 to 90, such as 31.8, not {angle!r}")
        tilt = math.radians(angle)
        turn = math.radians(azimuth)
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
    """Check a microscope's parameters, and make a beam of them."""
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
    y = (pixels[-2][:, None] + within).ravel() * spacing[-2]
    x = (pixels[-1][:, None] + within).ravel() * spacing[-1]
    return [pixels[0] * spacing[0] if len(spacing) == 3 else np.zeros(1), y, x]


def _binned(fine: Array, ndim: int) -> Array:
    nz, ny, nx = fine.shape
    psf = _unit(fine.reshape(nz, ny // SAMPLES, SAMPLES, nx // SAMPLES, SAMPLES).sum((2, 4)))
    return psf if ndim == 3 else psf[0]


def _unit(light: Array) -> Array:
    light /= light.sum()
    return light
