"""Fusing stacks, the elements of an array detector, or frames whose PSFs are of unlike shapes."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import progress
from ..arrays import Array
from ..model import Exposure, Options, memory
from ..model.image import Image
from ..psf.sources import psfs_for
from ..stacking.stack import Unusable
from ..stacking.views import Fusion, View
from .planning import Stacked, findings_of, planned
from .reader import Listed, Reader, opened

# Frames are views if their PSFs, once brought to one size, differ by this factor in some direction.
_UNLIKE = 1.5
_FEWEST_ELEMENTS = 7  # Of an array detector. A file with fewer holds views of another kind.
_REACH = 1.5  # The widths of the PSF within which their images lie.


def are_views(listed: list[Listed], own_psfs: list[Any], options: Options) -> bool:
    """Whether these exposures are to be fused, and not stacked."""
    if any(one.is_stack or one.is_element for one in listed):
        return True
    if not own_psfs:
        return False
    blank = Image(np.broadcast_to(np.float32(0), (64, 64)), "YX")
    try:
        psfs = [psfs_for(given, blank, options.clean_psf)[0] for given in own_psfs]
    except ValueError:  # They need the frames' own metadata, or channels.
        return False
    shapes = [_shape_of(psf.values) for psf in psfs if psf.values.ndim == 2 and not psf.pending]
    return any(np.linalg.eigvals(np.linalg.solve(shapes[0], one)).real.max() > _UNLIKE for one in shapes)


def _shape_of(psf: Array) -> Array:
    """The covariance of a PSF's bright part, scaled to a determinant of 1."""
    covariance = (
        np.cov(np.indices(psf.shape).reshape(2, -1), aweights=np.square(psf).ravel(), ddof=0) + np.eye(2) / 12
    )
    return np.asarray(covariance / np.sqrt(np.linalg.det(covariance)))


def fused(listed: list[Listed], own_psfs: list[Any], options: Options, budget: int | None) -> Stacked:
    """Fuse the views on the pixels of the first, and plan the restoration of that image."""
    if options.upsample > 1:
        raise ValueError("views are fused on the pixels of the first: leave out upsample")
    first = opened(listed[0])
    reader = Reader(first, own_psfs[0] if own_psfs else options.psf, options)
    if reader.calibration.conversion.regridding:
        raise ValueError(
            "raw mosaics are stacked, and not fused as views: give PSFs of like shapes, or one for all"
        )
    layout = reader.calibration.layout
    memory.require_within(Fusion.bytes_for(layout.channels, layout.frame), budget, "fusing these views")

    def read(number: int) -> tuple[Array, list[Array] | None]:
        image = first if number == 0 else opened(listed[number])
        planes = reader.read(image).planes
        volumes = planes if planes.ndim == 4 else planes[:, None]
        return volumes, _psfs(own_psfs[number], image, options, len(volumes)) if own_psfs else None

    of_detector = len(listed) >= _FEWEST_ELEMENTS and all(one.is_element for one in listed)
    fusion = Fusion(*read(0), _REACH * reader.width if of_detector else None)
    views = {0: fusion.first}
    faults = {}
    for number in range(1, len(listed)):
        try:
            views[number] = fusion.add(*read(number))
        except Unusable as fault:
            faults[number] = str(fault)
        progress.report(number / len(listed))
    if len(views) < 2:
        remedy = "check that they show one specimen, and are turned and scaled alike"
        raise ValueError(f"no two views could be registered (as for {listed[1].name}, {faults[1]}): {remedy}")
    stack, psfs = fusion.result()
    rank = len(layout.frame)
    if psfs is not None:
        psfs = [psf[(0,) * (3 - rank)] for psf in psfs]
        options = replace(options, psf=psfs if len(psfs) > 1 else psfs[0])
    image, plan = planned(stack, reader, options, [0.0] * len(views))
    total = sum(view.weights.mean() for view in views.values())
    records = tuple(
        _record(one.name, views[n], rank, total) if n in views else Exposure(one.name, left_out=faults[n])
        for n, one in enumerate(listed)
    )
    return Stacked(image, plan, records, findings_of(records, 0, faults, stack))


def _psfs(given: Any, image: Image, options: Options, channels: int) -> list[Array]:
    """A view's own PSF, for each channel."""
    psfs = psfs_for(given, image, options.clean_psf)
    if any(psf.pending and psf.optics is None for psf in psfs):
        raise ValueError(
            "a view's own PSF cannot be measured on it: give a model or a file for each, or one for all"
        )
    values = [psf.values if psf.optics is None else psf.optics.psf().values for psf in psfs]
    return values * (channels // len(values))


def _record(name: str, view: View, rank: int, total: float) -> Exposure:
    return Exposure(
        name,
        shift=tuple(view.shift[-rank:].round(3).tolist()),
        angle=0.0,
        transparency=float(f"{1 / np.median(view.gains[view.weights > 0]):.4g}"),
        weight=float(f"{view.weights.mean() / total:.4g}"),
    )
