"""Images on disk, with their axes and calibration."""

from ..model.image import Image
from .formats import browse, read, write

__all__ = ["Image", "browse", "read", "write"]
