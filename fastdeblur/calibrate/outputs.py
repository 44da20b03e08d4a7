"""The axes, the pixel size and the shear of a result that lies on another grid than its input."""

import math
from dataclasses import replace

import numpy as np

from ..arrays import Json, as_volume
from ..model.image import Image, Quality
from ..operators.shear import shear_of
from ..stacking.deskewing import Deskewing
from .choices import Calibration, Channel

_SAME_SHEAR = 0.02  # Pixels a plane.


def deskewing_for(calibration: Calibration) -> Deskewing:
    """The deskewing that undoes the shear of a stack's PSFs."""
    layout = calibration.layout
    last = len(layout.shape) - 1
    if len(layout.frame) != 3 or layout.axes[1:] != (last - 1, last):
        raise ValueError("deskew needs a stack with a 3D PSF, whose last two axes are Y and X")
    shears = np.array([_shear(channel) for channel in calibration.channels if not channel.passes])
    if not shears.any() or np.ptp(shears, 0).max() > _SAME_SHEAR:
        remedy = (
            "give the angle of the sheet, as in lightsheet:thickness=1,angle=31.8, or a PSF that is sheared"
        )
        raise ValueError(f"deskew needs one shear that all the PSFs have: {remedy}")
    down, across = shears.mean(0).tolist()
    return Deskewing((down, across), layout.axes[0])


def _shear(channel: Channel) -> np.ndarray:
    optics = channel.used.optics
    if optics is None or not optics.values.get("angle"):
        return shear_of(as_volume(channel.psf.values))
    angle, azimuth = (math.radians(optics.values.get(name, 0)) for name in ("angle", "azimuth"))
    way = np.array([math.sin(azimuth), math.cos(azimuth)]).round(9) * math.copysign(1, angle)
    return np.asarray(way * optics.spacing[0] * math.cos(angle) / optics.spacing[1:])


def changes_to(image: Image, calibration: Calibration) -> Json:
    """The fields of an image that are other in its result, as plain data."""
    grid = calibration.conversion.regridding
    axes = calibration.axes
    changes: Json = {}
    spacing = dict(image.spacing)
    if grid and grid.pattern:
        axes = axes[1:] + "S" * grid.debayer
        changes["mosaic"] = "" if grid.debayer else image.mosaic and grid.pattern
    if grid and grid.upsample > 1:
        spacing |= {axis: spacing[axis] / grid.upsample for axis in "YX" if axis in spacing}
        changes["upsampled"] = grid.upsample
    if (deskewing := calibration.conversion.deskewing) and set("ZYX") <= set(spacing):
        slide = np.multiply(deskewing.shear, [spacing["Y"], spacing["X"]])
        spacing["Z"] = math.sqrt(max(spacing["Z"] ** 2 - slide @ slide, 0)) or spacing["Z"]
    return changes | {"axes": axes, "spacing": spacing}


def with_result(image: Image, data: object, changes: Json) -> Image:
    """An image with the `data` of its result. On another grid, it loses all that was true of its pixels."""
    result = replace(image, data=data, **changes)
    if result.data.shape == image.data.shape:
        return result
    return replace(
        result,
        quality=Quality(),
        encoding=image.encoding._replace(alpha=None),
        instrument={name: value for name, value in image.instrument.items() if name != "angle"},
        extras={name: one for name, one in image.extras.items() if name not in ("TiffExtras", "ZarrExtras")},
    )
