"""The grid, and the linear operators on it. Private."""

from .blocks import Blocks, expand, soften
from .blur import direct_terms
from .fourier import MOST_TAPS
from .grid import Grid
from .psf import FWHM_PER_SIGMA, Core, Field, Psf, centred, mixed
from .split import ANY_ERROR, Split, SplitError, taper
from .workspace import Pool, Workspace
