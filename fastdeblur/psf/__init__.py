"""Point spread functions: from a formula, from a microscope's optics, or measured.

Each is a float64 array with sum 1 and its origin at index ``n // 2``.
"""

from .described import Scaled, Varying
from .measured import measure
from .optics import confocal, lightsheet, twophoton, widefield
from .shapes import airy, box, disc, gaussian, moffat, motion
from .transform import clean, resample

__all__ = ["airy", "box", "confocal", "disc", "gaussian", "lightsheet", "moffat", "motion", "twophoton"]
__all__ += ["Scaled", "Varying", "clean", "measure", "resample", "widefield"]
