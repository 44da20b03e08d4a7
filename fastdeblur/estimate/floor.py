"""An estimated offset must not be a floor above the data. It comes from crops, so each frame tests it."""

from dataclasses import replace

import numpy as np

from ..arrays import SIGMA_PER_MAD, as_volume
from ..kernels.bands import each
from ..model import Finding
from ..operators import Blocks
from ..solvers import Camera, Frame

LOWERED = Finding(
    "offset-lowered",
    "part of the image lies under the estimated offset, so a lower one was used",
    routine=True,
)
_NEGATIVE = 10.0  # Photons. The mean of 2 x 2 pixels cannot lie so far under zero, whatever the read noise.
_BELOW_DARKEST = 0.15  # A lowered offset lies under the darkest patch by this share of the frame's contrast.
_SAMPLED = 4  # The frame's usual level and noise are taken from every so many rows.


def lowered(frame: Frame, camera: Camera, keep_gain: bool) -> Camera | None:
    """A camera whose zero lies under the darkest patch of the frame, or None if this one's does.

    The `frame` has its flaws masked. Unless the gain is kept, the variance at the usual level is.
    """
    limit = camera.zero - _NEGATIVE / camera.gain
    if not any(each(lambda band: bool((band < limit).any()), frame.pixels)):
        return None
    counts = as_volume(camera.counts(frame.pixels, np.empty(frame.pixels.shape, np.float32)))
    if frame.mask is not None:
        counts[as_volume(frame.mask)] = np.nan
    sample = counts[:, ::_SAMPLED].copy()
    each(lambda band: np.nan_to_num(band, copy=False), counts)
    darkest = float(Blocks(counts.shape, (1, 2, 2)).means(counts).min())
    if darkest > -_NEGATIVE or not np.isfinite(sample).any():
        return None
    usual = max(float(np.nanmean(sample)), darkest + 1)
    zero = darkest - _BELOW_DARKEST * (usual - darkest)
    variance = usual
    if usual < 1:  # The camera's figures are those of another frame.
        variance = max((SIGMA_PER_MAD * float(np.nanmedian(np.abs(np.diff(sample))))) ** 2 / 2, 1)
    gain = camera.gain if keep_gain else camera.gain * (usual - zero) / variance
    offset = camera.zero + zero / camera.gain
    return replace(camera, gain=gain, offset=offset, kept=offset, read_variance=0.0, pedestal=0.0)
