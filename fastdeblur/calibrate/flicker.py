"""Uneven exposure from plane to plane, as from a flickering lamp.

The blur along z leaves only slow changes in the light of a region. Quicker ones that all regions share
are the lamp's, and a solver would make bands of them.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Array
from ..model import Finding

_REGIONS = 4  # Along y and along x.
_WIDEFIELD = 0.1  # A PSF that passes nothing faster than this, in cycles a plane, shows no layers.
_LEAST = 0.004  # Flicker under this rms is left alone.
_SLOWEST = 0.07  # Changes slower than this, in cycles a plane, always belong to the scene.
_MOST_SLOW = 0.8  # If the scene may hold more than this share of all frequencies, flicker cannot be told.
_JAGGED = 0.3  # The least rms at the highest frequency, over that of all the flicker.


def level(counts: Array, mask: Array | None, background: float, profile: Array) -> list[Finding]:
    """Even out the exposure of a stack's planes, in place, and say so if it was uneven.

    `profile` is the light of the PSF in three planes about its focus.
    """
    if (uneven := _exposures(counts, mask, background, profile)) is None:
        return []
    for z, exposure in enumerate(uneven.tolist()):
        level = np.maximum((counts[z] - background) / exposure + background, 0)
        np.copyto(counts[z], level, where=mask is None or ~mask[z])
    evidence = "the exposure changes along z, as under a flickering lamp, so the planes were levelled"
    return [Finding("flicker", evidence, "find_flaws=False (--no-find-flaws) leaves them", routine=True)]


def _exposures(counts: Array, mask: Array | None, background: float, profile: Array) -> Array | None:
    """Each plane's exposure over the usual, or None if they are even or cannot be told from the scene."""
    planes = len(counts)
    highest = _highest_frequency(profile)
    slow = math.ceil(2 * planes * highest) + 1
    if planes < 8 or slow > _MOST_SLOW * planes or min(counts.shape[1:]) < _REGIONS:
        return None
    levels = _region_levels(counts, mask) - background
    levels = levels[:, (levels > 0).all(0)]
    if levels.shape[1] < 6:
        return None
    depth = (np.arange(planes) + 0.5) / planes
    trends = np.c_[np.cos(np.pi * depth[:, None] * np.arange(slow)), depth, depth**2]
    logs = np.log(levels)
    quick = logs - trends @ np.linalg.lstsq(trends, logs, rcond=1e-6)[0]
    shared = np.median(quick, axis=1)
    error = 1.9 * np.median(np.abs(quick - shared[:, None]), axis=1) / math.sqrt(levels.shape[1])
    if np.sqrt(np.mean(shared**2)) < max(_LEAST, 4 * np.sqrt(np.mean(error**2))):
        return None
    if highest > _WIDEFIELD and not _is_jagged(levels, shared, float(np.median(error))):
        return None
    return np.exp(shared * shared**2 / (shared**2 + error**2 + 1e-30))


def _highest_frequency(profile: Array) -> float:
    """The highest frequency that the PSF passes along z, in cycles a plane.

    It is where a Gaussian with the curvature of the PSF's axial profile has fallen to 2%.
    """
    curvature = abs(2 - (profile[0] + profile[2]) / profile[1]) if profile[1] else 2
    return max(0.445 * math.sqrt(curvature), _SLOWEST)


def _is_jagged(levels: Array, shared: Array, error: float) -> bool:
    """Whether the changes look like flicker, which is as strong at the highest frequency as at any."""
    profile = np.median(levels / levels.mean(0), axis=1)
    fastest = np.diff(profile, 6) / math.sqrt(math.comb(12, 6)) / sliding_window_view(profile, 7).max(1)
    return bool(
        np.median(np.abs(fastest)) > max(_JAGGED * np.sqrt(np.mean(shared**2)), 2 * error, _LEAST / 2)
    )


def _region_levels(counts: Array, mask: Array | None) -> Array:
    """The mean of each region in each plane, over the pixels that every plane has."""
    observed = np.ones(counts.shape[1:], counts.dtype)
    if mask is not None:
        observed[mask.any(0)] = 0
    regions = np.eye(_REGIONS, dtype=counts.dtype)
    ny, nx = counts.shape[1:]
    rows = regions.take(np.arange(ny) * _REGIONS // ny, 1)
    columns = regions.take(np.arange(nx) * _REGIONS // nx, 1)
    sums = np.array([rows @ (plane * observed) @ columns.T for plane in counts], float)
    return (sums / np.maximum(rows @ observed @ columns.T, 1)).reshape(len(counts), -1)
