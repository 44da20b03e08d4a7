"""A PSF with where it came from, and what is still to be settled on the image."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ..arrays import Json
from ..model import Finding
from ..operators import Psf
from .microscope import Optics


class Wanted(NamedTuple):
    """What was asked for, of a PSF that needs the image's pixels."""

    size: int | Sequence[int] | None = None  # Of one that is measured.
    lacks: str = ""  # What keeps the file's optics from giving it.
    remedy: str = "give --psf"  # If the image cannot tell it either.
    guessed: bool = False  # Whether the file did not name its kind of microscope.


@dataclass(frozen=True, eq=False)
class Described(Psf):
    """While a PSF is `wanted`, the values only stand in for it, to plan memory by."""

    source: str = "array"  # Or "file", "stars", a model's name and so on; "none" leaves a channel alone.
    facts: Json = field(default_factory=dict)  # What was measured or changed, for the record.
    findings: tuple[Finding, ...] = ()
    optics: Optics | None = None  # What computes it afresh.
    wanted: Wanted | None = None

    @classmethod
    def of(cls, optics: Optics, whole: bool = True) -> "Described":
        psf = optics.psf(whole)
        return cls(psf.values, psf.field, source=optics.model, optics=optics)

    def noting(self, finding: Finding, **facts: object) -> "Described":
        return replace(self, facts=self.facts | facts, findings=(*self.findings, finding))
