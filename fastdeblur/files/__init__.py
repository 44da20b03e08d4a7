"""Images on disk, with their axes and calibration."""

from .formats import browse, read, write
from .image import Image

__all__ = ["Image", "browse", "read", "write"]
