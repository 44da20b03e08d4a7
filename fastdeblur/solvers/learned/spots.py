"""Points that stand clear of the noise get the light that the data give them.

The mix shrinks a faint source towards its surroundings, and may drop it; and a bright one's light can be a
tenth off. Here each is measured as in PSF photometry.
"""

import numpy as np

from ...arrays import Array, as_volume, halves_of
from ...kernels import spots as kernel
from ...kernels.bands import each, mask
from ...kernels.threads import shared
from ...operators import FWHM_PER_SIGMA, Workspace
from ...operators.shear import shear_of
from ..canvas import Canvas, binomial_of
from ..problem import Problem
from .view import widths_of

_CLEAR = (3.9, 4.5)  # Sigmas. A point gets its light as it rises through this range.
_BRIGHT = (9, 12)  # Beyond this range the mix has the point's shape, and is only scaled.
_MATCHED = 0.8  # Peaks are sought in the data, smoothed by this share of the PSF's width.
_FOOT = 0.02  # The share of its peak at which a point is taken to end.
_GROUP = 1 << 15  # The pixels of the points that are drawn at a time.
_RING = 1.6  # Its surroundings lie this many widths of the PSF away.


def take_up_spots(
    problem: Problem, canvas: Canvas, u: Array, model: Array, noise: float, caution: float, free: list[Array]
) -> None:
    """Add to `u`, and to `model`, which is `u` blurred. `free` is three images.

    A point must stand higher by `caution` sigmas.
    """
    point = problem.work.made(_point_on)
    offsets = point.offsets
    shares = point.shares
    widths = problem.work.of_psf(widths_of)
    data, smooth, wanted = free
    each(
        lambda out, f, b, m: np.copyto(out, np.where(f < 0, m, f - b)),
        data,
        problem.packed,
        problem.background,
        model,
    )
    sigmas = _MATCHED * widths / FWHM_PER_SIGMA * (not problem.work.of_psf(shear_of).any(), 1, 1)
    canvas.smooth(data, list(map(binomial_of, sigmas)), smooth)
    maps = kernel.Maps(problem.packed, problem.background, problem.coverage, u, model, data, smooth)
    limits = kernel.Limits(*map(problem.real, (noise, *np.add(_CLEAR, caution), *_BRIGHT)))
    lacking = wanted[problem.window]
    kernel.lacking_light(maps, point, limits, problem.grid.ends, wanted)

    found = np.array(np.unravel_index(np.flatnonzero(mask(lambda light: light != 0, lacking)), lacking.shape))
    groups = np.array_split(found, 1 + found.shape[1] * len(shares) // _GROUP, 1)

    def foot(group: Array, shift: Array | int = 0) -> Array:
        """The flat indices of the pixels on which each of some points falls."""
        near = (group.T + problem.grid.ends[:, 0] - point.peak - shift).T[..., None] + offsets.T[:, None]
        return np.asarray(np.ravel_multi_index(tuple(near), u.shape, "wrap"))

    # A ridge has a peak every few pixels. Each was measured alone, so those that overlap share the light.
    feet = shared(foot, groups)
    crowding = smooth.reshape(-1)
    for seen in feet:
        crowding[seen] = 0
    for seen in feet:
        np.add.at(crowding, seen.ravel(), crowding.dtype.type(1))

    def stamps(number: int) -> tuple[Array, ...]:
        """The flat indices of a group's images in the model and in the scene, and what is added there."""
        group, seen = groups[number], feet[number]
        part = shares.sum() / (crowding[seen] * shares).sum(1)
        light = (part * lacking[tuple(group)])[:, None]
        sources = foot(group, point.peak)
        return seen, light * shares, sources, (light * _drawn(u.take(sources), light, shares)).astype(u.dtype)

    for seen, image, sources, drawn in shared(stamps, range(len(groups))):
        np.add.at(model.reshape(-1), seen.ravel(), image.ravel())
        np.add.at(u.reshape(-1), sources.ravel(), drawn.ravel())


def _point_on(work: Workspace) -> kernel.Point:
    psf = as_volume(work.psf.values)
    widths = work.of_psf(widths_of)
    places = np.argwhere(psf > _FOOT * psf.max())
    shares = psf[tuple(places.T)].astype(work.dtype)
    offsets = np.ascontiguousarray(places - halves_of(psf))
    turns = np.pi / 4 * np.arange(8)
    ring = np.c_[0 * turns, np.sin(turns), np.cos(turns)] * np.ceil(_RING * widths) + work.core.shift
    ring = ring.round().astype(np.int64)
    peak = work.core.shift
    reach = np.abs(np.r_[offsets, offsets - peak, ring]).max(0)
    return kernel.Point(offsets, shares, ring, peak, reach)


def _drawn(mix: Array, light: Array, shares: Array) -> Array:
    """The shape in which each point's `light` is added to the `mix` round it. Each has a sum of 1.

    It is the mix's own shape, as far as that holds the point. The rest is half as wide as the PSF, since the
    place of so faint a point is known no better.
    """
    own = (mix - np.median(mix, 1, keepdims=True)).clip(0).astype(float)
    held = own.sum(1, keepdims=True) + 1e-30
    narrow = shares.astype(float) ** 4
    new = np.clip(light / held, 0, 1)
    return np.asarray(new * narrow / narrow.sum() + (1 - new) * own / held)
