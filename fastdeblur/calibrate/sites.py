"""The noise and the flaws of a frame on a new grid.

Both are the camera's, so they are found on its own pixels.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..model import Finding
from ..operators import FWHM_PER_SIGMA, Psf
from ..psf.grids import taps_of
from ..psf.shapes import gaussian
from ..solvers import Frame
from ..stacking.grids import Lattice, reached
from .flaws import Flaw, Inspection
from .noise import NoiseEstimate
from .noise_spectrum import NoiseSpectrum

_NARROWEST = 0.4  # The least sigma of a PSF on the camera's pixels.


def planes_of(frame: Frame, lattice: Lattice) -> list[Frame]:
    """Each plane of the camera's pixels in a frame."""
    assert frame.sites is not None
    return [frame.cut(window) for window in lattice.windows(frame.sites)]


def psf_on_sites(fwhm: np.ndarray, fill: float, lattice: Lattice, rank: int) -> Psf:
    """A Gaussian as wide as the camera's pixels see a PSF, which has these widths once it is filled in."""
    sigmas = fwhm / FWHM_PER_SIGMA
    across = (math.sqrt(max(sigma**2 - fill, 0)) / lattice.step for sigma in sigmas[1:])
    return Psf(gaussian([max(sigma, _NARROWEST) for sigma in [sigmas[0], *across][-rank:]]))


def noise_on_grid(noise: NoiseEstimate, depth: float, fill: float) -> NoiseEstimate:
    """A camera's noise on a grid with `depth` of its pixels to each, spread by the variance `fill`."""
    share = float(np.square(taps_of(fill)).sum())
    camera = replace(noise.camera, pedestal=0.0).scaled(1 / depth)
    return replace(noise, camera=camera, spectrum=NoiseSpectrum.leaving(share, share))


def inspect_sites(frame: Frame, lattice: Lattice, inspect: Callable[[Frame], Inspection]) -> Inspection:
    """Find the flaws of each plane of sites, and fill the frame in."""
    assert frame.sites is not None
    mask = kinds = marks = None
    findings = list[Finding]()
    for window in lattice.windows(frame.sites):
        plane = frame.cut(window)
        found = inspect(plane)
        findings += found.findings
        if found.frame.mask is None:
            continue
        if mask is None or kinds is None or marks is None:
            mask, kinds, marks = (np.zeros(frame.pixels.shape, kind) for kind in (bool, np.uint8, np.uint8))
        lattice.put(found.frame.mask, window, mask)
        own = np.zeros(plane.pixels.shape, np.uint8) if found.kinds is None else found.kinds
        lattice.put(own, window, kinds)
        if (clipped := found.clipped(plane)) is not None:
            own = np.where(clipped, np.uint8(Flaw.CLIPPED), own)
        lattice.put(own, window, marks)
    filled = lattice.filled(replace(frame, mask=mask))
    return Inspection(
        filled, None, kinds, tuple(findings), None if marks is None else reached(marks, lattice.step)
    )
