"""What a run has to tell its user: its findings, its steps and its fit."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from ..arrays import Array

log = logging.getLogger("fastdeblur")

# From best to worst: a job reports the worst of its solves.
REASONS = ("converged", "max_iter", "callback", "stalled", "diverged")


class Finding(NamedTuple):
    """`code` names the cause and never changes. The evidence and the remedy are for people to read.

    A `routine` finding tells of what the user asked for, so it is logged and not raised as a warning.
    """

    code: str
    evidence: str
    remedy: str = ""
    routine: bool = False

    def __str__(self) -> str:
        return f"{self.evidence}; {self.remedy}" if self.remedy else self.evidence


class DeblurWarning(UserWarning):
    """The run went on, but its input or its outcome needs a look."""


class Step(NamedTuple):
    """One iteration: its number, the measure that is compared with `tol`, and the time so far."""

    iteration: int
    change: float
    seconds: float


class Timing(NamedTuple):
    """Seconds spent on automatic choices, on iterations (summed over frames), and in all."""

    choosing: float
    iterating: float
    total: float


class Fit(NamedTuple):
    """How well the result, blurred again, explains the data.

    Attributes
    ----------
    chi_square
        Variance of the residuals over that of the noise model. Near 1, or a little under, is right.
    correlation
        Correlation of neighbouring residuals. Near 0 is right, unless the noise itself is correlated; more
        means that structure was left.
    flux
        Light in the blurred result over light in the data, both above offset and background.
    """

    chi_square: float
    correlation: float
    flux: float


@dataclass(frozen=True)
class State:
    """What a callback sees after each iteration. It may return True to end the run."""

    iteration: int
    change: float
    seconds: float
    _image: Callable[[], Array] = field(repr=False)

    @property
    def image(self) -> Array:
        """A copy of the current frame, in the image's units. Read it during the callback."""
        return self._image()
