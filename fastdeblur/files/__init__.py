"""Images on disk, with their axes and calibration."""

from .formats import read, write
from .image import Image

__all__ = ["Image", "read", "write"]
