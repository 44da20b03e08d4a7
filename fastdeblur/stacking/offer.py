"""Whether a series would gain enough from its neighbours in time for a note to offer them."""

import numpy as np

from ..arrays import as_volume
from ..model import Finding
from ..solvers import Camera, Frame
from .pyramid import binned

OFFER = Finding(
    "dim-series",
    "this series is dim, and its frames are alike",
    "neighbours=4 (--neighbours 4) lets each frame draw on those beside it",
    routine=True,
)
FEWEST_FRAMES = 3
_SIDE = 4  # Frames are compared on blocks of this side, which smooths over a little motion.
_FEWEST_BLOCKS = 16
_ALIKE = 0.6  # The correlation of the blocks of two frames that show one specimen.
_DIM = 10.0  # A series is dim if its contrast is under this many times the noise of a pixel.


def is_dim_and_steady(frame: Frame, following: Frame, camera: Camera) -> bool:
    """Whether a series would gain from its neighbours, judged on the same crop of two frames in a row."""
    own = binned(as_volume(frame.floats().astype(np.float32)), _SIDE)
    other = binned(as_volume(following.floats().astype(np.float32)), _SIDE)
    known = np.isfinite(own + other)
    if np.count_nonzero(known) < _FEWEST_BLOCKS:
        return False
    (variance, covariance), (_, other_variance) = np.cov(own[known], other[known])
    noise = (float(own[known].mean()) - camera.zero) / camera.gain
    return bool(_ALIKE * np.sqrt(variance * other_variance) < covariance < _DIM**2 * noise)
