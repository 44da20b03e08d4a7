"""The cards of a header that change when its image is upsampled, or becomes a stack of exposures."""

import math
import re
from typing import Any

from ..model.image import Stacking

_GAINS = ("EGAIN", "ATODGAIN", "GAIN", "CCDGAIN")
_READ_NOISES = ("RDNOISE", "READNSE", "READNOIS", "RON")
_MOST_GAIN = 40  # A higher GAIN is a CMOS camera's setting, and not electrons for each unit.
_LENGTHS = (
    r"(CDELT[12]|CD\d_[12])[A-Z]?|PIXSCALE|PIXELSCL|PIXSCAL[12]|SECPIX[12]?|[XY]PIXSZ|PIXSIZE[12]|SCALE"
)
_FLUXES = r"PHOTFLAM|PHOTFNU|PIXAR_SR|PIXAR_A2|FLXSCALE|NMGY"  # Of one unit in one pixel.
_ZERO_POINTS = r"MAGZP|MAGZERO|MAGZPT|PHOTZP|ZEROPT|ZEROPNT|ZP|ZPT|ZP_AB"
_ORIGINS = r"CRPIX[12][A-Z]?|LTV[12]"


def _numbers(header: Any) -> list[tuple[str, float]]:
    cards = ((key, value) for key, value in header.items() if isinstance(key, str))
    return [
        (key, value) for key, value in cards if isinstance(value, int | float) and not isinstance(value, bool)
    ]


def upsample(header: Any, factor: int) -> None:
    """Change a header, in place, for pixels that are `factor` times smaller and keep their level.

    A sum over an aperture is then `factor` squared times as large.
    """
    has_scale = any(re.fullmatch(r"CDELT[12]|CD\d_[12]", str(key)) for key in header)
    if "CRPIX1" in header and not has_scale:  # A PC matrix alone, whose CDELT is 1 by default.
        header["CDELT1"] = header["CDELT2"] = 1.0
    header.setdefault("FLXSCALE", 1.0)
    for key, value in _numbers(header):
        if re.fullmatch(_ORIGINS, key):
            header[key] = (value - 0.5) * factor + 0.5
        elif re.fullmatch(_LENGTHS, key):
            header[key] = value / factor
        elif re.fullmatch(r"LTM[12]_[12]|[AB]_DMAX|SEEINGPX|FWHMPIX", key):
            header[key] = value * factor
        elif sip := re.fullmatch(r"(?:A|B|AP|BP)_(\d+)_(\d+)", key):
            header[key] = value * factor ** (1 - int(sip[1]) - int(sip[2]))
        elif re.fullmatch(_FLUXES, key):
            header[key] = value / factor**2
        elif re.fullmatch(_ZERO_POINTS, key):
            header[key] = value + 5 * math.log10(factor)
        elif key == "FLUXMAG0":
            header[key] = value * factor**2
    _deepen(header, 1 / factor**2)


def upsampled_table(table: Any, factor: int) -> Any:
    """A copy of an extension that a WCS refers to. A table of distortions is in pixels, and so changes."""
    table = table.copy()
    if factor > 1 and table.name in ("WCSDVARR", "D2IMARR"):
        table.data = table.data * factor
        for axis in (1, 2):
            table.header[f"CRVAL{axis}"] = (table.header.get(f"CRVAL{axis}", 0) - 0.5) * factor + 0.5
            table.header[f"CDELT{axis}"] = table.header.get(f"CDELT{axis}", 1) * factor
    return table


def describe_stack(header: Any, stacking: Stacking) -> None:
    """Make the header of one exposure that of the stack, which is in that exposure's units."""
    header["NCOMBINE"] = (stacking.exposures, "exposures in the stack")
    if "STACKCNT" in header:
        header["STACKCNT"] = stacking.exposures
    if stacking.seconds:
        header["LIVETIME"] = (stacking.seconds, "[s] sum of the exposures")
    _deepen(header, stacking.depth)


def _deepen(header: Any, depth: float) -> None:
    """Change the camera's cards for pixels that hold `depth` times the photons for each unit."""
    for key, value in _numbers(header):
        if key in _GAINS and (key != "GAIN" or (value <= _MOST_GAIN and "EGAIN" not in header)):
            header[key] = value * depth
        elif key in _READ_NOISES:
            header[key] = value * math.sqrt(depth)
