"""What is wrong with one frame, and what to tell the user."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..model.findings import Finding
from ..model.options import Options
from ..operators.core import Core
from ..solvers.frame import Camera, Frame
from . import clipping
from .survey import Flaw, survey

_OFF = "find_flaws=False (--no-find-flaws) keeps them"
_WORDS = {
    "spike": "{} outlier(s), sharper than the PSF allows (hot or dead pixels, cosmic rays), left out",
    "clipped": "{} clipped (saturated) pixels were left out, as only lower limits of the light",
    "padding": "{} pixels of a zero border (as registration or deskewing leaves) were left out, and stay 0",
    "dark_line": "{} pixels of a dark border (such as overscan) were left out, and stay as they were",
}


@dataclass(frozen=True)
class Inspection:
    """`frame` has the flaws in its mask. `saturation` is the level that holds for it, if any."""

    frame: Frame
    saturation: float | None
    kinds: Array | None
    findings: tuple[Finding, ...]

    def clipped(self, given: Frame) -> Array | None:
        """Pixels that say "at least this bright". `given` is the frame as it came."""
        found = None if self.kinds is None else self.kinds == Flaw.CLIPPED
        if self.saturation is None:
            return found
        stated = (given.pixels >= self.saturation) & np.isfinite(given.pixels)
        if given.mask is not None:
            stated &= ~given.mask
        return stated if found is None else stated | found

    def borders(self) -> Array | None:
        return None if self.kinds is None else self.kinds >= Flaw.PADDING


def inspect(frame: Frame, options: Options, core: Core, camera: Camera | None, seek: bool) -> Inspection:
    """Check the saturation level against the pixels and, if asked to `seek` them, find the flaws."""
    saturation, findings = options.saturation, []
    if saturation is not None and clipping.contradicts(frame.pixels, saturation):
        if "saturation" in options.from_file:
            evidence = f"the file gives a saturation level of {saturation:g}, but pixels lie far above it"
            findings.append(Finding("saturation-contradicted", evidence, "it was not used"))
            saturation = None
        else:
            evidence = f"pixels lie far above saturation={saturation:g}, so the camera did not clip there"
            findings.append(
                Finding("saturation-doubted", evidence, "they were left out as asked, but check the level")
            )
    kinds = survey(frame.pixels, frame.left_out(saturation), camera, core) if seek else None
    if kinds is not None:
        frame = replace(frame, mask=kinds > 0 if frame.mask is None else (kinds > 0) | frame.mask)
    return Inspection(frame, saturation, kinds, tuple(findings))


def flaw_findings(counts: dict[str, int]) -> list[Finding]:
    return [Finding(kind, _WORDS[kind].format(count), _OFF) for kind, count in counts.items()]
