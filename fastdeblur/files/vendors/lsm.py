"""What a Zeiss LSM file says, beside its TIFF pages."""

from typing import Any

from ...arrays import Json
from ..image import Extras, known
from .common import aperture_in, index_of

_INFRARED = 690  # Nanometres. A laser beyond this excites with two photons.


def described(metadata: Json) -> Json:
    """Keywords for an `Image`, and the `stamps` of its time points."""
    count, scan = int(metadata["DimensionChannels"]), metadata.get("ScanInformation") or {}
    sizes = {
        axis: 1e6 * float(metadata[f"VoxelSize{axis}"]) for axis in "ZYX" if metadata[f"Dimension{axis}"] > 1
    }
    colours, lens = metadata.get("ChannelColors") or {}, scan.get("Objective", "")
    names = [str(name).strip("\0") for name in colours.get("ColorNames", ())]
    bands: Any = metadata.get("ChannelWavelength")
    emission = (
        [round(1e9 * float(sum(band)) / 2, 1) for band in bands]
        if getattr(bands, "shape", ()) == (count, 2)
        else [0] * count
    )
    detectors = [
        (detector, [laser.get("Wavelength", 0) for laser in track.get("IlluminationChannels", ())])
        for track in scan.get("Tracks", ())
        for detector in track.get("DetectionChannels", ())
        if track.get("Acquire") and detector.get("Acquire")
    ]
    instrument: Json = {
        "na": aperture_in(lens),
        "index": index_of(lens, na=aperture_in(lens)),
        "wavelength": emission,
    }
    instrument["microscope"] = ["confocal"] * count
    if len(detectors) == count:
        lasers = [
            _exciting(lines, wavelength) for (_, lines), wavelength in zip(detectors, emission, strict=True)
        ]
        instrument["excitation"] = lasers
        instrument["pinhole_size"] = [round(d.get("PinholeDiameter", 0), 3) for d, _ in detectors]
        instrument["microscope"] = [_kind(d, laser) for (d, _), laser in zip(detectors, lasers, strict=True)]
    extras = Extras(colours=[colour[:3] for colour in colours.get("Colors", ())])
    if metadata.get("TimeIntervall") and metadata["DimensionTime"] > 1:
        extras["interval"] = float(metadata["TimeIntervall"])
    return {
        "stamps": metadata.get("TimeStamps"),
        "spacing": {axis: size for axis, size in sizes.items() if size > 1e-6},
        "channels": tuple(names) if len(names) == count else (),
        "instrument": known(instrument),
        "extras": extras,
    }


def _kind(detector: Json, laser: float) -> str:
    if detector.get("ChannelName") == "ChD":
        return "transmitted"
    return "twophoton" if laser > _INFRARED else "confocal"


def _exciting(lines: list[float], emission: float) -> float:
    """Of the lasers that were on, the nearest below the emission; or the only one."""
    return round(
        max((line for line in lines if line < emission), default=lines[0] if len(lines) == 1 else 0), 1
    )
