"""astropy's `NDData` and `CCDData`, as images and from results."""

import copy
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import StdDevUncertainty
from astropy.wcs import WCS

from ..arrays import Array
from ..model.image import Image
from ..quiet import quietly
from . import fitsgrids, fitsheader


def as_image(source: Any) -> Image:
    """Wrap an `NDData` as an image, with the axes, scale and camera that its header gives."""
    header = fits.Header()
    with quietly():
        for key, value in source.meta.items():
            with suppress(ValueError, TypeError, AttributeError):  # Metadata may be of any type.
                header[key] = value
        if isinstance(source.wcs, WCS):
            header.update(source.wcs.to_header(relax=True))
    if source.unit is not None:
        header["BUNIT"] = source.unit.to_string()
    header["NAXIS3"] = source.data.shape[-3] if source.data.ndim > 2 else 0
    image = fitsheader.described(source.data, header, fitsheader.axes(header, source.data.ndim))
    on_sky = isinstance(source.wcs, WCS) and source.wcs.is_celestial
    return replace(image, wcs=partial(copy.copy, source.wcs)) if on_sky else image


def standard_errors(source: Any) -> Array | None:
    """Convert an `NDData`'s uncertainty to standard deviations, or return None if it has none of a known
    kind.
    """
    if source.uncertainty is None or source.uncertainty.uncertainty_type not in ("std", "var", "ivar"):
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.broadcast_to(source.uncertainty.represent_as(StdDevUncertainty).array, source.data.shape)


def like(source: Any, pixels: Array, error: Array | None, upsample: int) -> Any:
    """An object of the same class, unit, mask, WCS and metadata. The old uncertainty does not hold for it.

    The colours of a debayered one come first, as in a FITS file.
    """
    if pixels.ndim > source.data.ndim:
        pixels = np.moveaxis(pixels, -1, 0)
        error = None if error is None else np.moveaxis(error, -1, 0)
    wcs = source.wcs
    meta = copy.copy(source.meta)
    if upsample > 1:
        fitsgrids.upsample(meta, upsample)
        wcs = _upsampled(wcs, upsample) if isinstance(wcs, WCS) else None
    return type(source)(
        pixels,
        unit=source.unit,
        mask=copy.copy(source.mask) if pixels.shape == source.data.shape else None,
        wcs=wcs,
        meta=meta,
        uncertainty=None if error is None else StdDevUncertainty(error, copy=False),
    )


def _upsampled(wcs: WCS, factor: int) -> WCS:
    with quietly():
        primary, *tables = wcs.to_fits(relax=True)
        fitsgrids.upsample(primary.header, factor)
        file = fits.HDUList([primary, *(fitsgrids.upsampled_table(table, factor) for table in tables)])
        return WCS(primary.header, file)
