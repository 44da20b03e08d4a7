"""The shift between channels, from the places of the same beads or stars in each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import SIGMA_PER_MAD, Array
from ..model import Finding
from .annotated import AnnotatedPsf

_FARTHEST = 12.0  # Pixels. No lens shifts a colour by more.
_SAME_POINT = 1.5  # Pixels by which a pair may differ from the common shift.
_FEWEST = 3  # Pairs that show a shift which nobody asked about. Fewer may be unrelated.
_NOTICEABLE = 0.1  # Pixels.
_UNEVEN = 0.3  # Pixels. Pairs that scatter by more do not share one shift.
_NEEDS_BEADS = (
    "align_channels needs the same beads in every channel: give --psf beads:FILE, or --align-channels FILE"
)


class _Match(NamedTuple):
    shift: Array
    scatter: float
    pairs: int


def with_shifts(
    psfs: Sequence[AnnotatedPsf], points: Sequence[Array | None], align: bool
) -> list[AnnotatedPsf]:
    """Note how far each channel's `points` lie from the first channel's. To `align` is to take that out."""
    restored = [number for number, psf in enumerate(psfs) if psf.source != "none"]
    shifted = list(psfs)
    if align and len(restored) < 2:
        raise ValueError(
            "align_channels needs an image with several channels: for an array, set channel_axis"
        )
    for number in restored[1:]:
        match = _match(points[restored[0]], points[number])
        if match is None and align:
            raise ValueError(f"{_NEEDS_BEADS} (those of channels {restored[0]} and {number} do not pair up)")
        if match is not None and (align or _is_noticeable(match)):
            shifted[number] = _noted(psfs[number], match, restored[0], align)
    return shifted


def _is_noticeable(match: _Match) -> bool:
    error = match.scatter / match.pairs**0.5
    return bool(match.pairs >= _FEWEST and np.abs(match.shift).max() > max(_NOTICEABLE, 3 * error))


def _match(reference: Array | None, points: Array | None) -> _Match | None:
    """The shift that most pairs agree on. None unless it pairs half of the points."""
    if reference is None or points is None or reference is points:
        return None
    offsets = (points[:, None] - reference).reshape(-1, points.shape[1])
    offsets = offsets[np.abs(offsets).max(1) < _FARTHEST]
    if not len(offsets):
        return None
    agree = np.abs(offsets[:, None] - offsets).max(2) < _SAME_POINT
    pairs = offsets[agree[agree.sum(1).argmax()]]
    if 2 * len(pairs) < min(len(points), len(reference)):
        return None
    shift = np.median(pairs, 0)
    return _Match(shift, float(SIGMA_PER_MAD * np.median(np.abs(pairs - shift), 0).max()), len(pairs))


def _noted(psf: AnnotatedPsf, match: _Match, reference: int, align: bool) -> AnnotatedPsf:
    """Add a note of a channel's chromatic shift to its PSF, and the shift itself if it is to be taken out."""
    rank = psf.values.ndim
    shift = np.r_[0, match.shift][-rank:]
    sizes = ", ".join(f"{axis} {size:+.2f}" for axis, size in zip("zyx"[-rank:], shift, strict=True))
    evidence = f"{match.pairs} points show a chromatic shift from channel {reference} of {sizes} pixels"
    remedy = "it was taken out" if align else "align_channels=True (--align-channels) takes it out"
    psf = psf.noting(
        Finding("chromatic-shift", evidence, remedy, routine=True), shift=shift.round(3).tolist()
    )
    if not align:
        return psf
    if match.scatter > _UNEVEN:
        evidence = f"the chromatic shift varies by {match.scatter:.1f} pixels over the field"
        psf = psf.noting(Finding("chromatic-shift-varies", evidence, "only its median was taken out"))
    return replace(psf, shift=tuple(shift.tolist()))
