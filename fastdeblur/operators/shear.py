"""The shear of a PSF, as of a light sheet that the sample was moved through."""

import numpy as np

from ..arrays import Array

_LEAST_SHEAR = 0.25  # Pixels a plane. A PSF that leans less is seen as it is.


def shear_of(psf: Array) -> Array:
    """The pixels along y and x by which a PSF's bright core moves from one plane to the next."""
    weights = np.square(psf)
    depth = weights.sum((1, 2))
    z = np.arange(len(psf)) - np.average(np.arange(len(psf)), weights=depth)
    spread = depth @ np.square(z)
    if not spread > 1e-3 * depth.sum():
        return np.zeros(2)
    shear = np.array([z @ lines @ np.arange(lines.shape[1]) for lines in (weights.sum(2), weights.sum(1))])
    shear = (shear / spread).round(3)
    return np.where(np.abs(shear) < _LEAST_SHEAR, 0, shear)
