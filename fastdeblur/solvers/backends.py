"""Which solver serves each prior."""

from ..model import ADAPTIVE, Blend
from . import named
from .learned import solve as learned
from .task import Backend

BACKENDS = {ADAPTIVE.name: learned.BACKEND}  # The priors that have a solver of their own.


def backend_for(blend: Blend | None) -> Backend:
    """The solver of a prior or a blend. None stands for a blend that is still to be chosen."""
    return named.BACKEND if blend is None else BACKENDS.get(blend[0][1].name, named.BACKEND)
