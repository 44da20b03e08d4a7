"""From an image and its `Calibration` to a `Result`: by frames, in tiles, or as a Dask graph. Private."""

from .series import Warm, restore
