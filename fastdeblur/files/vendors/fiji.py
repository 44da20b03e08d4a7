"""The optics in the Info of a TIFF that Fiji saved, where Bio-Formats leaves the original file's metadata.

The picture may since have been cut down to some of its channels. So a setting is taken only if all the
original channels agree on it, or if there are still as many channels.
"""

import re
from contextlib import suppress
from dataclasses import replace

from ...arrays import Json
from ...model.image import Image, channel_count
from ..image import known
from ..ome import kind_of

# The ends of the keys, for Nikon's, Zeiss's, Leica's and Olympus's files.
_APERTURE = r"Numerical ?Aperture|dObjectiveNA|Objective\|LensNA|ObjectiveLens NAValue"
_INDEX = r"Refractive Index|ObjectiveSettings\|RefractiveIndex|ImmersionRefractiveIndex|RefractionIndex"
_MODE = r"Modality|Channel\|AcquisitionMode"
_BY_CHANNEL = {"wavelength": r"Channel\|EmissionWavelength", "excitation": r"Channel\|ExcitationWavelength"}
_MODALITIES = {
    "transmitted": "Brightfield|DIC|Phase",
    "twophoton": "Multiphoton",
    "spinningdisc": "Spinning Dis[ck]",
    "confocal": "Confocal",
    "widefield": "Widefield",
}


def described(image: Image, info: str) -> Image:
    """Add the optics that Bio-Formats left in the text of Fiji's Info."""

    def values(key: str) -> list[str]:
        return re.findall(rf"(?m)(?:^|[ |])(?:{key})(?: #\d+)? = (.*\S)", info)

    count = channel_count(image)
    instrument: Json = {"na": _agreed(values(_APERTURE)), "index": _agreed(values(_INDEX))}
    for name, key in _BY_CHANNEL.items():
        if len(wavelengths := values(key)) == count:
            instrument[name] = [_agreed([text]) for text in wavelengths]
    kinds = list(map(_microscope, values(_MODE)))
    if depleted := set(values("IsSTEDActive")):  # Only Leica's confocal microscopes have this.
        kinds = ["sted" if text == "1" else "confocal" for text in depleted]
        kinds = kinds if len(kinds) == 1 else []
    if len(set(kinds)) == 1:
        kinds = kinds[:1] * count
    if len(kinds) == count:
        instrument["microscope"] = kinds
    return replace(image, instrument=known(instrument) | image.instrument)


def _agreed(texts: list[str]) -> float | None:
    """The one positive number that these give, if they do."""
    numbers = set()
    for text in texts:
        with suppress(ValueError):
            numbers.add(round(float(text.replace(",", ".")), 4))
    positive = [number for number in numbers if number > 0]
    return positive[0] if len(positive) == 1 else None


def _microscope(text: str) -> str | None:
    by_nikon = (kind for kind, words in _MODALITIES.items() if re.search(words, text))
    return kind_of({"AcquisitionMode": text}.get) or next(by_nikon, None)
