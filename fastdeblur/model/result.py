"""What a run gives back, and what it shows a callback on the way."""

import html
import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from ..arrays import Array

# From best to worst: a job reports the worst of its solves.
REASONS = ("converged", "max_iter", "callback", "stalled", "diverged")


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


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `deblur`.

    `weight`, `prior`, `gain`, `offset` and `read_noise` are the values used, stated or estimated.
    With a `channel_axis` each is a tuple with one value a channel, as `deblur` accepts them.

    Attributes
    ----------
    image
        In the input's shape and units, less a stated offset and background.
    iterations
        The length of `history`.
    converged
        Whether every frame met the stopping rule.
    reason
        ``"converged"``, ``"max_iter"``, ``"callback"``, ``"stalled"`` or ``"diverged"``; for a
        Dask array, on which nothing has run yet, ``"lazy"``.
    history
        A `Step` for each iteration of the longest solve.
    notes
        What the run has to say: its warnings, and how it came by a PSF that it was asked to find.
    flaws
        True where the run found a pixel that is not data, and left it out. It has the image's shape,
        and can be passed as a `mask`. A tiled run of a file has it only if `save_flaws` was given.
    """

    image: Any = field(repr=False)
    weight: float | tuple[float, ...]
    prior: str | tuple[str, ...]
    gain: float | tuple[float, ...]
    offset: float | tuple[float, ...]
    read_noise: float | tuple[float, ...]
    method: str
    iterations: int
    converged: bool
    reason: str
    history: tuple[Step, ...] = field(repr=False)
    timing: Timing
    fit: Fit
    notes: tuple[str, ...]
    flaws: Any = field(default=None, repr=False)
    _context: Any = field(default=None, repr=False)
    _routine: frozenset[str] = field(default=frozenset(), repr=False)

    @cached_property
    def psf(self) -> Any:
        """The PSF that was used: an array, or a `fastdeblur.psf.Varying`; with a `channel_axis`, a tuple.

        Passing it back with ``refine=False`` repeats the run.
        """
        return None if self._context is None else self._context.psf()

    def residuals(self, image: Any) -> Array:
        """`image`, which is the input, less the result blurred again: in units of the noise.

        Their mean square is the chi-square of `fit`. They are NaN where pixels were left out.
        """
        return self._remembered().residuals(self, image)

    def report(self, image: Any) -> Any:
        """The picture that ``--report`` draws, as a Matplotlib figure. `image` is the input."""
        return self._remembered().picture(self, image)

    def _remembered(self) -> Any:
        if self._context is None:
            raise ValueError("this result was stored by a release that kept no PSF: deblur the image again")
        return self._context

    def _repr_html_(self) -> str:
        """A notebook's summary."""

        def shown(value: Any) -> str:
            if isinstance(value, tuple):
                return ", ".join(map(shown, value))
            return f"{value:.4g}" if isinstance(value, float) else str(value)

        rows = {
            "image": " x ".join(map(str, self.image.shape)),
            "outcome": f"{self.reason}, {self.iterations} iterations in {self.timing.total:.2g} s",
            **{name: shown(getattr(self, name)) for name in ("prior", "weight", "gain", "offset")},
            "chi-square": shown(self.fit.chi_square),
        }
        cells = [*rows.items(), *(("note", note) for note in self.notes)]
        body = "".join(
            f'<tr><th>{name}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
            for name, text in cells
        )
        return f"<table><caption>fastdeblur result</caption>{body}</table>"


def announced(result: Result) -> Result:
    """Raise the result's notes as warnings, at the line that called the public function."""
    for note in result.notes:
        if note in result._routine:
            logging.getLogger("fastdeblur").info("%s", note)
        else:
            warnings.warn(note, DeblurWarning, stacklevel=3)
    return result
