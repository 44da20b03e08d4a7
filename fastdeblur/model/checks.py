"""Checks on the arrays that users pass in."""

from typing import Any

import numpy as np

from ..arrays import Array, Sliceable, sampling_step
from .findings import Finding

_PEDESTAL = 0.1  # A pedestal is reported if it holds at least this share of the PSF's light.
_EVEN = 0.6  # It is flat: the PSF's low values are at least this share of its median.
_UNDER_PEAK = 0.3  # It lies under this share of the PSF's peak.


def numeric(name: str, value: Any) -> Array:
    """Convert a value to an array of real numbers, without a copy where it already is one."""
    try:
        array = np.asarray(value.data if is_nddata(value) else value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array of real numbers") from None
    check_kind(name, array)
    return array


def pixels_of(given: Any) -> tuple[Any, Array | None]:
    """The pixels of any kind of image that a user may pass, and its own mask if it has one.

    Those of a Dask array stay lazy.
    """
    mask: Any = getattr(given, "mask", None)  # Asking numpy.ma would import it.
    labelled = hasattr(given, "instrument") or hasattr(given, "dims") or is_nddata(given)
    pixels = given.data if labelled else given
    if is_lazy(pixels):
        check_kind("image", pixels)
    else:
        pixels = numeric("image", pixels)
    hides = isinstance(mask, np.ndarray) or (is_nddata(given) and mask is not None)
    return pixels, np.broadcast_to(mask, pixels.shape) != 0 if hides else None


def check_kind(name: str, array: Sliceable) -> None:
    """Raise unless this is a non-empty array of real numbers."""
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of real numbers (integer or float), not of {array.dtype}")
    if np.isnan(array.shape).any():
        raise ValueError(f"{name} has chunks of unknown size: call its compute_chunk_sizes() first")
    if not array.shape or 0 in array.shape:
        raise ValueError(f"{name} must be a non-empty array with at least one axis, not shape {array.shape}")


def is_lazy(array: object) -> bool:
    """Whether this is a Dask array, found out without importing Dask."""
    return hasattr(array, "__dask_graph__") and hasattr(array, "numblocks")


def is_nddata(image: object) -> bool:
    """Whether this is astropy's `NDData` or `CCDData`, found out without importing astropy."""
    return hasattr(image, "uncertainty") and hasattr(image, "wcs")


def checked_psf(value: object) -> tuple[Array, list[Finding]]:
    """The PSF with sum 1 and without its empty rim, and notes on whatever looks wrong with it."""
    psf = numeric("psf", value).astype(float)
    notes = []
    if not np.isfinite(psf).all():
        raise ValueError("psf contains NaN or infinite values: replace them, or measure it again")
    if psf.min() < 0:
        negative = -psf[psf < 0].sum()
        psf = np.maximum(psf, 0)
        if negative >= psf.sum():
            raise ValueError("psf is mostly negative: it must be an image of a point of light")
        if negative > 1e-9 * psf.sum():
            evidence = f"the PSF's negative values ({negative / psf.sum():.2%} of its light) were set to zero"
            notes.append(Finding("psf-negative", evidence))
    if not psf.max() > 0:
        raise ValueError("psf is all zero: it must be an image of a point of light")
    psf /= psf.sum()
    if _is_in_fft_order(psf):
        psf = np.fft.fftshift(psf)
        notes.append(Finding("psf-in-corner", "the PSF was in FFT order, and was centred", routine=True))
    if max(psf.shape) >= 7:
        notes += _placement(psf) + _pedestal(psf)
    return _trimmed(psf), notes


def _is_in_fft_order(psf: Array) -> bool:
    """Whether a PSF peaks in its first corner and wraps round every axis, as a one-sided one does not."""
    lines = [np.moveaxis(psf, axis, 0).reshape(n, -1)[:, 0] for axis, n in enumerate(psf.shape) if n >= 5]
    wraps = all(line[-1] > max(line[len(line) // 2], line[1] / 4) for line in lines)
    centre = psf[tuple(n // 2 for n in psf.shape)]
    return bool(lines and wraps and psf.flat[0] == psf.max() > 2 * centre)


def _placement(psf: Array) -> list[Finding]:
    """Warn of a PSF whose peak is far from its origin."""
    centre = tuple(n // 2 for n in psf.shape)
    peak = psf.max()
    if psf[centre] >= peak / 2:
        return []
    core = np.argwhere(psf >= peak / 2).mean(0)
    if np.abs(core - centre).max() <= 2:
        return []
    where = f"its peak is at {tuple(round(i) for i in core)} and its origin at {centre}"
    evidence = f"the PSF is off centre: {where}, so the result will be shifted"
    return [Finding("psf-off-centre", evidence, "centre it with fastdeblur.psf.clean or --clean-psf")]


def _pedestal(psf: Array) -> list[Finding]:
    """Warn of a PSF that sits on an even level of light."""
    some = psf.reshape(-1)[:: sampling_step(psf.size, 100_000)]
    ranks = [some.size // 10, some.size // 2]
    low, median = np.partition(some, ranks)[ranks]
    if low * psf.size < _PEDESTAL or low < _EVEN * median or median > _UNDER_PEAK * psf.max():
        return []
    share = f"{min(median * psf.size, 1):.0%} of its light"
    evidence = f"the PSF sits on a pedestal that holds {share}, which will dim faint structure"
    return [Finding("psf-pedestal", evidence, "subtract it with fastdeblur.psf.clean or --clean-psf")]


def _trimmed(psf: Array) -> Array:
    """Drop equal rims, which keeps the origin, while they hold less light than float32 could show."""
    for axis in range(psf.ndim):
        profile = psf.sum(tuple(a for a in range(psf.ndim) if a != axis))
        outside = np.cumsum(profile + profile[::-1])[: (len(profile) - 1) // 2]
        if rim := int(np.searchsorted(outside, 1e-10)):
            psf = psf.take(range(rim, len(profile) - rim), axis)
    psf /= psf.sum()
    return psf
