"""What a run gives back."""

import html
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .arrays import Array, Json
from .calibrate import Calibration
from .kernels import blas
from .model import Exposure, Finding, Fit, Step, Timing, is_nddata
from .operators import Psf
from .psf.annotated import AnnotatedPsf, public
from .psf.grids import on_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of `deblur`.

    `weight`, `prior`, `gain`, `offset` and `read_noise` are the values used, stated or estimated.
    With a `channel_axis` each is a tuple with one value a channel, as `deblur` accepts them.

    Attributes
    ----------
    image
        In the input's units, less a stated offset and background. It has the input's shape, unless `debayer`,
        `upsample` or `deskew` changed that.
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
    findings
        The same, for programs: each has a stable ``code``, its ``message``, and whether it is a ``warning``.
    flaws
        True where the run found a pixel that is not data, and left it out. It has the input's shape,
        and can be passed as a `mask`. A tiled run of a file has it only if `save_flaws` was given.
    error
        With ``errors=True``, one standard deviation for each pixel, in the image's units; otherwise None.
        With `add_residuals` it is the noise of the photons, which may be summed in quadrature.
    stack, exposures
        From `combine`: the frames' weighted mean, which is the input that was restored; and an `Exposure` for
        each frame.
    """

    __module__ = "fastdeblur"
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
    _calibration: Calibration | None = field(default=None, repr=False)
    findings: tuple[Finding, ...] = field(default=(), repr=False)
    error: Any = field(default=None, repr=False)
    stack: Any = field(default=None, repr=False)
    exposures: tuple[Exposure, ...] = field(default=(), repr=False)

    @cached_property
    def psf(self) -> Any:
        """The PSF that was used: an array, or a `fastdeblur.psf.Varying`; with a `channel_axis`, a tuple.

        Passing it back with ``refine=False`` repeats the run.
        """
        if self._calibration is None:
            return None
        layout = self._calibration.layout
        psfs = []
        for channel in self._calibration.channels:
            used = channel.used
            with blas.on_one_thread():
                whole = used if used.optics is None else AnnotatedPsf.of(used.optics)
            psf: Psf = on_grid(whole, channel.options)
            if used.optics is None and layout.flat:
                psf = Psf(np.expand_dims(psf.values, layout.flat))
            psfs.append(public(psf, used.scale, bool(channel.options.fill)))
        return psfs[0] if layout.channel_axis is None else tuple(psfs)

    def residuals(self, image: Any) -> Array:
        """Blur the result again, and subtract it from `image`, which is the input.

        The unit is the noise's sigma.

        Their mean square is the chi-square of `fit`. They are NaN where pixels were left out.
        """
        from .report.comparison import map_of

        return map_of("residuals", self._kept(), image, self.image)

    def significance(self, image: Any) -> Array:
        """How far each pixel rises above its surroundings, in units of its error. `image` is the input.

        A spot or a filament that reaches 3 is clear of its error. It needs the default prior, and takes
        longer than the run did.
        """
        from .report.comparison import map_of

        if not self._kept().channels[0].backend.estimates_errors:
            raise ValueError(
                "only the default prior estimates its errors: leave out prior, weight and method"
            )
        return map_of("significance", self._kept(), image, self.image)

    def report(self, image: Any) -> "Figure":
        """The picture that ``--report`` draws, as a Matplotlib figure. `image` is the input."""
        return self._picture(image, "")

    def _picture(self, image: Any, title: str) -> "Figure":
        from .report.picture import picture

        return picture(self._kept(), image, self.image, title, (self.history, self.reason, self._said()))

    @property
    def _upsample(self) -> int:
        return self._kept().options.finer

    def _kept(self) -> Calibration:
        if self._calibration is None:
            raise ValueError("this result was stored by a release that kept no PSF: deblur the image again")
        return self._calibration

    def __getstate__(self) -> Json:
        from . import pickles

        return pickles.stored(**{one.name: getattr(self, one.name) for one in fields(self)})

    def __setstate__(self, state: Json) -> None:
        from . import pickles

        vars(self).update(pickles.loaded(state))

    def _said(self) -> list[str]:
        """A line on the method, and one for each note, with the warnings first."""
        priors = ", ".join(dict.fromkeys(np.ravel(self.prior).tolist()))
        fit = ", ".join(f"{name.replace('_', '-')} {value:.3g}" for name, value in self.fit._asdict().items())
        findings = sorted(self.findings, key=lambda finding: finding.routine)
        notes = [f"{'WARNING' if finding.warning else 'Note'}: {finding}" for finding in findings]
        return [f"Method {self.method}, prior {priors}; {fit}.", *notes]

    def _repr_html_(self) -> str:
        """A notebook's summary."""

        def shown(value: object) -> str:
            if isinstance(value, tuple):
                return ", ".join(map(shown, value))
            return f"{value:.4g}" if isinstance(value, float) else str(value)

        rows = {
            "image": " x ".join(map(str, np.shape(self.image.data if is_nddata(self.image) else self.image))),
            "outcome": f"{self.reason}, {self.iterations} iterations in {self.timing.total:.2g} s",
            **{name: shown(getattr(self, name)) for name in ("prior", "weight", "gain", "offset")},
            "chi-square": shown(self.fit.chi_square),
        }
        cells = [*rows.items(), *(("note", note) for note in self.notes)]
        row = '<tr><th>{}</th><td style="text-align:left">{}</td></tr>'
        body = "".join(row.format(name, html.escape(text)) for name, text in cells)
        return f"<table><caption>fastdeblur result</caption>{body}</table>"


def with_findings(result: Result, findings: Iterable[Finding]) -> Result:
    """The result with these findings after its own, each once."""
    every = tuple(dict.fromkeys([*result.findings, *findings]))
    return replace(result, findings=every, notes=tuple(finding.message for finding in every))
