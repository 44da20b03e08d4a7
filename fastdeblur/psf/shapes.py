"""PSFs from a formula. Lengths are in pixels, and `size` is the side of the array."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy

from ..arrays import Array
from ..model import memory

Size = int | Sequence[int] | None  # Of an array: one side for all axes, or one each.


def require_positive(**values: float | Sequence[float]) -> None:
    for name, value in values.items():
        if not all(0 < item < math.inf for item in np.atleast_1d(value)):
            raise ValueError(f"{name} must be positive and finite, not {value!r}")


def offsets(reach: Sequence[float], size: Size) -> list[Array]:
    """Each axis's distances from the origin: out to `reach`, unless `size` is given."""
    sides = [2 * int(r + 0.5) + 1 for r in reach] if size is None else np.ravel(size).tolist()
    sides = sides * len(reach) if len(sides) == 1 else sides
    if len(sides) != len(reach) or not all(n >= 1 and n % 1 == 0 for n in sides):
        raise ValueError(f"size must be a positive whole number, or {len(reach)} of them, not {size!r}")
    if (needed := 100 * math.prod(sides)) > 1 << 28 and needed > memory.available_bytes():
        raise ValueError(f"a PSF of shape {(*sides,)} does not fit in memory: check its units, or give size")
    return [np.arange(int(n)) - int(n) // 2 for n in sides]


def pixel_means(profile: Callable[[Array], Array], y: Array, x: Array, samples: int = 5) -> Array:
    """A function of the radius, averaged over each pixel."""
    within = (np.arange(samples) + 0.5) / samples - 0.5
    total = sum(profile(np.hypot(y[:, None] + dy, x + dx)) for dy in within for dx in within)
    return np.asarray(total) / samples**2


def gaussian(sigma: float | Sequence[float], size: Size = None) -> Array:
    """Sampled at the pixels' centres, out to 4 sigma. One sigma gives 2D; or give one for each axis.

    ``gaussian(1)`` is the paper's 9 x 9 blur.

    Examples
    --------
    >>> fd.psf.gaussian([1, 2, 2], size=9).shape
    (9, 9, 9)
    """
    require_positive(sigma=sigma)
    sigmas = np.array([sigma, sigma] if np.ndim(sigma) == 0 else sigma, float)
    axes = np.ix_(*offsets(list(4 * sigmas), size))
    psf = np.exp(-sum((x / s) ** 2 for x, s in zip(axes, sigmas, strict=True)) / 2)
    return psf / psf.sum()


def moffat(fwhm: float, beta: float = 2.5, size: Size = None) -> Array:
    """A star under seeing, ``(1 + (r / a)^2)^-beta``, sampled at the pixels' centres out to 5 FWHM.

    Examples
    --------
    >>> fd.psf.moffat(3.5, size=21).shape
    (21, 21)
    """
    require_positive(fwhm=fwhm, beta=beta)
    y, x = offsets([5 * fwhm] * 2, size)
    psf = (1 + (y[:, None] ** 2 + x**2) * 4 * (2 ** (1 / beta) - 1) / fwhm**2) ** -beta
    return psf / psf.sum()


def airy(radius: float, size: Size = None) -> Array:
    """Diffraction at a round aperture, with its first dark ring at `radius`, out to 6 times that.

    Examples
    --------
    >>> fd.psf.airy(3, size=15).shape
    (15, 15)
    """
    require_positive(radius=radius)

    def profile(r: Array) -> Array:
        v = np.maximum(3.8317059702 * r / radius, 1e-9)
        return np.square(2 * scipy.special.j1(v) / v)

    y, x = offsets([6 * radius] * 2, size)
    psf = pixel_means(profile, y, x)
    return psf / psf.sum()


def disc(radius: float, size: Size = None) -> Array:
    """Defocus.

    Examples
    --------
    >>> fd.psf.disc(2, size=7).shape
    (7, 7)
    """
    require_positive(radius=radius)
    y, x = offsets([radius] * 2, size)
    psf = pixel_means(lambda r: r <= radius, y, x, samples=9)
    return psf / psf.sum()


def box(size: int) -> Array:
    """A uniform square. ``box(7)`` is the paper's stronger blur.

    Examples
    --------
    >>> fd.psf.box(5).shape
    (5, 5)
    """
    y, x = offsets([0, 0], size)
    return np.full((len(y), len(x)), 1 / (len(y) * len(x)))


def motion(length: float, angle: float = 0.0) -> Array:
    """A straight streak, `angle` degrees anticlockwise from the x axis with row 0 at the top.

    Examples
    --------
    >>> fd.psf.motion(9, 30).ndim
    2
    """
    require_positive(length=length)
    if not math.isfinite(angle):
        raise ValueError(f"angle must be a number of degrees, not {angle!r}")
    dy = -math.sin(math.radians(angle))
    dx = math.cos(math.radians(angle))
    y, x = offsets([0.4999 * length * abs(d) for d in (dy, dx)], None)
    count = 64 * math.ceil(length)
    along = ((np.arange(count) + 0.5) / count - 0.5) * length
    edges = [np.r_[axis - 0.5, axis[-1] + 0.5] for axis in (y, x)]
    psf = np.histogram2d(along * dy, along * dx, edges)[0]
    return psf / psf.sum()
