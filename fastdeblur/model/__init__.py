"""The plain things that every layer shares: an image, what a user states, and what a run says. Private."""

from .checks import check_kind, checked_psf, is_lazy, is_nddata, numeric, pixels_of
from .findings import (
    REASONS,
    Clock,
    DeblurWarning,
    Exposure,
    Finding,
    Fit,
    State,
    Step,
    Timing,
    announce,
    gathering,
    log,
    note,
    say,
)
from .memory import available_bytes, describe, parse_size
from .methods import IADMND, IADMNDA, METHODS, PIDAL, PLAD, Method
from .options import MAPS, Options
from .priors import ADAPTIVE, EDGES, PRIORS, SMOOTH, TV, Blend, Prior, blend_name
