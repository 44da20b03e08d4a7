"""A PSF with where it came from, and one that changes across the image as users get it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ..arrays import Array, Json, Shape
from ..model import Finding
from ..operators import Field, Psf
from .microscope import Optics
from .shapes import Size


class PendingPsf(NamedTuple):
    """What was asked for, of a PSF that needs the image's pixels."""

    size: Size = None  # Of one that is measured.
    lacks: str = ""  # What keeps the file's optics from giving it.
    remedy: str = "give --psf"  # If the image cannot tell it either.
    guessed: bool = False  # Whether the file did not name its kind of microscope.
    sharp: bool = False  # Whether the bodies in a scene of its kind have sharp edges.


@dataclass(frozen=True, eq=False)
class AnnotatedPsf(Psf):
    """A PSF with where it came from, and what was found out about it.

    While it is still `wanted`, its values only stand in for it, to plan memory by.
    """

    source: str = "array"  # Or "file", "stars", a model's name and so on; "none" leaves a channel alone.
    facts: Json = field(default_factory=dict)  # What was measured or changed, for the record.
    findings: tuple[Finding, ...] = ()
    optics: Optics | None = None  # What computes it afresh.
    pending: PendingPsf | None = None
    scale: float = 1.0  # The result is multiplied by this, if the PSF was drawn out to span a stack.
    points: Array | None = None  # Where the beads or stars are that show the channel's chromatic shift.
    shift: tuple[float, ...] = ()  # The chromatic shift that is taken out, in pixels.
    on_grid: bool = False  # Whether it already has the filter by which an image was put on a new grid.

    @classmethod
    def of(cls, optics: Optics, whole: bool = True) -> "AnnotatedPsf":
        """Compute the PSF of a microscope. Unless it is `whole`, it is only the middle."""
        psf = optics.psf(whole)
        scale = 1.0
        if whole and optics.spans_stack:
            scale = float(psf.values.max() / replace(optics, deepens=False).psf(whole=False).values.max())
        return cls(psf.values, psf.field, source=optics.model, optics=optics, scale=scale)

    def noting_scale(self) -> "AnnotatedPsf":
        """Add a note and a fact that give the PSF's scale, if it has one."""
        if self.scale == 1:
            return self
        evidence = (
            f"the result was multiplied by {self.scale:.3g}, so that it does not depend on the stack's depth"
        )
        return self.noting(Finding("depth-scale", evidence, routine=True), scale=self.scale)

    def noting(self, finding: Finding, **facts: object) -> "AnnotatedPsf":
        """Add a finding, and facts for the record."""
        return replace(self, facts=self.facts | facts, findings=(*self.findings, finding))


class Scaled(np.ndarray):
    """The PSF of a run that had a scale or a new grid, as an array. Only a run makes one.

    Passed as `psf`, it multiplies the result by its `scale`, as that run did; and if it is `on_grid`, it is
    used on that grid as it is. A copy of it has neither effect.
    """

    __module__ = "fastdeblur.psf"
    scale = 1.0
    on_grid = False

    def __array_wrap__(self, array: Array, context: object = None, return_scalar: bool = False) -> Any:
        """Arithmetic on it gives plain arrays and numbers."""
        return array[()] if return_scalar else array.view(np.ndarray)

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"version": 5, "values": np.asarray(self), "scale": self.scale, "on_grid": self.on_grid}
        return Scaled, (self.shape,), state

    def __setstate__(self, state: Any) -> None:
        self[...] = state["values"]
        self.scale = state["scale"]
        self.on_grid = state.get("on_grid", False)


def public(psf: Psf, scale: float, on_grid: bool) -> "Array | Varying":
    """A PSF as `Result.psf` gives it."""
    if psf.field is not None:
        return Varying(psf, scale)
    values = np.array(psf.values, float)
    if scale == 1 and not on_grid:
        return values
    scaled = values.view(Scaled)
    scaled.scale = scale
    scaled.on_grid = on_grid
    return scaled


class Varying:
    """A PSF that changes over the field or with depth. Only a run makes one.

    It can be passed as `psf` for images of the same shape. As an array, it is the PSF at the middle.
    """

    __module__ = "fastdeblur.psf"

    def __init__(self, psf: Psf, scale: float = 1.0) -> None:
        self._psf = Psf(psf.values, psf.field)
        self._scale = scale

    def __getstate__(self) -> Json:
        return {
            "version": 4,
            "values": self._psf.values,
            "field": vars(self._psf.field),
            "scale": self._scale,
        }

    def __setstate__(self, state: Json) -> None:
        if "version" not in state:
            from .. import released

            state = released.varying(state)
        self._psf = Psf(state["values"], Field(**state["field"]))
        self._scale = state.get("scale", 1.0)

    def at(self, pixel: Sequence[float]) -> Array:
        """The PSF at this index along the blurred axes."""
        if len(pixel) != self._psf.values.ndim:
            raise ValueError(f"pixel must be an index into a frame of shape {self._psf.frame}, not {pixel!r}")
        return self._psf.at(pixel)

    @property
    def shape(self) -> Shape:
        return self._psf.values.shape

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self._psf.values, dtype)

    def __repr__(self) -> str:
        return f"<Varying PSF of shape {self.shape}, for frames of shape {self._psf.frame}>"
