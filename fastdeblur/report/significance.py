"""Which features of a result stand clear of their error."""

import numpy as np
from scipy import ndimage

from ..arrays import Array, odd
from ..operators import FWHM_PER_SIGMA, Core
from ..solvers import Camera

CLEAR = 3.0  # A feature this many errors high is called clear.
DOUBTFUL = 1.0  # A lower one is called doubtful if it is at least this many.
_WIDTHS = 4  # What is broader than so many widths of the PSF is a feature's surroundings.
_LEAST_SIDE = 9  # Pixels.
_RIM = 7  # The side of the patch round a clear pixel that belongs to its feature.
COLOURS = ("black", "#ff9020", "#2090ff")  # For each verdict. Colour-blind readers can tell them apart.
METHOD = (
    f"A feature is clear if it rises above its surroundings by {CLEAR:g} times its estimated error. "
    "The sky of a result is smoothed, so take no error bars from it unless the residuals were added."
)


def significance(image: Array, error: Array, core: Core, camera: Camera) -> Array:
    """How far each voxel rises above its surroundings in its plane, in units of its error.

    The error of a smooth sky is tiny, so the noise of a patch of the PSF's size is added to it.
    """
    sigmas = core.fwhm[1:] / FWHM_PER_SIGMA
    # At a peak, much of the error is doubt about which pixel has the light, not whether it is there.
    error = ndimage.gaussian_filter(error, sigmas, axes=(1, 2))
    noise = np.sqrt(np.maximum(image - camera.kept + camera.offset - camera.zero, 0) / camera.gain)
    error = np.hypot(error, noise * np.float32(np.linalg.norm(core.psf)))
    sides = np.maximum(odd(core.pixels(_WIDTHS)), _LEAST_SIDE)
    smooth = ndimage.gaussian_filter(image, sigmas, axes=(1, 2))  # A pit is no level.
    height = np.maximum(image - ndimage.grey_opening(smooth, (1, *sides[1:])), 0)
    # No feature is clearer than PSF photometry of its image in the data could find it.
    matched = ndimage.gaussian_filter(height, np.sqrt(2) * sigmas, axes=(1, 2))
    floor = ndimage.gaussian_filter(noise, sigmas, axes=(1, 2)) * np.float32(np.linalg.norm(core.psf))
    ratios = (
        np.divide(a, b, out=np.zeros_like(a), where=b > 0) for a, b in ((height, error), (matched, floor))
    )
    return np.asarray(np.minimum(*ratios))


def verdicts(sigmas: Array) -> Array:
    """Label each pixel: 2 on a clear feature or its rim, 1 on a doubtful one, and 0 elsewhere."""
    rim = [1] * (sigmas.ndim - 2) + [_RIM] * min(sigmas.ndim, 2)
    clear = ndimage.maximum_filter(sigmas >= CLEAR, rim)
    return np.asarray((sigmas >= DOUBTFUL) * (1 + clear), np.uint8)
