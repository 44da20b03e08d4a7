"""astropy's `NDData` and `CCDData`, as images and from results."""

import copy
from contextlib import suppress
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import StdDevUncertainty
from astropy.wcs import WCS

from ..arrays import Array
from ..model.image import Image
from ..quiet import quietly
from . import fitsheader


def as_image(source: Any) -> Image:
    """Wrap an `NDData` as an image, with the axes, scale and camera that its header gives."""
    header = fits.Header()
    with quietly():
        for key, value in source.meta.items():
            with suppress(ValueError, TypeError, AttributeError):  # Metadata may be of any type.
                header[key] = value
        if isinstance(source.wcs, WCS):
            header.update(source.wcs.to_header())
    if source.unit is not None:
        header["BUNIT"] = source.unit.to_string()
    header["NAXIS3"] = source.data.shape[-3] if source.data.ndim > 2 else 0
    return fitsheader.described(source.data, header, fitsheader.axes(header, source.data.ndim))


def standard_errors(source: Any) -> Array | None:
    """Convert an `NDData`'s uncertainty to standard deviations, or return None if it has none of a known
    kind.
    """
    if source.uncertainty is None or source.uncertainty.uncertainty_type not in ("std", "var", "ivar"):
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.broadcast_to(source.uncertainty.represent_as(StdDevUncertainty).array, source.data.shape)


def like(source: Any, pixels: Array, error: Array | None) -> Any:
    """An object of the same class, unit, mask, WCS and metadata. The old uncertainty does not hold for it."""
    return type(source)(
        pixels,
        unit=source.unit,
        mask=copy.copy(source.mask),
        wcs=source.wcs,
        meta=copy.copy(source.meta),
        uncertainty=None if error is None else StdDevUncertainty(error, copy=False),
    )
