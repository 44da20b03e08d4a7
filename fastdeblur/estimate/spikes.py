"""Hot and dead pixels and cosmic rays: what is far sharper than the PSF lets any scene be.

Whatever came through the lens has shoulders: its neighbours stand above theirs. The PSF says how high those
are at the least. A spike lacks them along y or x, by much more than the noise.
"""

import numpy as np

from ..arrays import Array, as_volume
from ..kernels.spikes import mend
from ..operators import Core
from ..solvers import Camera

_MARGIN = 0.25  # Of the PSF's own shoulders, since the real PSF may be much narrower than the one given.
_LAYERS = 3  # A thick track goes from its ridge outwards.
_LINE = 0.3  # A row or column with this share of spikes is bad from end to end.
_MOST = 0.03  # When more of a plane than this is too sharp, the fault is not the pixels'.


def spikes(pixels: Array, left_out: Array | None, camera: Camera, core: Core) -> Array | None:
    """Their mask. Each plane of a stack is searched alone, as the camera saw it."""
    if pixels.ndim < 2 or min(pixels.shape[-2:]) < 8 or not core.fwhm[1:].all():
        return None
    limits, found = _least_shoulders(core), None
    counts, mended = np.empty((2, *pixels.shape[-2:]), np.float32)
    for number, plane in enumerate(as_volume(pixels)):
        camera.counts(plane, counts)
        if left_out is not None:
            counts[as_volume(left_out)[number]] = np.nan
        here = None
        for _ in range(_LAYERS):
            if not mend(counts, limits, mended):
                break
            changed = (mended < counts) | (mended > counts)
            here, counts, mended = changed if here is None else here | changed, mended, counts
        if here is not None and np.count_nonzero(here) <= _MOST * here.size:
            rows, columns = np.divmod(np.flatnonzero(here), here.shape[1])
            for lines, index in ((here, rows), (here.T, columns)):
                lines[np.flatnonzero(np.bincount(index) > max(_LINE * lines.shape[1], 16))] = True
            found = np.zeros(pixels.shape, bool) if found is None else found
            as_volume(found)[number] = here
    return found


def _least_shoulders(core: Core) -> Array:
    """For `mend`: those of the Gaussian that is as sharp as the PSF is anywhere in its bright part."""
    focus, limits = core.cut(core.pixels(1, 1) * (0, 1, 1))[0], []
    for values in (focus, focus.T):
        bright = values[1:-1] > 0.3 * values.max()
        q = min(((values[:-2] + values[2:])[bright] / (2 * values[1:-1][bright])).min(initial=1), 0.9)
        limits.append([(q - q**4) / (1 - q), (q**2 - q**6) / (1 - q**2)])
    return _MARGIN * np.array(limits)
