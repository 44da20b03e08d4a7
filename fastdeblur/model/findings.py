"""What a run has to tell its user: its findings, its steps and its fit."""

import logging
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import NamedTuple

from ..arrays import Array

log = logging.getLogger("fastdeblur")

# From best to worst: a job reports the worst of its solves.
REASONS = ("converged", "max_iter", "callback", "stalled", "diverged")


class Finding(NamedTuple):
    """Something that a run has to say.

    Attributes
    ----------
    code
        The name of its cause, which never changes from one release to the next.
    message
        The evidence and the remedy, for people to read.
    warning
        Whether it is raised as a `DeblurWarning`. If not, it tells of routine work, and is only logged.
    """

    code: str
    evidence: str
    remedy: str = ""
    routine: bool = False

    @property
    def message(self) -> str:
        return f"{self.evidence}; {self.remedy}" if self.remedy else self.evidence

    @property
    def warning(self) -> bool:
        return not self.routine

    def __str__(self) -> str:
        return self.message


class DeblurWarning(UserWarning):
    """The run went on, but its input or its outcome needs a look.

    Attributes
    ----------
    code
        The name of its cause, as in `Result.findings`.
    """

    def __init__(self, *arguments: object, code: str = "") -> None:
        super().__init__(*arguments)
        self.code = code


_gathered: ContextVar[list[Finding] | None] = ContextVar("gathered", default=None)


def say(finding: Finding) -> None:
    """Add a finding to those of the run that is under way. Outside a run, announce it."""
    if (gathered := _gathered.get()) is None:
        announce([finding])
    elif finding not in gathered:
        gathered.append(finding)
        if finding.routine:  # A long run should not keep its notes until it ends.
            log.info("%s", finding)


def note(code: str, evidence: str, remedy: str = "") -> None:
    """`say` something routine."""
    say(Finding(code, evidence, remedy, routine=True))


@contextmanager
def gathering() -> Iterator[list[Finding]]:
    """Yield a list that receives all that is said inside the block."""
    gathered: list[Finding] = []
    token = _gathered.set(gathered)
    try:
        yield gathered
    finally:
        _gathered.reset(token)


def announce(findings: Iterable[Finding], level: int = logging.INFO) -> None:
    """Log the notes at this `level`, and raise the warnings at the line that called the public function."""
    for finding in findings:
        if finding.warning:
            warnings.warn(DeblurWarning(finding.message, code=finding.code), stacklevel=3)
        else:
            log.log(level, "%s", finding)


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


@dataclass
class Clock:
    """When a call began, and the seconds that it has spent on automatic choices."""

    started: float = field(default_factory=time.perf_counter)
    choosing: float = 0.0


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


class Exposure(NamedTuple):
    """What `combine` found of one frame. The figures are None if it could not be registered.

    Attributes
    ----------
    name
        Its file, or its number among the frames.
    shift, angle
        How far the scene lies from where the first frame has it: in pixels along each axis at the middle, and
        in degrees from x towards y.
    width
        Of its PSF at half the maximum, in pixels.
    transparency
        The light of its sources over that in the first frame.
    weight
        Its share of the stack.
    left_out
        Why it has no share; otherwise empty.
    """

    name: str
    shift: tuple[float, ...] | None = None
    angle: float | None = None
    width: float | None = None
    transparency: float | None = None
    weight: float = 0.0
    left_out: str = ""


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
