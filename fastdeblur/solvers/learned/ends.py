"""What is assumed to lie beyond the ends of a stack, and whether its PSF throws light from far off."""

import numpy as np

from ...arrays import Array, as_volume
from ...kernels.bands import each
from ..haze import Haze
from ..problem import Problem
from ..richardson_lucy import mirror

_COMPACT = 0.72  # A PSF whose core holds more of its light than this has little haze.
_CONE = 0.2  # A PSF whose first plane has this share of the light of its brightest is a widefield one.


def is_compact(problem: Problem, haze: Haze | None) -> bool:
    """Whether the PSF keeps most of a point's light near it."""
    planes = as_volume(problem.work.psf.values).sum((1, 2))
    return (haze is None or haze.share > _COMPACT) and (len(planes) == 1 or planes[0] < _CONE * planes.max())


def temper_margin(problem: Problem, u: Array, scratch: Array) -> None:
    """Where the planes beyond the ends are brighter than the stack's reflection, move them halfway to it.

    The data say little of them, so the steps overshoot there, and take that light from the end planes.
    """
    ends = problem.grid.margins()[:2]
    for part in ends:
        each(np.copyto, scratch[part], u[part])
    mirror(problem, u, (0,))
    for part in ends:
        each(lambda out, fitted: np.minimum(fitted, (out + fitted) / 2, out=out), u[part], scratch[part])
