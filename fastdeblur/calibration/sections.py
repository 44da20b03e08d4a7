"""The 2D sections of an image, and of its PSF, on which widths are tried."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, as_volume
from ..operators.blocks import Blocks, soften
from ..operators.core import Core
from ..solvers.problem import Photons
from .trials import HeldOut

_PIXELS = 200**2  # In all the crops of one trial.


@dataclass(frozen=True)
class Section:
    """Crops summed over a slab across the axis `across` of (z, y, x)."""

    crops: list[Photons]
    across: int
    reach: int  # Of the slab, to each side of its middle.
    spacing: tuple[float, ...] | None

    @classmethod
    def of(
        cls, crops: list[Photons], core: Core, across: int, spacing: tuple[float, ...] | None
    ) -> "Section":
        reach = min(int(0.75 * core.fwhm[across]), (as_volume(crops[0].counts).shape[across] - 1) // 2)
        if spacing is not None and len(spacing) == 3:
            spacing = tuple(np.delete(spacing, across).tolist())
        slabs = [slab for crop in crops[::-1] for slab in _slabs(crop, across, reach)]
        slabs = slabs[: max(round(_PIXELS / slabs[0].counts.size), 1)]
        return cls([_busiest(slab, _PIXELS) for slab in slabs], across, reach, spacing)

    def trial(self, pixels: int | None = None) -> HeldOut:
        """On all the crops, or on the most telling `pixels` of one."""
        return HeldOut(self.crops if pixels is None else [_busiest(self.crops[0], pixels)], self.spacing)

    def psf(self, values: Array) -> Array:
        """Haze beyond a few widths is smooth, and can pass for scene."""
        core = Core.of(values)
        halves = np.array(core.psf.shape) // 2 + np.abs(core.shift)
        reach = np.minimum(core.pixels(3.5), halves)
        reach[self.across] = self.reach
        section = core.cut(reach).sum(self.across)
        return np.asarray(section / section.sum())


def _detail(counts: Array) -> Array:
    """How far each pixel stands out from its surroundings, in units of the noise, squared."""
    near = soften(as_volume(np.sqrt(np.maximum(counts, 0))), 1)
    whole = soften(as_volume(counts >= 0).astype(counts.dtype), 3) > 0.999
    return np.asarray(np.minimum(np.square(near - soften(near, 2)), 9) * whole)


def _slabs(crop: Photons, across: int, reach: int) -> list[Photons]:
    """Those with the most detail, the best first."""
    if crop.counts.ndim == 2:
        return [crop]
    counts, background = (
        np.moveaxis(np.broadcast_to(a, crop.counts.shape), across, 0) for a in (crop.counts, crop.background)
    )
    slabs = []
    for start in range(0, len(counts) - 2 * reach, 2 * reach + 1):
        part = slice(start, start + 2 * reach + 1)
        total = np.where(counts[part].min(0) < 0, -1, counts[part].sum(0))
        slabs.append(replace(crop, counts=total, background=background[part].sum(0).astype(total.dtype)))
    return sorted(slabs, key=lambda slab: -_detail(slab.counts).sum())[:3]


def _busiest(crop: Photons, pixels: int) -> Photons:
    """The window of about so many pixels that has the most detail."""
    shape = crop.counts.shape
    if crop.counts.size <= 1.3 * pixels:
        return crop
    rows = min(int(pixels**0.5), shape[0])
    sides = np.array([rows, min(pixels // rows, shape[1])])
    detail = _detail(crop.counts)
    sums = (
        np.pad(Blocks(detail.shape, (1, 8, 8)).sums(detail.astype(crop.counts.dtype))[0], (1, 0))
        .cumsum(0)
        .cumsum(1)
    )
    down, along = np.maximum(sides // 8, 1)
    totals = sums[down:, along:] - sums[:-down, along:] - sums[down:, :-along] + sums[:-down, :-along]
    corner = np.minimum(8 * np.array(np.unravel_index(totals.argmax(), totals.shape)), shape - sides)
    window = tuple(map(slice, corner, corner + sides))
    background = crop.background[window] if isinstance(crop.background, np.ndarray) else crop.background
    return replace(crop, counts=crop.counts[window], background=background)
