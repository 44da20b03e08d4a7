"""A camera's RAW file, through rawpy: the sensor's own mosaic, less its black level."""

from pathlib import Path

import numpy as np
import rawpy

from ..model.image import Image


def images(path: Path) -> list[Image]:
    """The visible part of the sensor as it lies in the camera, with no white balance and no curve."""
    with path.open("rb") as file, rawpy.imread(file) as raw:
        if raw.raw_type != rawpy.RawType.Flat or raw.raw_pattern is None:
            raise LookupError("it holds colours that were already interpolated: convert it to a linear TIFF")
        side = len(raw.raw_pattern)
        colours = raw.raw_colors_visible[:side, :side]
        blacks = np.array(raw.black_level_per_channel, np.float32)[colours]
        pixels = raw.raw_image_visible.astype(np.float32)
        for (down, across), black in np.ndenumerate(blacks):
            pixels[down::side, across::side] -= black
        # The format's own white level may lie above that at which the sensor clips.
        white = min([raw.white_level, *filter(None, raw.camera_white_level_per_channel or ())])
        pattern = "".join(chr(raw.color_desc[colour]) for colour in colours.ravel()) if side > 1 else ""
        seconds = raw.other.shutter_speed
    instrument = {"saturation": float(white - blacks.max())}
    return [
        Image(
            pixels, "YX", instrument=instrument, exposure=seconds or None, mosaic=pattern, camera_raw=side > 1
        )
    ]
