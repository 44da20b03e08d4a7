"""What users state and what they get: settings, priors, findings and results. Private.

It knows nothing of grids or solvers.
"""

from .checks import check_kind, checked_psf, is_lazy, numeric
from .findings import REASONS, DeblurWarning, Finding, Fit, State, Step, Timing
from .memory import available_bytes, describe
from .methods import IADMND, IADMNDA, METHODS, PIDAL, PLAD, Method, RichardsonLucy
from .options import Options
from .priors import ADAPTIVE, EDGES, PRIORS, SMOOTH, TV, Blend, Prior, blend_name
