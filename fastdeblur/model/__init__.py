"""What users state, checked once; and what a run tells them. Private."""

from .checks import check_kind, checked_psf, is_lazy, is_nddata, numeric
from .findings import (
    REASONS,
    DeblurWarning,
    Exposure,
    Finding,
    Fit,
    State,
    Step,
    Timing,
    caution,
    cautions,
    log,
)
from .memory import available_bytes, describe, parse_size
from .methods import IADMND, IADMNDA, METHODS, PIDAL, PLAD, Method
from .options import MAPS, Options
from .priors import ADAPTIVE, EDGES, PRIORS, SMOOTH, TV, Blend, Prior, blend_name
