"""Point spread functions: from a formula, from a microscope's optics, or measured.

Each is a float64 array with sum 1 and its origin at index ``n // 2``.
"""

from .measured import clean, measure, resample
from .optics import confocal, widefield
from .shapes import airy, box, disc, gaussian, moffat, motion

__all__ = [
    "airy",
    "box",
    "clean",
    "confocal",
    "disc",
    "gaussian",
    "measure",
    "moffat",
    "motion",
    "resample",
    "widefield",
]
