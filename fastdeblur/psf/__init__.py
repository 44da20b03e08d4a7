"""Point spread functions: from a formula, from a microscope's optics, or measured.

Each is a float64 array with sum 1 and its origin at index ``n // 2``.
"""

from .annotated import Scaled, Varying
from .measured import measure
from .optics import confocal, lightsheet, spinningdisc, sted, twophoton, widefield
from .shapes import airy, box, disc, gaussian, moffat, motion
from .transform import clean, resample

__all__ = [
    "Scaled",
    "Varying",
    "airy",
    "box",
    "clean",
    "confocal",
    "disc",
    "gaussian",
    "lightsheet",
    "measure",
    "moffat",
    "motion",
    "resample",
    "spinningdisc",
    "sted",
    "twophoton",
    "widefield",
]
